"""From a model file and a table to the library's model and data."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import pandas as pd
from jaxtyping import ArrayLike

import otfpf_jax as fpf
from otfpf_jax._cli.errors import CommandError, located
from otfpf_jax._cli.expressions import Expression
from otfpf_jax._cli.model_file import DataSection, Entries, ModelFile


def build_model(file: ModelFile, parameters: Mapping[str, ArrayLike]) -> fpf.LinearModel:
    """The model at the given values of its parameters, which may be traced."""
    values = {**file.constants, **parameters}
    arrays = {key: _evaluate(entries, values) for key, entries in file.coefficients.items()}
    prior = fpf.Gaussian(arrays.pop("prior.mean"), arrays.pop("prior.cov"))
    return fpf.LinearModel(prior=prior, **arrays)


def checked_model(file: ModelFile, parameters: Mapping[str, float]) -> fpf.LinearModel:
    """`build_model` at known values, with any mistake reported in the model file's terms."""
    with located(file.path), located("[model]"):
        try:
            model = build_model(file, parameters)
        except (ValueError, TypeError) as error:
            raise CommandError(str(error)) from error
        channels, states = model.C.shape
        _check_count("C", channels, "row", "observe", file.data.observe)
        if file.states is not None:
            _check_count("C", states, "column", "states", file.states)
        for key, gain in {"B": model.B, "D": model.D}.items():
            if gain is not None:
                _check_count(key, gain.shape[1], "column", "inputs", file.data.inputs)
    return model


def build_data(frame: pd.DataFrame, data: DataSection) -> fpf.Samples | fpf.Increments:
    """The table as the kind of data that the model file declares."""
    observe, inputs = list(data.observe), list(data.inputs) or None
    kind = fpf.Samples if data.kind == "samples" else fpf.Increments
    record = kind.from_frame(frame, observe=observe, inputs=inputs, time_unit=data.time_unit)
    if data.kind == "increments":
        # Summing them for `from_frame` to take differences would let one gap hide two rows.
        increments = jnp.asarray(frame[observe].to_numpy()[1:])
        return eqx.tree_at(lambda record: record.dz, record, increments)
    return record


def _evaluate(entries: Entries, values: Mapping[str, ArrayLike]) -> Any:
    if isinstance(entries, Expression):
        return entries.evaluate(values)
    return [_evaluate(entry, values) for entry in entries]


def _check_count(matrix: str, count: int, part: str, key: str, names: tuple[str, ...]) -> None:
    if count != len(names):
        raise CommandError(f"{matrix} has {count} {part}(s), but {key} has {len(names)} name(s).")
