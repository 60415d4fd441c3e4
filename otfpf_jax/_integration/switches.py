"""The derivative of a solver's step across a surface where the drift jumps, as dry friction does.

Let the field change from f⁻ to f⁺ where a level s(t, y, θ) passes a threshold. A change δs in the
level moves the time of the crossing by −δs / ṡ⁻, where ṡ⁻ is its rate along f⁻. So

    δy⁺ = δy⁻ + (f⁺ − f⁻) δs / ṡ⁻

An adaptive solver gets the values right by taking a very short step there. But differentiating its
arithmetic would miss this term, since a comparison has no derivative. See Kong, Payne, Zhu and
Johnson (2024), "Saltation matrices: the essential tool for linearizing hybrid dynamical systems".

If f⁺ points back at the surface, the path slides along it. The divisor is then ṡ⁻ − ṡ⁺, which keeps
the changed path on the surface too. A step's stages then fall on both sides, and it may end on the
side where it began. Such a step counts as a crossing if the velocities at both its ends would have
carried it to the surface.

For an SDE, the field includes the step's noise as a constant velocity. A step then crosses with a
probability in proportion to ṡ⁻, so on average the terms add up to the jump times the local time on
the surface, which is the true derivative.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .._jax.branches import unless_needed
from .._jax.comparisons import Switches, has_switches, switches
from .._jax.rules import attach
from .._jax.tracing import without_derivatives
from .._models.transition import Time

# The time, followed by all of y.
Point = Float[Array, " 1+n"]

# Where the field only bends, its two sides then differ by less than the solver's tolerance.
_HALVINGS = 20


def across_switches(
    field: Callable[[Time, PyTree], PyTree], times: tuple[Time, Time], before: PyTree, after: PyTree
) -> PyTree:
    """`after`, which a step reached from `before`, with the term above added to its derivative."""
    if not has_switches(partial(field, times[0]), before):
        return after
    (start, unravel), (end, _) = (ravel_pytree(x) for x in zip(times, (before, after), strict=True))

    def velocity(point: Point) -> Point:
        return ravel_pytree((jnp.ones_like(point[0]), field(*unravel(point))))[0]

    def switches_at(point: Point) -> Switches:
        t, y = unravel(point)
        return switches(partial(field, t), y)

    share, chosen, jump = without_derivatives(partial(_crossing, velocity, switches_at), start, end)
    # Before the crossing, the step's own derivative is right. It is taken to the crossing's time.
    levels = switches_at(start + share * (end - start)).levels
    level = jnp.where(chosen, levels, 0).sum()
    return unravel(attach(_with_jump, [end], [end, level, jump])[0])[1]


def _with_jump(values: Sequence, sources: Sequence, tangents: Sequence) -> list[Array]:
    jump, (of_end, of_level, _) = sources[2], tangents
    return [of_end + jnp.where(jump != 0, of_level, 0) * jump]


def _crossing(
    velocity: Callable[[Point], Point],
    switches_at: Callable[[Point], Switches],
    start: Point,
    end: Point,
) -> tuple[Float[Array, ""], Array, Point]:
    """How far along the step the first switch flips, which one that is, and (f⁺ − f⁻) / ṡ⁻."""
    first = switches_at(start).outcomes

    def flipped_at(point: Point) -> Array:
        return switches_at(point).outcomes != first

    def straight(like: Point) -> Point:
        """Where the step would end if it kept the velocity at that point."""
        return start + (end[0] - start[0]) * velocity(like)

    crossed = flipped_at(end).any()
    aim = jnp.where(crossed, end, straight(start))

    def flipped(share: Float[Array, ""]) -> Array:
        return flipped_at(start + share * (aim - start))

    def halve(_: int, ends: Array) -> Array:
        middle = ends.mean()
        return jnp.where(flipped(middle).any() == jnp.array([False, True]), middle, ends)

    def locate() -> tuple[Array, Array, Point]:
        ends = lax.fori_loop(0, _HALVINGS, halve, jnp.array([0, 1], start.dtype))
        flips = flipped(ends[1])
        chosen = flips & (jnp.arange(len(flips)) == flips.argmax())
        points = start + ends[:, None] * (aim - start)
        sides = jax.vmap(velocity)(points)

        def rate(direction: Point) -> Float[Array, ""]:
            rates = jax.jvp(lambda x: switches_at(x).levels, (points[0],), (direction,))[1]
            return jnp.where(chosen, rates, 0).sum()

        inward, onward = jax.vmap(rate)(sides)
        slides = inward * onward < 0
        jump = (sides[1] - sides[0]) / jnp.where(slides, inward - onward, inward)
        reached = crossed | (slides & (chosen & flipped_at(straight(end))).any())
        return ends[0], chosen, jnp.where(reached & jnp.isfinite(jump).all(), jump, 0)

    def nothing() -> tuple[Array, Array, Point]:
        return jnp.zeros_like(start[0]), jnp.zeros(len(first), bool), jnp.zeros_like(start)

    return unless_needed(flipped_at(aim).any(), locate, nothing)
