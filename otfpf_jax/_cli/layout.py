"""From text to columns of cells: the separator, the header, and the rows that belong to it.

A column is a series of strings, named as in the model file and indexed by line number.
"""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import pandas as pd

from otfpf_jax._cli import limits
from otfpf_jax._cli.errors import CommandError, quote, suggest

_SEPARATORS = (",", ";", "\t", "|", " ")


@dataclass(frozen=True)
class Header:
    """The line that names the columns."""

    line: int
    separator: str
    names: list[str]

    @property
    def width(self) -> int:
        """The number of columns up to the last that has a name."""
        return max((k + 1 for k, name in enumerate(self.names) if name), default=0)


def cell_error(column: pd.Series, line: int, problem: str) -> CommandError:
    """An error that names the cell's line, column and content, followed by `problem`."""
    return CommandError(f"{describe_cell(column, line)} {problem}")


def describe_cell(column: pd.Series, line: int) -> str:
    """A cell's line, column and content, as the subject of a sentence."""
    content = quote(column[line]) if column[line] else "an empty cell"
    return f"line {line}, column {quote(column.name)}: {content}"


def split_lines(text: str, skip: Sequence[range]) -> list[str]:
    """The lines of `text`. Those to skip are emptied, so that the rest keep their numbers."""
    if text.count("\n") > limits.DATA_LINES:
        raise CommandError(f"the file is longer than the limit of {limits.DATA_LINES:,} lines.")
    lines = text.split("\n")
    if len(longest := max(lines, key=len)) > limits.LINE_LENGTH:
        raise CommandError(
            f"line {lines.index(longest) + 1} is longer than the limit of "
            f"{limits.LINE_LENGTH:,} characters."
        )
    for span in skip:
        for line in range(span.start, min(span.stop, len(lines) + 1)):
            lines[line - 1] = ""
    return lines


def find_header(lines: list[str], wanted: Sequence[str], separator: str | None) -> Header:
    """The first line that holds all the wanted names, or else the one that comes nearest."""
    keys = set(map(_key, wanted))
    filled = ((number, line) for number, line in enumerate(lines, start=1) if line.strip())
    ranks = []
    for number, line in islice(filled, limits.LINES_ABOVE_HEADER + 1):
        for mark in [separator] if separator else _SEPARATORS:
            header = Header(number, mark, _split_header(line, mark))
            found = len(keys & set(map(_key, header.names)))
            if found == len(keys) and mark != " ":
                return header
            # Spaces come last: a title such as "volume by year" must not pass for the header.
            splits = header.width > 1
            ranks.append(((found > 0 and splits and mark != " ", found, splits), header))
    if not ranks:
        raise CommandError("--skip-lines leaves nothing to read.")
    return max(ranks, key=lambda pair: pair[0])[1]


def read_columns(
    lines: list[str], header: Header, wanted: Sequence[str], notes: list[str]
) -> list[pd.Series]:
    """The wanted columns below `header`, without empty rows."""
    positions = _positions(header, wanted)
    if any(line.strip() for line in lines[: header.line - 1]):
        notes.append(f"the text above the header on line {header.line} was skipped.")
    rows = _data_rows(lines, header, dict(zip(positions, wanted, strict=True)), notes)
    if not rows:
        raise CommandError(f"there are no rows below the header on line {header.line}.")
    cells = pd.read_csv(
        io.StringIO("\n".join(rows.values())),
        sep=header.separator,
        header=None,
        usecols=positions,
        dtype=object,
        na_filter=False,
        skipinitialspace=True,
    ).set_axis(list(rows))
    return [cells[k].str.strip().rename(name) for k, name in zip(positions, wanted, strict=True)]


def _split_header(line: str, separator: str) -> list[str]:
    line = line.removeprefix("# ")  # As numpy.savetxt writes a header.
    names = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [name.strip() for name in names]


def _key(name: str) -> str:
    """What is left of a name without letter case, spaces and the way accents are stored."""
    return re.sub(r"[\s_\u200b\ufeff]", "", unicodedata.normalize("NFKC", name).casefold())


def _positions(header: Header, wanted: Sequence[str]) -> list[int]:
    positions = [_position(header, name) for name in wanted]
    for name, position in zip(wanted, positions, strict=True):
        if positions.count(position) > 1 and name != header.names[position]:
            raise CommandError(f"line {header.line} has no column {quote(name)} of its own.")
    return positions


def _position(header: Header, wanted: str) -> int:
    # An exact match comes first, since t and T may be a time and a temperature.
    matches = [k for k, name in enumerate(header.names) if name == wanted] or [
        k for k, name in enumerate(header.names) if _key(name) == _key(wanted)
    ]
    if len(matches) > 1:
        raise CommandError(
            f"line {header.line}: columns {matches[0] + 1} and {matches[1] + 1} are both named "
            f"{quote(wanted)}. Rename one."
        )
    if not matches:
        raise CommandError(
            f"there is no column {quote(wanted)} on line {header.line}, the likeliest header. "
            f"{suggest(wanted, filter(None, header.names))} "
            "Check [data] in the model file, or set --separator or --encoding."
        )
    return matches[0]


def _data_rows(
    lines: list[str], header: Header, wanted: dict[int, str], notes: list[str]
) -> dict[int, str]:
    """The text of each row by its line. pandas would pad or cut a ragged row without a word."""
    rows, short = {}, []
    width, last = header.width, max(wanted)
    for line, text, cells in _records(lines, header):
        if not "".join(cells).strip():
            continue
        if len(cells) > len(header.names) and "".join(cells[width:]).strip():
            raise CommandError(
                f"line {line} has {len(cells)} cells, but the header has {width}. Put quotes "
                f"around a cell that contains {header.separator!r}, or use --skip-lines {line}."
            )
        if len(cells) <= last or (len(cells) < width and header.separator == " "):
            raise CommandError(
                f"line {line}, {quote(text)}, ends before the column "
                f"{quote(header.names[len(cells)])}. Complete it, or use --skip-lines {line}."
            )
        if len(cells) < width:
            short.append(line)
        rows[line] = text
    if short:
        notes.append(
            f"{len(short)} row(s), the first on line {short[0]}, are shorter than the header; "
            "their last cells were taken to be the absent ones."
        )
    return rows


def _records(lines: list[str], header: Header) -> Iterator[tuple[int, str, list[str]]]:
    """The first line, text and cells of each record below the header. One may span lines."""
    # The empty line at the end lets an unclosed quotation mark on the last line show.
    body = [*(line.strip(" ") for line in lines[header.line :]), ""]
    reader = csv.reader(body, delimiter=header.separator, skipinitialspace=True)
    start = 0
    try:
        for cells in reader:
            record = body[start : reader.line_num]
            if _swallows_rows(record, header):
                raise _unclosed_quote(header.line + start + 1)
            yield header.line + start + 1, "\n".join(record), cells
            start = reader.line_num
    except csv.Error:  # A cell has outgrown the csv module's limit, which no single line can.
        raise _unclosed_quote(header.line + start + 1) from None


def _unclosed_quote(line: int) -> CommandError:
    return CommandError(
        f"line {line} has a quotation mark that is not closed. "
        f"Correct it, or use --skip-lines {line}."
    )


def _swallows_rows(record: list[str], header: Header) -> bool:
    """Whether a stray quotation mark, rather than a line break in a cell, joins these lines."""
    if len(record) == 1:
        return False
    like_rows = sum(line.count(header.separator) >= header.width - 1 for line in record)
    return "".join(record).count('"') % 2 == 1 or like_rows == len(record)
