"""A logarithm, a cosine and a sine by their series, for the loops that spend their time on them.

On a CPU, XLA calls the C library for each such value, whereas it evaluates a series for several
numbers in each instruction. The two agree to rounding.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

# With so many terms, each series is exact in double precision.
_TERMS = 11


def log(x: Array) -> Array:
    """The logarithm of a positive, finite x.

    With x = 2ᵏ f for an f near one, it is k log 2 + 2 artanh((f − 1) / (f + 1)).
    """
    fraction, exponent = jnp.frexp(x)
    low = fraction < 0.5**0.5
    fraction, exponent = (
        jnp.where(low, 2 * fraction, fraction),
        jnp.where(low, exponent - 1, exponent),
    )
    t = (fraction - 1) / (fraction + 1)
    return math.log(2) * exponent.astype(x.dtype) + t * _series(lambda k: 2 / (2 * k + 1), t * t)


def on_the_circle(turns: Array) -> tuple[Array, Array]:
    """The cosine and sine of up to one turn, from the Taylor series for half of the angle."""
    half = math.pi * jnp.where(turns > 0.5, turns - 1, turns)
    cos = _series(lambda k: 1 / math.factorial(2 * k), -half * half)
    sin = _series(lambda k: 1 / math.factorial(2 * k + 1), -half * half) * half
    return (cos - sin) * (cos + sin), 2 * sin * cos


def _series(coefficient: Callable[[int], float], x: Array) -> Array:
    """Σₖ coefficient(k) xᵏ, by Horner's rule."""
    total = jnp.zeros_like(x)
    for k in reversed(range(_TERMS)):
        total = total * x + coefficient(k)
    return total
