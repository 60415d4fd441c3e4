"""Telling when a fixed inflation has blown up a component that the data do not hold in check.

A row is credited with the growth of a variance, up to the square of the inflation's factor, and a
fall counts against it in full. Page's cumulative sum of those credits stays near zero for a
component that is read. It also rises while a filter settles from a narrow prior, so it raises the
alarm only if a rare reading cuts the growth short, or the record ends before anything does.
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
# The alarm is for a variance that has grown tenfold, and a reading that halves it counts as rare.
_ALARM, _CUT = (1 - _FORGOTTEN) * math.log(10), math.log(2)


class Growth(NamedTuple):
    """For each row, the component of the largest sum, and whether a reading has cut one short."""

    component: Int[Array, " T"]
    cut_short: Bool[Array, " T"]


def watch_growth(
    inflation: Float[Array, ""],
    observed: Bool[Array, "T m"],
    before: Float[Array, "T d"],
    after: Float[Array, "T d"],
    sums: Float[Array, " d"],
) -> tuple[Float[Array, " d"], Growth]:
    """Carries the sums through a block, from each row's variances `before` and `after` it."""
    inflation, before, after = lax.stop_gradient((inflation, before, after))
    rate = jnp.where(observed.any(1, keepdims=True), 2 * jnp.log(jnp.maximum(inflation, 1)), 0)
    change = jnp.where((before > 0) & (after > 0), jnp.log(after / before), 0)
    credit = jnp.minimum(change, rate) - _FORGOTTEN * rate
    # Each row maps a sum s to max(s + credit, 0), and such maps compose into one of the same form.
    added, least = prefix_scan(
        lambda a, b: (a[0] + b[0], jnp.maximum(a[1] + b[0], b[1])), (credit, jnp.zeros_like(credit))
    )
    later = jnp.maximum(sums + added, least)
    cut = jnp.where(change < -_CUT, shifted(sums, later), 0)
    cut_short = cut.max(1) > _ALARM
    return later[-1], Growth(jnp.where(cut_short, cut.argmax(1), later.argmax(1)), cut_short)


def growth_findings(
    sums: Float[Array, " d"] | None, growth: Growth | None, last_row: Int[Array, ""] | int
) -> dict[str, Finding]:
    """The doubt, if the growth was watched. `sums` are those at the end of the record."""
    if sums is None or growth is None:
        return {}
    unchecked = (sums.max() > _ALARM) & (jnp.arange(len(growth.component)) == last_row)
    return {"overinflated": Finding.first(growth.cut_short | unchecked, growth.component)}
