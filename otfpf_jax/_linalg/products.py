"""The product of two small matrices, written in the way that XLA compiles best for its use.

Alone, it is a sum over element-wise products, which fuses with its neighbours. Under `vmap` XLA
would hand that sum to a library that is slow on short axes, so there its terms are written out.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad
from jaxtyping import Array, Float

from .primitives import given, primitive

# Above so many terms, a sum is not written out.
_MOST_TERMS = 8


def small_product(a: Float[Array, "n k"], b: Float[Array, "k p"]) -> Float[Array, "n p"]:
    """`a @ b`."""
    dtype = jnp.result_type(a, b)
    return _product.bind(*(lax.convert_element_type(x, dtype) for x in (a, b)))[0]


def _alone(a: Array, b: Array) -> list[Array]:
    return [(a * b[:, 0]).sum(1)[:, None] if b.shape[1] == 1 else (a[:, :, None] * b).sum(1)]


def _in_a_batch(operands: Sequence, axes: Sequence) -> tuple[list, list]:
    def written_out(a: Array, b: Array) -> Array:
        if not 0 < len(b) <= _MOST_TERMS:
            return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
        return functools.reduce(jnp.add, (a[:, k : k + 1] * b[k : k + 1] for k in range(len(b))))

    return [jax.vmap(written_out, tuple(axes))(*operands)], [0]


def _types(a: Any, b: Any) -> list:
    return [a.update(shape=(a.shape[0], b.shape[1]), weak_type=False)]


def _jvp(primals: Sequence, tangents: Sequence) -> tuple[list, list]:
    (a, b), (da, db) = primals, given(tangents)
    terms = [small_product(x, y) for x, y in ((da, b), (a, db)) if x is not None and y is not None]
    return [small_product(a, b)], [functools.reduce(lax.add, terms)]


def _transpose(cotangents: Sequence, a: Any, b: Any) -> list:
    (cotangent,) = given(cotangents)
    if cotangent is None:
        return [None, None]
    if ad.is_undefined_primal(a):
        return [small_product(cotangent, b.T), None]
    return [None, small_product(a.T, cotangent)]


_product = primitive("otfpf_small_product", _alone, _types, _jvp, _in_a_batch)
ad.primitive_transposes[_product] = _transpose
