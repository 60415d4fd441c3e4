"""The TOML model file: reading it, checking it, and writing it back with estimates.

Users keep these files. A key's meaning never changes; a change that an older reader would
misread needs a new `FORMAT_VERSION`.
"""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from otfpf_jax._cli import limits
from otfpf_jax._cli.decoding import read_text
from otfpf_jax._cli.errors import CommandError, located, quote
from otfpf_jax._cli.model_file.data_section import DataSection, read_data_section
from otfpf_jax._cli.model_file.expressions import NAME
from otfpf_jax._cli.model_file.model_section import ModelSection, read_model_section
from otfpf_jax._cli.model_file.toml_values import as_number, as_table, format_document, read_key

FORMAT_VERSION = 1
_USUAL_SD = 0.3


@dataclass(frozen=True)
class Parameter:
    """A parameter to be fitted. It has an `estimate` once `otfpf fit --output` has written one.

    `sd` is the start of its standard deviation, if it differs between the series.
    """

    start: float
    positive: bool
    bounds: tuple[float, float] | None
    estimate: float | None
    sd: float | None


@dataclass(frozen=True)
class ModelFile:
    """A checked model file. `document` is the TOML as it was read, kept for writing it back.

    `individual` has each fitted series' own values of the random parameters.
    """

    path: Path
    document: dict[str, Any]
    data: DataSection
    constants: dict[str, float]
    parameters: dict[str, Parameter]
    model: ModelSection
    individual: dict[str, dict[str, float]]

    @property
    def random(self) -> list[str]:
        """The names of the parameters that differ between the series."""
        return _random(self.parameters)


def read_model_file(path: Path, notes: list[str]) -> ModelFile:
    """Read and check a model file."""
    own_notes: list[str] = []
    with located(path):
        text = read_text(path, limit=limits.POPULATION_BYTES, notes=own_notes)
        if len(text.encode()) > limits.MODEL_BYTES and "[individual]" not in text:
            raise CommandError(
                f"the file is larger than the limit of {limits.MODEL_BYTES:,} bytes."
            )
        document = _parse_toml(text)
        _check_version(document.get("version", 1))
        as_table(
            document, required=("data", "model"), optional=("version", "parameters", "individual")
        )
        with located("[data]"):
            data = read_data_section(document["data"])
        with located("[parameters]"):
            constants, parameters = _read_parameters(document.get("parameters", {}))
            if (random := _random(parameters)) and not data.series:
                raise CommandError(
                    f"{random[0]}: random = true needs series under [data], the column that tells "
                    "the members of the population apart."
                )
        with located("[individual]"):
            individual = _read_individual(document.get("individual", {}), parameters)
        with located("[model]"):
            model = read_model_section(document["model"], data, [*constants, *parameters])
    notes.extend(f"{path}: {note}" for note in own_notes)
    return ModelFile(path, document, data, constants, parameters, model, individual)


def format_fitted(
    file: ModelFile,
    found: Mapping[str, Mapping[str, float]],
    individual: Mapping[str, Mapping[str, float]],
) -> str:
    """The model file with what was `found` beside each parameter's start.

    That maps a key, such as `estimate`, to its value for each parameter that has one.
    """
    parameters = dict(file.document["parameters"])
    for key, values in found.items():
        parameters |= {name: parameters[name] | {key: value} for name, value in values.items()}
    document = {"version": FORMAT_VERSION, **file.document, "parameters": parameters}
    return format_document(document | ({"individual": individual} if individual else {}))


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


def _read_parameter(table: dict[str, object]) -> Parameter:
    written = "estimate", "stderr", "sd_estimate", "sd_stderr"
    as_table(
        table, required=["start"], optional=["positive", "low", "high", "random", "sd", *written]
    )
    low, high, estimate = (read_key(table, key, as_number) for key in ("low", "high", "estimate"))
    positive, random = _read_flag(table, "positive"), _read_flag(table, "random")
    if (sd := read_key(table, "sd", as_number)) is not None and not (random and sd > 0):
        raise CommandError("sd must be above zero, and needs random = true beside it.")
    if (low is None) != (high is None) or (positive and low is not None):
        raise CommandError("give either positive = true, or both low and high.")
    with located("start"):
        start = as_number(table["start"])
    bounds = None if low is None or high is None else (low, high)
    if positive and start <= 0:
        raise CommandError("start must be above zero, since positive = true.")
    if bounds and not bounds[0] < start < bounds[1]:
        raise CommandError("start must lie strictly between low and high.")
    return Parameter(start, positive, bounds, estimate, (sd or _USUAL_SD) if random else None)


def _read_flag(table: dict[str, object], key: str) -> bool:
    if not isinstance(flag := table.get(key, False), bool):
        raise CommandError(f"{key} must be true or false, not {quote(flag)}.")
    return flag


def _random(parameters: Mapping[str, Parameter]) -> list[str]:
    return [name for name, parameter in parameters.items() if parameter.sd is not None]


def _read_individual(
    section: object, parameters: Mapping[str, Parameter]
) -> dict[str, dict[str, float]]:
    """Values of a parameter that is no longer marked as random are left unused."""
    if not isinstance(section, dict):
        raise CommandError('expected lines such as "first series" = { k = 0.5 }.')
    found, random = {}, _random(parameters)
    for series, values in section.items():
        with located(quote(series)):
            table = as_table(values, optional=parameters)
            own = {name: read_key(table, name, as_number) for name in random}
            found[series] = {name: value for name, value in own.items() if value is not None}
    return found
