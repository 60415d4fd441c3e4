"""Checking the values that are read from TOML, and formatting those that are written."""

import json
import math
import re
from collections.abc import Callable, Collection, Mapping
from typing import TypeVar

from otfpf_jax._cli.errors import CommandError, located, quote, suggest

_T = TypeVar("_T")


def as_table(
    value: object, *, required: Collection[str] = (), optional: Collection[str] = ()
) -> dict[str, object]:
    """`value`, if it is a table with all the required keys and no unknown one."""
    known = [*required, *optional]
    if not isinstance(value, dict):
        raise CommandError(f"expected a table of {', '.join(known)}, but found {quote(value)}.")
    for key in value:
        if key not in known:
            raise CommandError(f"unknown key {quote(key)}. {suggest(key, known)}")
    for key in required:
        if key not in value:
            raise CommandError(f"{quote(key)} is missing.")
    return value


def read_key(table: Mapping[str, object], key: str, read: Callable[[object], _T]) -> _T | None:
    """`read(table[key])`, or `None` if the key is absent. An error's message names the key."""
    with located(key):
        return read(table[key]) if key in table else None


def as_number(value: object) -> float:
    """`value` as a float, if it is a finite number."""
    if isinstance(value, str):
        raise CommandError(f"expected a number without quotes, but found the text {quote(value)}.")
    if isinstance(value, bool) or not isinstance(value, (int, float)) or not abs(value) < 1e308:
        raise CommandError(f"expected a finite number, but found {quote(value)}.")
    return float(value)


def as_name(value: object) -> str:
    """`value`, if it is text that is not blank."""
    if not isinstance(value, str) or not value.strip():
        raise CommandError(f"expected a name in quotes, but found {quote(value)}.")
    return value.strip()


def as_names(value: object) -> tuple[str, ...]:
    """A list of names, or a single name, as a tuple."""
    return tuple(map(as_name, value if isinstance(value, list) else [value]))


def as_choice(value: object, choices: Collection[str]) -> str:
    """`value`, if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise CommandError(f"unknown value {quote(value)}. {suggest(str(value), choices)}")
    return value


def format_document(document: Mapping[str, object]) -> str:
    """A document as TOML, with a section for each table at its top level."""
    sections = {key: value for key, value in document.items() if isinstance(value, dict)}
    lines = [_format_pair(key, value) for key, value in document.items() if key not in sections]
    for name, section in sections.items():
        lines += ["", f"[{name}]", *(_format_pair(*pair) for pair in section.items())]
    return "\n".join(lines) + "\n"


def _format_pair(key: str, value: object) -> str:
    bare = re.fullmatch(r"[A-Za-z0-9_-]+", key)
    return f"{key if bare else _format_value(key)} = {_format_value(value)}"


def _format_value(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(_format_pair(*pair) for pair in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_format_value, value)) + "]"
    if isinstance(value, float) and not math.isfinite(value):
        return repr(value)
    # Text, numbers and booleans are spelled as in JSON, except that TOML forbids a raw DEL.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
