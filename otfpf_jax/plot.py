"""Pictures of results. Each function draws on `ax`, or on a new `Axes`, and returns it."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from . import diagnostics
from ._batches.variance import STATISTICS, VarianceStudy
from ._beliefs.diffuse import Diffuse
from ._data.records import Samples
from ._fitting.report import Fit
from ._running.comparison import Comparison
from ._running.result import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

__all__ = [
    "autocorrelation",
    "comparison",
    "density",
    "estimate",
    "history",
    "innovations",
    "particles",
    "prediction",
    "profile",
    "variance",
]

_Z = 1.959964  # 95% of a normal distribution lies within this many standard deviations.


def estimate(
    result: Result,
    component: int = 0,
    *,
    data: Samples | None = None,
    channel: int = 0,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """One component's mean with its 95% band, and one `channel` of the `data` if they are given.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> result = fpf.run(fpf.Kalman(), model, fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5]))
        >>> ax = fpf.plot.estimate(result, label="Kalman")
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('time', 'x0')
    """
    mean, variance = (_column("component", component, x) for x in (result.mean, result.var))
    ax = _axes(ax, "time", f"x{component}")
    _draw_data(ax, data, channel)
    _draw_band(ax, _times(result), mean, variance, label, True)
    return ax


def density(result: Result, component: int = 0, *, ax: "Axes | None" = None) -> "Axes":
    """One component's density over time, which shows skew and several modes as a band cannot.

    Each row is shaded relative to its own peak. The laws are those of `Result.density`.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> result = fpf.run(fpf.Kalman(), model, fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5]))
        >>> fpf.plot.density(result).get_ylabel()
        'x0'
    """
    first = _diffuse_rows(_column("component", component, result.var))
    ends = np.asarray(result.quantiles([0.001, 0.999]))[first:, :, component]
    if not (ends := ends[np.isfinite(ends)]).size:
        raise ValueError(f"Component {component} has no density: its variance is always infinite.")
    margin = 0.05 * np.ptp(ends) or 1.0
    edges = np.linspace(ends.min() - margin, ends.max() + margin, 301)
    values = (edges[:-1] + edges[1:]) / 2
    shades = np.array(result.density(values, component))
    # A law that is narrower than a cell could fall between two values, so its cell is marked.
    medians = np.asarray(result.quantiles(0.5))[:, component]
    narrow = np.isfinite(result.var[:, component])
    missed = np.flatnonzero(narrow & (shades.sum(1) * (edges[1] - edges[0]) < 0.5))
    missed = missed[
        (medians[missed] > edges[0]) & (medians[missed] < edges[-1]) & (missed >= first)
    ]
    shades[missed, np.searchsorted(edges, medians[missed]) - 1] = 1 / (edges[1] - edges[0])
    shades /= np.maximum(shades.max(1, keepdims=True), np.finfo(shades.dtype).tiny)
    ax = _axes(ax, "time", f"x{component}")
    ax.pcolormesh(
        _times(result), values, shades.T, cmap="Blues", shading="nearest", rasterized=True
    )
    return ax


def prediction(
    result: Result,
    channel: int = 0,
    *,
    data: Samples | None = None,
    forecast: Result | None = None,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """One channel as predicted from the rows before, and then a `forecast` of it.

    The bands are 1.96 standard deviations of the observation, its noise included. Where the `data`
    are given, the wide band that a diffuse prior starts with does not set the scale.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> result = fpf.run(fpf.Kalman(), model, fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5]))
        >>> ahead = fpf.forecast(fpf.Kalman(), model, result.state, [3, 4, 5])
        >>> len(fpf.plot.prediction(result, forecast=ahead).lines)
        2
    """
    ax = _axes(ax, "time", f"y{channel}")
    _draw_data(ax, data, channel)
    shown = [] if data is None else [_column("channel", channel, data.y)]
    for part, name in ((result, label), (forecast, "forecast")):
        if part is not None:
            mean, var = (_column("channel", channel, x) for x in (part.y_mean, part.y_var))
            _draw_band(ax, _times(part), mean, var, name, isinstance(part.state._belief, Diffuse))
            first = 0 if part is forecast else _diffuse_rows(var)
            shown += [(mean + side * _Z * np.sqrt(var))[first:] for side in (-1, 1)]
    values = np.concatenate(shown)
    if data is not None and (values := values[np.isfinite(values)]).size and np.ptp(values):
        ax.set_ylim(values.min() - 0.05 * np.ptp(values), values.max() + 0.05 * np.ptp(values))
    return ax


def comparison(
    comparison: Comparison,
    channel: int = 0,
    *,
    data: Samples | None = None,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """One channel's observations and predictions from `compare`, with the scores in the legend.

    The warm-up is shaded, and its predictions do not set the scale. The points are the observations
    that were compared, unless other `data` are given. Comparisons can share one `ax`.

    Examples:
        >>> model = fpf.DiscreteLinearModel(F=0.5, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> data = fpf.Samples([0, 1, 2, 3], [4.0, 2.0, 1.0, 0.25])
        >>> ax = fpf.plot.comparison(fpf.compare(fpf.Kalman(), model, data, warmup=1))
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['warm-up', 'free run: RMSE 0.645, R² 0.1892']
    """
    if not isinstance(comparison, Comparison):
        raise TypeError(
            f"`comparison` must come from `compare`, but is a {type(comparison).__name__}. "
            "`plot.prediction` draws the result of `run`."
        )
    y, mean = (_column("channel", channel, x) for x in (comparison.y, comparison.y_mean))
    ax, times, warmup = _axes(ax, "time", f"y{channel}"), _times(comparison), comparison.warmup
    if data is None:
        _draw_points(ax, times, y)
    _draw_data(ax, data, channel)
    if warmup:
        named = "warm-up" in ax.get_legend_handles_labels()[1]
        ax.axvspan(times[0], times[warmup], color="0.9", zorder=0, label="" if named else "warm-up")
    if label is None and (horizon := comparison.horizon) is not None:
        label = "1 row ahead" if horizon == 1 else f"{horizon} rows ahead"
    rmse, r2 = (np.asarray(x)[channel] for x in (comparison.rmse, comparison.r2))
    (low, high), later = ax.dataLim.intervaly, mean[warmup:][np.isfinite(mean[warmup:])]
    ax.plot(times, mean, label=f"{label or 'free run'}: RMSE {rmse:.3g}, R² {r2:.4g}")
    ax.dataLim.intervaly = later.min(initial=low), later.max(initial=high)
    for text in ax.legend(loc="upper right").get_texts():
        text.set_parse_math(False)
    return ax


def particles(result: Result, component: int = 0, *, ax: "Axes | None" = None) -> "Axes":
    """The paths of up to 200 particles, from a run with `Save(particles=True)`.

    Examples:
        >>> model, data = fpf.problems.brownian(), fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> save = fpf.Save(particles=True)
        >>> result = fpf.run(fpf.EnKF(8), model, data, key=jax.random.key(0), save=save)
        >>> len(fpf.plot.particles(result).lines)
        8
    """
    if result.particles is None:
        raise ValueError("`result` must hold particles. Run with `save=Save(particles=True)`.")
    _column("component", component, result.mean)
    ax = _axes(ax, "time", f"x{component}")
    ax.plot(
        _times(result),
        np.asarray(result.particles[:, :200, component]),
        color="C0",
        linewidth=0.5,
        alpha=0.6,
    )
    return ax


def innovations(result: Result, channel: int = 0, *, ax: "Axes | None" = None) -> "Axes":
    """One channel's standardised innovations, with the band that should hold 95% of them.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> result = fpf.run(fpf.Kalman(), model, fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5]))
        >>> fpf.plot.innovations(result).get_ylabel()
        'standardised innovation'
    """
    values, seen = (_column("channel", channel, x) for x in (result.innovations, result._judged))
    ax = _axes(ax, "time", "standardised innovation")
    ax.plot(_times(result)[seen], values[seen], ".", markersize=3)
    ax.axhspan(-_Z, _Z, color="0.9", zorder=0)
    return ax


def autocorrelation(
    result: Result, channel: int = 0, *, lags: int = 20, ax: "Axes | None" = None
) -> "Axes":
    """The autocorrelation of one channel's innovations, with the 95% band of white noise.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> result = fpf.run(fpf.Kalman(), model, fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5]))
        >>> fpf.plot.autocorrelation(result, lags=2).get_xlabel()
        'lag'
    """
    values = _column("channel", channel, diagnostics.autocorrelation(result, lags))
    band = _Z / np.sqrt(_column("channel", channel, result._judged).sum())
    ax = _axes(ax, "lag", "autocorrelation of innovations")
    ax.bar(np.arange(1, lags + 1), values, width=0.4)
    ax.axhspan(-band, band, color="0.9", zorder=0)
    ax.locator_params(axis="x", integer=True)
    return ax


def history(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """The log-likelihood after each step of a fit.

    Examples:
        >>> def model(R):
        ...     return fpf.LinearModel(A=0, C=1, Q=1, R=R, prior=fpf.Gaussian(0, 1))
        >>> fitted = fpf.fit(model, fpf.Positive(1.0), fpf.Samples([0, 1, 2], [2.0, -2.0, 3.0]))
        >>> fpf.plot.history(fitted).get_ylabel()
        'log-likelihood'
    """
    ax = _axes(ax, "step", "log-likelihood")
    ax.plot(np.asarray(fit.history)[: int(fit.steps) + 1], ".-")
    ax.locator_params(axis="x", integer=True)
    return ax


def profile(
    values: ArrayLike,
    log_likelihoods: ArrayLike,
    *,
    name: str = "parameter",
    ax: "Axes | None" = None,
) -> "Axes":
    """A curve from `profile_likelihood`. The values above the dashed line form a 95% interval.

    The line is 1.92 below the maximum, which is half the 95% quantile of χ² with one degree of
    freedom.

    Examples:
        >>> ax = fpf.plot.profile([0.5, 1.0, 2.0], [-12.0, -10.0, -13.0], name="R")
        >>> print(round(ax.lines[1].get_ydata()[0], 2))
        -11.92
    """
    ax = _axes(ax, name, "profile log-likelihood")
    ax.plot(np.asarray(values), np.asarray(log_likelihoods), ".-")
    ax.axhline(float(np.max(log_likelihoods)) - _Z**2 / 2, color="0.4", linestyle="--")
    return ax


def variance(
    study: VarianceStudy,
    *,
    against: str = "n",
    n: int | None = None,
    statistic: str = "mean",
    component: int = 0,
    error: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each filter's simulation variance with 95% error bars, or its error.

    Args:
        study: The result of `variance_study`.
        against: The horizontal axis: "n", at the last time, or "time", at one size.
        n: The size for "time"; by default the study's last.
        statistic: That of the estimated "mean", of the estimated "var", or of "log_likelihood".
        component: The state component.
        error: Draws the root-mean-square error against the study's `reference` instead.

    Examples:
        >>> model, data = fpf.problems.brownian(), fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> study = fpf.variance_study([fpf.EnKF], model, data, sizes=[8], key=jax.random.key(0))
        >>> fpf.plot.variance(study, against="time").get_ylabel()
        'simulation variance of the mean'
    """
    n = study.sizes[-1] if n is None else n
    options: list[tuple] = [
        ("against", against, ("n", "time")),
        ("n", n, study.sizes),
        ("statistic", statistic, STATISTICS),
    ]
    for name, value, choices in options:
        if value not in choices:
            raise ValueError(f"`{name}` must be one of {choices}, but is {value!r}.")
    figures = study._figures(statistic)
    if (table := figures.error if error else figures.variance) is None:
        raise ValueError("`error=True` needs a study with a `reference`, but this one has none.")
    quantity = f"{'error' if error else 'simulation variance'} of the {statistic.replace('_', '-')}"
    ax, size = (
        _axes(ax, "particles N" if against == "n" else "time", quantity),
        study.sizes.index(n),
    )
    for k, name in enumerate(study.filters):
        y, stderr = (
            _column("component", component, t[k, :, -1] if against == "n" else t[k, size])
            for t in (table, figures.stderr)
        )
        x, bars = study.sizes if against == "n" else study.ts, None if error else _Z * stderr
        ax.errorbar(x, y, bars, errorevery=max(len(x) // 12, 1), capsize=2, label=name)
    if against == "n":
        ax.set(xscale="log", yscale="log")
    ax.legend()
    return ax


def _axes(ax: "Axes | None", x_label: str, y_label: str) -> "Axes":
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.set_xlabel(x_label, parse_math=False)
    ax.set_ylabel(y_label, parse_math=False)
    return ax


def _draw_data(ax: "Axes", data: Samples | None, channel: int) -> None:
    if data is None:
        return
    if not isinstance(data, Samples):
        raise TypeError(f"`data` must be Samples, but is a {type(data).__name__}.")
    _draw_points(ax, _times(data), _column("channel", channel, data.y))


def _draw_points(ax: "Axes", times: "np.ndarray | pd.Index", values: np.ndarray) -> None:
    ax.plot(times, values, ".", color="0.35", markersize=3)


def _draw_band(
    ax: "Axes",
    times: "np.ndarray | pd.Index",
    mean: np.ndarray,
    variance: np.ndarray,
    label: str | None,
    unsettled: bool,
) -> None:
    """If the run may have been `unsettled`, an infinite variance says that the mean is unknown."""
    unknown = np.isinf(variance) & unsettled
    mean, band = np.where(unknown, np.nan, mean), _Z * np.sqrt(variance)
    # The rows that only just settle an infinite variance are drawn, but do not set the scale.
    first = _diffuse_rows(variance) if unknown.any() else 0
    shown = np.r_[ax.dataLim.intervaly, (mean - band)[first:], (mean + band)[first:]]
    (line,) = ax.plot(times, mean, label=label)
    ax.fill_between(times, mean - band, mean + band, color=line.get_color(), alpha=0.2, linewidth=0)
    if first and (shown := shown[np.isfinite(shown)]).size:
        ax.dataLim.intervaly = shown.min(), shown.max()
    if label is not None:
        ax.legend(loc="upper right")


def _diffuse_rows(variance: np.ndarray) -> int:
    """The number of early rows whose bands are wide only because the prior is diffuse.

    They end with the last band in the first half that is over three times as wide as all later
    ones.
    """
    widest_from = np.fmax.accumulate(variance[::-1])[::-1]
    drops = np.flatnonzero((variance[:-1] > 9 * widest_from[1:])[: len(variance) // 2])
    return int(drops[-1]) + 1 if drops.size else 0


def _times(source: Result | Comparison | Samples) -> "np.ndarray | pd.Index":
    calendar = source._calendar
    dated = calendar is not None and not calendar.durations
    return calendar.to_index(source._clock) if calendar and dated else np.asarray(source.ts)


def _column(name: str, index: int, table: ArrayLike) -> np.ndarray:
    """One column of a table with a row for each time. `name` is the argument that chose it."""
    table = np.asarray(table)
    if table.ndim != 2:
        raise ValueError(
            f"A plot takes one result, but this is a batch of shape {table.shape[:-2]}."
        )
    if not 0 <= index < table.shape[1]:
        raise ValueError(f"`{name}` must be from 0 to {table.shape[1] - 1}, but is {index}.")
    return table[:, index]
