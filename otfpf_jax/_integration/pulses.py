"""Cutting a span into pieces on which a function is smooth.

An adaptive method looks at a function at a few nodes, and steps over a pulse that lies between
them. So the function is first probed on a fine grid. Where the grid shows something abrupt, finer
grids locate it, and a piece ends there. Positions are fractions of the span.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._jax.degrees import degree
from .._jax.lockstep import lockstep_loop
from .._jax.loops import while_loop
from .._jax.tracing import for_each, with_sensitivity
from .._linalg.kernels import epsilon

Carry = TypeVar("Carry")
Scalar = Float[Array, ""]
Signal = Callable[[Scalar], Float[Array, " k"]]

# The gaps between a grid's probes. Any pulse longer than one gap holds a probe. The number is
# prime, so that the grid keeps time with no calendar.
_GAPS = 67
# A change is abrupt if the finite difference of this order exceeds this share of the function's
# size. That of a sine wave does not, up to one period a piece.
_ORDER, _SMALL = 6, 1e-6
# A function that is rough everywhere is cut no finer than this.
_SHORTEST_ROUGH_PIECE = 1e-3
_MOST_PIECES = 100_000


class _Window(NamedTuple):
    """The bounds on the first abrupt change. While it is `rough`, they are narrowed further."""

    low: Scalar
    high: Scalar
    rough: Bool[Array, ""]


class _State(NamedTuple):
    number: Int[Array, ""]
    position: Scalar
    carry: PyTree


def piecewise(
    advance: Callable[[Carry, Scalar, Scalar, Int[Array, ""]], Carry],
    carry: Carry,
    signal: Signal | None,
    jumps: Float[Array, " j"] | None,
    start: Scalar,
    span: Scalar,
) -> Carry:
    """Applies `advance(carry, start, span, number)` to each piece of a span in turn.

    Pieces end at the `jumps`, and wherever `signal` or its derivative in its parameters is abrupt.
    """
    length, near, search = jnp.where(span > 0, span, 1), margin(start, span), None
    if signal is not None:
        search = _Search(with_sensitivity(signal, start), *lax.stop_gradient((start, span)))

    def next_piece(now: _State) -> _State:
        end = jnp.ones_like(span)
        if jumps is not None:
            named = (jumps - start) / length
            ahead = (named > now.position + near) & (named < 1 - near)
            end = jnp.where(ahead, named, 1).min(initial=1)
        if search is not None:
            found = search.smooth_until(*lax.stop_gradient((now.position, end)))
            # Under differentiation in `start` or `span`, the change that was found keeps its time.
            time = start + found * span
            found += (lax.stop_gradient(time) - time) / length
            end = jnp.where((found < end - 2 * near) & (now.number < _MOST_PIECES), found, end)
        piece = start + now.position * span, (end - now.position) * span
        return _State(
            number=now.number + 1, position=end, carry=advance(now.carry, *piece, now.number)
        )

    first = _State(
        number=jnp.zeros((), jnp.int32),
        position=jnp.where(span > 0, 0, 1).astype(span.dtype),
        carry=carry,
    )
    return while_loop(lambda now: now.position < 1, next_piece, first).carry


def may_have_pulses(signal: Signal, start: Scalar) -> bool:
    """Whether a search could find anything. In a straight line or a cubic it would not."""
    return degree(signal, start) >= _ORDER


def margin(start: Scalar, span: Scalar) -> Scalar:
    """The fraction of a span to keep from its ends, so as to stay on this side of a jump there."""
    rounding = 8 * epsilon(span) * (jnp.abs(start) + span)
    return lax.stop_gradient(jnp.minimum(rounding / jnp.where(span > 0, span, 1), 0.01))


def may_oscillate(signal: Signal, like: Scalar) -> bool:
    """Whether `frequency` could give anything but zero. For a cubic it would not."""
    return degree(signal, like) >= 4


def frequency(signal: Signal, like: Array) -> Float[Array, " k"]:
    """The angular frequency ω of each entry of a function on [0, 1], as if it were a sine wave.

    On a grid of spacing δ, a wave's fourth difference is about (ω δ)⁴ times its amplitude.
    """
    values = _probe(signal, jnp.zeros_like(like), jnp.ones_like(like))
    relative = jnp.abs(_difference(values, 4)).max(0) / jnp.abs(values).max(0)
    return _GAPS * jnp.maximum(jnp.nan_to_num(relative) - 256 * epsilon(like), 0) ** 0.25


class _Search:
    """Finds the abrupt changes of a signal within one span."""

    def __init__(self, signal: Signal, start: Scalar, span: Scalar):
        self.margin = margin(start, span)
        self.signal = lambda position: signal(start + position * span)
        values = _probe(self.signal, self.margin, 1 - self.margin)
        # Rounding error is measured by shifting the grid very slightly. A jump could show in that
        # too, but not at two neighbouring probes.
        noise = jnp.abs(_probe(self.signal, 1.25 * self.margin, 1 - 0.75 * self.margin) - values)
        noise = jnp.minimum(noise[1:], noise[:-1]).max(0) + epsilon(span) * jnp.abs(values).max(0)
        self.tolerance = _SMALL * jnp.abs(values).max(0) + 2**_ORDER * noise

    def smooth_until(self, begin: Scalar, end: Scalar) -> Scalar:
        """The position just after the first abrupt change, or else about `end`."""
        first = begin + self.margin

        def narrow(window: _Window) -> _Window:
            values = _probe(self.signal, window.low, window.high)
            abrupt = (jnp.abs(_difference(values, _ORDER)) > self.tolerance).any(1)
            # The first difference to show a change ends at the first probe after it.
            index, gap = jnp.argmax(abrupt), (window.high - window.low) / _GAPS
            high = window.low + (index + _ORDER) * gap
            low = jnp.where(index == 0, window.low, high - gap)
            located = high - low < 0.25 * self.margin
            located |= (low == first) & (high - low < _SHORTEST_ROUGH_PIECE)
            return _Window(
                low=low,
                high=jnp.where(abrupt.any(), high, window.high),
                rough=abrupt.any() & ~located,
            )

        whole = _Window(low=first, high=end - self.margin, rough=first < end - self.margin)
        return lockstep_loop(lambda window: window.rough, narrow, whole).high


def _probe(signal: Signal, low: Scalar, high: Scalar) -> Float[Array, "probes k"]:
    grid = np.linspace(0, 1, _GAPS + 1, dtype=low.dtype)
    return jnp.nan_to_num(for_each(signal, low + (high - low) * grid), posinf=0, neginf=0)


def _difference(values: Float[Array, "probes k"], order: int) -> Float[Array, "probes-order k"]:
    weights = np.diff(np.eye(order + 1), order)[:, 0].tolist()
    count = len(values) - order
    return jnp.asarray(sum(w * values[k : k + count] for k, w in enumerate(weights)))
