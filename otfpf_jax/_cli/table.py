"""From a CSV file to a frame of numbers indexed by increasing time."""

import argparse
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path

import pandas as pd

from otfpf_jax._cli import dates, layout, limits, numeric
from otfpf_jax._cli.decoding import read_text
from otfpf_jax._cli.errors import CommandError, located, quote
from otfpf_jax._cli.layout import cell_error
from otfpf_jax._cli.model_file import DataSection


@dataclass(frozen=True)
class ReadOptions:
    """What the user says about how the file was saved. Each field has a flag of its name."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    date_format: str | None = None
    missing: Sequence[str] = ()
    skip_lines: Sequence[range] = ()
    sort: bool = False

    @classmethod
    def from_arguments(cls, arguments: argparse.Namespace) -> "ReadOptions":
        """The options that `add_read_options` parsed."""
        return cls(**{field.name: getattr(arguments, field.name) for field in fields(cls)})


def add_read_options(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each field of `ReadOptions`."""
    group = parser.add_argument_group("reading the data (needed only where a message asks)")
    add, add_for_dates = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1251 or gbk")
    add("--separator", metavar="CHAR", type=_separator, help="one character, 'tab' or 'space'")
    add("--decimal", choices=numeric.DECIMAL_MARKS, help="the decimal mark")
    add_for_dates("--date-order", choices=dates.DATE_ORDERS, help="how to read 03/04/2020")
    add_for_dates(
        "--date-format",
        metavar="FORMAT",
        type=_date_format,
        help="a strptime format such as %%Y%%j, or " + ", ".join(dates.COUNTED_FORMATS),
    )
    add(
        "--missing",
        metavar="TEXT",
        action="append",
        default=[],
        help="another spelling of a missing value, such as -999; may be repeated",
    )
    add(
        "--skip-lines",
        metavar="LINES",
        type=_line_spans,
        action="extend",
        default=[],
        help="lines to leave out, such as 2,50-53",
    )
    add("--sort", action="store_true", help="sort rows that are out of order by time")


def read_table(
    path: Path, data: DataSection, options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    """The observed and input columns of a file. What was skipped or assumed goes to `notes`."""
    remarks: list[str] = []
    with located(path):
        text = read_text(path, limit=limits.DATA_BYTES, notes=remarks, encoding=options.encoding)
        lines = layout.split_lines(text, options.skip_lines)
        header = layout.find_header(lines, data.columns, options.separator)
        cells = layout.read_columns(lines, header, data.columns, remarks)
        times, *values = _convert(cells, header.separator, data, options, remarks)
        order = _time_order(cells[0], times, options.sort, remarks)
        frame = pd.concat(values, axis="columns").loc[order]
        _check_gaps(frame, {column.name: column for column in cells}, data, remarks)
    notes.extend(f"{path}: {remark}" for remark in remarks)
    return frame.set_axis(pd.Index(times[order], name=data.time))


def _convert(
    cells: list[pd.Series],
    separator: str,
    data: DataSection,
    options: ReadOptions,
    notes: list[str],
) -> list[pd.Series]:
    """The times, as numbers or dates, and then the other columns."""

    def numbers(columns: list[pd.Series]) -> list[pd.Series]:
        return numeric.read_numbers(
            columns,
            separator=separator,
            decimal=options.decimal,
            missing=options.missing,
            notes=notes,
        )

    time, date_format = cells[0], options.date_format
    _check_time_unit(time, data.time_unit, date_format, notes)
    if data.time_unit is None or date_format in dates.COUNTED_FORMATS:
        _require_times(time, time.map(numeric.is_number))
        times, *values = numbers(cells)
        _require_times(time, times.notna())
        if date_format:
            times = dates.read_counted_dates(time, times, date_format)
        return [times, *values]
    if date_format:
        return [dates.read_formatted_dates(time, date_format), *numbers(cells[1:])]
    return [dates.read_dates(time, options.date_order, notes), *numbers(cells[1:])]


def _check_time_unit(
    column: pd.Series, time_unit: str | None, date_format: str | None, notes: list[str]
) -> None:
    """Dates need a unit, and numbers must not have one: they might be dates in disguise."""
    line, head = column.index[0], column.iloc[:50]
    first, compact = column[line], all(map(dates.is_compact_date, head))
    if time_unit is None:
        if date_format or ":" in first or (dates.is_date(first) and not numeric.is_number(first)):
            raise cell_error(
                column,
                line,
                "is a date or time, so [data] in the model file needs the unit of the "
                "model's rates, "
                'such as time_unit = "day".',
            )
        if compact:
            notes.append(
                f"{layout.describe_cell(column, line)} was read as a number; "
                "if it is a date, set time_unit under [data]."
            )
    elif not date_format and not compact and all(map(numeric.is_number, head)):
        raise cell_error(
            column,
            line,
            "is a number, but time_unit is for dates. Remove time_unit from the model file, "
            "or use --date-format with excel, unix, unix-ms or a format such as %Y.",
        )


def _require_times(column: pd.Series, readable: pd.Series) -> None:
    if not readable.all():
        line = readable.idxmin()
        raise cell_error(
            column, line, f"cannot be read as a time. Correct it, or use --skip-lines {line}."
        )


def _time_order(column: pd.Series, times: pd.Series, sort: bool, notes: list[str]) -> pd.Index:
    """The line numbers from the earliest time to the latest."""
    repeated = times.duplicated()
    if repeated.any():
        line = repeated.idxmax()
        first = (times == times[line]).idxmax()
        raise cell_error(
            column,
            line,
            f"repeats the time on line {first}. Merge the rows, or use --skip-lines {line}.",
        )
    if sort or times.is_monotonic_increasing:
        return times.sort_values().index
    if times.is_monotonic_decreasing:
        notes.append("the newest row comes first, so the rows were reversed.")
        return times.index[::-1]
    # Not sorted unasked: a row out of place is more often a mistyped time or a clock reset.
    rising = (times > times.shift()).iloc[1:]
    line = rising.idxmin() if rising.mean() >= 0.5 else rising.idxmax()
    before = column.index[column.index.get_loc(line) - 1]
    raise cell_error(
        column,
        line,
        f"is out of order after {quote(column[before])}. Correct the times, or use --sort.",
    )


def _check_gaps(
    frame: pd.DataFrame, cells: dict[str, pd.Series], data: DataSection, notes: list[str]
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
        start, observed = observed.iloc[0], observed.iloc[1:]
        if not start.all():
            raise cell_error(
                cells[start.idxmin()],
                start.name,
                "is an increment since an unknown time. Begin with a row that has the starting "
                'time and no value, or set kind = "cumulative" if these are running totals.',
            )
    for name, count in observed.sum().items():
        if count:
            notes.append(f"{count} of {len(observed)} values of {quote(name)} are missing.")


def _separator(text: str) -> str:
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(separator) != 1 or not separator.isascii() or separator in '"\r\n':
        raise argparse.ArgumentTypeError("expected one ASCII character, 'tab' or 'space'")
    return separator


def _date_format(text: str) -> str:
    if "%" not in text and text not in dates.COUNTED_FORMATS:
        names = ", ".join(dates.COUNTED_FORMATS)
        raise argparse.ArgumentTypeError(f"expected a format such as %d/%m/%Y, or one of {names}")
    return text


def _line_spans(text: str) -> list[range]:
    spans = []
    for part in text.split(","):
        match = re.fullmatch(r"([1-9]\d*)(?:-(\d+))?", part.strip())
        span = match and range(int(match[1]), int(match[2] or match[1]) + 1)
        if not span:
            raise argparse.ArgumentTypeError("expected line numbers such as 2,50-53")
        spans.append(span)
    return spans
