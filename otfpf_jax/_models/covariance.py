"""Covariances in compact form: a matrix, its diagonal, or a multiple of the identity."""

from collections.abc import Iterator
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._checks import Fault, backend, first_fault, not_finite
from .._linalg.factored import Factored
from .._linalg.kernels import matmul, safe_sqrt
from .._linalg.lapack import by_lapack


def check_shape(name: str, shape: tuple[int, ...], n: int) -> None:
    """Refuses a shape that a covariance of n components cannot have."""
    if shape not in ((), (n,), (n, n)):
        raise ValueError(
            f"`{name}` must be a scalar, a diagonal of shape ({n},) or a matrix of shape "
            f"({n}, {n}), but has shape {shape}."
        )


def faults(name: str, cov: Array) -> Iterator[Fault]:
    """What can be wrong with a covariance's values."""
    xp = backend(cov)
    cov = cov if xp is np else lax.stop_gradient(cov)
    yield not_finite(name, cov)
    variances = xp.diagonal(cov) if cov.ndim == 2 else cov
    expected = f"`{name}` must be positive semi-definite, but "
    yield first_fault(variances < 0, expected + "holds the variance {1:.6g}.", variances)
    if cov.ndim < 2 or len(cov) == 1:
        return
    # Judging the correlations makes the tolerance free of units. A variance that has rounded to
    # zero may keep covariances as large as that rounding allows.
    eps = xp.finfo(cov.dtype).eps
    scale = xp.sqrt(xp.where(variances > 0, variances, eps * variances.max()))
    scale = xp.where(scale > 0, scale, xp.finfo(cov.dtype).tiny ** 0.25)
    correlation = cov / scale[:, None] / scale
    tolerance = max(eps**0.5 / 4, 4 * len(cov) * eps)
    yield first_fault(
        xp.abs(correlation - correlation.T) > tolerance,
        f"`{name}` must be symmetric, but in row {{0:.0f}} it differs from its transpose "
        "by {1:.6g}.",
        xp.abs(cov - cov.T),
    )
    eigenvalues = np.linalg.eigvalsh if xp is np else partial(by_lapack, jnp.linalg.eigvalsh)
    least = eigenvalues(correlation)[0]
    message = expected + "its correlation matrix has the eigenvalue {0:.6g}."
    yield Fault(least < -tolerance, message, (least,))


def with_unit_variances(cov: Array, chosen: Bool[Array | np.ndarray, " n"]) -> Array:
    """The covariance with the chosen components made independent, each with a variance of one."""
    xp = backend(cov) if isinstance(chosen, np.ndarray) else jnp
    if cov.ndim < 2:
        return xp.where(chosen, 1, cov)
    return xp.where(chosen[:, None] | chosen, xp.eye(len(cov), dtype=cov.dtype), cov)


def dense(cov: Array, n: int) -> Float[Array, "n n"]:
    """The covariance as a full matrix."""
    return cov if cov.ndim == 2 else cov * jnp.eye(n, dtype=cov.dtype)


def factored(cov: Array, n: int) -> Factored:
    """The full matrix with a square-root factor. A diagonal needs only its square roots."""
    if cov.ndim == 2:
        return Factored.of_matrix(cov)
    return Factored(dense(cov, n), dense(safe_sqrt(lax.stop_gradient(cov)), n))


def triangular(cov: Array, n: int) -> Factored:
    """`factored`, with a lower-triangular factor whose zero pivots show the rank."""
    return Factored.of_matrix(cov).ranked().refreshed() if cov.ndim == 2 else factored(cov, n)


def root(cov: Array) -> Array:
    """The differentiable Cholesky factor, in the same compact form as `cov`."""
    return Factored.of_matrix(cov).ranked().lower() if cov.ndim == 2 else safe_sqrt(cov)


def colour(root: Array, white: Float[Array, "k n"]) -> Float[Array, "k n"]:
    """Multiplies each row by a compact matrix, such as the result of `root`."""
    return matmul(white, root.T) if root.ndim == 2 else white * root
