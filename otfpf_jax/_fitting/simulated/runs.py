"""Independent runs of a random filter, at any coordinates."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from tqdm import tqdm

from ..._filters.base import AbstractFilter
from ..host import AbstractHostEvaluator, HostEvaluator
from ..likelihood import BatchResult, Objective
from ..searches.base import AbstractSearch, Iterate
from ..traits import Traits

Point = Float[np.ndarray, " k"]

_MOST_THREADS = 8


class Values(NamedTuple):
    """What some runs gave.

    Attributes:
        totals: The objective f, which is infinite where a run failed.
        rows: Each row's share of the negative log-likelihood, for all the records.
    """

    totals: Float[np.ndarray, " runs"]
    rows: Float[np.ndarray, "runs rows"]

    @property
    def scatter(self) -> float:
        """The standard deviation σ of one run, if all were at one point and none failed.

        A few totals may agree by chance. The rows' variances are known far better, but their sum
        leaves out their covariances. So the larger of the two estimates counts.
        """
        if not np.isfinite(self.totals).all():
            return np.inf
        return max(self.totals.var(ddof=1), self.rows.var(0, ddof=1).sum()) ** 0.5

    def finite(self) -> "Values":
        """Those of the runs that did not fail."""
        kept = np.isfinite(self.totals)
        return Values(self.totals[kept], self.rows[kept])


@final
class Runs(AbstractHostEvaluator):
    """Each run has a key of its own, which follows from the user's and from the run's number.

    Attributes:
        objective: That of the filter now in use.
        failure: What the filter found in the latest run that failed.
    """

    objective: Objective
    informed = False

    def __init__(self, objective: Objective, traits: Traits, bar: tqdm):
        super().__init__(objective.parametric, traits, 1, bar)
        self._compile.quickly, self._count = False, 0
        self.failure: list[BatchResult] = []
        self.objective, self._program = objective, self._compiled(objective)

    def use(self, filter: AbstractFilter) -> None:
        """Makes all later runs with this filter."""
        likelihood = dataclasses.replace(self.objective.likelihood, filter=filter)
        self.objective = Objective(self.objective.parametric, likelihood)
        self._program = self._compiled(self.objective)

    @contextlib.contextmanager
    def using(self, filter: AbstractFilter) -> Iterator[None]:
        """Makes the runs within a block with this filter."""
        before = self.objective, self._program
        if filter is not self.objective.likelihood.filter:
            self.use(filter)
        try:
            yield
        finally:
            self.objective, self._program = before

    def by_gradient(self, search: AbstractSearch) -> HostEvaluator:
        """The evaluator for an optimiser, which gets the same key at every step."""
        return HostEvaluator(self.objective, self._traits, search, self._bar)

    def at(self, points: Sequence[Point] | Float[np.ndarray, "runs k"]) -> Values:
        """One run at each point."""
        found = self._run(points)
        self.failure = [self.failure, *(x[2] for x in found if not np.isfinite(x[0]))][-1]
        return Values(*(np.array([x[k] for x in found], float) for k in range(2)))

    def results(self, x: Float[Array, " k"]) -> list[BatchResult]:
        """What the filter finds at x: in the first of a few runs to succeed, or else the last."""
        for _ in range(4):
            value, _, results = self._run([np.asarray(x)])[0]
            if np.isfinite(value):
                break
        return results

    def evaluate(self, x: Float[Array, " k"]) -> Iterate:
        """The value of one run, with no gradient."""
        return self.iterate(np.asarray(x), self.at([np.asarray(x)]).totals[0])

    def iterate(self, x: Point, value: float) -> Iterate:
        """A point and its value, as the other searches record them."""
        own, found = (self.xp.asarray(one, self.start.dtype) for one in (x, value))
        return Iterate(own, found, 0 * own)

    def hessian(self, point: Iterate) -> Float[Array, "k k"]:
        raise NotImplementedError("The curvature of a noisy objective comes from a regression.")

    def require_finite(self, start: Iterate) -> None:
        if not start.finite:
            self.explain_failure(start, self.failure, self.objective, start.x)

    def _compiled(self, objective: Objective) -> Callable:
        """A function that gives the program, so that a filter that is never run costs nothing."""
        examples = self.start, np.uint32(0)
        return functools.cache(lambda: self._compile(_one_run, (objective,), examples))

    def _run(self, points: Sequence[Point] | Float[np.ndarray, "runs k"]) -> list[tuple]:
        first, self._count, program = self._count, self._count + len(points), self._program()
        # The arrays are made here, since another thread would not share this one's JAX settings.
        arguments = jax.device_put(
            [(np.asarray(x, self.start.dtype), np.uint32(k)) for k, x in enumerate(points, first)]
        )
        # On a CPU a run takes one core, since it draws for one particle at a time.
        pool = ThreadPoolExecutor(_cores() if jax.default_backend() == "cpu" else 1)
        try:
            return list(pool.map(lambda own: jax.device_get(program(*own)), arguments))
        finally:
            pool.shutdown(cancel_futures=True)


def _cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(allowed or 1, _MOST_THREADS)


def _one_run(
    objective: Objective, x: Float[Array, " k"], number: Int[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, " rows"], list[BatchResult]]:
    value, results = objective.rekeyed(number).with_results(x, readings=True)
    rows = [one.readings.log_likelihoods.ravel() for one in results if one.readings is not None]
    return value, -jnp.hstack(rows), [one._replace(readings=None) for one in results]
