"""Optimal transport between Gaussians, and the Lyapunov equation that is its limit."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._arrays import RealArrayLike, as_float, cast, common_dtype
from .._checks import Fault, Status, not_finite
from .._jax.promotion import usual_promotion
from .._linalg.kernels import epsilon, left_inverse, matmul, null_pivots, safe_sqrt, symmetrise
from .._linalg.lyapunov import graded_lyapunov
from .._linalg.polar import polar
from . import covariance
from .gaussian import Gaussian, compact_cov


class TransportMap(eqx.Module):
    """The affine map that `transport_map` returns.

        T(x) = target_mean + matrix @ (x − source_mean)

    Attributes:
        matrix: The symmetric F of `transport_map`, shape (d, d).
        source_mean: Shape (d,).
        target_mean: Shape (d,).

    Examples:
        >>> T = fpf.transport_map(fpf.Gaussian(0, 1), fpf.Gaussian(10, 4))
        >>> print(T([-1, 0, 1]).round())
        [ 8. 10. 12.]
    """

    matrix: Float[Array, "d d"]
    source_mean: Float[Array, " d"]
    target_mean: Float[Array, " d"]

    @usual_promotion()
    def __call__(self, x: RealArrayLike) -> Float[Array, "... d"]:
        """Maps points of shape (..., d); any shape does if d = 1."""
        x, d = as_float("x", x), len(self.matrix)
        if d > 1 and x.shape[-1:] != (d,):
            raise ValueError(f"`x` must have shape (..., {d}), but has shape {x.shape}.")
        moved = matmul(x.reshape(-1, d) - self.source_mean, self.matrix.T) + self.target_mean
        return moved.reshape(x.shape)


def solve_lyapunov(S: RealArrayLike, M: RealArrayLike) -> Float[Array, "d d"]:
    """Solves the Lyapunov equation G S + S G = M for G.

    In a basis of eigenvectors of S, with eigenvalues λ,

        Gᵢⱼ = Mᵢⱼ / (λᵢ + λⱼ)

    With M = dS/dt, G is the rate at which `OTFPF` moves the particles' deviations. Derivatives hold
    in both modes and to every order, also at repeated eigenvalues.

    Args:
        S: Symmetric positive definite, shape (d, d), or a number.
        M: Shape (d, d), or a number. G is symmetric if M is, and skew-symmetric if M is.

    Examples:
        >>> print(fpf.solve_lyapunov([[1, 0], [0, 3]], [[2, 8], [8, 18]]).round())
        [[1. 2.]
         [2. 3.]]
    """
    S, M = (as_float(name, x, lambda shape: shape or (1, 1)) for name, x in (("S", S), ("M", M)))
    if S.ndim != 2 or S.shape != S.shape[::-1] or M.shape != S.shape:
        raise ValueError(
            f"`S` and `M` must both have shape (d, d), but have shapes {S.shape} and {M.shape}."
        )
    solution, status = _solve_lyapunov(S, M)
    return status.enforce(solution)


def transport_map(source: Gaussian, target: Gaussian) -> TransportMap:
    """The map that carries `source` to `target` with the least mean squared movement.

    From N(μ₀, S₀) to N(μ₁, S₁) it is T(x) = μ₁ + F (x − μ₀), where F is the symmetric positive
    semi-definite solution of F S₀ F = S₁:

        F = S₀^(−½) (S₀^½ S₁ S₀^½)^½ S₀^(−½)

    S₀ must be positive definite; S₁ may be singular. See Givens and Shortt (1984), "A class of
    Wasserstein metrics for probability distributions", Proposition 7.

    Examples:
        >>> T = fpf.transport_map(fpf.Gaussian(0, 1), fpf.Gaussian(10, 4))
        >>> print(f"{T.matrix[0, 0]:.2f}")  # the ratio of the standard deviations
        2.00
    """
    _check_pair(source=source, target=target)
    result, status = _transport_map(source, target)
    return status.enforce(result)


def wasserstein_distance(a: Gaussian, b: Gaussian) -> Float[Array, ""]:
    """The 2-Wasserstein distance W, not squared, in the units of the state.

    Between N(μ₀, S₀) and N(μ₁, S₁),

        W² = |μ₀ − μ₁|² + tr(S₀ + S₁ − 2 (S₀^½ S₁ S₀^½)^½)

    Either covariance may be singular. Where the distance is zero, so is its gradient. See Givens
    and Shortt (1984), "A class of Wasserstein metrics for probability distributions".

    Examples:
        >>> a, b = fpf.Gaussian(0, 1), fpf.Gaussian(3, 25)
        >>> print(f"{fpf.wasserstein_distance(a, b):.2f}")  # √(3² + (5 − 1)²)
        5.00
    """
    _check_pair(a=a, b=b)
    distance, status = _wasserstein_distance(a, b)
    return status.enforce(distance)


def _check_pair(**pair: Gaussian) -> None:
    for name, gaussian in pair.items():
        if not isinstance(gaussian, Gaussian):
            raise TypeError(f"`{name}` must be a Gaussian, but is a {type(gaussian).__name__}.")
        gaussian.check_shapes()
    (first, a), (second, b) = pair.items()
    if a.mean.shape != b.mean.shape:
        raise ValueError(
            f"`{first}` and `{second}` must have the same dimension, "
            f"but have {len(a.mean)} and {len(b.mean)}."
        )


def _singular(name: str, lower: Array) -> Fault:
    present = null_pivots(lower, epsilon(lower) ** 0.5).any()
    return Fault(present, f"`{name}` must be positive definite, but is singular.")


@jax.jit
@usual_promotion()
def _solve_lyapunov(S: Array, M: Array) -> tuple[Array, Status]:
    S, M = cast((S, M), common_dtype(S, M))
    singular = _singular("S", covariance.root(lax.stop_gradient(S)))
    faults = [*covariance.faults("S", S), singular, not_finite("M", M)]
    return graded_lyapunov(S, M), Status.of(faults)


def _aligned_factors(a: Gaussian, b: Gaussian) -> tuple[Array, Array]:
    """Factors L₀ and L₁ of the two covariances, with L₁ rotated to minimise ‖L₀ − L₁‖.

    The rotation is a polar factor, as in the orthogonal Procrustes problem. Then F = L₁ L₀⁻¹, and
    ‖L₀ − L₁‖² is the trace in W².
    """
    first, second = (
        covariance.factored(compact_cov(g), len(g.mean)).cholesky()
        for g in cast((a, b), common_dtype(a, b))
    )
    return first, matmul(second, polar(matmul(first.T, second)).T)


@jax.jit
@usual_promotion()
def _transport_map(source: Gaussian, target: Gaussian) -> tuple[TransportMap, Status]:
    first, second = _aligned_factors(source, target)
    matrix = symmetrise(matmul(second, left_inverse(first)))
    faults = [*source.faults(), *target.faults(), _singular("source.cov", first)]
    return TransportMap(matrix, source.mean, target.mean), Status.of(faults)


@jax.jit
@usual_promotion()
def _wasserstein_distance(a: Gaussian, b: Gaussian) -> tuple[Array, Status]:
    # A sum of squares, where the usual difference of traces would cancel for nearby Gaussians.
    first, second = _aligned_factors(a, b)
    squared = jnp.sum((a.mean - b.mean) ** 2) + jnp.sum((first - second) ** 2)
    return safe_sqrt(squared), Status.of([*a.faults(), *b.faults()])
