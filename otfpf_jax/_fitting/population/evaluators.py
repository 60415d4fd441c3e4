"""The evaluators of a population's fit, on the host and under `jit` or `vmap`."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple, final

import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from tqdm import tqdm

from ..host import AbstractHostEvaluator
from ..likelihood import BatchResult, Objective
from ..searches.base import AbstractSearch, Iterate
from ..searches.differences import central_hessian
from ..traced import AbstractTracedEvaluator
from ..traits import Traits
from .modes import Expansion, Guess, Integrand, most_probable, of_each
from .objective import (
    EachMember,
    Law,
    PopulationObjective,
    iterate_from,
    law_at,
    member_results,
    member_scores,
)
from .quadrature import Rule, integrated
from .space import Population

# Forward mode compiles far sooner, and is used for members with up to so many coordinates.
_MOST_FOR_FORWARD = 12
# A rough likelihood may stray from the integral of its gradient by this much.
_SLACK = 0.01


class Individuals(NamedTuple):
    """The members' most probable coordinates, whether they were found, and the filter's results."""

    z: EachMember
    found: Bool[Array, " n"]
    results: list[BatchResult]


def _objective(plain: Objective, traits: Traits, forward: bool) -> PopulationObjective:
    parametric, likelihood, space = plain.parametric, plain.likelihood, plain.space
    assert isinstance(space, Population)
    rough = traits.rough or space.start().dtype == np.float32
    forward &= len(space.member.start()) <= _MOST_FOR_FORWARD
    return PopulationObjective(
        parametric, likelihood, Rule.first(len(space.places)), forward, rough
    )


class _Visit(NamedTuple):
    """A point at which the members' modes are known."""

    point: Iterate
    integrand: Integrand
    modes: Expansion


@final
class HostPopulation(AbstractHostEvaluator):
    """It compiles the members' gradients, and does all the rest in NumPy.

    Each search for the modes starts from those at the best point so far.
    """

    objective: PopulationObjective
    _best: _Visit | None

    def __init__(self, plain: Objective, traits: Traits, search: AbstractSearch, bar: tqdm):
        parametric, likelihood = plain.parametric, plain.likelihood
        self.objective = _objective(plain, traits, forward=True)
        self.rule, self._best = self.objective.rule, None
        each = len(self.rule.points()[0]) + 8 * self.rule.effects
        expected = each * search.expected_gradients(len(parametric.space.start()))
        super().__init__(parametric, traits, expected, bar)
        self.informed, self.slack = False, max(self.slack, _SLACK * self.objective.rough)
        self._compile.quickly = self.is_little(expected * likelihood.rows * traits.row_cost)
        example = self._all_at_start()
        try:
            self._scores = self._compiled(example)
        except (TypeError, NotImplementedError):
            # A function that has only a reverse-mode rule raises when forward mode is compiled.
            self.objective = _objective(plain, traits, forward=False)
            self._scores = self._compiled(example)
        # The other programs are small, or are run only a few times.
        self._compile.quickly, self._compile.expected = True, 1

    def _compiled(self, example: EachMember) -> Callable:
        constants = self.objective.member, self.objective.forward
        return self._compile(member_scores, constants, (example,))

    def evaluate(self, x: Float[Array, " k"]) -> Iterate:
        visit = self._visit(x, self.rule)
        if visit.point.finite and (
            self._best is None or visit.point.value <= self._best.point.value
        ):
            self._best = visit
        return visit.point._replace(information=None)

    def hessian(self, point: Iterate) -> Float[Array, "k k"]:
        def gradients(points: Float[Array, "2k k"]) -> Float[Array, "2k k"]:
            return self.xp.array([self._visit(x, self.rule).point.gradient for x in points])

        informed = self._visit(point.x, self.rule).point
        with np.errstate(all="ignore"):
            return central_hessian(self, gradients, informed, self.objective.rough)

    def individuals(self, x: Float[Array, " k"]) -> Individuals:
        """The members at these coordinates of the population."""
        _, integrand, modes = self._visit(x, Rule(1, self.rule.effects))
        z = integrand.coordinates(modes.u)
        return Individuals(z, modes.is_mode(), self.results_at(z))

    def results_at(self, z: EachMember) -> list[BatchResult]:
        """What the filter finds for members with these coordinates."""
        return self.call(member_results, self.objective.member, z)

    def expected_members(self, x: Float[Array, " k"]) -> EachMember:
        """The members' most probable coordinates near the best point, without a search."""
        integrand = self._integrand(self.call(law_at, self.objective.parametric, x)[0])
        return integrand.coordinates(self._guess(integrand).u)

    def reconsidered(self, x: Float[Array, " k"], rule: Rule) -> Iterate:
        """The iterate by another rule, after a search from u = 0 for better modes."""
        point, integrand, modes = self._visit(x, self.rule)
        with np.errstate(all="ignore"):
            other = most_probable(integrand, Guess.at_centre(len(modes.u), integrand.loadings))
        modes = of_each(other.height > modes.height + _SLACK, other, modes)
        self._best = _Visit(point, integrand, modes)
        return self._visit(x, rule).point

    def take_rule(self, rule: Rule) -> None:
        """Goes on with this rule, from the best point so far."""
        assert self._best is not None
        self.rule, self._best = rule, self._visit(self._best.point.x, rule)

    def require_finite(self, start: Iterate) -> None:
        if not start.finite:
            centre = self.objective.space.member.start()
            results = self.results_at(self._all_at_start())
            self.explain_failure(start, results, self.objective.member, centre)

    def _all_at_start(self) -> EachMember:
        return self.xp.tile(
            self.objective.space.member.start(), (self.objective.likelihood.series, 1)
        )

    def _visit(self, x: Float[Array, " k"], rule: Rule) -> _Visit:
        x = self.xp.asarray(x, self.start.dtype)
        law, slopes = self.call(law_at, self.objective.parametric, x)
        integrand = self._integrand(law)
        with np.errstate(all="ignore"):
            modes = most_probable(integrand, self._guess(integrand))
            point = iterate_from(x, law, slopes, integrated(integrand, modes, rule))
        return _Visit(point, integrand, modes)

    def _integrand(self, law: Law) -> Integrand:
        def scores(points: Float[Array, "points n z"]) -> tuple[Array, Array]:
            values, gradients = zip(*(self._scores(z) for z in points), strict=True)
            return self.xp.array(values), self.xp.array(gradients)

        return Integrand(scores, *law[:2], self.objective.rough, self.while_loop)

    def _guess(self, integrand: Integrand) -> Guess:
        if (best := self._best) is not None:
            # A standard deviation may be exactly zero.
            with contextlib.suppress(np.linalg.LinAlgError):
                return Guess.after(
                    best.modes, best.integrand, integrand, self.objective.space.places
                )
        return Guess.at_centre(self.objective.likelihood.series, integrand.loadings)


@final
class TracedPopulation(AbstractTracedEvaluator):
    """Each search for the modes starts from u = 0, since a traced program remembers nothing."""

    objective: PopulationObjective

    def __init__(self, plain: Objective, traits: Traits, search: AbstractSearch):
        super().__init__(plain.parametric, traits)
        self.objective = _objective(plain, traits, forward=False)
        self.rule = self.objective.rule
        self.informed, self.slack = False, max(self.slack, _SLACK * self.objective.rough)

    def evaluate(self, x: Float[Array, " k"]) -> Iterate:
        return self._iterate(x)._replace(information=None)

    def hessian(self, point: Iterate) -> Float[Array, "k k"]:
        def gradients(points: Float[Array, "2k k"]) -> Float[Array, "2k k"]:
            return lax.map(lambda x: self._iterate(x).gradient, points)

        informed = self._iterate(point.x)
        return central_hessian(self, gradients, informed, self.objective.rough)

    def individuals(self, x: Float[Array, " k"]) -> Individuals:
        """The members at these coordinates of the population."""
        _, modes, z = self.call(PopulationObjective.evaluate, self.objective, lax.stop_gradient(x))
        results = self.call(member_results, self.objective.member, z)
        return Individuals(z, modes.is_mode(), results)

    def _iterate(self, x: Float[Array, " k"]) -> Iterate:
        return self.call(PopulationObjective.evaluate, self.objective, x)[0]
