"""The library's messages, in the terms of the data file."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import otfpf_jax as fpf
from otfpf_jax._cli.errors import CommandError, quote
from otfpf_jax._cli.model_file.data_section import DataSection
from otfpf_jax._cli.tables.reader import Table

# These mark a message about one implausible reading, which may be a logger's code for a gap.
_OUTLIER_PHRASES = ("standard deviations from its forecast", "but the sample is")


def in_file_terms(message: str, tables: Sequence[Table], data: DataSection) -> str:
    """The message with a line number after each row, and a column's name after each channel.

    The library counts rows, channels and records from zero, which tells a user little about the
    file. Advice on the Python API gains or becomes the matching flag or key.
    """
    record = re.search(r" \((?:Record|Member) (\d+)(?: of the batch)?\.\)", message)
    table = tables[int(record[1]) if record else 0]
    message = message.replace(record[0], "") if record else message

    def with_line(row: re.Match[str]) -> str:
        known = int(row[1]) < len(table.lines)
        return f"{row[0]}, line {table.lines[int(row[1])]}" if known else row[0]

    def with_column(channel: re.Match[str]) -> str:
        return f"{channel[0]} (column {quote(data.observe[int(channel[1])])})"

    if record or len(tables) == 1:
        message = re.sub(r"\brow (\d+)(?=\)| comes)", with_line, message)
    message = re.sub(r"\bchannel (\d+)", with_column, message)
    message = message.replace('`from_frame(..., time_unit="row")`', 'data.time_unit = "row"')
    message = re.sub(r"`(horizon|warmup)`", r"--\1", message)
    if any(phrase in message for phrase in _OUTLIER_PHRASES):
        message += " To take a code for a gap, name it with --missing or in data.missing."
    message = message.replace("Take `Random` off", "Take random = true off")
    if any(name in message for name in ("`OTFPF(n)`", "`UKF()`", "only `Laplace()`")):
        message += " Choose a filter with --filter."
    named = table.name is not None and (record or len(tables) == 1)
    return f"series {quote(table.name)}: {message}" if named else message


@contextmanager
def errors_in_file_terms(tables: Sequence[Table], data: DataSection) -> Iterator[None]:
    """Turn the library's errors in the block into CommandErrors, by `in_file_terms`."""
    try:
        yield
    except (ValueError, fpf.FilterError) as error:
        raise CommandError(in_file_terms(str(error), tables, data)) from error
