"""The true log-likelihood, from whichever convergent method can show that it is reliable.

| method | shows that it is reliable by | may be wrong by |
|---|---|---|
| `Laplace(draws)` | independent sets of draws that agree | missing a mode, and so too low |
| `MixtureFilter(n)` | agreeing with twice as many points | an error that both share |
| `BootstrapFilter(n)` | independent sets of particles that agree | chance |

Each must also raise no doubt about its own approximation. The two that draw are unbiased for the
likelihood itself, so their sets are averaged on that scale. By Markov's inequality such a set is
seldom much too high, however bad it is. So it can refute a lower value even if it is not reliable.

The sizes follow from a count of the work, and never from a clock, so results are reproducible.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from tqdm import tqdm

from .._data.records import AbstractRecord
from .._filters.base import AbstractFilter
from .._filters.bootstrap import BootstrapFilter
from .._filters.laplace import Laplace
from .._filters.mixture import MixtureFilter
from .._methods.base import Purpose
from .._methods.paths.chain import PIECES
from .._methods.paths.method import LONG_RECORD, has_one_mode
from .._models.base import AbstractModel, dimension, draws_its_noise, gaussian_form
from .._models.linear import is_linear
from .batches import make_batches
from .compiling import Compiler
from .covariates import Extras, of_each_series
from .default_filter import default_filter, has_exact_likelihood
from .likelihood import Likelihood, Objective, ParametricModel
from .traits import SOLVER_ROWS, Traits

# As in a search, `Array` stands for NumPy's arrays too.
Coordinates = Float[Array, " k"]

_SETS = 8
# The sets' average is not to be believed if their log-likelihoods scatter by more than this.
MOST_SCATTER = 1.5
# An unbiased estimate is this much too high with a chance below 1%.
_MARKOV = 5.0
# Two reliable methods may differ by this much, besides their standard errors.
_AGREEMENT = 0.2
# The points that a mixture needs in one, two and three dimensions.
_POINTS = {1: 64, 2: 256, 3: 512}
# Work is counted in arithmetic on single numbers, roughly. A method is sized to take about the
# first amount for each value of the likelihood, and is not tried if it needs more than the second.
_USUAL_WORK, _MOST_WORK = 2e8, 4e9


class Measurement(NamedTuple):
    """An estimate, and its errors in independent parts.

    Estimates from the same draws share their parts, so the error of a difference is small.
    """

    value: float
    errors: Float[np.ndarray, " parts"]

    @property
    def stderr(self) -> float:
        return float(np.linalg.norm(self.errors))


class Finding(NamedTuple):
    """What one reference gives for the log-likelihood.

    Attributes:
        floor: A value that the true one is almost surely above, reliable or not.
    """

    reference: "Reference"
    measured: Measurement
    reliable: bool
    floor: float


class Survey(NamedTuple):
    """The findings of all the methods that were tried, and the best, if any was reliable."""

    best: Finding | None
    findings: list[Finding]

    @property
    def floor(self) -> float:
        """A value that the true log-likelihood is almost surely above."""
        return max((x.floor for x in self.findings), default=-np.inf)


@dataclasses.dataclass(frozen=True, eq=False)
class Reference:
    """A method that converges, compiled for one problem.

    Attributes:
        runs: Each program gives every record's log-likelihood, and whether that is sound. There is
            one with a row for each set of draws, or else one for each size of mixture.
    """

    filter: AbstractFilter
    runs: list[Callable]

    def at(self, x: Coordinates) -> Finding:
        """The finding at these coordinates."""
        found = zip(*(run(x) for run in self.runs), strict=True)
        logs, sound = (np.vstack(parts) for parts in found)
        logs = np.where(np.isnan(logs), -np.inf, logs.astype(float))
        with np.errstate(all="ignore"):
            if len(logs) < _SETS:
                totals = logs.sum(1)
                measured = Measurement(totals[-1], totals[:-1] - totals[-1])
                reliable = sound[-1].all() and measured.stderr < MOST_SCATTER / 3
                return Finding(
                    self, measured, bool(reliable and np.isfinite(totals).all()), -np.inf
                )
            measured = pooled(logs)
            reliable = (sound.mean(0) > 0.5).all() and (logs.std(0) < MOST_SCATTER).all()
            return Finding(self, measured, bool(reliable), measured.value - _MARKOV)


def pooled(logs: Float[np.ndarray, "sets records"]) -> Measurement:
    """The sum over the records of the logarithm of the mean likelihood, with jackknife errors."""

    def total(logs: np.ndarray) -> float:
        return (np.logaddexp.reduce(logs) - math.log(len(logs))).sum()

    without = np.array([total(np.delete(logs, k, 0)) for k in range(len(logs))])
    return Measurement(total(logs), (without - without.mean()) * (1 - 1 / len(logs)) ** 0.5)


class References:
    """The methods that may tell the true likelihood of some records. Each is compiled if needed.

    Args:
        model: What `build` gives at any parameters. Only its form is read.
        effort: A factor on the work that a method may take.
    """

    def __init__(
        self,
        parametric: ParametricModel,
        records: list[AbstractRecord],
        extras: list[Extras],
        model: AbstractModel,
        key: PRNGKeyArray,
        effort: float = 1.0,
    ):
        self._parametric, self._records, self._extras = parametric, records, extras
        self._model, self._key, self._effort = model, key, effort
        self._rows = sum(record._clock.value.size for record in records)
        self._compiled: dict[tuple[type, int], Reference | None] = {}

    def survey(
        self, x: Coordinates, precision: float, settles: Callable[[Finding], bool]
    ) -> "Survey":
        """Tries methods at these coordinates, until a reliable one has this standard error.

        Weights about one mode cannot show that there is no other. So a second method is asked,
        unless the model rules that out, or the caller's question is answered and it `settles`.
        """
        findings: list[Finding] = []

        def precise() -> bool:
            best = _most_precise(findings)
            return best is not None and best.measured.stderr <= precision

        for filter in self._candidates(precise):
            if (reference := self._reference(filter)) is None:
                continue
            findings.append(latest := reference.at(x))
            if has_exact_likelihood(filter, self._model):
                break
            if isinstance(filter, Laplace) and len(findings) == 1:
                if settles(latest) or (precise() and has_one_mode(self._model)):
                    break
            elif precise() and (latest.reliable or has_one_mode(self._model)):
                break
        return Survey(_most_precise(findings), findings)

    def mixture(self) -> MixtureFilter | None:
        """The smaller of the two mixtures that suit the problem, if they are affordable."""
        n, d = _POINTS.get(dimension(self._model), 0), dimension(self._model)
        work = self._rows * (2 * n) ** 2 * d * (1 if self._model.discrete else 4)
        return MixtureFilter(n) if 0 < work <= _MOST_WORK * self._effort / 4 else None

    def _candidates(self, precise: Callable[[], bool]) -> Iterator[AbstractFilter]:
        """The methods to try. Their order depends on whether one has been `precise` already."""
        model, d = self._model, dimension(self._model)
        if has_exact_likelihood(exact := default_filter(model), model):
            yield exact
            return
        if draws_its_noise(model):
            yield BootstrapFilter(self._affordable(d + 32, 512, 2**14) or 512)
            return
        solves = not (model.discrete or is_linear(model))
        noisy = not gaussian_form(model).noiseless
        pieces = 1 if self._rows > LONG_RECORD * len(self._records) else PIECES
        of_draw = d**2 + 32 + solves * SOLVER_ROWS * (pieces * (d**3 + 8) if noisy else d)
        # The search for the path costs about as much as so many draws of a solver's.
        search = self._rows * 32 * (SOLVER_ROWS if solves else 1) * (d**3 + 8)
        draws = self._affordable(of_draw, 4, 64) if search < _MOST_WORK * self._effort else 0
        if draws:
            yield Laplace(draws, resample=True)
        more = self._affordable(of_draw / 8, 8 * draws, 512) if draws else 0
        if more and has_one_mode(model):
            yield Laplace(more, resample=True)
        n = self._affordable((d + 4) * (SOLVER_ROWS if solves else 1), 512, 2**14)
        others = [self.mixture(), BootstrapFilter(n, regularization=0.0) if n else None]
        # The bootstrap filter compiles sooner, and is precise enough to confirm another's value.
        # Without process noise a mixture's errors add up, so that it could not overrule one.
        if precise():
            others = others[::-1] if noisy else others[1:]
        yield from (x for x in others if x is not None)
        if more and not (has_one_mode(model) or precise()):
            yield Laplace(more, resample=True)

    def _affordable(self, of_one: float, least: int, most: int) -> int:
        """How many draws each set gets, if one of them takes this work for a row. Zero for none."""
        each = _SETS * self._rows * of_one / self._effort
        if least * each > _MOST_WORK:
            return 0
        return int(np.clip(2 ** np.floor(np.log2(_USUAL_WORK / each)), least, most))

    def _reference(self, filter: AbstractFilter) -> Reference | None:
        name = type(filter), size_of(filter)
        if name not in self._compiled:
            sizes = [filter]
            if isinstance(filter, MixtureFilter):
                sizes.append(MixtureFilter(2 * filter.n))
            try:
                self._compiled[name] = Reference(sizes[-1], [self._program(x) for x in sizes])
            except (ValueError, TypeError, NotImplementedError):
                # The method does not take this model, or needs a slope that the model lacks.
                self._compiled[name] = None
        return self._compiled[name]

    def _program(self, filter: AbstractFilter) -> Callable:
        parametric, records, extras = self._parametric, self._records, self._extras
        traits = Traits.of(parametric, filter, records, of_each_series(records[:1], extras[:1])[0])
        key = self._key if isinstance(filter, Laplace | BootstrapFilter) else None
        batches = make_batches(records, extras, key, None)
        objective, start = (
            Objective(parametric, Likelihood(filter, batches, None, Purpose.CHECK)),
            parametric.space.start(),
        )
        compiler = Compiler(traits.fingerprint, 1 + len(start), tqdm(disable=True))
        compiler.quickly = traits.row_cost * self._rows < 2**15
        return compiler(_once if key is None else _in_sets, (objective,), (start,))


def size_of(filter: AbstractFilter) -> int:
    """The number of a filter's particles, points or draws."""
    return getattr(filter, "n", getattr(filter, "draws", 0))


def _most_precise(findings: list[Finding]) -> Finding | None:
    """Of those that are reliable, and that no higher finding refutes."""

    def refuted(own: Finding, other: Finding) -> bool:
        margin = _AGREEMENT + 3 * math.hypot(own.measured.stderr, other.measured.stderr)
        least = other.measured.value - margin if other.reliable else other.floor - _AGREEMENT
        return own.measured.value < least

    standing = [x for x in findings if x.reliable and not any(refuted(x, y) for y in findings)]
    return min(standing, key=lambda x: x.measured.stderr, default=None)


def _once(
    objective: Objective, x: Float[Array, " k"]
) -> tuple[Float[Array, " records"], Bool[Array, " records"]]:
    results = objective.with_results(x)[1]
    return jnp.hstack([x.log_likelihood for x in results]), jnp.hstack([x.sound for x in results])


def _in_sets(
    objective: Objective, x: Float[Array, " k"]
) -> tuple[Float[Array, "sets records"], Bool[Array, "sets records"]]:
    # What does not depend on the key, such as the most probable path, is computed once.
    return jax.vmap(lambda number: _once(objective.rekeyed(number), x))(jnp.arange(_SETS))
