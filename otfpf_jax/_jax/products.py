"""A product with a short axis, written in the way that XLA compiles best for its use.

Alone, it is a sum over element-wise products, which fuses with its neighbours. Under `vmap` XLA
would hand that sum to a library that is slow on short axes, so there its terms are written out.

An EKF on four states takes 1.7 to 4 times as long with `jnp.matmul`, and a batch of 256 of them
takes 1.3 to 1.5 times as long with the sum alone.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray
from jaxtyping import Array, Float

from .primitives import Axes, Tangents, primitive

# A sum of at most so many terms is written out, in a batch or if there are more than `_MANY_ROWS`.
MOST_TERMS, _MANY_ROWS = 8, 32
# Up to `_MOST_SUMS` sums that are longer than `_LONG` are added up in chunks. That is no faster.
# But in single precision, `jnp.matmul` can miss the mean of 10⁶ numbers near 100 by 0.4, where the
# chunks miss it by 10⁻⁵.
_LONG, _MOST_SUMS, _CHUNK = 1024, 16, 256


def small_product(a: Float[Array, "n k"], b: Float[Array, "k p"]) -> Float[Array, "n p"]:
    """`a @ b`."""
    dtype = jnp.result_type(a, b)
    return _product.bind(*(lax.convert_element_type(x, dtype) for x in (a, b)))[0]


def is_long_and_thin(a: Array, b: Array) -> bool:
    """Whether `a @ b` is a few long sums, such as the moments of a large ensemble."""
    return len(b) > _LONG and len(a) * b.size // len(b) <= _MOST_SUMS


def _unbatched(a: Array, b: Array) -> list[Array]:
    if not a.size * b.size:
        return [jnp.zeros((len(a), b.shape[1]), a.dtype)]
    if is_long_and_thin(a, b):
        return [_long_sums(a, b)]
    if len(b) > _MANY_ROWS and len(a) > 1 and len(a) * b.shape[1] <= _MOST_SUMS:
        # These sums over a batch or an ensemble would each compute their factors again.
        return [_long_sums(*lax.optimization_barrier((a, b)))]
    if len(a) > _MANY_ROWS and len(b) <= MOST_TERMS:
        return [_written_out(a, b)]
    return [(a * b[:, 0]).sum(1)[:, None] if b.shape[1] == 1 else (a[:, :, None] * b).sum(1)]


def _long_sums(a: Array, b: Array) -> Array:
    """All the sums in one pass over the data. Adding in chunks limits the rounding error."""
    terms, size = [row * column for row in a for column in b.T], min(len(b), _CHUNK)
    chunks = [jnp.pad(x, (0, -len(b) % size)).reshape(-1, size) for x in terms]
    zeros = [np.zeros((), a.dtype)] * len(terms)
    sums = lax.reduce(chunks, zeros, lambda x, y: list(map(lax.add, x, y)), (1,))
    return jnp.stack(sums).sum(1).reshape(len(a), -1)


def _written_out(a: Array, b: Array) -> Array:
    if not 0 < len(b) <= MOST_TERMS:
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    return sum_of_terms(a, b)


def sum_of_terms(a: Float[Array, "n k"], b: Float[Array, "k p"]) -> Float[Array, "n p"]:
    """`a @ b`, as the sum of k element-wise products."""
    return functools.reduce(jnp.add, (a[:, k : k + 1] * b[k : k + 1] for k in range(len(b))))


def _batch(operands: Sequence[Array], axes: Axes) -> tuple[list, list]:
    a, b = operands
    a_axis, b_axis = axes
    static = not any(map(jax.export.is_symbolic_dim, b.shape))
    if a_axis is None and b_axis is not None and static and np.delete(b.shape, b_axis)[1] == 1:
        # One matrix times many vectors is one product, and so is its derivative in the matrix.
        return [small_product(jnp.moveaxis(b, b_axis, 0)[:, :, 0], a.T)[:, :, None]], [0]
    return [jax.vmap(_written_out, tuple(axes))(*operands)], [0]


def _types(a: ShapedArray, b: ShapedArray) -> list[ShapedArray]:
    return [a.update(shape=(a.shape[0], b.shape[1]), weak_type=False)]


def _jvp(primals: Sequence[Array], tangents: Tangents) -> tuple[list, list]:
    (a, b), (da, db) = primals, tangents
    terms = [small_product(x, y) for x, y in ((da, b), (a, db)) if x is not None and y is not None]
    return [small_product(a, b)], [functools.reduce(lax.add, terms)]


def _transpose(cotangents: Tangents, a: Array | None, b: Array | None) -> Tangents:
    (cotangent,) = cotangents
    if cotangent is None:
        return [None, None]
    return [
        None if b is None else small_product(cotangent, b.T),
        None if a is None else small_product(a.T, cotangent),
    ]


_product = primitive("otfpf_small_product", _unbatched, _types, _jvp, _batch, _transpose)
