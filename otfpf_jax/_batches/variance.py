"""How much a filter's estimates vary between runs on the same data, and how far they err."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import as_count
from .._data.records import AbstractRecord
from .._filters.base import AbstractFilter
from .._jax.draws import required
from .._models.base import AbstractModel
from .._running.filtering import run
from .._running.result import Result, Save
from .._running.state import as_key
from .replication import Replication

if TYPE_CHECKING:
    import pandas as pd

STATISTICS = ("mean", "var", "log_likelihood")
Table = Float[np.ndarray, "filters sizes 2 T d"]
Curves = Float[np.ndarray, "filters sizes T *d"]


class Figures(NamedTuple):
    """What a study found of one statistic. The fields are those of `VarianceStudy`."""

    average: Curves
    variance: Curves
    stderr: Curves
    bias: Curves | None
    error: Curves | None


@dataclasses.dataclass(frozen=True)
class VarianceStudy:
    """The result of `variance_study`.

    Its arrays have an axis for the filter, the size, the statistic (the estimated mean, then the
    estimated variance), the time and the state component.

    Attributes:
        filters: The filters' names.
        sizes: The numbers of particles.
        ts: The times, shape (T,).
        repetitions: The number of runs behind each figure.
        average: The statistic's average over the runs.
        variance: Its simulation variance: its variance over the runs.
        stderr: The standard error of that variance.
        bias: The average less the `reference` filter's answer, or `None` without one.
        error: The root-mean-square difference from that answer, or `None`.
        log_likelihood: The same five arrays, by the same names, for the log-likelihood of the rows
            up to each time. Their shape is (filters, sizes, T).

    Examples:
        >>> model, data = fpf.problems.brownian(), fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> study = fpf.variance_study([fpf.EnKF], model, data, sizes=[8], key=jax.random.key(0))
        >>> study.variance.shape  # Filters, sizes, statistics, times, components.
        (1, 1, 2, 3, 1)
    """

    filters: tuple[str, ...]
    sizes: tuple[int, ...]
    ts: Float[np.ndarray, " T"]
    repetitions: int
    average: Table
    variance: Table
    stderr: Table
    bias: Table | None = None
    error: Table | None = None
    log_likelihood: Figures | None = None

    def to_frame(self, *, log_likelihood: bool | None = None) -> "pd.DataFrame":
        """A pandas frame with a row for each filter, n, statistic, time and component.

        The log-likelihood counts as a third statistic with the one component 0. By default it is
        listed if the study had a `reference`, as are the columns `bias` and `error`.
        """

        def columns(figures: Figures) -> dict[str, np.ndarray]:
            return {name: x for name, x in figures._asdict().items() if x is not None}

        levels = {"filter": self.filters, "n": self.sizes, "time": self.ts}
        return self._frame(columns, levels, 2, log_likelihood)

    def slopes(self, *, log_likelihood: bool | None = None) -> "pd.DataFrame":
        """A pandas frame of the slope of log variance against log N at the last time.

        It has a row for each filter, statistic and component, as in `to_frame`. Monte Carlo error
        gives −1. The slope is NaN where a variance is zero. With a `reference`, `error_slope` is
        that of log `error`, for which Monte Carlo gives −½ and a lasting bias 0.
        """
        if len(set(self.sizes)) < 2:
            raise ValueError(
                f"A slope needs two different `sizes`, but the study has {self.sizes}."
            )
        logs = np.log(self.sizes) - np.log(self.sizes).mean()
        weights = (logs / (logs**2).sum())[:, None]

        def last(curves: Curves) -> np.ndarray:
            return np.where(curves > 0, curves, np.nan)[:, :, -1]

        def columns(figures: Figures) -> dict[str, np.ndarray]:
            relative = figures.stderr[:, :, -1] / last(figures.variance)
            found = {
                "slope": (weights * np.log(last(figures.variance))).sum(1),
                "stderr": np.sqrt(((weights * relative) ** 2).sum(1)),
            }
            if figures.error is not None:
                found["error_slope"] = (weights * np.log(last(figures.error))).sum(1)
            return found

        return self._frame(columns, {"filter": self.filters}, 1, log_likelihood)

    def _figures(self, statistic: str) -> Figures:
        """Those of one statistic, with a last axis for its components."""
        if statistic == "log_likelihood":
            return jax.tree.map(lambda x: x[..., None], self.log_likelihood)
        tables = Figures(self.average, self.variance, self.stderr, self.bias, self.error)
        return jax.tree.map(lambda x: x[:, :, STATISTICS.index(statistic)], tables)

    def _frame(
        self,
        columns: Callable[[Figures], dict[str, np.ndarray]],
        levels: Mapping[str, Iterable],
        outer: int,
        log_likelihood: bool | None,
    ) -> "pd.DataFrame":
        """Each statistic's columns, whose axes are the `levels` and the component.

        The rows are ordered by the first `outer` levels, and then by the statistic.
        """
        import pandas as pd

        listed, parts = self.error is not None if log_likelihood is None else log_likelihood, []
        for statistic in STATISTICS[: 2 + listed]:
            found = columns(self._figures(statistic))
            shape, axes = next(iter(found.values())).shape, list(levels.items())
            axes.insert(outer, ("statistic", [statistic]))
            names, labels = zip(*axes, ("component", range(shape[-1])), strict=True)
            index = pd.MultiIndex.from_product(labels, names=names)
            part = pd.DataFrame({name: x.ravel() for name, x in found.items()}, index).reset_index()
            parts.append(part.set_axis(np.arange(len(part)) // np.prod(shape[outer:])))
        return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)


def variance_study(
    filters: Mapping[str, Callable[[int], AbstractFilter]]
    | Sequence[Callable[[int], AbstractFilter]],
    model: AbstractModel,
    data: AbstractRecord,
    *,
    sizes: Sequence[int],
    repetitions: int = 200,
    key: PRNGKeyArray,
    every: int = 1,
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    reference: AbstractFilter | None = None,
) -> VarianceStudy:
    """Measures the simulation variance of several filters against N and time.

    Variance alone flatters a filter that is steadily wrong, so give a `reference` if there is one.
    The study's memory does not grow with the number of repetitions.

    Args:
        filters: Functions from N to a filter, by name; or a list of classes such as `OTFPF`.
        model: The model.
        data: The one record that all runs filter.
        sizes: The numbers of particles.
        repetitions: The number of runs for each filter and size.
        key: The source of the runs' keys. At each size, all filters get the same ones.
        every: Keeps every k-th time.
        chunk_size: As in `replicate`.
        devices: As in `replicate`.
        reference: A filter whose answer counts as the truth, such as `Kalman()` on a linear model
            or `MixtureFilter(512)` on a small one. The study then has the bias and the error too.

    Examples:
        >>> model, data = fpf.problems.brownian(), fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> study = fpf.variance_study([fpf.EnKF], model, data, sizes=[8], key=jax.random.key(0))
        >>> variance = study.variance[0, 0, 0, -1, 0]  # That of the mean at the last time.
        >>> print(0 < variance < 1)
        True
    """
    named = (
        filters
        if isinstance(filters, Mapping)
        else {getattr(f, "__name__", ""): f for f in filters}
    )
    if not named or len(named) != len(filters) or not all(map(callable, named.values())):
        raise TypeError(
            "`filters` must map different names to functions of N, as in "
            f'`{{"OT": OTFPF, "EnKF": lambda n: EnKF(n, inflation=1.05)}}`, but is {filters!r}.'
        )
    sizes = tuple(as_count("sizes", n, 2) for n in np.ravel(sizes))
    as_count("the length of sizes", len(sizes), 1)
    repetitions, save = as_count("repetitions", repetitions, 2), Save(cov=False, every=every)

    key = as_key(required(key, "draw the runs"))

    def statistics(result: Result) -> Float[Array, "T 2*d+1"]:
        return jnp.hstack([result.mean, result.var, result.log_likelihoods.cumsum()[::every, None]])

    def measure(filter: AbstractFilter, n: int) -> np.ndarray:
        def once(key: PRNGKeyArray) -> Array:
            return statistics(run(filter, model, data, key=key, save=save))

        own_key = jax.random.fold_in(key, n)
        return _moments(Replication(once, repetitions, own_key, chunk_size, devices).chunks())

    truth = None
    if reference is not None:
        if not isinstance(reference, AbstractFilter):
            raise TypeError(
                f"`reference` must be a filter, such as `MixtureFilter(512)`, but is {reference!r}."
            )
        # No size is 0, so this key is no run's.
        truth = statistics(run(reference, model, data, key=jax.random.fold_in(key, 0), save=save))
    tables = np.array([[measure(make(n), n) for n in sizes] for make in named.values()])
    average, variance, stderr = np.moveaxis(tables, 2, 0)
    figures = Figures(average, variance, stderr, None, None)
    if truth is not None:
        bias = average - np.asarray(truth)
        error = np.sqrt(bias**2 + variance * (repetitions - 1) / repetitions)
        figures = figures._replace(bias=bias, error=error)
    of_state: Figures = jax.tree.map(lambda x: np.stack(np.split(x[..., :-1], 2, -1), 2), figures)
    of_likelihood, ts = jax.tree.map(lambda x: x[..., -1], figures), np.asarray(data.ts)[::every]
    return VarianceStudy(tuple(named), sizes, ts, repetitions, *of_state, of_likelihood)


def _moments(chunks: Iterable[np.ndarray]) -> np.ndarray:
    """The mean and the sample variance s² over all n rows, and the standard error of s².

    With the fourth central moment m₄, Var(s²) is estimated by (m₄ − s⁴ (n − 3) / (n − 1)) / n.
    """
    n, sums, centre = 0, np.zeros(()), np.zeros(())
    for chunk in chunks:
        # Moments are taken about the first row, since those about zero would cancel.
        centre = centre if n else chunk[0].astype(np.float64)
        sums = sums + np.array([((chunk - centre) ** power).sum(0) for power in range(1, 5)])
        n += len(chunk)
    first, second, third, fourth = sums / n
    variance = np.maximum(second - first**2, 0) * n / (n - 1)
    fourth = fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4
    error = np.sqrt(np.maximum(fourth - variance**2 * (n - 3) / (n - 1), 0) / n)
    return np.array([centre + first, variance, error])
