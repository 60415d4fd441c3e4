"""Building the library's model from a model file, and its record from a table."""

import warnings
from collections.abc import Mapping, Sequence, Sized
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike

import otfpf_jax as fpf
from otfpf_jax._arrays import RealArrayLike
from otfpf_jax._cli.errors import CommandError, Doubt, located, quote
from otfpf_jax._cli.model_file.document import ModelFile
from otfpf_jax._cli.model_file.expressions import Entries, evaluate, is_matrix, names_in
from otfpf_jax._cli.model_file.model_section import FORMS, LAWS, Law, ModelSection
from otfpf_jax._data.frames import SKIPPED
from otfpf_jax._models.base import AbstractModel, as_built
from otfpf_jax._models.coefficients import coefficients
from otfpf_jax._models.sensors.base import AbstractSensor


def build_model(
    file: ModelFile,
    parameters: Mapping[str, ArrayLike],
    initial_inputs: Array | np.ndarray | None = None,
) -> AbstractModel:
    """The model at the given values of its parameters, which may be traced.

    `initial_inputs` are the inputs in a series' first row. Only the prior reads them.
    """
    section = file.model
    builder = _ArgumentBuilder(section, {**file.constants, **parameters})
    arguments: dict[str, object] = {
        key: builder.argument(key, entries) for key, entries in section.coefficients.items()
    }
    if isinstance(section.sensor, list):
        arguments["sensor"] = list(map(builder.sensor, section.sensor))
    elif section.sensor is not None:
        arguments["sensor"] = builder.sensor(section.sensor)
    at_start: dict[str, Any] = {
        key: builder.formula(entries, "u")(initial_inputs)
        for key, entries in (section.prior or section.stationary_coefficients).items()
    }
    prior = fpf.Gaussian(**at_start) if section.prior else fpf.stationary(**({"Q": 1.0} | at_start))
    return FORMS[section.dynamics].constructor(prior=prior, **arguments)


def models_of_series(
    file: ModelFile, series: Sequence[tuple[str | None, pd.DataFrame]], notes: list[str]
) -> list[AbstractModel]:
    """Each series' model, with its own values of the random parameters and its own first inputs."""
    shared = _current_values(file, notes)
    models: list[AbstractModel] = []
    own = [file.individual.get(name or "", {}) for name, _ in series]
    new = [name for (name, _), x in zip(series, own, strict=True) if len(x) < len(file.random)]
    if new and any(file.parameters[name].estimate is not None for name in file.random):
        more = f" and {len(new) - 1} more" if len(new) > 1 else ""
        notes.append(
            Doubt(
                f"{file.path} has no values of {', '.join(file.random)} for series {quote(new[0])}"
                f"{more}, so the population's were used. Fit with those series to get their own."
            )
        )
    for (_, frame), values in zip(series, own, strict=True):
        initial_inputs = first_inputs(file, frame)
        alike = models and initial_inputs is None and not file.individual
        models.append(models[0] if alike else checked_model(file, shared | values, initial_inputs))
    return models


def _current_values(file: ModelFile, notes: list[str]) -> dict[str, float]:
    """Each parameter's estimate, or its start if it has not been fitted."""
    unfitted = [name for name, value in file.parameters.items() if value.estimate is None]
    if unfitted:
        notes.append(
            f"{file.path}: start values were used for {', '.join(unfitted)}; "
            "`otfpf fit --output` writes a model with estimates."
        )
    return {
        name: parameter.start if parameter.estimate is None else parameter.estimate
        for name, parameter in file.parameters.items()
    }


def first_inputs(file: ModelFile, frame: pd.DataFrame) -> np.ndarray | None:
    """The inputs in the frame's first row, or `None` if the prior uses no input."""
    uses_inputs = file.model.prior_names.intersection(file.model.inputs)
    return frame[list(file.data.inputs)].to_numpy()[0] if uses_inputs else None


def checked_model(
    file: ModelFile, parameters: Mapping[str, float], initial_inputs: np.ndarray | None
) -> AbstractModel:
    """`build_model` at known values, with any mistake reported in the model file's terms."""
    section, data = file.model, file.data
    with located(file.path), located("[model]"):
        try:
            model = build_model(file, parameters, initial_inputs)
            if section.linear:
                _check_matrices(file, model)
            else:
                _check_count(
                    "prior.mean", len(model.prior.mean), "number", "states", section.states or ()
                )
            inputs = len(data.inputs) if section.takes_inputs and data.inputs else None
            channels = as_built(model).channels(inputs)
        except (ValueError, TypeError) as error:
            raise CommandError(str(error)) from error
        _check_count("observe", channels, "expression", "[data] observe", data.observe)
    return model


def build_data(frame: pd.DataFrame, file: ModelFile) -> fpf.Samples | fpf.Increments:
    """The table as the kind of data that the model file declares."""
    data, dated = file.data, isinstance(frame.index, pd.DatetimeIndex)
    observe, rows = list(data.observe), frame
    if data.kind == "increments":
        # `from_frame` expects running totals. Summing the increments for it would let one gap hide
        # two rows, so it gets zeros, and the increments are put in afterwards.
        rows = frame.copy()
        rows[observe] = 0.0
    with warnings.catch_warnings():
        # The reader has warned of a skipped period already, and named its line.
        warnings.filterwarnings("ignore", SKIPPED)
        record = (fpf.Samples if data.kind == "samples" else fpf.Increments).from_frame(
            rows,
            observe=observe,
            inputs=list(data.inputs) if file.model.takes_inputs else None,
            time_unit=data.time_unit if dated or (data.time_unit == "row" and data.time) else None,
            interpolate=data.interpolate,
        )
    if data.kind == "increments":
        increments = jnp.asarray(frame[observe].to_numpy()[1:])
        return eqx.tree_at(lambda record: record.dz, record, increments)
    return record


class Formula(eqx.Module):
    """Entries as a function that a model can call, with the parameters' `values` filled in.

    `signature` names its positional arguments, from among the time t, state x and inputs u.
    """

    values: dict[str, ArrayLike]
    entries: Entries = eqx.field(static=True)
    signature: tuple[str, ...] = eqx.field(static=True)
    states: tuple[str, ...] = eqx.field(static=True)
    inputs: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, *arguments: Array | np.ndarray | None) -> RealArrayLike:
        t, x, u = map(dict(zip(self.signature, arguments, strict=True)).get, ("t", "x", "u"))
        known: dict[str, ArrayLike] = {} if t is None else {"t": t}
        for names, vector in ((self.inputs, u), (self.states, x)):
            known |= {} if vector is None else {name: vector[k] for k, name in enumerate(names)}
        return evaluate(self.entries, known | self.values)


class _ArgumentBuilder(NamedTuple):
    """Turns entries into the arguments of a model, at given `values` of the parameters."""

    section: ModelSection
    values: Mapping[str, ArrayLike]

    def formula(self, entries: Entries, *signature: str) -> Formula:
        used = {name: self.values[name] for name in names_in(entries) & self.values.keys()}
        states = () if self.section.linear else self.section.states or ()
        return Formula(used, entries, signature, states, self.section.inputs)

    def argument(self, key: str, entries: Entries) -> RealArrayLike | Formula | fpf.FromInputs:
        """A constant where possible, and otherwise a function of the variables that are used."""
        variables = names_in(entries) - self.values.keys()
        general = self.formula(entries, "t", "x", "u")
        if key in ("drift", "step", "observe"):
            return general
        if not variables:
            return evaluate(entries, self.values)
        if key == "impulse" and not is_matrix(entries):
            # A vector with variables is the jump itself, whereas a matrix multiplies the inputs.
            return general
        if variables <= set(self.section.inputs):
            return fpf.FromInputs(self.formula(entries, "u"))
        if not self.section.linear or key == "impulse":
            return general
        if variables != {"t"}:
            raise CommandError(
                f"{key}: a matrix may use the inputs or t, but not both. Add the time as an input, "
                "or state the model by drift or step."
            )
        return self.formula(entries, "t")

    def sensor(self, law: Law) -> AbstractSensor:
        parameters = {key: self.argument(key, entries) for key, entries in law.parameters.items()}
        return LAWS[law.name](**parameters)


def _check_matrices(file: ModelFile, model: AbstractModel) -> None:
    t, u = np.zeros(()), np.zeros(len(file.data.inputs))
    shapes = jax.eval_shape(lambda t, u: coefficients(model, t, u, "CBD"), t, u)
    _check_count("C", shapes.C.shape[0], "row", "observe", file.data.observe)
    if file.model.states is not None:
        _check_count("C", shapes.C.shape[-1], "column", "states", file.model.states)
    for key, gain in {"B": shapes.B, "D": shapes.D}.items():
        if gain is not None:
            _check_count(key, gain.shape[-1], "column", "inputs", file.data.inputs)


def _check_count(matrix: str, count: int, part: str, key: str, names: Sized) -> None:
    if count != len(names):
        raise CommandError(f"{matrix} has {count} {part}(s), but {key} has {len(names)} name(s).")
