"""The figure that `otfpf filter --plot` draws."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import otfpf_jax as fpf
from otfpf_jax import plot
from otfpf_jax._cli.model_file import DataSection
from otfpf_jax._cli.output import atomic_write


def save_figure(
    path: Path,
    result: fpf.Result,
    model: fpf.LinearModel,
    states: Sequence[str],
    frame: pd.DataFrame,
    data: DataSection,
) -> None:
    """A panel for each state, then one for each observed column that fits in none of those."""
    measured = _measured_states(model, data)
    apart = [name for name in data.observe if name not in measured]
    panels = measured | {name: len(states) + k for k, name in enumerate(apart)}
    labels = [*states, *apart]
    # A bare Figure needs no display, and leaves pyplot's state alone.
    figure = Figure(figsize=(9, 1.2 + 2.2 * len(labels)), layout="constrained")
    axes = figure.subplots(len(labels), sharex=True, squeeze=False)[:, 0]
    for component in range(len(states)):
        plot.estimate(result, component, ax=axes[component])
    for panel, (ax, label) in enumerate(zip(axes, labels, strict=True)):
        _draw_columns(ax, frame[[name for name in panels if panels[name] == panel]])
        if len(result.mean) > len(frame):
            ax.axvline(frame.index[-1], color="0.4", linestyle=":")
        ax.set_xlabel("")
        ax.set_ylabel(label, parse_math=False)  # Or "US$ per $" would be typeset as a formula.
    axes[-1].set_xlabel(data.time, parse_math=False)
    with atomic_write(path) as temporary:
        figure.savefig(temporary, dpi=150)


def _measured_states(model: fpf.LinearModel, data: DataSection) -> dict[str, int]:
    """The observed columns that are one state plus noise, each with that state."""
    if data.kind != "samples" or model.D is not None or model.c is not None:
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
        # A fixed place: the search for the best one is slow over many points.
        legend = ax.legend(points, [f" {name}" for name in columns], loc="upper right")
        for text in legend.get_texts():
            text.set_parse_math(False)
