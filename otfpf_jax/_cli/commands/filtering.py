"""`otfpf filter`: estimates of the state, with standard deviations, as CSV."""

import argparse
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

import otfpf_jax as fpf
from otfpf_jax._arrays import edited
from otfpf_jax._cli import limits
from otfpf_jax._cli.cache import add_cache_option
from otfpf_jax._cli.commands.filter_choice import (
    add_filter_options,
    chosen_filter,
    series_key,
    whole_number,
)
from otfpf_jax._cli.commands.forecast_rows import with_forecast_rows
from otfpf_jax._cli.commands.messages import errors_in_file_terms, in_file_terms
from otfpf_jax._cli.commands.output import (
    check_outputs,
    format_series,
    plot_path,
    write_stdout,
    write_text,
)
from otfpf_jax._cli.commands.saved_states import (
    new_series_notes,
    read_states,
    rows_after_state,
    write_states,
)
from otfpf_jax._cli.errors import CommandError, Doubt, print_notes, quote
from otfpf_jax._cli.model_file.building import (
    build_data,
    models_of_series,
)
from otfpf_jax._cli.model_file.document import ModelFile, read_model_file
from otfpf_jax._cli.model_file.input_roles import InputRoles, input_roles
from otfpf_jax._cli.tables.options import ReadOptions, add_read_options
from otfpf_jax._cli.tables.reader import Table, read_tables
from otfpf_jax._filters.base import AbstractFilter
from otfpf_jax._models.base import AbstractModel
from otfpf_jax._running.result import THINNED

_SAVE = fpf.Save(cov=False)


class _Filtered(NamedTuple):
    """One filtered series. Only `times` and `result` include the rows of a forecast."""

    name: str | None
    frame: pd.DataFrame
    times: pd.Index
    result: fpf.Result
    state: fpf.State


def add_parser(subparsers: argparse._SubParsersAction) -> None:
    """Add the subcommand."""
    summary = "estimate the state at each time, with standard deviations, as CSV"
    parser = subparsers.add_parser("filter", help=summary, description=summary)
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL.toml", help="the model file")
    add("data", type=Path, metavar="DATA.csv", help="the observations")
    add("-o", "--output", type=Path, metavar="FILE", help="write the CSV here, not to the screen")
    add_filter_options(parser)
    add("--smooth", action="store_true", help="use all the data for every estimate")
    add(
        "--forecast",
        type=whole_number(0, limits.FORECAST_STEPS),
        default=0,
        metavar="STEPS",
        help="add this many rows after the last, at the data's usual spacing",
    )
    add("--predictions", action="store_true", help="add each observed column as predicted")
    add(
        "--quantiles",
        type=_levels,
        default=(),
        metavar="LEVELS",
        help="add these quantiles of each state, such as 0.05,0.5,0.95",
    )
    add("--state", type=Path, metavar="FILE", help="go on from a state that --save-state wrote")
    add("--save-state", type=Path, metavar="FILE", help="write the state after the last row")
    add("--plot", type=plot_path, metavar="FILE", help="draw the estimates: .png, .svg or .pdf")
    add_read_options(parser)
    add_cache_option(parser)
    parser.set_defaults(handler=_filter)


def _levels(text: str) -> tuple[float, ...]:
    try:
        levels = tuple(dict.fromkeys(map(float, text.split(","))))
    except ValueError:
        levels = ()
    if not levels or not all(0 < level < 1 for level in levels):
        raise argparse.ArgumentTypeError("expected numbers between 0 and 1, such as 0.05,0.5,0.95")
    return levels


def _filter(arguments: argparse.Namespace) -> None:
    files = [arguments.model, arguments.data]
    check_outputs([arguments.output, arguments.plot, arguments.save_state], inputs=files)
    check_outputs([arguments.output, arguments.plot], inputs=filter(None, [arguments.state]))
    notes: list[str] = []
    file = read_model_file(arguments.model, notes)
    data, roles = file.data, input_roles(file)
    tables = read_tables(arguments.data, data, ReadOptions.from_arguments(arguments), notes, roles)
    models = models_of_series(file, [(x.name, x.frame) for x in tables], notes)
    predicted = [f"{name}_predicted" for name in data.observe if arguments.predictions]
    names = _state_names(file, len(models[0].prior.mean), predicted, arguments.quantiles)
    if arguments.plot and max(len(names) + len(data.observe), len(tables)) > limits.PLOT_PANELS:
        raise CommandError(
            f"--plot draws at most {limits.PLOT_PANELS} states and columns, or series."
        )
    states = read_states(arguments.state, bool(data.series)) if arguments.state else {}
    notes.extend(new_series_notes(tables, states))

    filtered = []
    for k, (table, model) in enumerate(zip(tables, models, strict=True)):
        with errors_in_file_terms([table], data), warnings.catch_warnings():
            # They are reported below, in the file's terms.
            warnings.simplefilter("ignore", fpf.FilterWarning)
            state = states.get(table.name)
            filtered.append(_filter_series(arguments, file, roles, model, table, k, state, notes))
        notes += [Doubt(in_file_terms(x, [table], data)) for x in filtered[-1].result.doubts()]

    if arguments.plot:
        # matplotlib is slow to load.
        from otfpf_jax._cli.commands.estimate_figure import save_figure

        save_figure(arguments.plot, [(x.result, x.frame) for x in filtered], models[0], names, data)
    text = _format_estimates(filtered, names, predicted, arguments.quantiles, data.series)
    if arguments.output:
        write_text(arguments.output, text)
    else:
        write_stdout(text)
    # The state is written last, so that a command that failed can be repeated from the old one.
    if arguments.save_state:
        write_states(arguments.save_state, states | {x.name: x.state for x in filtered})
    print_notes(notes)


def _filter_series(
    arguments: argparse.Namespace,
    file: ModelFile,
    roles: InputRoles,
    model: AbstractModel,
    table: Table,
    index: int,
    state: fpf.State | None,
    notes: list[str],
) -> _Filtered:
    method, frame, key = chosen_filter(arguments, model), table.frame, None
    if state is None:
        # A saved state already carries its key.
        key = series_key(arguments, index)
    else:
        frame = rows_after_state(table, state, file, roles, notes)
    extended = with_forecast_rows(frame, arguments.forecast, file.data, roles, state, notes)
    # An ensemble's quantiles are those of its particles.
    save = fpf.Save(cov=False, particles=bool(arguments.quantiles) and hasattr(method, "n"))
    estimate = partial(fpf.smooth if arguments.smooth else fpf.run, key=key, state=state, save=save)
    if arguments.forecast and file.data.interpolate == "spline":
        result = estimate(method, model, build_data(frame, file))
        longer = _with_held_forecast(result, method, model, file, table, extended, notes)
        return _Filtered(table.name, frame, extended.index, longer, result.state)
    result = estimate(method, model, build_data(extended, file))
    last = result
    if arguments.forecast and arguments.save_state:
        # The state to save is that after the data, without the forecast.
        last = fpf.run(method, model, build_data(frame, file), key=key, state=state, save=_SAVE)
    return _Filtered(table.name, frame, extended.index, result, last.state)


def _with_held_forecast(
    result: fpf.Result,
    method: AbstractFilter,
    model: AbstractModel,
    file: ModelFile,
    table: Table,
    extended: pd.DataFrame,
    notes: list[str],
) -> fpf.Result:
    """The result with the further rows of `extended`, whose inputs are joined by straight lines.

    One spline through all the rows would swing about the inputs that the forecast holds, and would
    change the estimates before it.
    """
    # Increments go on from a state by repeating its row.
    repeated = int(file.data.kind != "samples")
    straight = replace(file, data=replace(file.data, interpolate=True))
    future = build_data(extended.iloc[len(result.mean) - repeated :], straight)
    # These rows are on no line of the file.
    unwritten = [table._replace(lines=table.lines[:0])]
    with errors_in_file_terms(unwritten, file.data):
        save = fpf.Save(cov=False, particles=result.particles is not None)
        ahead = fpf.run(method, model, future, state=result.state, save=save)
    notes += [Doubt(in_file_terms(x, unwritten, file.data)) for x in ahead.doubts()]
    rows = ({name: getattr(x, name) for name in THINNED} for x in (result, ahead))
    both = jax.tree.map(lambda a, b: np.concatenate([a, np.asarray(b)[repeated:]]), *rows)
    return edited(result, **both)


def _format_estimates(
    filtered: Sequence[_Filtered],
    names: list[str],
    predicted: list[str],
    levels: Sequence[float],
    series_column: str | None,
) -> str:
    def frame_of(series: _Filtered) -> pd.DataFrame:
        frame = series.result.to_frame(names, predictions=predicted or False)
        if levels:
            quantiles = np.asarray(series.result.quantiles(levels)).transpose(0, 2, 1)
            frame[_quantile_names(names, levels)] = quantiles.reshape(len(frame), -1)
        return frame.set_axis(series.times)

    return format_series(list(map(frame_of, filtered)), [x.name for x in filtered], series_column)


def _quantile_names(names: list[str], levels: Sequence[float]) -> list[str]:
    return [f"{name}_q{level}" for name in names for level in levels]


def _state_names(
    file: ModelFile, count: int, predicted: list[str], levels: Sequence[float]
) -> list[str]:
    """The names of the state's components, which must not repeat a column of the output."""
    names = list(file.model.states or (f"x{k}" for k in range(count)))
    columns = Counter(filter(None, [file.data.series, file.data.time_name]))
    columns.update(label for name in (*names, *predicted) for label in (name, f"{name}_std"))
    columns.update(_quantile_names(names, levels))
    name, repeats = columns.most_common(1)[0]
    if repeats > 1:
        raise CommandError(
            f"{file.path}: the output would have two columns named {quote(name)}. "
            "Give other names in states under [model]."
        )
    return names
