"""The one object through which every verb reaches a filter."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import is_traced, is_validated
from .._data.records import AbstractRecord, Increments, check_shapes, input_count, observations
from .._methods.base import AbstractMethod, Capabilities, Task
from .._models.base import (
    AbstractModel,
    as_built,
    dimension,
    draws_its_noise,
    example_state,
    with_compact_covariances,
)
from .._models.functions import sensor_noise_reads_state
from .base import AbstractFilter
from .diffuse import with_diffuse_start
from .enkf import EnKF


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Contract:
    """A filter's method for one model and one task, and the record of what it can do.

    It is built once, before anything is compiled, and enters compiled programs as a pytree.

    Attributes:
        model: The model in the form that a run takes it.
        validated: Whether the values of the filter, and of the model, have been checked already.
        inflates: Whether the filter may have a fixed inflation above one.
    """

    filter: AbstractFilter
    model: AbstractModel
    method: AbstractMethod
    task: Task = dataclasses.field(metadata={"static": True})
    capabilities: Capabilities = dataclasses.field(metadata={"static": True})
    validated: tuple[bool, bool] = dataclasses.field(metadata={"static": True})
    inflates: bool = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(filter: AbstractFilter, model: AbstractModel, task: Task) -> "Contract":
        """It refuses a filter, a model and a task that do not fit each other."""
        validated, model = (is_validated(filter), is_validated(model)), as_built(model)
        if draws_its_noise(model):
            _check_for_simulator(filter, model)
        filter._stepping.check_model(model.discrete)
        if task.increments and model.sensor is not None:
            check_for_increments(model, None)
        method = filter.method(model, task)
        if task.diffuse:
            method = with_diffuse_start(method, filter, model, task)
        can = method.capabilities(dimension(model), task)
        if model.sensor is not None and not can.takes_sensors:
            raise ValueError(
                f"This `{type(filter).__name__}` needs normal noise, which the model's `sensor` "
                "has not. `UKF()`, `EKF()`, `Laplace()`, `MixtureFilter(n)`, `BootstrapFilter(n)` "
                "and `ETPF(n)` take any sensor, and so does `OTFPF(n)` with its default gain and "
                "no localization."
            )
        if task.parallel and not can.parallel:
            raise ValueError(
                "`parallel=True` needs a LinearModel, and `Kalman()` or `OTFPF(n)` with n above "
                "the state's dimension and the default solver, gain and localization. Leave it out "
                f"for this `{type(filter).__name__}` on a {type(model).__name__}."
            )
        model = with_compact_covariances(model)
        return Contract(filter, model, method, task, can, validated, _may_inflate(filter))

    @property
    def footprint(self) -> int:
        """Roughly how many numbers a row handles."""
        _, n, d = self.capabilities.layout
        if n and self.capabilities.holds_points:
            # Each point meets each component.
            return d * n * n
        return d * (n or 2 * d) + self.task.channels


def _check_for_simulator(filter: AbstractFilter, model: AbstractModel) -> None:
    if not filter._takes_simulators:
        also = ", and so does `EnKF(n)`" if model.sensor is None else ""
        raise ValueError(
            f"`{type(filter).__name__}` cannot take a {type(model).__name__}, which can only draw "
            f"its next state. `BootstrapFilter(n)` takes it{also}."
        )
    if model.sensor is not None and isinstance(filter, EnKF):
        raise ValueError(
            "`EnKF` needs normal noise, which the model's `sensor` has not. Use "
            "`BootstrapFilter(n)`, or give `R`, which may be a function of the state."
        )


def _may_inflate(filter: AbstractFilter) -> bool:
    if (inflation := filter.fixed_inflation) is None:
        return False
    return is_traced(inflation) or bool((np.asarray(inflation) > 1).any())


def check_for_increments(model: AbstractModel, inputs: int | None) -> None:
    """Refuses a model that cannot be observed continuously."""
    if model.discrete:
        raise ValueError(
            "A discrete model has a state only at whole steps, so it has no output to integrate "
            "for Increments. Use Samples, or a model in continuous time."
        )
    if model.sensor is not None:
        raise ValueError(
            "A `sensor` is the law of a sample at an instant, but the data are Increments, whose "
            "noise is normal in every row and channel. Use Samples, or give `R`."
        )
    if not callable(model.R):
        return
    dtype = example_state(model).dtype
    u = None if inputs is None else jnp.zeros(inputs, dtype)
    if sensor_noise_reads_state(model, jnp.zeros((), dtype), u):
        raise ValueError(
            "`R` must not depend on the state for Increments, whose roughness would then give the "
            "state away. It may for Samples."
        )


def check_record(model: AbstractModel, data: AbstractRecord) -> None:
    """Refuses a record whose shapes do not fit each other or the model."""
    check_shapes(data)
    channels = model.channels(input_count(data))
    if isinstance(data, Increments):
        check_for_increments(model, input_count(data))
    name, values = observations(data)
    if values.shape[1] != channels:
        raise ValueError(
            f"`{name}` must have shape {len(values), channels} for the model's {channels} "
            f"channel(s), but has shape {values.shape}."
        )
