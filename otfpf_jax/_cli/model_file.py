"""The TOML model file: reading it, checking it, and writing it back with estimates.

Users keep these files. A key's meaning never changes; a change that an older reader would
misread needs a new `FORMAT_VERSION`.
"""

import tomllib
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from otfpf_jax._cli import limits
from otfpf_jax._cli.decoding import read_text
from otfpf_jax._cli.errors import CommandError, located, quote
from otfpf_jax._cli.expressions import NAME, Expression, parse_expression
from otfpf_jax._cli.toml_values import (
    as_choice,
    as_name,
    as_names,
    as_number,
    as_table,
    format_document,
)

FORMAT_VERSION = 1

_KINDS = ("samples", "increments", "cumulative")
_TIME_UNITS = ("ms", "s", "min", "h", "day", "week", "month", "year")
_COEFFICIENTS = ("A", "C", "Q", "R", "B", "D", "b", "c")

Entries: TypeAlias = Expression | list["Entries"]
_T = TypeVar("_T")


@dataclass(frozen=True)
class DataSection:
    """The [data] section: which columns to read, and what they mean."""

    time: str
    observe: tuple[str, ...]
    inputs: tuple[str, ...] = ()
    kind: str = "samples"
    time_unit: str | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        """The time column, then the observed ones, then the inputs."""
        return (self.time, *self.observe, *self.inputs)


@dataclass(frozen=True)
class Parameter:
    """A parameter to be fitted."""

    start: float
    positive: bool
    bounds: tuple[float, float] | None
    estimate: float | None


@dataclass(frozen=True)
class ModelFile:
    """A checked model file. `coefficients` holds A, C, ..., "prior.mean" and "prior.cov"."""

    path: Path
    document: dict[str, Any]
    data: DataSection
    constants: dict[str, float]
    parameters: dict[str, Parameter]
    coefficients: dict[str, Entries]
    states: tuple[str, ...] | None

    @property
    def used_names(self) -> set[str]:
        """The parameters and constants that the model depends on."""
        entries = _leaves(list(self.coefficients.values()))
        return {name for expression in entries for name in expression.names}


def read_model_file(path: Path, notes: list[str]) -> ModelFile:
    """Read and check a model file."""
    remarks: list[str] = []
    with located(path):
        document = _parse_toml(read_text(path, limit=limits.MODEL_BYTES, notes=remarks))
        _check_version(document.get("version", 1))
        as_table(document, required=("data", "model"), optional=("version", "parameters"))
        with located("[data]"):
            data = _read_data(document["data"])
        with located("[parameters]"):
            constants, parameters = _read_parameters(document.get("parameters", {}))
        with located("[model]"):
            coefficients = _read_coefficients(document["model"], [*constants, *parameters])
            _check_inputs(coefficients, data)
            states = _read_key(document["model"], "states", as_names)
    notes.extend(f"{path}: {remark}" for remark in remarks)
    return ModelFile(path, document, data, constants, parameters, coefficients, states)


def format_fitted(
    file: ModelFile, estimates: Mapping[str, float], stderr: Mapping[str, float]
) -> str:
    """The model file with an estimate and a standard error beside each parameter's start."""
    parameters = dict(file.document["parameters"])
    for name, estimate in estimates.items():
        parameters[name] = parameters[name] | {"estimate": estimate, "stderr": stderr[name]}
    return format_document({"version": FORMAT_VERSION, **file.document, "parameters": parameters})


def _parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except ValueError as error:
        raise CommandError(f"this is not a valid TOML model file: {error}.") from None
    except RecursionError:
        raise CommandError("brackets are nested too deeply.") from None


def _check_version(version: object) -> None:
    if type(version) is not int or version < 1:
        raise CommandError(f"version must be a whole number from 1, not {quote(version)}.")
    if version > FORMAT_VERSION:
        raise CommandError(
            f"the file has format version {version}, and this otfpf reads up to version "
            f"{FORMAT_VERSION}. Upgrade otfpf-jax."
        )


def _read_key(table: Mapping[str, Any], key: str, read: Callable[[Any], _T]) -> _T | None:
    with located(key):
        return read(table[key]) if key in table else None


def _read_data(section: object) -> DataSection:
    readers: dict[str, Callable[[Any], Any]] = {
        "time": as_name,
        "observe": as_names,
        "inputs": as_names,
        "kind": lambda value: as_choice(value, _KINDS),
        "time_unit": lambda value: as_choice(value, _TIME_UNITS),
    }
    table = as_table(section, required=("time", "observe"), optional=list(readers)[2:])
    values: dict[str, Any] = {key: _read_key(table, key, readers[key]) for key in table}
    data = DataSection(**values)
    if not data.observe:
        raise CommandError("observe must name at least one column.")
    name, count = Counter(data.columns).most_common(1)[0]
    if count > 1:
        raise CommandError(f"the column {quote(name)} is named twice.")
    return data


def _read_parameters(section: object) -> tuple[dict[str, float], dict[str, Parameter]]:
    if not isinstance(section, dict):
        raise CommandError("expected lines such as q = { start = 1, positive = true }.")
    constants, parameters = {}, {}
    for name, value in section.items():
        if not NAME.fullmatch(name):
            raise CommandError(
                f"{quote(name)} is not a name: use a letter, then letters, digits and underscores."
            )
        with located(name):
            if isinstance(value, dict):
                parameters[name] = _read_parameter(value)
            else:
                constants[name] = as_number(value)
    return constants, parameters


def _read_parameter(table: dict[str, Any]) -> Parameter:
    as_table(table, required=["start"], optional=["positive", "low", "high", "estimate", "stderr"])
    low, high, estimate = (_read_key(table, key, as_number) for key in ("low", "high", "estimate"))
    positive = table.get("positive", False)
    if not isinstance(positive, bool):
        raise CommandError(f"positive must be true or false, not {quote(positive)}.")
    if (low is None) != (high is None) or (positive and low is not None):
        raise CommandError("give either positive = true, or both low and high.")
    with located("start"):
        start = as_number(table["start"])
    bounds = None if low is None or high is None else (low, high)
    if positive and start <= 0:
        raise CommandError("start must be above zero, since positive = true.")
    if bounds and not bounds[0] < start < bounds[1]:
        raise CommandError("start must lie strictly between low and high.")
    return Parameter(start, positive, bounds, estimate)


def _read_coefficients(section: object, names: Collection[str]) -> dict[str, Entries]:
    table = as_table(section, required=("A", "C", "prior"), optional=(*_COEFFICIENTS[2:], "states"))
    with located("prior"):
        prior = as_table(table["prior"], required=("mean", "cov"))
    values = {key: table[key] for key in _COEFFICIENTS if key in table}
    coefficients = {}
    for key, value in (values | {f"prior.{key}": prior[key] for key in prior}).items():
        with located(key):
            _check_rectangular(value)
            coefficients[key] = _read_entries(value, names)
    return coefficients


def _check_rectangular(value: object) -> None:
    if not isinstance(value, list):
        return
    lengths = {len(row) if isinstance(row, list) else None for row in value}
    entries = [entry for row in value if isinstance(row, list) for entry in row]
    if len(lengths) != 1 or 0 in lengths or any(isinstance(entry, list) for entry in entries):
        raise CommandError("expected one entry, a list of entries, or rows of equal length.")


def _read_entries(value: object, names: Collection[str]) -> Entries:
    if isinstance(value, list):
        return [_read_entries(item, names) for item in value]
    if isinstance(value, str):
        return parse_expression(value, names)
    return Expression((as_number(value),))


def _leaves(entries: Entries) -> Iterator[Expression]:
    if isinstance(entries, Expression):
        yield entries
    else:
        for entry in entries:
            yield from _leaves(entry)


def _check_inputs(coefficients: Collection[str], data: DataSection) -> None:
    takes_inputs = "B" in coefficients or "D" in coefficients
    if takes_inputs and not data.inputs:
        raise CommandError("B and D multiply inputs, but [data] names no inputs.")
    if data.inputs and not takes_inputs:
        raise CommandError("[data] names inputs, so the model needs B or D.")
