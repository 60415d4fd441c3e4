"""The not-a-knot cubic spline, from the chords that join its knots.

Chord k has the span hₖ and the slope δₖ = (uₖ₊₁ − uₖ) / hₖ. The spline's slopes s at the knots
solve a tridiagonal system. At an inner knot the second derivative is continuous:

    λ sₖ₋₁ + 2 sₖ + μ sₖ₊₁ = 3 (λ δₖ₋₁ + μ δₖ),    λ = hₖ / (hₖ₋₁ + hₖ),  μ = 1 − λ.

At each end the first two pieces are one cubic. With λ and μ those of the next knot,

    λ s₀ + s₁ = (2 + μ) λ δ₀ + μ² δ₁.

Two chords give a parabola, s₀ + s₁ = 2 δ₀, and one gives a line, s₀ = δ₀. See de Boor (1978), "A
practical guide to splines", chapter 4.

A chord with no span stands for none, and the spline ends beside it. So arrays of a fixed length can
hold any number of knots, and rows of padding change nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax.branches import select

# A state remembers so many chords. On even times a knot's effect on the spline shrinks by 2 − √3
# with each row, so the rows before these would change it by 3e-5 of its own error.
REMEMBERED = 8


class Chords(NamedTuple):
    """The straight lines from each row of inputs to the next. One with no span has no slope."""

    spans: Float[Array, " k"]
    slopes: Float[Array, "k p"]

    @staticmethod
    def of(spans: Float[Array, " k"], rises: Float[Array, "k p"]) -> "Chords":
        """The chords along which the inputs rise by so much."""
        present = spans > 0
        slopes = jnp.where(present[:, None], rises / _divisor(spans)[:, None], 0)
        return Chords(jnp.where(present, spans, 0), slopes)

    @staticmethod
    def absent(inputs: int, dtype: np.dtype) -> "Chords":
        """What a state remembers if it knows of no row before its own."""
        return Chords(jnp.zeros(REMEMBERED, dtype), jnp.zeros((REMEMBERED, inputs), dtype))

    def after(self, earlier: "Chords", skip_first: Bool[Array, ""]) -> "Chords":
        """The `earlier` chords and then these. If the first is skipped, the earlier move up."""

        def joined(before: Array, own: Array) -> Array:
            closed_up = jnp.concatenate([jnp.zeros_like(own[:1]), before, own[1:]])
            return jnp.where(skip_first, closed_up, jnp.concatenate([before, own]))

        return jax.tree.map(joined, earlier, self)

    def last(self, count: int) -> "Chords":
        """So many chords, up to the last that has a span."""
        end = jnp.where(self.spans > 0, jnp.arange(len(self.spans)) + 1, count).max()
        first = jnp.maximum(end - count, 0)
        return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, count), self)


def cubic_pieces(chords: Chords) -> tuple[Float[Array, "k p"], ...]:
    """The spline's coefficients of τ, τ² and τ³ along each chord, at the time τ from its start."""
    slopes, spans = _slopes_at_knots(chords), _divisor(chords.spans)[:, None]
    present = chords.spans[:, None] > 0
    # These are by how much the spline is steeper than the chord, at its start and at its end.
    start, end = (jnp.where(present, x - chords.slopes, 0) for x in (slopes[:-1], slopes[1:]))
    return chords.slopes + start, -(2 * start + end) / spans, (start + end) / spans / spans


class _Equations(NamedTuple):
    """For each knot, before sₖ₋₁ + own sₖ + after sₖ₊₁ = value."""

    before: Float[Array, "knots 1"]
    own: Float[Array, "knots 1"]
    after: Float[Array, "knots 1"]
    value: Float[Array, "knots p"]


def _slopes_at_knots(chords: Chords) -> Float[Array, "k+1 p"]:
    knots = len(chords.spans) + 1
    longer = Chords(*(jnp.pad(x, ((3, 3), (0, 0))) for x in (chords.spans[:, None], chords.slopes)))
    # Each knot has three chords on either side, which are listed from the nearest outwards.
    left, right = (
        [Chords(*(x[offset : offset + knots] for x in longer)) for offset in side]
        for side in ((2, 1, 0), (3, 4, 5))
    )
    has_left, has_right = left[0].spans > 0, right[0].spans > 0
    own, inward, value = _end_condition(*select(has_left, left, right))
    at_end = _Equations(jnp.where(has_left, inward, 0), own, jnp.where(has_left, 0, inward), value)
    before, after = _weights(left[0], right[0])
    mean = before * left[0].slopes + after * right[0].slopes
    inner = _Equations(before, jnp.full_like(before, 2), after, 3 * mean)
    *diagonals, values = select(has_left & has_right, inner, at_end)
    lower, diagonal, upper = (x[:, 0] for x in diagonals)
    return lax.linalg.tridiagonal_solve(lower, diagonal, upper, values)


def _end_condition(first: Chords, second: Chords, third: Chords) -> tuple[Array, Array, Array]:
    """The factors of s₀ and s₁, and the value, for a knot from which these chords lead inwards."""
    near, far = _weights(first, second)
    one = jnp.ones_like(near)
    line, parabola = (one, 0 * one, first.slopes), (one, one, 2 * first.slopes)
    cubic = near, one, (2 + far) * near * first.slopes + far**2 * second.slopes
    curved = select(third.spans > 0, cubic, parabola)
    return select((first.spans > 0) & (second.spans > 0), curved, line)


def _weights(first: Chords, second: Chords) -> tuple[Array, Array]:
    """λ and μ at the knot between two chords. The shorter chord has the greater weight."""
    both = _divisor(first.spans + second.spans)
    return second.spans / both, first.spans / both


def _divisor(spans: Array) -> Array:
    return jnp.where(spans > 0, spans, 1)
