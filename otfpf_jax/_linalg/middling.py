"""Factorisations of matrices with a few dozen rows, without a library call.

They are too large to unroll, and yet a call costs more than its arithmetic, and keeps XLA from
compiling the time loop into one kernel. Nothing here is to be differentiated.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._jax.products import sum_of_terms
from .._jax.versions import VECTORISES_FUSED_LOOPS
from .kernels import identity, invert_lower
from .lapack import by_lapack

Square = Float[Array, "n n"]

# With more rows, or on an older JAX, the libraries are faster.
MIDDLING = 32 if VECTORISES_FUSED_LOOPS else 0

_entry = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)


def factor_and_whitener(matrix: Square, m: int) -> tuple[Square, Float[Array, "m m"]]:
    """The Cholesky factor, and the inverse of its leading m rows and columns.

    They have NaN unless the matrix is positive definite.
    """

    def by_library(matrix: Square) -> tuple[Array, Array]:
        # LAPACK stores matrices by columns, so the transpose needs no copy.
        lower = by_lapack(partial(lax.linalg.cholesky, symmetrize_input=False), matrix.T)
        return lower, invert_lower(lower[:m, :m])

    def by_rows(matrix: Square) -> tuple[Array, Array]:
        lower = _cholesky(matrix)
        return lower, _inverse(lower[:m, :m])

    if len(matrix) > MIDDLING:
        return by_library(matrix)
    return lax.platform_dependent(matrix, cpu=by_rows, default=by_library)


def _cholesky(matrix: Square) -> Square:
    """Row j of U = Lᵀ is Aⱼ − Σₖ Uₖⱼ Uₖ, over the root of its pivot. The sum is over k < j."""

    def row(upper: Square, j: Array) -> Array:
        rest = _entry(matrix, j) - sum_of_terms(_entry(upper, j, 1)[None], upper)[0]
        rest = lax.optimization_barrier(rest)
        return rest * lax.rsqrt(_entry(rest, j))

    return jnp.triu(_row_by_row(row, matrix)).T


def _inverse(lower: Square) -> Square:
    """Row j of W = L⁻¹ is (Iⱼ − Σₖ Lⱼₖ Wₖ) / Lⱼⱼ, by forward substitution."""

    def row(inverse: Square, j: Array) -> Array:
        own, unit = _entry(lower, j), _entry(identity(len(lower), lower), j)
        return (unit - sum_of_terms(own[None], inverse)[0]) / _entry(own, j)

    return _row_by_row(row, lower)


def _row_by_row(row: Callable[[Square, Array], Array], like: Square) -> Square:
    """The matrix whose row j is `row(the rows before it above zeros, j)`."""

    def write(j: Array, rows: Square) -> Square:
        return lax.dynamic_update_index_in_dim(
            rows, row(rows, j), j, 0, allow_negative_indices=False
        )

    return lax.fori_loop(0, len(like), write, jnp.zeros_like(like))
