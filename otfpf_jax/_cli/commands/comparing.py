"""`otfpf compare`: how well a model predicts a record, by its free run or some rows ahead."""

import argparse
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import otfpf_jax as fpf
from otfpf_jax._cli import limits
from otfpf_jax._cli.cache import add_cache_option
from otfpf_jax._cli.commands.filter_choice import (
    add_filter_options,
    chosen_filter,
    series_key,
    whole_number,
)
from otfpf_jax._cli.commands.messages import errors_in_file_terms, in_file_terms
from otfpf_jax._cli.commands.output import (
    check_outputs,
    format_json,
    format_series,
    plot_path,
    write_stdout,
    write_text,
)
from otfpf_jax._cli.errors import CommandError, Doubt, print_notes, quote
from otfpf_jax._cli.model_file.building import (
    build_data,
    models_of_series,
)
from otfpf_jax._cli.model_file.document import ModelFile, read_model_file
from otfpf_jax._cli.model_file.input_roles import input_roles
from otfpf_jax._cli.tables.options import ReadOptions, add_read_options
from otfpf_jax._cli.tables.reader import Table, read_tables
from otfpf_jax._running.comparison import pooled_scores


class _Scores(NamedTuple):
    """Each observed column's scores, and the number of rows that they are over."""

    rmse: dict[str, float]
    r2: dict[str, float]
    rows: dict[str, int]

    @staticmethod
    def of(comparisons: Sequence[fpf.Comparison], columns: Sequence[str]) -> "_Scores":
        """Over all the rows of these series."""
        found = comparisons[0] if len(comparisons) == 1 else pooled_scores(comparisons)
        rows = np.concatenate([x.scored for x in comparisons]).sum(0)
        fields = found.rmse, found.r2, rows
        return _Scores(*(dict(zip(columns, x.tolist(), strict=True)) for x in fields))


def add_parser(subparsers: argparse._SubParsersAction) -> None:
    """Add the subcommand."""
    summary = "score a model on data, by its free run or its predictions some rows ahead"
    parser = subparsers.add_parser("compare", help=summary, description=summary)
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL.toml", help="the model file")
    add("data", type=Path, metavar="DATA.csv", help="the observations")
    add(
        "--horizon",
        type=whole_number(1, limits.DATA_LINES),
        metavar="ROWS",
        help="predict each row from the data up to this many before; by default the model runs "
        "freely, on its inputs alone",
    )
    add(
        "--warmup",
        type=whole_number(0, limits.DATA_LINES),
        default=0,
        metavar="ROWS",
        help="filter this many rows of each series first, and do not score them (default 0)",
    )
    add("-o", "--output", type=Path, metavar="FILE", help="write the predictions here, as CSV")
    add("--json", action="store_true", help="print one JSON object in place of the table")
    add("--plot", type=plot_path, metavar="FILE", help="draw the predictions: .png, .svg or .pdf")
    add_filter_options(parser)
    add_read_options(parser)
    add_cache_option(parser)
    parser.set_defaults(handler=_compare)


def _compare(arguments: argparse.Namespace) -> None:
    check_outputs([arguments.output, arguments.plot], inputs=[arguments.model, arguments.data])
    notes: list[str] = []
    file = read_model_file(arguments.model, notes)
    data, roles = file.data, input_roles(file)
    tables = read_tables(arguments.data, data, ReadOptions.from_arguments(arguments), notes, roles)
    models = models_of_series(file, [(x.name, x.frame) for x in tables], notes)
    method = chosen_filter(arguments, models[0])
    _check_room(arguments, file, tables)

    compared = []
    for k, (table, model) in enumerate(zip(tables, models, strict=True)):
        with errors_in_file_terms([table], data), warnings.catch_warnings():
            # They are reported below, in the file's terms.
            warnings.simplefilter("ignore", fpf.FilterWarning)
            comparison = fpf.compare(
                method,
                model,
                build_data(table.frame, file),
                horizon=arguments.horizon,
                warmup=arguments.warmup,
                key=series_key(arguments, k),
            )
        compared.append(comparison)
        notes += [Doubt(in_file_terms(x, [table], data)) for x in comparison.doubts()]

    names = [table.name for table in tables]
    if arguments.plot:
        # matplotlib is slow to load.
        from otfpf_jax._cli.commands.estimate_figure import save_comparisons

        save_comparisons(arguments.plot, compared, names, data)
    if arguments.output:
        frames = [
            x.to_frame(data.observe).set_axis(table.frame.index)
            for x, table in zip(compared, tables, strict=True)
        ]
        write_text(arguments.output, format_series(frames, names, data.series))

    total = _Scores.of(compared, data.observe)
    each = {
        name: _Scores.of([x], data.observe)
        for name, x in zip(names, compared, strict=True)
        if name is not None
    }
    notes += [
        Doubt(f"column {quote(name)} has no reading to score.")
        for name, rows in total.rows.items()
        if not rows
    ]
    if arguments.json:
        report = total._asdict() | {
            "series": {name: x._asdict() for name, x in each.items()},
            "horizon": arguments.horizon,
            "warmup": arguments.warmup,
            "filter": type(method).__name__,
            "warnings": [note for note in notes if isinstance(note, Doubt)],
        }
        write_stdout(format_json(report) + "\n")
    else:
        write_stdout(f"{_heading(arguments, type(method).__name__)}\n{_table(total, each)}\n")
    print_notes(notes)


def _check_room(arguments: argparse.Namespace, file: ModelFile, tables: Sequence[Table]) -> None:
    """Refuses, before any series is run, a figure or a CSV file that could not hold the result."""
    data = file.data
    if arguments.plot and max(len(data.observe), len(tables)) > limits.PLOT_PANELS:
        raise CommandError(f"--plot draws at most {limits.PLOT_PANELS} columns, or series.")
    columns = Counter(filter(None, [data.series, data.time_name, *data.observe]))
    columns.update(f"{name}_predicted" for name in data.observe)
    name, repeats = columns.most_common(1)[0]
    if arguments.output and repeats > 1:
        raise CommandError(
            f"{file.path}: the output would have two columns named {quote(name)}. "
            "Rename that column in the data."
        )


def _heading(arguments: argparse.Namespace, filter_name: str) -> str:
    horizon, warmup = arguments.horizon, arguments.warmup
    if horizon is not None:
        after = f", after a warm-up of {warmup} row(s)" if warmup else ""
        return f"Predictions {horizon} row(s) ahead by {filter_name}{after}."
    if warmup:
        return f"Free run, after a warm-up of {warmup} row(s) by {filter_name}."
    return "Free run from the prior's mean."


def _table(total: _Scores, each: dict[str, _Scores]) -> str:
    """A line for each column of each series, and then for each column of them all together."""
    parts = [(name if name.isprintable() else quote(name), x) for name, x in each.items()]
    lines = [
        (name, column, x.rows[column], f"{x.rmse[column]:.6g}", f"{x.r2[column]:.6g}")
        for name, x in [*parts, ("(all)", total)]
        for column in x.rows
    ]
    table = pd.DataFrame(lines, columns=["series", "column", "rows", "rmse", "r2"])
    return (table if each else table.drop(columns="series")).to_string(index=False, col_space=10)
