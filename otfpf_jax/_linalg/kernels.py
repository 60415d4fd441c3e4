"""Products, triangularisation and triangular inverses.

On tiny matrices a library call costs more than its arithmetic, and it keeps XLA from compiling
the time loop into one kernel. Up to the sizes named here the work is written element-wise.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax.branches import unless_needed
from .._jax.products import MOST_TERMS, is_long_and_thin, small_product
from .lapack import by_lapack

# Matrices of up to so many rows are factorised without LAPACK.
SMALL = 16
# Loops over up to so many rows are unrolled.
UNROLLED = MOST_TERMS

# A row this small, relative to its first length, is rounding error in double precision. Single
# precision shares the bound, because a diffuse prior puts real information at its own epsilon.
_ROUNDING = 64 * float(np.finfo(np.float64).eps)


def epsilon(x: Array) -> float:
    """The spacing of `x`'s floating-point type at one."""
    return float(jnp.finfo(x.dtype).eps)


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` for a matrix and a matrix or vector, at full precision on every device."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a @ b
    if max(b.shape) > UNROLLED and len(a) * b.size > 1024 and not is_long_and_thin(a, b):
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    return small_product(a, b[:, None])[:, 0] if b.ndim == 1 else small_product(a, b)


def gram(a: Float[Array, "n k"]) -> Float[Array, "n n"]:
    """`a @ a.T`, exactly symmetric."""
    return symmetrise(matmul(a, a.T))


def sandwich(a: Float[Array, "n k"], middle: Float[Array, "k k"]) -> Float[Array, "n n"]:
    """`a @ middle @ a.T`."""
    return matmul(matmul(a, middle), a.T)


def symmetrise(a: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The symmetric part."""
    return 0.5 * (a + a.T)


def identity(n: int, like: Array) -> Float[Array, "n n"]:
    """The identity matrix in the precision of `like`."""
    return jnp.eye(n, dtype=like.dtype)


def side_by_side(*blocks: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """`jnp.hstack` for blocks that may have no columns.

    Those are left out. If one came last and were sliced off again, XLA's simplifier could fail, and
    the program would then not find its library calls: "No registered implementation".
    """
    return jnp.hstack([x for x in blocks if x.shape[1]] or blocks[:1])


def diagonal(a: Float[Array, "n n"]) -> Float[Array, " n"]:
    """The diagonal, as a strided slice: a gather's transpose is a scatter, which does not fuse."""
    return lax.slice(a.ravel(), (0,), (a.size,), (len(a) + 1,))


def half_lower(a: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower-triangular X with X + Xᵀ = a, for symmetric a."""
    n = len(a)
    return a * (np.tri(n) - 0.5 * np.eye(n)).astype(a.dtype)


def safe_sqrt(x: Array) -> Array:
    """The square root, with value and derivative zero where `x <= 0`. NaN stays NaN."""
    empty = x <= 0
    return jnp.where(empty, 0, jnp.sqrt(jnp.where(empty, 1, x)))


def row_norms(a: Float[Array, "n k"]) -> Float[Array, " n"]:
    """The Euclidean length of each row."""
    return jnp.sqrt((a * a).sum(1))


def eliminate(
    rows: Float[Array, "n k"], floors: Float[Array, " p"], tracked: int = 0
) -> tuple[Float[Array, "n p"], Float[Array, "n-p k"]]:
    """Modified Gram–Schmidt on the first p rows. It is not to be differentiated.

    Step j takes row aⱼ as the pivot. For each i ≥ j it sets Lᵢⱼ = aᵢ·aⱼ / ‖aⱼ‖, and
    aᵢ ← aᵢ − Lᵢⱼ aⱼ / ‖aⱼ‖. A pivot whose length is at or below its floor gives a column of zeros.
    The results are the first p columns of the Cholesky factor L of `rows @ rows.T`, and what is
    left of the other rows.

    A short pivot magnifies the rounding errors that it hands on to later rows. To allow for that,
    the last `tracked` columns may hold the sizes of independent errors. They take no part in L, but
    are combined as their rows are, and add to each floor that is not zero.

    Björck (1967), "Solving linear least squares problems by Gram–Schmidt orthogonalization".
    """
    return _eliminate(rows, floors**2, tracked)


def _eliminate(rows: Array, squared_floors: Array, tracked: int) -> tuple[Array, Array]:
    """`eliminate`. Comparing squares spares a square root between one pivot and the next."""
    k = rows.shape[1] - tracked

    def project(rows: Array, j: Array | int, floor: Array) -> tuple[Array, Array]:
        pivot = rows[j]
        products = (rows[:, :k] * pivot[:k]).sum(1)
        if tracked:
            floor += jnp.where(floor > 0, (pivot[k:] ** 2).sum(), 0)
        square = products[j]
        square = jnp.where(square <= floor, jnp.inf, square)
        return rows - (products / square)[:, None] * pivot, products * lax.rsqrt(square)

    count = len(squared_floors)
    if len(rows) > UNROLLED:
        rest, stacked = lax.scan(
            lambda rows, x: project(rows, *x), rows, (jnp.arange(count), squared_floors)
        )
        return jnp.tril(stacked.T), rest[count:]
    columns = []
    for j in range(count):
        rows, column = project(rows, 0, squared_floors[j])
        rows = rows[1:]
        columns.append(jnp.pad(column, (j, 0)))
    return jnp.stack(columns, 1), rows


def gram_schmidt(
    rows: Float[Array, "n k"], floors: Array | float = 0.0, tracked: int = 0
) -> Float[Array, "n n"]:
    """`triangularise` without a library call. The other arguments are those of `eliminate`."""
    values = rows[:, : rows.shape[1] - tracked]
    squared_floors = jnp.maximum(floors**2, _ROUNDING**2 * (values * values).sum(1))
    return _eliminate(rows, squared_floors, tracked)[0]


def triangularise_by_lapack(rows: Float[Array, "n k"]) -> Float[Array, "n n"]:
    """`triangularise` by LAPACK, which is faster but cannot skip a dependent row.

    Forming the Gram matrix squares the condition number, so its Cholesky factor is used only if
    every row is far from the span of those above it. Otherwise QR does the work.
    """
    n, k = rows.shape

    def by_qr() -> Array:
        tall = jnp.pad(rows, ((0, 0), (0, max(n - k, 0)))).T
        lower = by_lapack(lambda x: jnp.linalg.qr(x, mode="r"), tall).T
        return lower * jnp.where(diagonal(lower) < 0, -1, 1).astype(lower.dtype)

    squares = matmul(rows, rows.T)
    lower = by_lapack(partial(lax.linalg.cholesky, symmetrize_input=False), squares)
    return unless_needed(~is_well_conditioned(lower, diagonal(squares)), by_qr, lambda: lower)


def is_well_conditioned(
    lower: Float[Array, "n n"], variances: Float[Array, " n"]
) -> Bool[Array, ""]:
    """Whether no pivot of a Cholesky factor lost over a fifth of its digits to cancellation."""
    return (diagonal(lower) ** 2 >= epsilon(lower) ** 0.2 * variances).all()


def triangularise(rows: Float[Array, "n k"], tolerance: float | None = None) -> Float[Array, "n n"]:
    """Lower-triangular L with L Lᵀ = rows @ rows.T. It is not to be differentiated.

    The diagonal is non-negative, and a row that depends on those above it has a column of zeros.
    So has a row that is within `tolerance` of doing so, relative to its length.
    """
    floors = 0.0 if tolerance is None else tolerance * row_norms(rows)
    if len(rows) <= SMALL:
        return gram_schmidt(rows, floors)
    lower = triangularise_by_lapack(rows)
    singular = null_pivots(lower, tolerance).any()
    return unless_needed(singular, lambda: gram_schmidt(lower, floors), lambda: lower)


def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The Cholesky factor of a safely positive-definite matrix, with JAX's own derivatives."""
    if len(matrix) > UNROLLED:
        return by_lapack(jnp.linalg.cholesky, matrix)
    columns = []
    for j in range(len(matrix)):
        column = matrix[:, 0] * lax.rsqrt(matrix[0, 0])
        matrix = matrix[1:, 1:] - column[1:, None] * column[1:]
        columns.append(jnp.pad(column, (j, 0)))
    return jnp.stack(columns, 1)


def invert_lower(lower: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of a lower-triangular matrix."""
    n = len(lower)
    rest = identity(n, lower)
    if n > UNROLLED:
        return by_lapack(partial(jax.scipy.linalg.solve_triangular, lower=True), lower, rest)
    rows = []
    for j in range(n):
        rows.append(rest[0] / lower[j, j])
        rest = rest[1:] - lower[j + 1 :, j, None] * rows[j]
    return jnp.stack(rows)


def null_pivots(lower: Float[Array, "n n"], tolerance: float | None = None) -> Bool[Array, " n"]:
    """Which rows of a triangular factor depend on the rows above them."""
    lower = lax.stop_gradient(lower)
    tolerance = 8 * epsilon(lower) if tolerance is None else tolerance
    return diagonal(lower) <= tolerance * row_norms(lower)


def left_inverse(lower: Float[Array, "n n"], tolerance: float | None = None) -> Float[Array, "n n"]:
    """Inverts a triangular factor on its range: rows at null pivots are zero."""
    null = null_pivots(lower, tolerance)
    inverse = invert_lower(jnp.where(null, identity(len(lower), lower), lower))
    return jnp.where(null[:, None], 0, inverse)


def squared_distances(points: Float[Array, "n d"]) -> Float[Array, "n n"]:
    """The squared Euclidean distance between every two rows."""
    if points.shape[1] <= UNROLLED:
        return jnp.asarray(sum((x[:, None] - x) ** 2 for x in points.T))
    squares = (points**2).sum(1)
    return jnp.maximum(squares[:, None] + squares - 2 * gram(points), 0)
