"""The whole search, stage by stage."""

import functools
from typing import cast

import jax
import numpy as np
from jaxtyping import Array

from ..._filters.bootstrap import BootstrapFilter
from ..default_filter import FIRST_PARTICLES, DefaultFilter
from ..references import MOST_SCATTER
from ..searches.base import AbstractSearch, History, Outcome
from ..searches.curvature import Curvature
from ..searches.default import DefaultSearch
from ..searches.starting import finite_start
from ..space import name_of
from .approach import Progress, approach
from .measuring import Measured, measure
from .particles import add_particles, drop_particles, first_value
from .regions import Region
from .runs import Point, Runs
from .settling import Settled, settle

# The scatter is measured from so many runs.
_TO_MEASURE = 12
# The regression takes about 6 k² runs. For more parameters the rows' slopes give the Hessian.
_MOST_FOR_SURFACE = 16


def minimise(runs: Runs, search: AbstractSearch) -> tuple[Outcome, Measured]:
    """Finds the optimum. If the `search` is a user's optimiser, it only judges where that ends."""
    chooses = isinstance(runs.objective.likelihood.filter, DefaultFilter)
    if chooses:
        runs.use(BootstrapFilter(FIRST_PARTICLES))
    start = np.asarray(runs.start)
    first = runs.iterate(start, first_value(runs, start, chooses))
    moves = isinstance(search, DefaultSearch)
    steps = _Steps(
        runs, History.at(first, search.max_steps) if moves else _follow(runs, search), moves
    )
    # A profile may hold every parameter, which leaves nothing to search for.
    settled = _stages(runs, steps, chooses) if len(start) else Settled(start, None, True)

    final = measure(runs, settled.x, may_add=chooses and not len(start))
    best, hessian = runs.iterate(settled.x, -final.value), settled.hessian
    curvature = None if hessian is None else Curvature.of(best.x, cast(Array, hessian))
    converged = runs.xp.asarray(settled.converged and final.scatter < MOST_SCATTER)
    return Outcome(steps.history._replace(best=best), curvature, converged), final


class _Steps:
    """The history of a search, which takes steps of its own only if it `moves`."""

    def __init__(self, runs: Runs, history: History, moves: bool):
        self._runs, self.history, self._moves = runs, history, moves

    @property
    def progress(self) -> Progress | None:
        """What a stage reports its steps to, or `None` if it may take no more."""
        return self._note if self._moves and self.history.can_continue else None

    def _note(self, x: Point, value: float) -> bool:
        point = self._runs.iterate(x, value)
        self.history = self.history.extended(point, point.value)
        self._runs.show_step(self.history)
        return bool(self.history.can_continue)


def _stages(runs: Runs, steps: _Steps, chooses: bool) -> Settled:
    """The approach, again after each rise in the particles if it `chooses` them, and the rest."""
    region = Region.about(np.asarray(steps.history.best.x), np.asarray(runs.constrained))
    economise = functools.partial(drop_particles, runs) if chooses else None
    while True:
        found = approach(runs, region, steps.progress, economise)
        region = region if found is None else found.region
        scatter, economise = max(runs.at([region.x] * _TO_MEASURE).scatter, 1e-3), None
        if not (chooses and add_particles(runs, scatter)):
            break
    if found is None or scatter == np.inf:
        return Settled(region.x, None, False)
    if len(region.x) > _MOST_FOR_SURFACE:
        inverse = np.linalg.inv(region.axes)
        return Settled(region.x, inverse.T @ found.slopes.curvature @ inverse, found.arrived)
    # The directions of the design need only be varied, so they do not depend on the key.
    rng = np.random.default_rng(0)
    return settle(runs, found.region_for(scatter), scatter, steps.progress, rng)


def _follow(runs: Runs, search: AbstractSearch) -> History:
    """The optimiser's steps. It refuses a parameter that they could never move."""
    # Only those who use optax wait for its import.
    from ..searches.optimizers import OptaxSearch

    assert isinstance(search, OptaxSearch)
    evaluator = runs.by_gradient(search)
    start = finite_start(evaluator)
    slopes = jax.tree.leaves_with_path(runs.objective.space.unravel(start.gradient))
    if stuck := [f"`{name_of(path)}`" for path, slope in slopes if not np.any(slope)]:
        raise ValueError(
            f"The likelihood has no gradient in {', '.join(stuck)}, as it has none in a number of "
            "trials or in anything else that is rounded or compared. Leave `optimizer` out, since "
            "the default search needs no gradient, or hold that parameter with `Fixed`."
        )
    return search.follow(evaluator, start)
