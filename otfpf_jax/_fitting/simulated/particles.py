"""The number of particles, from the scatter σ of the runs, which falls as 1 / √n."""

import math

import numpy as np

from ..._filters.bootstrap import BootstrapFilter
from ..._models.sensors.channels import RULED_OUT
from ..default_filter import FIRST_PARTICLES
from ..references import size_of
from .runs import Point, Runs

# One run may scatter by the first amount. It may by the second if more particles would take its
# work, as particles times rows, beyond the usual. They never take it beyond the most.
_SCATTER, _TOLERABLE, _USUAL_WORK, _MOST_WORK = 0.5, 1.0, 2**18, 2**24
_MOST_GROWTH = 16


def first_value(runs: Runs, x: Point, chooses: bool) -> float:
    """f at the start. More particles may mend runs that rule them all out, but no other fault."""
    while len((found := runs.at([x] * 4).finite()).totals) < 3:
        messages = [
            one.status.reports[index][0]
            for one in runs.failure
            for index in np.ravel(one.status.index)
            if index >= 0
        ]
        curable = any(RULED_OUT in message for message in messages)
        if not (chooses and curable and add_particles(runs, np.inf)):
            break
    if not len(found.totals):
        runs.require_finite(runs.iterate(x, np.inf))
    return found.totals.mean()


def add_particles(runs: Runs, scatter: float) -> bool:
    """Whether runs that scatter this much called for more particles, and got them."""
    n, rows = size_of(runs.objective.likelihood.filter), runs.objective.likelihood.rows
    usual = min(enough(n, scatter, _SCATTER), _power_below(_USUAL_WORK / rows))
    wanted = max(usual, enough(n, scatter, _TOLERABLE))
    # Failed runs do not say how many particles are missing, so those are added more slowly.
    growth = _MOST_GROWTH if scatter < np.inf else _MOST_GROWTH // 4
    wanted = min(wanted, growth * n, _power_below(_MOST_WORK / rows))
    if wanted > n:
        runs.use(BootstrapFilter(wanted))
    return wanted > n


def drop_particles(runs: Runs, scatter: float) -> None:
    """Goes back to fewer if there are far too many, as a poor start may have needed."""
    n = size_of(runs.objective.likelihood.filter)
    fewer = max(2 ** math.ceil(math.log2(n * (scatter / _SCATTER) ** 2)), FIRST_PARTICLES)
    if 4 * fewer <= n:
        runs.use(BootstrapFilter(fewer))


def enough(n: int, scatter: float, wanted: float = _SCATTER) -> int:
    """The particles that give the `wanted` scatter, as a power of two."""
    factor = min(scatter / wanted, _MOST_GROWTH) ** 2
    # A tenth more scatter than is wanted is not worth another program.
    return n if factor < 1.2 else 2 ** math.ceil(math.log2(n * factor))


def _power_below(x: float) -> int:
    return 2 ** max(math.floor(math.log2(x)), 0)
