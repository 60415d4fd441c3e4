"""The distribution that a stable linear model settles to."""

import functools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._arrays import RealArrayLike, as_float, cast, common_dtype
from .._checks import Fault, Status, is_traced, not_finite, raise_first
from .._jax.compiler import compiler_options
from .._jax.eager import is_eager
from .._jax.promotion import usual_promotion
from .._linalg.kernels import diagonal, symmetrise
from .._linalg.settling import Equation, settle
from .._linalg.stability import is_stable
from . import covariance
from .gaussian import Gaussian

Matrix = Float[Array, "d d"]

# Up to this size a solve takes milliseconds in any code, and optimising it would take seconds.
_QUICK_STATES = 32

_CHAIN_ADVICE = (
    "write a filter of high order as a chain of sections of first or second order, in units of "
    "like size."
)


def stationary(
    *,
    A: RealArrayLike | None = None,
    F: RealArrayLike | None = None,
    Q: RealArrayLike,
    b: RealArrayLike | None = None,
) -> Gaussian:
    """The stationary distribution N(x̄, S) of a stable linear model. It is differentiable.

        continuous time   A x̄ + b = 0,   A S + S Aᵀ + Q = 0
        discrete time     F x̄ + b = x̄,   F S Fᵀ + Q = S

    The solutions are summed by doubling, after Cayley's transform in continuous time. See Smith
    (1968), "Matrix equation XA + BX = C", doi:10.1137/0116017.

    A model that is not stable is a `ValueError`, and so is one too ill-conditioned for its law to
    be found to 1%. The message says which. Under `jit`, `grad` or `fit` both give NaN, which a run
    takes for an invalid prior, so that a search steps back from it.

    Args:
        A: For dX = (A X + b) dt + dB: shape (d, d), per unit time.
        F: In its place, for x(t + 1) = F x(t) + b + w.
        Q: The noise's covariance per unit time or per step: a matrix, a diagonal or a scalar.
        b: Shape (d,).

    Examples:
        >>> law = fpf.stationary(F=0.5, Q=3, b=1)
        >>> print(f"{law.mean[0]:.2f} {law.cov[0, 0]:.2f}")  # b / (1 − F) and Q / (1 − F²)
        2.00 4.00
    """
    if F is None and A is not None:
        name, given, discrete = "A", A, False
    elif A is None and F is not None:
        name, given, discrete = "F", F, True
    else:
        raise TypeError("Give either `A`, for continuous time, or `F`, for discrete time.")
    matrix = as_float(name, given, lambda shape: (1, 1) if shape in ((), (1,)) else shape)
    if matrix.shape != (d := len(matrix), d):
        raise ValueError(f"`{name}` must have shape (d, d), but has shape {matrix.shape}.")
    Q = as_float("Q", Q)
    b = None if b is None else as_float("b", b, lambda shape: shape or (1,))
    covariance.check_shape("Q", Q.shape, d)
    if b is not None and b.shape != (d,):
        raise ValueError(f"`b` must have shape ({d},), but has shape {b.shape}.")
    if not is_traced(arrays := (matrix, Q, b)):
        with np.errstate(all="ignore"):
            raise_first(_faults(name, *jax.device_get(arrays)))
    mean, cov = _compiled(is_eager(), d <= _QUICK_STATES)(*arrays, discrete=discrete)
    if not is_traced(cov) and np.isnan(cov).any():
        raise ValueError(_why_no_law(name, np.asarray(matrix, cov.dtype), discrete))
    if discrete and not is_traced(cov) and _rounding_hides_q(np.asarray(cov), np.asarray(Q)):
        warnings.warn(
            "The stationary covariance is right, but so ill-conditioned that its rounding errors "
            "are a good part of one step's noise. A run from it may have a wrong likelihood. "
            + _CHAIN_ADVICE.capitalize(),
            stacklevel=2,
        )
    return Gaussian(mean, cov)


def _rounding_hides_q(cov: Float[np.ndarray, "d d"], Q: np.ndarray) -> bool:
    """Whether the covariance is nearly singular, and its rounding errors exceed 1% of Q."""
    noise, eps = np.diag(Q) if Q.ndim == 2 else Q, np.finfo(cov.dtype).eps
    if not ((noise > 0) & (eps * np.diag(cov) > 0.01 * noise)).any():
        return False
    scale = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), np.inf))
    correlation = cov / scale[:, None] / scale + np.diag(np.isinf(scale))
    return bool(np.linalg.eigvalsh(correlation)[0] < 100 * eps)


def _faults(name: str, matrix: Matrix, Q: Array, b: Float[Array, " d"] | None) -> list[Fault]:
    of_b = [] if b is None else [not_finite("b", b)]
    return [not_finite(name, matrix), *covariance.faults("Q", Q), *of_b]


def _why_no_law(name: str, matrix: Float[np.ndarray, "d d"], discrete: bool) -> str:
    """The message for a model that is not stable, or is too ill-conditioned."""
    stable = is_stable(matrix, discrete=discrete)
    advice = "Give a trend or a random walk a wide `Gaussian` instead."
    if stable is False:
        roots = np.linalg.eigvals(matrix.astype(np.float64))
        # Rounding can move the computed eigenvalue to the stable side, where the true one is not.
        rule = (
            f"have a negative real part, but one has about {max(roots.real.max(), 0):.6g}"
            if not discrete
            else f"be below 1 in size, but one has a size of about {max(*abs(roots), 1):.6g}"
        )
        return (
            "The model is not stable, so it settles to no distribution: each eigenvalue of "
            f"`{name}` must {rule}. {advice}"
        )
    single = matrix.dtype == np.float32
    remedy = f"Use double precision, or {_CHAIN_ADVICE}" if single else _CHAIN_ADVICE.capitalize()
    finding = f"`{name}` is stable, but" if stable else f"`{name}` may or may not be stable:"
    return (
        f"The stationary law is too ill-conditioned for {'single' if single else 'double'} "
        f"precision. {finding} its eigenvalues are too clustered or too near the edge of "
        "stability, or the law is beyond the range of the numbers. "
        f"{remedy} {advice}"
    )


@functools.cache
def _compiled(alone: bool, quickly: bool) -> Callable:
    # JAX takes options for the compiler only where nothing is wrapped around the call.
    options = compiler_options(quickly) if alone else None
    return jax.jit(_stationary_moments, static_argnames="discrete", compiler_options=options)


@usual_promotion()
def _stationary_moments(
    matrix: Matrix, Q: Array, b: Float[Array, " d"] | None, discrete: bool
) -> tuple[Float[Array, " d"], Matrix]:
    matrix, Q, b = cast((matrix, Q, b), common_dtype(matrix, Q, b))
    valid = Status.of(_faults("", matrix, Q, b)).ok
    Q, mean = covariance.dense(Q, len(matrix)), jnp.zeros_like(matrix[0])
    if b is not None:
        mean = settle(matrix, b[:, None], Equation(discrete, covariance=False))[:, 0]
    cov = symmetrise(settle(matrix, Q, Equation(discrete, covariance=True)))
    # Cancellation can leave a variance of zero just below it.
    cov -= jnp.diag(lax.stop_gradient(jnp.minimum(diagonal(cov), 0)))
    one_or_nan = jnp.where(valid & jnp.isfinite(mean).all() & jnp.isfinite(cov).all(), 1, jnp.nan)
    return one_or_nan * mean, one_or_nan * cov
