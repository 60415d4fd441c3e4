"""The Lyapunov equation, and the symmetric square root whose derivative solves it.

`eigh` has no derivative at repeated eigenvalues, and S = I is the commonest prior. So it is only
ever applied to values, and the defining equations are differentiated instead.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .kernels import matmul, safe_sqrt, sandwich, symmetrise


def lyapunov(s: Float[Array, "d d"], m: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """G with G S + S G = M. Where S is singular, G has no part inside its null space."""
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


@jax.custom_jvp
def inverse_root(s: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The symmetric S^(-1/2), for positive-definite S."""
    values, vectors = _eigh(s)
    return matmul(vectors / safe_sqrt(values), vectors.T)


@inverse_root.defjvp
def _inverse_root_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    root = inverse_root(*primals)
    return root, lyapunov(root, -sandwich(matmul(root, root), symmetrise(tangents[0])))


def _eigh(s: Float[Array, "d d"]) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    return (s[0], jnp.ones_like(s)) if len(s) == 1 else tuple(jnp.linalg.eigh(s))
