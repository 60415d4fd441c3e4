"""Pictures of results. Each function draws on `ax`, or on a new `Axes`, and returns it."""

from typing import TYPE_CHECKING, Any

import numpy as np

from . import diagnostics
from ._batches.variance import STATISTICS, VarianceStudy
from ._data.records import Samples
from ._fitting.fitting import Fit
from ._running.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "autocorrelation",
    "estimate",
    "history",
    "innovations",
    "particles",
    "prediction",
    "profile",
    "variance",
]

_Z = 1.959964  # Holds 95% of a normal distribution.


def estimate(
    result: Result,
    component: int = 0,
    *,
    data: Samples | None = None,
    channel: int = 0,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """One component's mean with its 95% band, and one `channel` of the `data` if they are given."""
    mean, variance = (
        _column("component", component, result.mean),
        _column("component", component, result.var),
    )
    ax = _axes(ax, "time", f"x{component}")
    _draw_data(ax, data, channel)
    _draw_band(ax, _times(result), mean, variance, label)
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
    """
    ax = _axes(ax, "time", f"y{channel}")
    _draw_data(ax, data, channel)
    shown = [] if data is None else [_column("channel", channel, data.y)]
    for part, name in ((result, label), (forecast, "forecast")):
        if part is not None:
            mean, var = (_column("channel", channel, x) for x in (part.y_mean, part.y_var))
            _draw_band(ax, _times(part), mean, var, name)
            first = 0 if part is forecast else _diffuse_rows(var)
            shown += [(mean + side * _Z * np.sqrt(var))[first:] for side in (-1, 1)]
    values = np.concatenate(shown)
    if data is not None and (values := values[np.isfinite(values)]).size and np.ptp(values):
        ax.set_ylim(values.min() - 0.05 * np.ptp(values), values.max() + 0.05 * np.ptp(values))
    return ax


def particles(result: Result, component: int = 0, *, ax: "Axes | None" = None) -> "Axes":
    """The paths of up to 200 particles, from a run with `Save(particles=True)`."""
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
    """One channel's standardised innovations, with the band that should hold 95% of them."""
    values, seen = (_column("channel", channel, x) for x in (result.innovations, result.observed))
    ax = _axes(ax, "time", "standardised innovation")
    ax.plot(_times(result)[seen], values[seen], ".", markersize=3)
    ax.axhspan(-_Z, _Z, color="0.9", zorder=0)
    return ax


def autocorrelation(
    result: Result, channel: int = 0, *, lags: int = 20, ax: "Axes | None" = None
) -> "Axes":
    """The autocorrelation of one channel's innovations, with the 95% band of white noise."""
    values = _column("channel", channel, diagnostics.autocorrelation(result, lags))
    band = _Z / np.sqrt(_column("channel", channel, result.observed).sum())
    ax = _axes(ax, "lag", "autocorrelation of innovations")
    ax.bar(np.arange(1, lags + 1), values, width=0.4)
    ax.axhspan(-band, band, color="0.9", zorder=0)
    ax.locator_params(axis="x", integer=True)
    return ax


def history(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """The log-likelihood after each step of a fit."""
    ax = _axes(ax, "step", "log-likelihood")
    ax.plot(np.asarray(fit.history)[: int(fit.steps) + 1], ".-")
    ax.locator_params(axis="x", integer=True)
    return ax


def profile(
    values: Any, log_likelihoods: Any, *, name: str = "parameter", ax: "Axes | None" = None
) -> "Axes":
    """The answer of `profile_likelihood`. Values above the dashed line form a 95% interval."""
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
    ax: "Axes | None" = None,
) -> "Axes":
    """Each filter's simulation variance with 95% error bars.

    Args:
        study: The answer of `variance_study`.
        against: "n" at the last time, or "time" at one size.
        n: That size; by default the study's last.
        statistic: The variance of the estimated "mean", or of the estimated "var".
        component: The state component.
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
    ax = _axes(
        ax, "particles N" if against == "n" else "time", f"simulation variance of the {statistic}"
    )
    for k, name in enumerate(study.filters):
        tables = (
            table[k, :, STATISTICS.index(statistic)] for table in (study.variance, study.stderr)
        )
        y, error = (
            _column("component", component, t[:, -1] if against == "n" else t[study.sizes.index(n)])
            for t in tables
        )
        x = study.sizes if against == "n" else study.ts
        ax.errorbar(x, y, _Z * error, errorevery=max(len(x) // 12, 1), capsize=2, label=name)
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
    ax.plot(_times(data), _column("channel", channel, data.y), ".", color="0.35", markersize=3)


def _draw_band(ax: "Axes", times: Any, mean: Any, variance: Any, label: str | None) -> None:
    (line,) = ax.plot(times, mean, label=label)
    band = _Z * np.sqrt(variance)
    ax.fill_between(times, mean - band, mean + band, color=line.get_color(), alpha=0.2, linewidth=0)
    if label is not None:
        ax.legend(loc="upper right")


def _diffuse_rows(variance: np.ndarray) -> int:
    """How many rows lead up to the last early band that is thrice as wide as all later ones."""
    widest_from = np.fmax.accumulate(variance[::-1])[::-1]
    drops = np.flatnonzero((variance[:-1] > 9 * widest_from[1:])[: len(variance) // 2])
    return int(drops[-1]) + 1 if drops.size else 0


def _times(source: Result | Samples) -> Any:
    calendar = source.state._calendar if isinstance(source, Result) else source._calendar
    dated = calendar is not None and not calendar.durations
    return calendar.to_index(source._clock) if calendar and dated else np.asarray(source.ts)


def _column(name: str, index: int, table: Any) -> np.ndarray:
    table = np.asarray(table)
    if table.ndim != 2:
        raise ValueError(
            f"A plot takes one result, but this is a batch of shape {table.shape[:-2]}."
        )
    if not 0 <= index < table.shape[1]:
        raise ValueError(f"`{name}` must be from 0 to {table.shape[1] - 1}, but is {index}.")
    return table[:, index]
