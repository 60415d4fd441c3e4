"""The checks of a population's fit: of the integral over the effects, and of the filter."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._data.records import AbstractRecord
from ..._models.base import AbstractModel
from ..covariates import Extras
from ..likelihood import BatchResult, ParametricModel
from ..searches.base import Outcome
from ..searches.curvature import Curvature
from ..space import Space
from .evaluators import HostPopulation

# A finer rule takes over if it moves the estimates by more than so many standard errors, or changes
# the log-likelihood by more than this times the root of the number of records.
_NOTICEABLE_MOVE, _NOTICEABLE_ERROR = 0.05, 0.005
# If none can, a move of this size gets a warning.
_ALLOWED_MOVE = 0.5


class Integration(eqx.Module):
    """How the effects were integrated out. Its `error` and `move` are NaN if they are not known.

    Attributes:
        nodes: The number of nodes along each effect.
        error: The log-likelihood less that of a finer rule.
        move: By how many standard errors that rule would move an estimate, at the most.
        found: Whether each record's most probable effects were found.
    """

    nodes: Int[Array | np.ndarray, ""]
    error: Float[Array | np.ndarray, ""]
    move: Float[Array | np.ndarray, ""]
    found: Bool[Array | np.ndarray, " n"]

    @property
    def sound(self) -> Bool[Array | np.ndarray, ""]:
        """Whether there is no doubt."""
        return self.found.all(-1) & ~(self.move > _ALLOWED_MOVE)

    def summary(self) -> Iterator[str]:
        """The line that a fit's summary gives to it."""
        way = f"{self.nodes} Gauss–Hermite nodes each" if self.nodes > 1 else "Laplace's method"
        error = (
            ""
            if np.isnan(self.error)
            else f", with an error of {round(float(self.error), 3) + 0.0}"
        )
        yield f"the effects of {len(self.found)} records are integrated by {way}{error}"

    def doubts(self) -> list[str]:
        """The messages for one fit, or for each of a stack."""
        if self.found.ndim > 1:
            members = (jax.tree.map(lambda x, k=k: x[k], self) for k in range(len(self.found)))
            return [message for member in members for message in member.doubts()]
        messages = []
        if (lost := np.flatnonzero(~np.asarray(self.found))).size:
            messages.append(
                f"The most probable effects of {lost.size} record(s) were not found. Their "
                "likelihood has a kink, a jump or a ridge there. Use a filter that does not "
                f"resample, or fewer `Random` parameters. (Record {lost[0]}.)"
            )
        if self.move > _ALLOWED_MOVE:
            messages.append(
                "The effects' posterior is too far from normal for the integral over them: its "
                f"log-likelihood is out by about {self.error:.2f}, and a finer rule would move an "
                f"estimate by {self.move:.1f} standard errors. Each record may say too little, "
                "as one of all zeros does. Hold the spread by `sd=Fixed(...)`, or put the `Random` "
                "parameters on a scale on which they act more linearly."
            )
        return messages


def refined(
    evaluator: HostPopulation,
    outcome: Outcome,
    minimise: Callable[[HostPopulation], Outcome] | None,
) -> tuple[Outcome, tuple[float, float]]:
    """The outcome by a rule that a finer one agrees with, and that rule's error and move.

    Without a way to `minimise` again, it only measures them.
    """
    while True:
        best, curvature, finer = outcome.history.best, outcome.curvature, evaluator.rule.finer()
        own, true = evaluator.evaluate(best.x), evaluator.reconsidered(best.x, finer)
        error = float(true.value - own.value)
        move = np.nan if curvature is None else _move(curvature, true.gradient - own.gradient)
        allowed = _NOTICEABLE_ERROR * evaluator.objective.likelihood.series**0.5
        if minimise is None or not (abs(error) > allowed or move > _NOTICEABLE_MOVE):
            return outcome, (error, move)
        found_modes = evaluator.evaluate(best.x).value < own.value - allowed
        if not (finer.suits_a_fit or found_modes):
            return outcome, (error, move)
        evaluator.take_rule(evaluator.rule if found_modes else finer)
        evaluator.start = best.x
        outcome = minimise(evaluator)


def _move(curvature: Curvature, change: Float[Array, " k"]) -> float:
    """The most that this change in the gradient moves a coordinate, in its standard errors."""
    errors = np.linalg.norm(curvature.covariance_root(), axis=1)
    return float(
        (abs(curvature.newton_step(change))[errors > 0] / errors[errors > 0]).max(initial=0)
    )


class _Placement(NamedTuple):
    """A member's most probable coordinates near the estimates: offset + slope x."""

    offset: Float[Array, "*n z"]
    slope: Float[Array, "*n z k"]

    def __call__(self, x: Float[Array, " k"]) -> Float[Array, "*n z"]:
        return self.offset + self.slope @ x


class _PlacedBuild(eqx.Module):
    member: ParametricModel

    def __call__(self, x: Float[Array, " k"], own: _Placement, *extras: PyTree) -> AbstractModel:
        return self.member.model_at(own(x), *extras)


class AtTheModes:
    """The records, each with its most probable effects, as a problem that has no effects.

    A filter's error in a member's integral is close to its error at the mode, so the usual check
    serves on this problem. It stands for the evaluator there.
    """

    def __init__(self, evaluator: HostPopulation, x: Float[Array, " k"]):
        step = np.finfo(x.dtype).eps ** (1 / 3)
        moves = np.diag(np.full(len(x), step, x.dtype))
        changes = [
            evaluator.expected_members(x + e) - evaluator.expected_members(x - e) for e in moves
        ]
        slope = evaluator.xp.stack(changes, 2) / (2 * step)
        self._placement = _Placement(evaluator.individuals(x).z - slope @ x, slope)
        self._evaluator, self.constrained = evaluator, evaluator.constrained
        build = _PlacedBuild(evaluator.objective.member.parametric)
        self.parametric = ParametricModel(build, Space.of(x, rescale=False), None)

    def extras(self, records: list[AbstractRecord], extras: list[Extras]) -> list[Extras]:
        """The extra arguments of this problem's `build`, from those of the user's."""
        shapes = [record._clock.value.shape[:-1] for record in records]
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1]
        parts = zip(*(np.split(x, ends) for x in self._placement), strict=True)
        return [
            (_Placement(*(x if shape else x[0] for x in part)), *own)
            for part, shape, own in zip(parts, shapes, extras, strict=True)
        ]

    def results(self, x: Float[Array, " k"]) -> list[BatchResult]:
        """What the fit's own filter finds."""
        return self._evaluator.results_at(self._placement(x))
