"""Telling when a fixed inflation has blown up a component that the data do not hold in check.

Each row is credited with its inflation, less whatever the component's variance fell short of
growing by that much. Page's cumulative sum of those credits stays near zero for a component that is
read. It also rises while a filter settles from a narrow prior, so it raises the alarm only if a
rare reading cuts the growth short, or the record ends before anything does. All of this is in
logarithms of variances.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._linalg.scans import prefix_scan, shifted
from .doubts import Finding

# This share of the inflation is taken off each row's credit, so that old growth is forgotten.
_FORGOTTEN = 0.25
# An ensemble's variance scatters, so a lead of up to this much may make up for a later shortfall.
_MOST_LEAD = 1.0
# The alarm is for a variance that has grown tenfold, and a reading that halves it counts as rare.
_ALARM, _CUT = (1 - _FORGOTTEN) * math.log(10), math.log(2)


class Tally(NamedTuple):
    """How far each component's growth is ahead of the inflation, and the sum of its credits."""

    lead: Float[Array, " d"]
    sums: Float[Array, " d"]


class Growth(NamedTuple):
    """For each row, the component of the largest sum, and whether a reading has cut one short."""

    component: Int[Array, " T"]
    cut_short: Bool[Array, " T"]


def watch_growth(
    inflation: Float[Array, ""],
    observed: Bool[Array, "T m"],
    before: Float[Array, "T d"],
    after: Float[Array, "T d"],
    tally: Tally,
) -> tuple[Tally, Growth]:
    """Carries the tally through a block, from each row's variances `before` and `after` it."""
    inflation, before, after = lax.stop_gradient((inflation, before, after))
    rate = jnp.where(observed.any(1, keepdims=True), 2 * jnp.log(jnp.maximum(inflation, 1)), 0)
    change = jnp.where((before > 0) & (after > 0), jnp.log(after / before), 0)
    leads = _clipped_sums(tally.lead, change - rate, _MOST_LEAD)
    shortfall = jnp.maximum(rate - change - shifted(tally.lead, leads), 0)
    sums = _clipped_sums(tally.sums, (1 - _FORGOTTEN) * rate - shortfall, math.inf)
    cut = jnp.where(change < -_CUT, shifted(tally.sums, sums), 0)
    cut_short = cut.max(1) > _ALARM
    component = jnp.where(cut_short, cut.argmax(1), sums.argmax(1))
    return Tally(leads[-1], sums[-1]), Growth(component, cut_short)


def growth_findings(
    tally: Tally | None, growth: Growth | None, last_row: Int[Array, ""] | int
) -> dict[str, Finding]:
    """The doubt, if the growth was watched. `tally` is that at the end of the record."""
    if tally is None or growth is None:
        return {}
    unchecked = (tally.sums.max() > _ALARM) & (jnp.arange(len(growth.component)) == last_row)
    return {"overinflated": Finding.first(growth.cut_short | unchecked, growth.component)}


def _clipped_sums(
    first: Float[Array, " d"], steps: Float[Array, "T d"], most: float
) -> Float[Array, "T d"]:
    """The running sum that is held between zero and `most`.

    Each row maps s to clip(s + step, low, high), and two such maps compose into another.
    """

    def compose(earlier: tuple, later: tuple) -> tuple:
        step, low, high = later
        return earlier[0] + step, *(jnp.clip(x + step, low, high) for x in earlier[1:])

    bounds = jnp.zeros_like(steps), jnp.full_like(steps, most)
    total, low, high = prefix_scan(compose, (steps, *bounds))
    return jnp.clip(first + total, low, high)
