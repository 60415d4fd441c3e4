"""Lines of text, and the columns of cells that they become.

A column is a series of strings, named as in the model file and indexed by line number.
"""

from collections.abc import Sequence

import pandas as pd

from otfpf_jax._cli import limits
from otfpf_jax._cli.errors import CommandError, quote

# It is blank to all but the search for gaps, and `read_text` leaves none in a file.
SKIPPED = "\r"


def cell_error(column: pd.Series, line: int, problem: str) -> CommandError:
    """An error that names the cell's line, column and content, followed by `problem`."""
    return CommandError(f"{describe_cell(column, line)} {problem}")


def describe_cell(column: pd.Series, line: int) -> str:
    """A cell's line, column and content, as the subject of a sentence."""
    content = quote(column[line]) if column[line] else "an empty cell"
    return f"line {line}, column {quote(column.name)}: {content}"


def split_lines(text: str, skip: Sequence[range]) -> list[str]:
    """The lines of `text`. Those to skip become `SKIPPED`, so that the rest keep their numbers."""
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
            lines[line - 1] = SKIPPED
    return lines
