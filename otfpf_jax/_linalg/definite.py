"""Solving a large positive-definite system whose eigenvalues mostly lie together."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float

from .kernels import diagonal, epsilon, matmul
from .lapack import by_lapack


def solve_definite(matrix: Float[Array, "n n"], right: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """The x of `matrix @ x = right`.

    A CPU uses conjugate gradients, preconditioned by the diagonal. On the diffusion map's matrix
    at n = 1,000, a Cholesky factor takes about twice as long. OpenBLAS would also keep every core
    spinning, so that two processes on one machine would each take many times as long.

    Hestenes and Stiefel (1952), "Methods of conjugate gradients for solving linear systems".
    """
    values = lax.stop_gradient(matrix)

    def solve(_: Callable, right: Array) -> Array:
        return lax.platform_dependent(
            values, right, cpu=_by_conjugate_gradients, default=solve_by_cholesky
        )

    return lax.custom_linear_solve(partial(matmul, matrix), right, solve, symmetric=True)


def solve_by_cholesky(
    matrix: Float[Array, "n n"], right: Float[Array, "n k"]
) -> Float[Array, "n k"]:
    """The same solution, by a factorisation."""
    return by_lapack(lambda matrix, right: cho_solve(cho_factor(matrix), right), matrix, right)


def _by_conjugate_gradients(matrix: Array, right: Array) -> Array:
    def one(column: Array) -> Array:
        # The column is scaled, so that its square neither overflows nor vanishes.
        size = jnp.where(column.any(), jnp.abs(column).max(), 1)
        tolerance, pivots = 16 * epsilon(matrix), diagonal(matrix)
        found = cg(partial(matmul, matrix), column / size, tol=tolerance, M=lambda x: x / pivots)[0]
        # The iteration would stop at once on NaN, and hand back its first guess.
        return size * found + 0 * matrix.sum()

    return jax.vmap(one, 1, 1)(right)
