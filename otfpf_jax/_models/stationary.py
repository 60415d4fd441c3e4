"""The distribution that a stable linear model settles to."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._arrays import as_float, cast, common_dtype
from .._checks import Verdict, is_traced, not_finite, raise_first
from .._linalg.kernels import diagonal, epsilon, identity, matmul, sandwich, symmetrise
from .._linalg.promotion import usual_promotion
from . import covariance
from .gaussian import Gaussian

Matrix = Float[Array, "d d"]

# A mode must die out within 2 to this power of steps. In more, rounding alone could damp it.
_DOUBLINGS_DOUBLE, _DOUBLINGS_SINGLE = 42, 20


def stationary(*, A: Any = None, F: Any = None, Q: Any, b: Any = None) -> Gaussian:
    """The `Gaussian` that a stable linear model settles to. It is differentiable.

    An unstable model is a `ValueError`. Under `jit`, `grad` or `fit` it gives NaN, which a run
    takes for an invalid prior, so that a search steps back from it.

    Args:
        A: For dX = (A X + b) dt + dB: shape (d, d), per unit time.
        F: In its place, for x(t + 1) = F x(t) + b + w.
        Q: The noise's covariance per unit time or per step: a matrix, a diagonal or a scalar.
        b: Shape (d,).
    """
    if (A is None) == (F is None):
        raise TypeError("Give either `A`, for continuous time, or `F`, for discrete time.")
    name = "A" if F is None else "F"
    matrix = as_float(name, A if F is None else F, lambda x: (1, 1) if x in ((), (1,)) else x)
    if matrix.shape != (d := len(matrix), d):
        raise ValueError(f"`{name}` must have shape (d, d), but has shape {matrix.shape}.")
    Q, b = as_float("Q", Q), jnp.zeros_like(matrix[0]) if b is None else as_float("b", b, _flat)
    covariance.check_shape("Q", Q.shape, d)
    if b.shape != (d,):
        raise ValueError(f"`b` must have shape ({d},), but has shape {b.shape}.")
    if not is_traced(arrays := (matrix, Q, b)):
        with np.errstate(all="ignore"):
            raise_first(_faults(name, *jax.device_get(arrays)))
    mean, cov = _settled(*arrays, discrete=F is not None)
    if not is_traced(cov) and np.isnan(cov).any():
        raise ValueError(_why_unstable(name, np.asarray(matrix)))
    return Gaussian(mean, cov)


def _flat(shape: tuple) -> tuple:
    return shape or (1,)


def _faults(name: str, matrix: Any, Q: Any, b: Any) -> list:
    return [not_finite(name, matrix), *covariance.faults("Q", Q), not_finite("b", b)]


def _why_unstable(name: str, matrix: np.ndarray) -> str:
    roots = np.linalg.eigvals(matrix)
    rule = (
        f"have a negative real part, but one has {roots.real.max():.6g}"
        if name == "A"
        else f"be below 1 in size, but one has the size {np.abs(roots).max():.6g}"
    )
    return (
        f"The model is not stable, so it settles to no distribution: each eigenvalue of `{name}` "
        f"must {rule}. Give a trend or a random walk a wide `Gaussian` instead."
    )


@jax.jit(static_argnames="discrete")
@usual_promotion()
def _settled(matrix: Matrix, Q: Array, b: Array, discrete: bool) -> tuple[Array, Matrix]:
    matrix, Q, b = cast((matrix, Q, b), common_dtype(matrix, Q, b))
    valid = Verdict.of(_faults("", matrix, Q, b)).ok
    Q, unit = covariance.dense(Q, len(b)), identity(len(b), b)
    if not discrete:
        # Cayley's transform gives a discrete model with the same law. Any positive rate would do,
        # and the geometric mean of the modes' rates leaves the fewest steps to sum.
        rate = jnp.exp(jnp.linalg.slogdet(lax.stop_gradient(matrix))[1] / len(b))
        inverse = jnp.linalg.inv(rate * unit - matrix)
        matrix = 2 * rate * inverse - unit
        Q, b = 2 * rate * sandwich(inverse, Q), 2 * matmul(inverse, b)
    mean = _fixed_point(matmul, matrix, b)
    cov = symmetrise(_fixed_point(sandwich, matrix, Q))
    # Cancellation can leave a variance of zero just below it.
    cov -= jnp.diag(lax.stop_gradient(jnp.minimum(diagonal(cov), 0)))
    spoilt = jnp.where(valid & _is_stable(lax.stop_gradient(matrix)), 1, jnp.nan)
    return spoilt * mean, spoilt * cov


def _doublings(like: Array) -> int:
    return _DOUBLINGS_DOUBLE if epsilon(like) < 1e-10 else _DOUBLINGS_SINGLE


def _fixed_point(carry: Callable[[Matrix, Array], Array], F: Matrix, added: Array) -> Array:
    """The x with x = carry(F, x) + added. Its derivative comes from that equation."""

    def summed(F: Matrix, added: Array) -> Array:
        def double(now: tuple, _: None) -> tuple[tuple, None]:
            flow, total = now
            return (matmul(flow, flow), total + carry(flow, total)), None

        return lax.scan(double, (lax.stop_gradient(F), added), length=_doublings(F))[0][1]

    return lax.custom_linear_solve(
        usual_promotion()(lambda x: x - carry(F, x)),
        added,
        lambda _, right: summed(F, right),
        lambda _, right: summed(F.T, right),
    )


def _is_stable(F: Matrix) -> Bool[Array, ""]:
    def by_roots(F: Matrix) -> Array:
        return jnp.abs(jnp.linalg.eigvals(F)).max() < 1 - 2.0 ** (5 - _doublings(F))

    def by_powers(F: Matrix) -> Array:
        """Not every device finds eigenvalues. Stable powers vanish, and grow little on the way."""
        last, sizes = lax.scan(
            lambda x, _: (matmul(x, x), abs(x * x.T).max()), F, length=_doublings(F)
        )
        return (jnp.abs(last).max() < epsilon(F) ** 0.5) & (sizes.max() < 0.01 / epsilon(F))

    return lax.platform_dependent(F, cpu=by_roots, default=by_powers)
