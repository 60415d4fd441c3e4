"""`otfpf filter`: estimates of the state, with standard deviations, as CSV."""

import argparse
import sys
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import otfpf_jax as fpf
from otfpf_jax._cli import limits
from otfpf_jax._cli.assembly import build_data, checked_model
from otfpf_jax._cli.cache import add_cache_option
from otfpf_jax._cli.errors import CommandError, print_notes, quote
from otfpf_jax._cli.model_file import ModelFile, read_model_file
from otfpf_jax._cli.output import check_outputs, format_csv, write_text
from otfpf_jax._cli.table import ReadOptions, add_read_options, read_table

_ENSEMBLE_FILTERS = {
    "otfpf": fpf.OTFPF,
    "fpf": fpf.FPF,
    "deterministic-fpf": fpf.DeterministicFPF,
    "enkf": fpf.EnKF,
    "bootstrap": fpf.BootstrapFilter,
    "etpf": fpf.ETPF,
}
_DEFAULT_PARTICLES = 100
_PLOT_SUFFIXES = (".png", ".svg", ".pdf")


def add_parser(subparsers: argparse._SubParsersAction) -> None:
    """Add the subcommand."""
    summary = "estimate the state at each time, with standard deviations, as CSV"
    parser = subparsers.add_parser("filter", help=summary, description=summary)
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL.toml", help="the model file")
    add("data", type=Path, metavar="DATA.csv", help="the observations")
    add("-o", "--output", type=Path, metavar="FILE", help="write the CSV here, not to the screen")
    add(
        "--filter",
        type=str.lower,
        choices=["kalman", *_ENSEMBLE_FILTERS],
        default="kalman",
        metavar="NAME",
        help="kalman (the default, and exact), " + ", ".join(_ENSEMBLE_FILTERS),
    )
    add(
        "-n",
        "--particles",
        type=_whole_number(2, limits.PARTICLES),
        metavar="N",
        help=f"the size of the ensemble (default {_DEFAULT_PARTICLES})",
    )
    add("--seed", type=_whole_number(0, 2**32 - 1), default=0, help="the random seed (default 0)")
    add("--smooth", action="store_true", help="use all the data for every estimate")
    add(
        "--forecast",
        type=_whole_number(0, limits.FORECAST_STEPS),
        default=0,
        metavar="STEPS",
        help="add this many rows after the last, at the data's usual spacing",
    )
    add("--plot", type=_plot_path, metavar="FILE", help="draw the estimates: .png, .svg or .pdf")
    add_read_options(parser)
    add_cache_option(parser)
    parser.set_defaults(handler=_filter)


def _filter(arguments: argparse.Namespace) -> None:
    check_outputs([arguments.output, arguments.plot], inputs=[arguments.model, arguments.data])
    method = _choose_filter(arguments.filter, arguments.particles)
    notes: list[str] = []
    file = read_model_file(arguments.model, notes)
    model = checked_model(file, _current_values(file, notes))
    states = _state_names(file, len(model.prior.mean))
    if arguments.plot and len(states) + len(file.data.observe) > limits.PLOT_PANELS:
        raise CommandError(f"--plot draws at most {limits.PLOT_PANELS} states and columns.")
    frame = read_table(arguments.data, file.data, ReadOptions.from_arguments(arguments), notes)
    extended = _extend(frame, arguments.forecast, file.data.inputs, notes)
    data, key = build_data(extended, file.data), jax.random.key(arguments.seed)
    with warnings.catch_warnings(action="ignore", category=fpf.FilterWarning):
        if arguments.smooth:
            result = fpf.smooth(method, model, data, key=key)
        else:
            result = fpf.run(method, model, data, key=key, save=fpf.Save(cov=False))
    notes += result.doubts()
    if arguments.plot:
        from otfpf_jax._cli.estimate_figure import save_figure  # matplotlib is slow to load.

        save_figure(arguments.plot, result, model, states, frame, file.data)
    text = format_csv(result.to_frame(states).set_axis(extended.index))
    if arguments.output:
        write_text(arguments.output, text)
    else:
        sys.stdout.write(text)
    print_notes(notes)


def _choose_filter(name: str, particles: int | None) -> Any:
    if name == "kalman":
        if particles is not None:
            raise CommandError("the Kalman filter has no particles. Add --filter otfpf, say.")
        return fpf.Kalman()
    particles = particles or _DEFAULT_PARTICLES
    if name == "etpf" and particles > limits.ETPF_PARTICLES:
        raise CommandError(f"etpf takes at most {limits.ETPF_PARTICLES:,} particles.")
    return _ENSEMBLE_FILTERS[name](particles)


def _current_values(file: ModelFile, notes: list[str]) -> dict[str, float]:
    """Each parameter's estimate, or its start if it has not been fitted."""
    unfitted = [name for name, value in file.parameters.items() if value.estimate is None]
    if unfitted:
        notes.append(
            f"{file.path}: start values were used for {', '.join(unfitted)}; "
            "`otfpf fit --output` writes a model with estimates."
        )
    return {
        name: parameter.start if parameter.estimate is None else parameter.estimate
        for name, parameter in file.parameters.items()
    }


def _state_names(file: ModelFile, count: int) -> list[str]:
    names = list(file.states or (f"x{k}" for k in range(count)))
    columns = Counter([file.data.time, *names, *(f"{name}_std" for name in names)])
    name, repeats = columns.most_common(1)[0]
    if repeats > 1:
        raise CommandError(
            f"{file.path}: the output would have two columns named {quote(name)}. "
            "Give other names in states under [model]."
        )
    return names


def _extend(
    frame: pd.DataFrame, steps: int, inputs: tuple[str, ...], notes: list[str]
) -> pd.DataFrame:
    """Add rows at which nothing is observed: a filter's estimate there is its forecast."""
    if not steps:
        return frame
    if len(frame) < 2:
        raise CommandError("--forecast needs two rows of data, to find their spacing.")
    held = {name: frame[name].iloc[-1] for name in inputs}
    if held:
        notes.append("the forecast holds the inputs at their last values.")
    times = _later_times(frame.index, steps).rename(frame.index.name)
    return pd.concat([frame, pd.DataFrame(held, index=times, columns=frame.columns, dtype=float)])


def _later_times(times: pd.Index, steps: int) -> pd.Index:
    gaps = (times[1:] - times[:-1]).sort_values()
    usual = gaps[(len(gaps) - 1) // 2]
    if isinstance(times, pd.DatetimeIndex):
        # Months and working days are regular on the calendar, though their gaps differ.
        frequency = pd.infer_freq(times) if len(times) > 2 else None
        return pd.date_range(times[-1], periods=steps + 1, freq=frequency or usual, unit="us")[1:]
    # Rounding a little above the times' own error gives 0.3 in place of 0.30000000000000004.
    digits = -int(np.ceil(np.log10(np.spacing(np.abs(times).max())))) - 1
    step = round(usual, digits) or usual
    later = times[-1] + step * np.arange(1, steps + 1)
    return pd.Index(later.round(digits) if round(usual, digits) else later)


def _whole_number(least: int, most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) <= most):
            raise argparse.ArgumentTypeError(f"expected a whole number from {least} to {most:,}")
        return int(text)

    return parse


def _plot_path(text: str) -> Path:
    if Path(text).suffix.lower() not in _PLOT_SUFFIXES:
        raise argparse.ArgumentTypeError("expected a name that ends in .png, .svg or .pdf")
    return Path(text)
