"""A fit by one filter, its check, and the fits by better filters that a bad check leads to."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._data.records import AbstractRecord
from .._filters.base import AbstractFilter
from .._filters.laplace import Laplace
from .._models.base import AbstractModel
from .batches import count_observed
from .checking import Check, Checked, Verdict, judge, name_of, remedies
from .covariates import Extras
from .evaluators import Evaluator, open_evaluator
from .host import HostEvaluator
from .likelihood import ParametricModel
from .population.accuracy import AtTheModes, refined
from .population.evaluators import HostPopulation
from .references import Coordinates, References
from .searches.base import AbstractSearch, Outcome
from .searches.curvature import Curvature
from .simulated import search as simulation
from .simulated.measuring import Measured
from .simulated.runs import Runs


class Attempt(NamedTuple):
    """A search for the greatest likelihood under one filter, and where it ended.

    Attributes:
        integration: For a population, the `error` and the `move` of an `Integration`.
        measured: For a model that draws its own noise, its log-likelihood and that one's noise.
    """

    evaluator: Evaluator
    outcome: Outcome
    integration: tuple[float, float] = (np.nan, np.nan)
    measured: Measured | None = None


class Problem(NamedTuple):
    """All that a fit is given, but for its filter.

    Attributes:
        listed: Whether the user gave the records as a list.
        stderr: Whether to compute the information.
        check: Whether to check what is approximate.
        cut_short: Whether a search that took so many steps was stopped by the user's own limit. It
            is then not made longer.
    """

    parametric: ParametricModel
    records: list[AbstractRecord]
    extras: list[Extras]
    listed: bool
    search: AbstractSearch
    stderr: bool
    truncate: int | None
    check: bool
    cut_short: Callable[[int], bool]

    def solve(
        self,
        filter: AbstractFilter,
        key: PRNGKeyArray | None,
        starts: list[Coordinates] | None = None,
    ) -> Attempt:
        """The best of the searches from these starts, or else the one from the user's."""
        search, given = self.search, (self.records, self.extras, key)
        minimise = search.minimise if self.stderr else search.minimise_without_hessian
        with open_evaluator(self.parametric, filter, *given, search, self.truncate) as evaluator:
            if isinstance(evaluator, Runs):
                outcome, measured = simulation.minimise(evaluator, search)
                outcome = outcome if self.stderr else outcome._replace(curvature=None)
                return Attempt(evaluator, outcome, measured=measured)
            if starts is None:
                outcome = minimise(evaluator)
                if not (self.check and isinstance(evaluator, HostPopulation)):
                    return Attempt(evaluator, outcome)
                again = None if self.cut_short(int(outcome.history.steps)) else minimise
                return Attempt(evaluator, *refined(evaluator, outcome, again))
            outcomes = []
            for start in starts:
                evaluator.start = start
                if evaluator.evaluate(start).finite:
                    outcomes.append(minimise(evaluator))
        if not outcomes:
            raise ValueError("The likelihood is not finite at any start.")
        # Two searches that end at one optimum differ by rounding, or by the filter's own error.
        best = min(outcomes, key=lambda x: x.history.best.value - 0.1 * bool(x.converged))
        return Attempt(evaluator, best)


def checked(
    problem: Problem, first: Attempt, filter: AbstractFilter, model: AbstractModel, may_go_on: bool
) -> tuple[Attempt, Check]:
    """The attempt to report and its check. If it `may_go_on`, better filters follow a bad one.

    `filter` is that of the `first` attempt, and `model` is any that `build` gives.
    """
    parametric, extras, own = problem.parametric, problem.extras, first.evaluator
    subject: Checked
    if isinstance(own, HostPopulation):
        # A better filter would be run dozens of times for each step, so the user is left to ask.
        subject, may_go_on = AtTheModes(own, first.outcome.history.best.x), False
        parametric, extras = subject.parametric, subject.extras(problem.records, extras)
    else:
        assert isinstance(own, HostEvaluator)
        subject = own
    references = References(parametric, problem.records, extras, model, jax.random.key(0))
    verdict = _judged(problem, subject, first.outcome, filter, references)
    better = remedies(verdict, references) if verdict.bad else []
    better = [x for x in better if name_of(x) != name_of(filter)]
    if not (may_go_on and better):
        return first, verdict.stored(better[0] if better else None, None)

    best, origin = first, problem.parametric.space.start()
    for remedy in better:
        starts = [best.outcome.history.best.x, origin][: 1 + verdict.far]
        own_key = jax.random.key(1) if isinstance(remedy, Laplace) and remedy.draws else None
        try:
            attempt = problem.solve(remedy, own_key, starts)
        except (ValueError, TypeError, NotImplementedError):
            # This filter does not take the model, or fails on it. The next one may do.
            continue
        assert isinstance(attempt.evaluator, HostEvaluator)
        latest = _judged(problem, attempt.evaluator, attempt.outcome, remedy, references)
        if _is_better(latest, verdict):
            best, verdict = attempt, latest
        if not verdict.bad:
            break
    return best, verdict.stored(None, None if best is first else filter)


def _judged(
    problem: Problem,
    evaluator: Checked,
    outcome: Outcome,
    filter: AbstractFilter,
    references: References,
) -> Verdict:
    point, curvature = outcome.history.best, outcome.curvature
    if curvature is None and point.information is not None:
        curvature = Curvature.of(point.x, point.information)
    count = int(count_observed(problem.records, np))
    return judge(evaluator, filter, references, point.x, curvature, count)


def _is_better(new: Verdict, old: Verdict) -> bool:
    """Whether a later attempt should replace a bad one: it passed, or is truly more likely."""
    if new.finding is None or old.finding is None:
        return old.finding is None
    return not new.bad or new.finding.measured.value > old.finding.measured.value
