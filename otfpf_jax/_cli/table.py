"""From a CSV file to a frame of numbers for each series, indexed by increasing time."""

import re
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from otfpf_jax._cli import layout, limits, numeric
from otfpf_jax._cli.data_section import DataSection
from otfpf_jax._cli.decoding import read_text
from otfpf_jax._cli.errors import CommandError, Doubt, located, quote
from otfpf_jax._cli.header import find_header
from otfpf_jax._cli.layout import cell_error
from otfpf_jax._cli.local_times import localised
from otfpf_jax._cli.read_options import ReadOptions
from otfpf_jax._cli.rows import read_columns
from otfpf_jax._cli.times import joined, read_times, time_order
from otfpf_jax._data.rows import first_skip

# Spaces, control characters, and the zeros that a spreadsheet puts around a whole number.
_UNSEEN = re.compile(r"[\s\x00-\x1f\u200b]|^0+(?=\d)|(?<=\d)\.0+$")


class Table(NamedTuple):
    """One series: its name if the file has several, its values, and the line of each row."""

    name: str | None
    frame: pd.DataFrame
    lines: pd.Index


def read_tables(
    path: Path, data: DataSection, options: ReadOptions, notes: list[str]
) -> list[Table]:
    """The observed and input columns of a file. What was skipped or assumed goes to `notes`."""
    remarks: list[str] = []
    missing = [*options.missing, *data.missing]
    with located(path):
        text = read_text(path, limit=limits.DATA_BYTES, notes=remarks, encoding=options.encoding)
        lines = layout.split_lines(text, options.skip_lines)
        header = find_header(lines, data.columns, options.separator)
        cells = read_columns(lines, header, data, missing, remarks)

        def with_numbers(first: list[pd.Series]) -> list[pd.Series]:
            return numeric.read_numbers(
                [*first, *(cells[name] for name in (*data.observe, *data.inputs))],
                separator=header.separator,
                decimal=options.decimal,
                missing=missing,
                notes=remarks,
            )

        if data.time:
            written = joined([cells[name] for name in data.time], data.time_name)
            times, *values = read_times(written, data, options, with_numbers, remarks)
        else:
            values = with_numbers([])
        frame, tables = pd.concat(values, axis="columns"), []
        for name, own in _series(cells, data, frame.index, remarks).items():
            index = pd.Index(range(len(own)), dtype=float)
            if data.time:
                instants = _instants(times.loc[own], written.loc[own], data)
                own = time_order(written.loc[own], instants, options.sort, remarks)
                index = pd.Index(instants.loc[own])
                if data.time_unit == "row" and (row := first_skip(index)) is not None:
                    remarks.append(_skipped(written, own[row]))
            tables.append(Table(name, frame.loc[own].set_axis(index.rename(data.time_name)), own))
        _check_gaps(frame, [table.lines[0] for table in tables], cells, data, remarks)
    notes.extend(type(remark)(f"{path}: {remark}") for remark in remarks)
    return tables


def _series(
    cells: dict[str, pd.Series], data: DataSection, lines: pd.Index, notes: list[str]
) -> dict:
    """The lines of each series, in the order in which they first appear."""
    if data.series is None:
        return {None: lines}
    names = cells[data.series]
    if (names == "").any():
        line = (names == "").idxmax()
        raise cell_error(names, line, f"names no series. Fill it in, or use --skip-lines {line}.")
    if names.nunique() > limits.SERIES:
        raise CommandError(f"the file has more series than the limit of {limits.SERIES:,}.")
    notes.extend(_lookalikes(names.drop_duplicates()))
    return {name: own.index for name, own in names.groupby(names, sort=False)}


def _lookalikes(names: pd.Series) -> list[Doubt]:
    """A doubt about the first name that may be an earlier one, typed in another way."""
    plain = names.str.normalize("NFKC").str.casefold().str.replace(_UNSEEN, "", regex=True)
    if not (again := plain.duplicated()).any():
        return []
    line = again.idxmax()
    first = (plain == plain[line]).idxmax()
    return [
        Doubt(
            f"{layout.describe_cell(names, line)} was taken for another series than "
            f"{quote(names[first])} on line {first}. If they are one, spell them alike."
        )
    ]


def _skipped(times: pd.Series, line: int) -> Doubt:
    return Doubt(
        f'{layout.describe_cell(times, line)} skips a period, but data.time_unit = "row" counts '
        "it as one step. If a period is missing, give it a row with its date and no value."
    )


def _instants(times: pd.Series, cells: pd.Series, data: DataSection) -> pd.Series:
    if data.time_zone is None:
        return times
    if times.dtype.kind != "M":
        raise cell_error(
            cells, cells.index[0], "has no date, so data.time_zone cannot apply to it."
        )
    return localised(times, cells, data.time_zone)


def _check_gaps(
    frame: pd.DataFrame,
    firsts: list[int],
    cells: dict[str, pd.Series],
    data: DataSection,
    notes: list[str],
) -> None:
    gaps = frame.isna()
    for name in data.inputs:
        if gaps[name].any():
            line = gaps[name].idxmax()
            raise cell_error(
                cells[name],
                line,
                f"leaves an input unknown. Fill it in, or use --skip-lines {line}.",
            )
    observed = gaps[list(data.observe)]
    if observed.all(axis=None):
        raise CommandError(f"the column {quote(data.observe[0])} has no values.")
    if data.kind == "increments":
        starts, observed = observed.loc[firsts], observed.drop(firsts)
        if not starts.all(axis=None):
            start = starts.loc[starts.all(axis="columns").idxmin()]
            raise cell_error(
                cells[start.idxmin()],
                start.name,
                "is an increment since an unknown time. Begin with a row that has the starting "
                'time and no value, or set kind = "cumulative" if these are running totals.',
            )
    for name, count in observed.sum().items():
        if count:
            notes.append(f"{count} of {len(observed)} values of {quote(name)} are missing.")
