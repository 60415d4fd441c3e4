"""The [data] section of a model file: which columns to read, and what they mean."""

import re
import zoneinfo
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from otfpf_jax._cli.errors import CommandError, quote, suggest
from otfpf_jax._cli.model_file.toml_values import (
    as_choice,
    as_name,
    as_names,
    as_number,
    as_table,
    read_key,
)
from otfpf_jax._data.inputs import Interpolation

_KINDS = ("samples", "increments", "cumulative")
_TIME_UNITS = ("ms", "s", "min", "h", "day", "week", "month", "quarter", "year", "row")


@dataclass(frozen=True)
class DataSection:
    """The section's keys, a field for each.

    `time` names no column (the rows are then counted), one, or several that make up a date.
    """

    time: tuple[str, ...] = ()
    observe: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    kind: str = "samples"
    time_unit: str | None = None
    time_zone: str | None = None
    interpolate: Interpolation = False
    missing: tuple[str, ...] = ()
    series: str | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        """All the columns that are read."""
        return (*self.time, *self.observe, *self.inputs, *filter(None, [self.series]))

    @property
    def time_name(self) -> str:
        """What the output calls its column of times."""
        return " ".join(self.time) or "row"

    @property
    def input_names(self) -> tuple[str, ...]:
        """The inputs as expressions spell them, with an underscore for spaces and signs."""
        return tuple(re.sub(r"\W+", " ", name).strip().replace(" ", "_") for name in self.inputs)


def read_data_section(section: object) -> DataSection:
    """Check and convert the section."""
    readers: dict[str, Callable[[object], object]] = {
        "observe": as_names,
        "time": as_names,
        "inputs": as_names,
        "kind": lambda value: as_choice(value, _KINDS),
        "time_unit": lambda value: as_choice(value, _TIME_UNITS),
        "time_zone": _as_zone,
        "interpolate": _as_interpolation,
        "missing": _as_spellings,
        "series": as_name,
    }
    table = as_table(section, required=["observe"], optional=list(readers)[1:])
    values: dict[str, Any] = {key: read_key(table, key, readers[key]) for key in table}
    data = DataSection(**values)
    if not data.observe:
        raise CommandError("observe must name at least one column.")
    name, count = Counter(data.columns).most_common(1)[0]
    if count > 1:
        raise CommandError(f"the column {quote(name)} is named twice.")
    if data.interpolate and not data.inputs:
        raise CommandError("interpolate joins the rows of inputs, but no inputs are named.")
    return data


def _as_interpolation(value: object) -> Interpolation:
    if isinstance(value, bool):
        return value
    if value == "spline":
        return "spline"
    raise CommandError(
        f'expected true or false without quotes, or "spline", but found {quote(value)}.'
    )


def _as_zone(value: object) -> str:
    name = as_name(value)
    if name not in (zones := zoneinfo.available_timezones()):
        raise CommandError(f"unknown time zone {quote(name)}. {suggest(name, sorted(zones))}")
    return name


def _as_spellings(value: object) -> tuple[str, ...]:
    items = value if isinstance(value, list) else [value]
    return tuple(x if isinstance(x, str) else f"{as_number(x):.15g}" for x in items)
