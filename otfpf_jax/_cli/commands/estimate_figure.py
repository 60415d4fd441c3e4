"""The figures that `--plot` draws, for `otfpf filter` and `otfpf compare`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import otfpf_jax as fpf
from otfpf_jax import plot
from otfpf_jax._cli.commands.output import atomic_write
from otfpf_jax._cli.model_file.data_section import DataSection
from otfpf_jax._models.base import AbstractModel
from otfpf_jax._models.sensors.channels import is_gaussian


def save_figure(
    path: Path,
    series: Sequence[tuple[fpf.Result, pd.DataFrame]],
    model: AbstractModel,
    states: Sequence[str],
    data: DataSection,
) -> None:
    """Draw a panel for each state component, with the columns that measure it directly.

    Every other observed column gets its own panel, with its one-step prediction. All series share
    the panels.
    """
    measured = _measured_states(model, data)
    indirect = [name for name in data.observe if name not in measured]
    panels = measured | {name: len(states) + k for k, name in enumerate(indirect)}
    labels = [*states, *indirect]
    with _panels(path, labels, data.time_name) as axes:
        for result, frame in series:
            for component in range(len(states)):
                plot.estimate(result, component, ax=axes[component])
            for name in indirect if data.kind == "samples" else ():
                plot.prediction(result, data.observe.index(name), ax=axes[panels[name]])
            for ax in axes if len(result.mean) > len(frame) else ():
                ax.axvline(frame.index[-1], color="0.4", linestyle=":")
        frame = pd.concat([frame for _, frame in series])
        for panel, (ax, label) in enumerate(zip(axes, labels, strict=True)):
            _draw_columns(ax, frame[[name for name in panels if panels[name] == panel]])
            if panel >= len(states) and (span := frame[label].max() - frame[label].min()) > 0:
                # The first predictions from a diffuse prior would flatten all the rest.
                (low, high), column = ax.get_ylim(), frame[label]
                ax.set_ylim(max(low, column.min() - span), min(high, column.max() + span))


def save_comparisons(
    path: Path, series: Sequence[fpf.Comparison], names: Sequence[str | None], data: DataSection
) -> None:
    """Draw a panel for each observed column, with its predictions. All series share the panels."""
    with _panels(path, data.observe, data.time_name) as axes:
        for comparison, name in zip(series, names, strict=True):
            for channel, ax in enumerate(axes):
                # The space keeps a name that begins with an underscore in the legend.
                plot.comparison(comparison, channel, label=name and f" {name}", ax=ax)


@contextmanager
def _panels(path: Path, labels: Sequence[str], time_name: str) -> Iterator[Sequence[Axes]]:
    """Yield a panel for each label, over one axis of time, and then save their figure."""
    # A bare Figure needs no display, and leaves pyplot's state alone.
    figure = Figure(figsize=(9, 1.2 + 2.2 * len(labels)), layout="constrained")
    axes = figure.subplots(len(labels), sharex=True, squeeze=False)[:, 0]
    yield list(axes)
    for ax, label in zip(axes, labels, strict=True):
        ax.set_xlabel("")
        ax.set_ylabel(label, parse_math=False)  # Or "US$ per $" would be typeset as a formula.
    axes[-1].set_xlabel(time_name, parse_math=False)
    with atomic_write(path) as temporary:
        figure.savefig(temporary, dpi=150)


def _measured_states(model: AbstractModel, data: DataSection) -> dict[str, int]:
    """The observed columns that are one state component plus noise, each with its component."""
    if not isinstance(model, fpf.LinearModel | fpf.DiscreteLinearModel) or callable(model.C):
        return {}
    if data.kind != "samples" or not is_gaussian(model.sensor):
        return {}
    if model.D is not None or model.c is not None:
        return {}
    return {
        name: int(row.argmax())
        for name, row in zip(data.observe, np.asarray(model.C), strict=True)
        if np.count_nonzero(row) == 1 and row.max() == 1
    }


def _draw_columns(ax: Axes, columns: pd.DataFrame) -> None:
    colours = ("0.2", "C1", "C2", "C3")
    points = [
        ax.plot(columns.index, columns[name], ".", markersize=3, color=colours[k % 4], zorder=1)[0]
        for k, name in enumerate(columns)
    ]
    if points:
        # The place is fixed, because loc="best" is slow with many points.
        legend = ax.legend(points, [f" {name}" for name in columns], loc="upper right")
        for text in legend.get_texts():
            text.set_parse_math(False)
