"""The check of a fit's approximate likelihood ℓ against the true one, at the estimates.

Two things can be wrong. The error e = ℓ − true may be large. Or it may change with the parameters,
so that the true maximum lies elsewhere. With the covariance W Wᵀ of the estimates, the maximum
moves by −W Wᵀ ∇e. Each component of Wᵀ ∇e is the change in e over one column of W, which is a step
of one standard error. So the check needs values alone, and compiles no second gradient.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._filters.base import AbstractFilter
from .._filters.kalman import Kalman
from .._filters.laplace import Laplace
from .._filters.mixture import MixtureFilter
from .._filters.ukf import UKF
from .likelihood import BatchResult
from .references import Coordinates, Finding, Measurement, References, Survey, size_of
from .searches.curvature import Curvature

# The error may be this large, or so much for each observed value if that is more.
ALLOWED, _ALLOWED_FOR_EACH = 2.0, 0.002
# An estimate may be out by so many standard errors.
_ALLOWED_MOVE = 0.5
# The check's own standard error should be no more than this, and counts so many times.
_PRECISION, _NOISE = 0.2, 2.0
# Weights that are this precise come from a nearly Gaussian posterior. If the filter also agrees
# with them this closely, its error has no room to vary.
_NEARLY_GAUSSIAN, _NEGLIGIBLE = 0.025, 0.1
# A fit weighs so many draws, which are enough if a set of the check's scatters by less than this.
_DRAWS, _EVEN_ENOUGH = 256, 0.6
# A check stores a filter as its place here and its size, so that fits can be stacked as arrays.
_NAMES = ("", "Kalman", "UKF", "Laplace", "MixtureFilter", "BootstrapFilter")


class Checked(Protocol):
    """As much of an evaluator on the host as a check needs."""

    constrained: Bool[Array, " k"]

    def results(self, x: Coordinates) -> list[BatchResult]:
        """What the filter finds at x."""


def name_of(filter: AbstractFilter) -> str:
    """How a user would write the filter, without its options."""
    return f"{type(filter).__name__}({size_of(filter) or ''})"


def _encoded(filter: AbstractFilter | None) -> Int[np.ndarray, " 2"]:
    code = (0, 0) if filter is None else (_NAMES.index(type(filter).__name__), size_of(filter))
    return np.array(code, np.int32)


def _decoded(code: Int[Array | np.ndarray, " 2"]) -> str:
    place, size = np.asarray(code).tolist()
    return f"{_NAMES[place]}({size or ''})" if place else ""


class Check(eqx.Module):
    """What the check found. Its numbers are NaN where it could not tell.

    Attributes:
        asked: Whether it was run.
        error: The filter's log-likelihood less the true one. Without a `reference`, it is only
            known to be below this.
        stderr: That of the error. If only this is known, it is the scatter of a random filter.
        move: By how many standard errors the true likelihood would move an estimate, at the most.
        reference: The method that gave the true one.
        remedy: A filter that would do.
        replaced: The default filter, if the fit left that for a better one.
    """

    asked: Bool[Array | np.ndarray, ""]
    bad: Bool[Array | np.ndarray, ""]
    error: Float[Array | np.ndarray, ""]
    stderr: Float[Array | np.ndarray, ""]
    move: Float[Array | np.ndarray, ""]
    reference: Int[Array | np.ndarray, " 2"]
    remedy: Int[Array | np.ndarray, " 2"]
    replaced: Int[Array | np.ndarray, " 2"]

    @staticmethod
    def of(
        asked: bool = False,
        bad: bool = False,
        numbers: tuple[float, float, float] = (np.nan,) * 3,
        filters: tuple[AbstractFilter | None, ...] = (None,) * 3,
    ) -> "Check":
        """From the three numbers and the three filters, in the order of the attributes."""
        error, stderr, move = (np.asarray(x, np.float32) for x in numbers)
        return Check(
            np.asarray(asked), np.asarray(bad), error, stderr, move, *map(_encoded, filters)
        )

    @property
    def against(self) -> str:
        """The name of the reference, or nothing if there was none."""
        return _decoded(self.reference)

    def summary(self) -> Iterator[str]:
        """The lines that a fit's summary gives to it."""
        if replaced := _decoded(self.replaced):
            yield f"it took the place of {replaced}, whose likelihood was too far out"
        if self.against:
            yield f"its error is {self.error:.2f} ± {self.stderr:.2f}, by {self.against}"
        elif self.asked:
            yield "its error is unknown: no method could show that it is reliable on this problem"
        else:
            yield "its error was not checked"

    def doubts(self) -> list[str]:
        """The message for each fit of a stack whose approximation is bad."""
        if np.ndim(self.bad):
            members = (Check(*(x[k] for x in vars(self).values())) for k in range(len(self.bad)))
            return [message for member in members for message in member.doubts()]
        if not self.bad:
            return []
        found = f"is at least {-self.error:.1f} too low"
        if np.isnan(self.error):
            found = "is far from those of all the methods that converge, though none was reliable"
        if np.isnan(self.error) and not np.isnan(self.stderr):
            found = f"scatters by {self.stderr:.1f} from run to run"
            found = "is −inf in some runs" if np.isinf(self.stderr) else found
        if self.against:
            found = f"is out by {self.error:.2f} ± {self.stderr:.2f}, going by `{self.against}`"
        if self.move > _ALLOWED_MOVE:
            found += f", and the true one would move an estimate by {self.move:.1f} standard errors"
        advice = "No better filter that was tried could mend that."
        if remedy := _decoded(self.remedy):
            # Weighted draws need a key, or a seed in its place.
            seeded = remedy.startswith("Laplace") and remedy != "Laplace()"
            advice = f"Fit with `filter={remedy[:-1] + ', seed=0)' if seeded else remedy}`."
        return [
            "The filter's approximation is too poor for this fit, whether or not the model is "
            f"right: its log-likelihood {found}. {advice}"
        ]


class Verdict(NamedTuple):
    """The check of one fit, before it is stored.

    Attributes:
        finding: The true log-likelihood at the estimates, if any method could tell.
        far: Whether the error is so large that the estimates may be a false optimum.
    """

    finding: Finding | None
    bad: bool
    far: bool
    error: float
    move: float

    def stored(self, remedy: AbstractFilter | None, replaced: AbstractFilter | None) -> Check:
        """As a part of a `Fit`."""
        found = self.finding
        numbers = self.error, np.nan if found is None else found.measured.stderr, self.move
        filters = found and found.reference.filter, remedy, replaced
        return Check.of(True, self.bad, numbers, filters)


def judge(
    evaluator: Checked,
    filter: AbstractFilter,
    references: References,
    x: Coordinates,
    curvature: Curvature | None,
    count: int,
) -> Verdict:
    """Checks the evaluator's likelihood at x, for records with this `count` of observed values."""
    own, allowed = _log_likelihood(evaluator, x), max(ALLOWED, _ALLOWED_FOR_EACH * count)

    precision = _PRECISION * allowed / ALLOWED

    def settles(found: Finding) -> bool:
        """Whether weights about one mode are enough. Another could only raise their value."""
        error, stderr = own - found.measured.value, found.measured.stderr
        # A filter that is itself about one mode would share their blindness.
        agrees = abs(error) < allowed / 2 and not isinstance(filter, Laplace)
        return found.reliable and stderr < precision / 2 and (agrees or error < -2 * allowed)

    def by(survey: Survey) -> Verdict:
        if (found := survey.best) is None:
            return _without_a_reference(survey, own, allowed)
        error, stderr = own - found.measured.value, found.measured.stderr
        if abs(error) - _NOISE * stderr > allowed:
            return Verdict(found, True, True, error, np.nan)
        if curvature is None or (abs(error) < _NEGLIGIBLE and stderr < _NEARLY_GAUSSIAN):
            return Verdict(found, False, False, error, np.nan)
        moves = list(_moves(evaluator, found, error, x, curvature))
        bad = any(abs(move.value) - _NOISE * move.stderr > _ALLOWED_MOVE for move in moves)
        return Verdict(found, bad, False, error, max((abs(x.value) for x in moves), default=np.nan))

    verdict = by(references.survey(x, precision, settles))
    if verdict.move > 1.5 * _ALLOWED_MOVE and not verdict.bad:
        # Only the check's own noise has excused the move, so a more precise method is asked.
        return by(references.survey(x, precision / 8, lambda _: False))
    return verdict


def _without_a_reference(survey: Survey, own: float, allowed: float) -> Verdict:
    """Methods that are not reliable can still show that the filter is wrong."""
    if survey.floor - own > allowed:
        return Verdict(None, True, True, own - survey.floor, np.nan)
    # In a few dimensions a mixture fails only where the data are far out in the model's tails.
    few = any(isinstance(x.reference.filter, MixtureFilter) for x in survey.findings)
    alone = few and not any(abs(own - x.measured.value) < allowed for x in survey.findings)
    return Verdict(None, alone, alone, np.nan, np.nan)


def remedies(verdict: Verdict, references: References) -> list[AbstractFilter]:
    """Filters that may do better, the most promising first. None of them needs a key."""
    found, mixture = verdict.finding, references.mixture()
    weighted, reference = Laplace(_DRAWS, seed=0), found and found.reference.filter
    if isinstance(reference, Kalman | UKF):
        return [reference]
    if found is None or not isinstance(reference, Laplace | MixtureFilter):
        return [x for x in (mixture, weighted) if x is not None]
    if isinstance(reference, MixtureFilter):
        assert mixture is not None
        return [mixture, reference] if found.measured.stderr < _NEGLIGIBLE else [reference]
    scatter = found.measured.stderr * (len(found.measured.errors) * reference.draws / 64) ** 0.5
    ladder = [weighted, mixture] if scatter < _EVEN_ENOUGH else [mixture, weighted, Laplace()]
    return [x for x in ladder if x is not None]


def _log_likelihood(evaluator: Checked, x: Coordinates) -> float:
    return float(
        np.hstack([result.log_likelihood for result in evaluator.results(x)]).sum(dtype=float)
    )


def _moves(
    evaluator: Checked, found: Finding, error: float, x: Coordinates, curvature: Curvature
) -> Iterator[Measurement]:
    """How far the true likelihood would move each coordinate, in its own standard errors."""
    root, changes, errors = np.asarray(curvature.covariance_root()), [], []
    for column in root.T:
        # A logarithm that has run towards its bound has a huge standard error.
        step = column / max(np.abs(column[evaluator.constrained]).max(initial=0), 1)
        change, noise = 0.0, 0 * found.measured.errors
        if step.any():
            there = (x + step).astype(x.dtype)
            true = found.reference.at(there).measured
            change = _log_likelihood(evaluator, there) - true.value - error
            noise = true.errors - found.measured.errors
        usable = np.isfinite(change) and np.isfinite(noise).all()
        changes.append(change if usable else 0.0)
        errors.append(noise if usable else 0 * found.measured.errors)
    for row in root[root.any(1)]:
        unit = row / np.linalg.norm(row)
        yield Measurement(float(unit @ changes), unit @ np.array(errors))
