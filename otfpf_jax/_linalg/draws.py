"""Standard normal draws."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray


def standard_normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Array:
    """By Box and Muller's method, from 32 random bits each, which reach 6.7 standard deviations.

    Drawing is most of a random filter's work. On a CPU, `jax.random.normal` takes about four times
    as long to run, and to compile.
    """
    size, word = math.prod(shape), jax.dtypes.canonicalize_dtype(jnp.uint64)
    pairs = (size + 1) // 2
    words = jax.random.bits(key, (pairs * 8 // word.itemsize,), word)
    uniform = (
        lax.bitcast_convert_type(words, jnp.uint32).reshape(pairs, 2).astype(dtype) + 0.5
    ) / 2.0**32
    radius, angle = jnp.sqrt(-2 * jnp.log(uniform[:, 0])), 2 * math.pi * uniform[:, 1]
    return jnp.concatenate([radius * jnp.cos(angle), radius * jnp.sin(angle)])[:size].reshape(shape)
