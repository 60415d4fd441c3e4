"""The Threefry generator, written out so that a CPU takes several counters in each instruction.

On a CPU, JAX's own is a loop, which goes through memory in each round. The functions here give
exactly the numbers of `fold_in`, `split` and `bits` in `jax.random`.

Salmon, Moraes, Dror and Shaw (2011), "Parallel random numbers: as easy as 1, 2, 3".
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray, UInt32

from .versions import VECTORISES_FUSED_LOOPS

# The two words of a key. Unlike a typed key, they can be the carry of any loop.
Words = UInt32[Array | np.ndarray, " 2"]

# The name of JAX's default generator, and its number of rounds.
THREEFRY, _ROUNDS = "threefry2x32", 20
_ROTATIONS, _PARITY = (13, 15, 26, 6, 17, 29, 16, 24), np.uint32(0x1BD11BDA)
_FEW_WORDS = 8


def threefry(
    key: Words, first: ArrayLike, second: ArrayLike, rounds: int = _ROUNDS
) -> tuple[Array, Array]:
    """The two random words for the counter of these two words."""
    schedule = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    a, b = jnp.add(first, schedule[0]), jnp.add(second, schedule[1])
    for done in range(1, rounds + 1):
        rotation = _ROTATIONS[(done - 1) % len(_ROTATIONS)]
        a += b
        b = a ^ (b << np.uint32(rotation) | b >> np.uint32(32 - rotation))
        if done % 4 == 0:
            k = done // 4
            a, b = a + schedule[k % 3], b + schedule[(k + 1) % 3] + np.uint32(k)
    return a, b


def counters(shape: tuple[int, ...]) -> UInt32[Array, "..."]:
    """0, 1, 2, … in this shape."""
    return lax.iota(np.uint32, math.prod(shape)).reshape(shape)


def fold_in(key: PRNGKeyArray, number: ArrayLike) -> PRNGKeyArray:
    """The key of this number."""
    if not _is_default(key):
        return jax.random.fold_in(key, number)
    return _as_keys(_words(key, jnp.asarray(number, np.uint32)))


def split(key: PRNGKeyArray, count: int = 2) -> PRNGKeyArray:
    """So many independent keys."""
    if not _is_default(key):
        return jax.random.split(key, count)
    return _as_keys(_words(key, counters((count,))))


def pairs_of_words(key: PRNGKeyArray, count: int) -> tuple[Array, Array]:
    """The first and the second halves of so many random 64-bit numbers."""
    word = jax.dtypes.canonicalize_dtype(jnp.uint64)
    # Where a fused loop is not vectorised, JAX's own rounds are the faster for an ensemble's draws.
    pays = VECTORISES_FUSED_LOOPS or count <= _FEW_WORDS
    if pays and word.itemsize == 8 and _is_default(key):
        return _words(key, counters((count,)))[::-1]
    words = jax.random.bits(key, (count * 8 // word.itemsize,), word)
    first, second = lax.bitcast_convert_type(words, jnp.uint32).reshape(count, 2).T
    return first, second


def _is_default(key: PRNGKeyArray) -> bool:
    return str(jax.random.key_impl(key)) == THREEFRY and jax.threefry_partitionable.value


@jax.jit
def _words(key: PRNGKeyArray, numbers: Array) -> tuple[Array, Array]:
    # XLA would otherwise go through the rounds again for each use of a word.
    return lax.optimization_barrier(threefry(jax.random.key_data(key), np.uint32(0), numbers))


def _as_keys(words: tuple[Array, Array]) -> PRNGKeyArray:
    return jax.random.wrap_key_data(jnp.stack(words, -1), impl=THREEFRY)
