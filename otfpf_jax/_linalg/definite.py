"""Solving a large positive-definite system without LAPACK's threads.

On a large matrix OpenBLAS keeps every core spinning, so that two processes on one machine each take
many times as long. XLA's own products share the cores well.
"""

import math
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float

from .kernels import identity, matmul

# Each block is compiled apart, so a larger matrix gets larger ones.
_BLOCK, _MOST_BLOCKS = 50, 8


def solve_definite(matrix: Float[Array, "n n"], right: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """The x of `matrix @ x = right`."""
    values = lax.stop_gradient(matrix)

    def solve(_: Callable, right: Array) -> Array:
        return lax.platform_dependent(values, right, cpu=_by_blocks, default=_at_once)

    return lax.custom_linear_solve(partial(matmul, matrix), right, solve, symmetric=True)


def _at_once(matrix: Array, right: Array) -> Array:
    return cho_solve(cho_factor(matrix, lower=True), right)


def _by_blocks(matrix: Array, right: Array, size: int | None = None) -> Array:
    """Eliminates the first block of unknowns by Cholesky's method, and then solves for the rest."""
    size = size or max(_BLOCK, math.ceil(len(matrix) / _MOST_BLOCKS))
    inverse = _inverse_factor(matrix[:size, :size])
    own = matmul(inverse, right[:size])
    if len(matrix) <= size:
        return matmul(inverse.T, own)
    below = matmul(matrix[size:, :size], inverse.T)
    remaining = matrix[size:, size:] - matmul(below, below.T), right[size:] - matmul(below, own)
    rest = _by_blocks(*remaining, size)
    return jnp.vstack([matmul(inverse.T, own - matmul(below.T, rest)), rest])


def _inverse_factor(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """The inverse of the Cholesky factor. Even a small triangular solve would wake the threads."""
    k, unit = len(matrix), identity(len(matrix), matrix)

    def eliminate(both: Array, j: Array) -> tuple[Array, Array]:
        row = both[j] * lax.rsqrt(both[j, j])
        return both - row[:k, None] * row, row[k:]

    return lax.scan(eliminate, jnp.hstack([matrix, unit]), jnp.arange(k))[1]
