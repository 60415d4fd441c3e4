"""The log-likelihood at the estimates, and its error."""

import math
from typing import NamedTuple

import numpy as np

from ..._filters.bootstrap import BootstrapFilter
from ..checking import ALLOWED, Check
from ..references import MOST_SCATTER, pooled, size_of
from .particles import add_particles, enough
from .runs import Point, Runs

# It is the average of enough runs for this standard error, within limits.
_PRECISION, _FEWEST_RUNS, _MOST_RUNS = 0.08, 8, 32
# The bootstrap filter that checks another filter begins with so many particles.
_REFERENCE = 2048


class Measured(NamedTuple):
    """−f from the mean likelihood of some runs, its standard error, and the scatter of one run."""

    value: float
    stderr: float
    scatter: float


def measure(runs: Runs, x: Point, may_add: bool = False) -> Measured:
    """The runs are new, so that the search's own luck has no part in it.

    If it `may_add` particles, it does so for as long as the scatter calls for them.
    """
    logs = -runs.at([x] * _FEWEST_RUNS).totals
    with np.errstate(all="ignore"):
        count = np.nan_to_num(logs.var(ddof=1) / _PRECISION**2, nan=_MOST_RUNS)
        if (more := int(min(count, _MOST_RUNS)) - len(logs)) > 0:
            logs = np.hstack([logs, -runs.at([x] * more).totals])
        mean, scatter = (
            pooled(logs[:, None]),
            logs.std(ddof=1) if np.isfinite(logs).all() else np.inf,
        )
    if may_add and add_particles(runs, scatter):
        return measure(runs, x, may_add)
    return Measured(mean.value, mean.stderr, scatter)


def checked(runs: Runs, x: Point, found: Measured, asked: bool) -> Check:
    """The error of what was `found` at x, against new runs of a bootstrap filter."""
    filter = runs.objective.likelihood.filter
    weighted = isinstance(filter, BootstrapFilter)
    if found.scatter >= MOST_SCATTER:
        more = BootstrapFilter(enough(size_of(filter), found.scatter)) if weighted else None
        return Check.of(asked, True, (np.nan, found.scatter, np.nan), (None, more, None))
    if not asked:
        return Check.of()
    with runs.using(filter if weighted else BootstrapFilter(_REFERENCE)):
        true, reference = measure(runs, x, may_add=not weighted), runs.objective.likelihood.filter
    if true.scatter >= MOST_SCATTER:
        return Check.of(asked=True)
    error, stderr = found.value - true.value, math.hypot(found.stderr, true.stderr)
    bad = abs(error) - 2 * stderr > ALLOWED
    remedy = reference if bad else None
    return Check.of(True, bad, (error, stderr, np.nan), (reference, remedy, None))
