"""Writing results. A file is written whole or not at all, and never over an input."""

import argparse
import json
import math
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from otfpf_jax._cli.errors import CommandError
from otfpf_jax._files import replacing

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")
_PLOT_SUFFIXES = (".png", ".svg", ".pdf")


def plot_path(text: str) -> Path:
    """An argparse type for the name of a figure."""
    if Path(text).suffix.lower() not in _PLOT_SUFFIXES:
        raise argparse.ArgumentTypeError("expected a name that ends in .png, .svg or .pdf")
    return Path(text)


def check_outputs(outputs: Iterable[Path | None], *, inputs: Iterable[Path] = ()) -> None:
    """Refuse, before any work is done, outputs that cannot or must not be written."""
    taken = [(path, "an input") for path in inputs]
    for path in filter(None, outputs):
        for other, role in taken:
            if _same_file(path, other):
                raise CommandError(f"{path} is also {role}; choose another name for the output.")
        _check_writable(path)
        taken.append((path, "another output"))


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` if the block succeeds."""
    _check_writable(path)
    try:
        with replacing(path) as temporary:
            yield temporary
    except OSError as error:
        raise CommandError(f"cannot write {path}: {error.strerror or error}.") from error


def write_text(path: Path, text: str) -> None:
    """Write `text` to `path` atomically, in UTF-8."""
    with atomic_write(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


def write_stdout(text: str) -> None:
    """Write `text` in the locale's encoding, or in UTF-8 if that lacks one of its letters."""
    try:
        sys.stdout.write(text)
    except UnicodeEncodeError:
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode())


def format_csv(frame: pd.DataFrame, series: pd.Index | None = None) -> str:
    """A frame and its index of times as CSV, with every digit of its numbers.

    `series` holds the name of each row's series, for a first column.
    """
    times = frame.index
    if times.dtype.kind == "f" and ((times % 1 == 0) & (abs(times) < 2**53)).all():
        times = times.astype("int64")  # 1871, not 1871.0
    labels = [times] if series is None else [series.map(_escape_formula), times]
    return frame.set_axis(times if series is None else pd.MultiIndex.from_arrays(labels)).to_csv(
        header=[_escape_formula(name) for name in frame.columns],
        index_label=[_escape_formula(label.name) for label in labels],
        lineterminator="\n",
    )


def format_series(
    frames: Sequence[pd.DataFrame], names: Sequence[str | None], column: str | None
) -> str:
    """The frames of a file's series as CSV. If a `column` tells them apart, it has their names."""
    series = pd.Index(names, name=column).repeat(list(map(len, frames)))
    return format_csv(pd.concat(frames), series if column else None)


def format_json(report: dict[str, object]) -> str:
    """One JSON object. JSON has no NaN and no infinity, so those become null."""

    def finite_or_null(value: object) -> object:
        if isinstance(value, dict):
            return {key: finite_or_null(item) for key, item in value.items()}
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(finite_or_null(report))


def _escape_formula(name: str) -> str:
    """Keep a spreadsheet from taking a name for a formula."""
    return "'" + name if name.lstrip().startswith(_FORMULA_STARTS) else name


def _same_file(a: Path, b: Path) -> bool:
    if a.exists() and b.exists():
        return a.samefile(b)  # Also sees hard links, and file systems that ignore letter case.
    return os.path.realpath(a) == os.path.realpath(b)


def _check_writable(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise CommandError(f"cannot write {path}: it is a folder or a device, not a file.")
    if not path.parent.is_dir():
        raise CommandError(f"cannot write {path}: the folder {path.parent} does not exist.")
    # Renaming needs only the folder's permission, and would defeat a file's write protection.
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise CommandError(f"cannot write {path}: permission denied.")
