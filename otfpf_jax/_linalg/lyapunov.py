"""The Lyapunov equation, and the symmetric square root whose derivative solves it.

`eigh` has no derivative at repeated eigenvalues, and S = I is the commonest prior. So it is only
ever applied to values, and the defining equations are differentiated instead.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._jax.rules import attach
from .kernels import diagonal, matmul, safe_sqrt, sandwich, symmetrise
from .lapack import by_lapack


def lyapunov(s: Float[Array, "d d"], m: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The G that solves G S + S G = M, for a positive semi-definite S.

    With S = V Λ Vᵀ, (Vᵀ G V)ᵢⱼ = (Vᵀ M V)ᵢⱼ / (λᵢ + λⱼ), or zero where both eigenvalues vanish.
    """
    s = symmetrise(s)
    values, vectors = _eigh(lax.stop_gradient(s))
    sums = values[:, None] + values
    weights = 1 / jnp.where(sums <= 0, jnp.inf, sums)
    return lax.custom_linear_solve(
        lambda g: matmul(g, s) + matmul(s, g),
        m,
        lambda _, right: sandwich(vectors, weights * sandwich(vectors.T, right)),
        symmetric=True,
    )


def graded_lyapunov(s: Float[Array, "d d"], m: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """`lyapunov`, for an S whose components may differ greatly in size.

    `eigh` keeps the digits of the small eigenvalues only if the large components come first.
    """
    order = jnp.argsort(-diagonal(lax.stop_gradient(s)))
    back = jnp.argsort(order)
    return lyapunov(s[order][:, order], m[order][:, order])[back][:, back]


def inverse_root(s: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The symmetric S^(-1/2), for positive-definite S."""
    values, vectors = _eigh(lax.stop_gradient(s))
    return attach(_inverse_root_jvp, [matmul(vectors / safe_sqrt(values), vectors.T)], [s])[0]


def _inverse_root_jvp(values: Sequence, sources: Sequence, tangents: Sequence) -> list[Array]:
    """With X = S^(-1/2), differentiating X² = S⁻¹ gives dX X + X dX = −X² dS X²."""
    (root,) = values
    return [lyapunov(root, -sandwich(matmul(root, root), symmetrise(tangents[0])))]


def _eigh(s: Float[Array, "d d"]) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    return (s[0], jnp.ones_like(s)) if len(s) == 1 else tuple(by_lapack(jnp.linalg.eigh, s))
