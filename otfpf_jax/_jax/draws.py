"""Standard normal draws."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from . import series
from .threefry import pairs_of_words

Key = PRNGKeyArray | None


def standard_normal(key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Independent standard normal draws, by the Box–Muller transform.

    Two uniform numbers u and v give the draws √(−2 log u) cos 2πv and √(−2 log u) sin 2πv. Each
    uniform has 32 random bits, so the draws reach 6.7 standard deviations. Released random numbers
    depend on this method.

    Box and Muller (1958), "A note on the generation of random normal deviates".
    """
    size = math.prod(shape)
    u, v = ((x.astype(dtype) + 0.5) / 2.0**32 for x in pairs_of_words(key, (size + 1) // 2))
    radius = jnp.sqrt(-2 * series.log(u))
    # XLA would otherwise compute a draw again for each of its uses.
    halves = [lax.optimization_barrier(radius * x) for x in series.on_the_circle(v)]
    return jnp.concatenate(halves)[:size].reshape(shape)


def fixed_normals(like: Array) -> Array:
    """Fixed numbers that look like standard normal draws, in the shape of `like`."""
    # The period is prime, so that the columns of a large array differ.
    numbers = np.random.default_rng(0).standard_normal(min(like.size, 4099))
    return jnp.resize(numbers.astype(like.dtype), like.shape)


def is_key(x: object) -> bool:
    """Whether this is an array of typed keys, which NumPy cannot hold."""
    return hasattr(x, "dtype") and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)


def required(key: Key, purpose: str) -> PRNGKeyArray:
    """The key, or an error that says what it is needed for."""
    if key is None:
        raise ValueError(
            f"`key` is needed to {purpose}, but is None. Pass `key=jax.random.key(0)`, say."
        )
    return key


def normal(key: Key, shape: tuple[int, ...], dtype: DTypeLike, purpose: str) -> Float[Array, "n k"]:
    """Standard normal draws. In place of a key, `key` may be the draws, made in advance."""
    key = required(key, purpose)
    return key if key.ndim else standard_normal(key, shape, dtype)
