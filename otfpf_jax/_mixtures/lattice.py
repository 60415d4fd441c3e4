"""Rank-1 lattices, which fill the unit cube evenly with any number of points.

    uⱼ = (j z + s) / n  mod 1,    j = 0, …, n − 1

The mean of a smooth periodic function over these points converges faster than any power of n. See
Dick, Kuo and Sloan (2013), "High-dimensional integration: the quasi-Monte Carlo way".
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from .._jax.draws import Key

_MOST_CANDIDATES = 512


def lattice(n: int, shift: Float[Array, " d"]) -> Float[Array, "n d"]:
    """The points. The first of them has the lowest first coordinate."""
    places = np.arange(n)[:, None] * _generator(n, len(shift)) % n
    return ((places.astype(shift.dtype) + shift) % n / n).clip(1e-3 / n, 1 - 1e-3 / n)


def first_shift(d: int, dtype: DTypeLike, key: Key) -> Float[Array, " d"]:
    """A random shift, or without a key the one that makes each coordinate a midpoint rule."""
    return jnp.full(d, 0.5, dtype) if key is None else jax.random.uniform(key, (d,), dtype)


def next_shift(n: int, shift: Float[Array, " d"]) -> Float[Array, " d"]:
    """The shift moved by whole places, so that one lattice's errors do not repeat in the next."""
    irrational = ((5**0.5 - 1) / 2 * np.sqrt(np.arange(len(shift)))) % 1
    return (shift + (2 * (n * irrational // 2) + (irrational > 0)).astype(shift.dtype)) % n


@functools.cache
def _generator(n: int, d: int) -> Int[np.ndarray, " d"]:
    """z, a component at a time. Each minimises the worst error over smooth periodic functions."""
    coprime = [z for z in range(1, n // 2 + 1) if math.gcd(z, n) == 1]
    candidates = np.array(coprime[:: math.ceil(len(coprime) / _MOST_CANDIDATES)])
    u = candidates[:, None] * np.arange(n) % n / n
    # This is 1 + ½ Σₖ exp(2πi k u) / k⁴ over k ≠ 0, in closed form by a Bernoulli polynomial.
    kernels = 1 + np.pi**4 / 3 * (1 / 30 - (u * (1 - u)) ** 2)
    chosen, product = [1], kernels[0]
    for _ in range(d - 1):
        best = np.argmin(np.round(kernels @ product / product.sum(), 12))
        chosen.append(candidates[best])
        product = product * kernels[best]
    return np.array(chosen)
