"""The [model] section of a model file."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import otfpf_jax as fpf
from otfpf_jax import sensors
from otfpf_jax._cli.errors import CommandError, located, quote
from otfpf_jax._cli.model_file.data_section import DataSection
from otfpf_jax._cli.model_file.expressions import NAME, Entries, names_in, read_entries
from otfpf_jax._cli.model_file.toml_values import as_choice, as_names, as_table, read_key
from otfpf_jax._models.base import AbstractModel
from otfpf_jax._models.sensors.base import AbstractSensor


class _Form(NamedTuple):
    """One way to state a model: the library's class, and the keys that go with the dynamics."""

    constructor: Callable[..., AbstractModel]
    required: tuple[str, ...]
    optional: tuple[str, ...]


# Each form goes by the key that states its dynamics.
FORMS = {
    "A": _Form(fpf.LinearModel, ("C",), ("B", "D", "b", "c", "impulse", "states")),
    "F": _Form(fpf.DiscreteLinearModel, ("C",), ("B", "D", "b", "c", "impulse", "states")),
    "drift": _Form(fpf.NonlinearModel, ("observe", "states"), ("impulse",)),
    "step": _Form(fpf.DiscreteNonlinearModel, ("observe", "states"), ("impulse",)),
}
_NOISE_KEYS = ("Q", "R", "sensor")
LAWS: dict[str, type[AbstractSensor]] = {
    "normal": sensors.Normal,
    "student-t": sensors.StudentT,
    "angle": sensors.Angle,
    "poisson": sensors.Poisson,
    "negative-binomial": sensors.NegativeBinomial,
    "binomial": sensors.Binomial,
    "volatility": sensors.Volatility,
}


class Law(NamedTuple):
    """A sensor's name in `LAWS`, and its parameters."""

    name: str
    parameters: dict[str, Entries]


@dataclass(frozen=True)
class ModelSection:
    """A checked section.

    Attributes:
        dynamics: The key that states the dynamics, and so the model's form in `FORMS`.
        coefficients: The arguments of the model's constructor, except the prior and the sensor.
        prior: The prior's mean and cov, or `None` for the stationary law.
        inputs: Each input's name in expressions, which is empty if that name is taken.
    """

    dynamics: str
    coefficients: dict[str, Entries]
    prior: dict[str, Entries] | None
    sensor: Law | list[Law] | None
    states: tuple[str, ...] | None
    inputs: tuple[str, ...]

    @property
    def linear(self) -> bool:
        """Whether the model is given by matrices."""
        return self.dynamics in ("A", "F")

    @property
    def sensor_names(self) -> set[str]:
        """The names that the sensor uses."""
        laws = self.sensor if isinstance(self.sensor, list) else filter(None, [self.sensor])
        return names_in(tuple(entries for law in laws for entries in law.parameters.values()))

    @property
    def names_outside_prior(self) -> set[str]:
        """The names that the coefficients and the sensor use."""
        return names_in(tuple(self.coefficients.values())) | self.sensor_names

    @property
    def stationary_coefficients(self) -> dict[str, Entries]:
        """The coefficients that determine the stationary law."""
        keys = (self.dynamics, "Q", "b")
        return {key: self.coefficients[key] for key in keys if key in self.coefficients}

    @property
    def prior_names(self) -> set[str]:
        """The names that the prior uses."""
        return names_in(tuple((self.prior or self.stationary_coefficients).values()))

    @property
    def names(self) -> set[str]:
        """All the names that are used."""
        return self.names_outside_prior | self.prior_names

    @property
    def takes_inputs(self) -> bool:
        """Whether the inputs enter anything but the prior."""
        gains = self.coefficients.keys() & {"B", "D", "impulse"}
        return bool(gains or self.names_outside_prior.intersection(self.inputs))


def read_model_section(
    section: object, data: DataSection, parameters: Collection[str]
) -> ModelSection:
    """Check and parse the section."""
    dynamics = _dynamics_key(section)
    form = FORMS[dynamics]
    table = as_table(
        section,
        required=(dynamics, *form.required, "prior"),
        optional=(*form.optional, *_NOISE_KEYS),
    )
    states, linear = read_key(table, "states", as_names), dynamics in ("A", "F")
    # A parameter or pi keeps its name, even if an input column has the same one.
    inputs = tuple("" if x in (*parameters, "pi") else x for x in data.input_names)
    if not linear:
        _check_distinct(states or (), parameters, data.input_names)
    # The prior and the sensor may use only these. Coefficients may also use t, and in a nonlinear
    # model the states.
    basic_names = [*parameters, *filter(None, inputs)]
    all_names = [*basic_names, "t", *(() if linear else states or ())]
    keys = [key for key in table if key not in ("prior", "sensor", "states")]
    model = ModelSection(
        dynamics,
        _read_keys(table, keys, all_names),
        read_key(table, "prior", lambda value: _read_prior(value, basic_names, linear)),
        read_key(table, "sensor", lambda value: _read_sensor(value, basic_names)),
        states,
        inputs,
    )
    _check_inputs(model, data)
    if model.sensor is not None and "R" in table:
        raise CommandError("sensor takes the place of R, so give one or the other.")
    if model.prior is None and "t" in model.prior_names - {*basic_names}:
        raise CommandError('prior: a model that changes with t has no "stationary" law.')
    return model


def _dynamics_key(section: object) -> str:
    """The section's one key in `FORMS`. Keys that belong to another form are refused."""
    keys = {name: (name, *form.required, *form.optional) for name, form in FORMS.items()}
    known = dict.fromkeys(key for own in keys.values() for key in own)
    table = as_table(section, optional=[*known, *_NOISE_KEYS, "prior"])
    given = [key for key in table if key in FORMS]
    if len(given) != 1:
        raise CommandError(
            "give exactly one of A (linear), F (linear, in discrete time), drift (nonlinear) or "
            f"step (nonlinear, in discrete time); found {', '.join(given) or 'none'}."
        )
    (dynamics,) = given
    allowed = (*keys[dynamics], *_NOISE_KEYS, "prior")
    if stray := [key for key in table if key not in allowed]:
        raise CommandError(
            f"{stray[0]} has no place beside {dynamics}, which takes {', '.join(allowed[1:])}."
        )
    return dynamics


def _read_keys(
    table: Mapping[str, object], keys: Iterable[str], names: Collection[str]
) -> dict[str, Entries]:
    # Only the prior has a key "cov".
    readers = {key: partial(read_entries, names=names, infinite=key == "cov") for key in keys}
    return {key: read_key(table, key, read) or () for key, read in readers.items()}


def _check_distinct(
    states: Collection[str], parameters: Collection[str], inputs: Collection[str]
) -> None:
    for name in states:
        if not NAME.fullmatch(name):
            raise CommandError(
                f"states: {quote(name)} is not a name: use a letter, then letters, digits and "
                "underscores."
            )
    name, count = Counter([*states, *parameters, *inputs, "t"]).most_common(1)[0]
    if count > 1:
        raise CommandError(
            f"{quote(name)} has two meanings among the states, the parameters, the inputs and the "
            "time t. Rename one."
        )


def _read_prior(value: object, names: Collection[str], linear: bool) -> dict[str, Entries] | None:
    if not isinstance(value, str):
        table = as_table(value, required=("mean", "cov"))
        return _read_keys(table, table.keys(), names)
    as_choice(value, ["stationary"])
    if not linear:
        raise CommandError('"stationary" needs A or F. Give { mean = …, cov = … }.')
    return None


def _read_sensor(value: object, names: Collection[str]) -> Law | list[Law]:
    if not isinstance(value, list):
        return _read_law(value, names)
    return [_read_law(item, names) for item in value]


def _read_law(value: object, names: Collection[str]) -> Law:
    table = value if isinstance(value, dict) else {"law": value}
    if "law" not in table:
        raise CommandError("'law' is missing, as in { law = \"student-t\", dof = 4, scale = 1 }.")
    name = as_choice(table["law"], LAWS)
    with located(name):
        keys = LAWS[name].parameters
        as_table(table, required=("law", *keys))
        return Law(name, _read_keys(table, keys, names))


def _check_inputs(model: ModelSection, data: DataSection) -> None:
    used = model.names.intersection(model.inputs)
    if model.coefficients.keys() & {"B", "D"} and not data.inputs:
        raise CommandError("B and D multiply inputs, but [data] names no inputs.")
    if data.inputs and not (model.takes_inputs or used):
        raise CommandError(
            "[data] names inputs, so the model needs B or D, an impulse, or an expression that "
            "uses one."
        )
    for name in used:
        if model.inputs.count(name) > 1:
            raise CommandError(f"{quote(name)} could be either of two inputs. Rename one.")
