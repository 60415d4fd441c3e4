"""What filters may ask of any model."""

import abc
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._arrays import RealArrayLike, as_float, edited
from .._checks import Fault, deferred_checks, is_traced, is_validated, not_finite
from .._data.inputs import Input
from .._linalg.kernels import SMALL
from .from_inputs import FromInputs
from .gaussian import Gaussian
from .point import Point
from .sensors.base import AbstractSensor
from .sensors.channels import Sensor, sensor_faults, with_noise_as_r
from .transition import GaussianTransition, StateFunction, Time, Transition, Vector

Impulse = Float[Array, "d p"] | StateFunction | FromInputs
SensorLike = AbstractSensor | Sequence[AbstractSensor] | None


class AbstractModel(eqx.Module):
    """A state that starts from a prior, moves by a transition, and is seen through h(t, x, u)."""

    # A `Gaussian`, or a `DrawnPrior` if the model draws its own noise.
    prior: eqx.AbstractVar[Any]
    # An array or a function. With a `sensor` it is `None`, until `as_built` supplies it.
    R: eqx.AbstractVar[Any]
    jumps: eqx.AbstractVar[Float[Array, " k"] | None]
    sensor: eqx.AbstractVar[Sensor]
    impulse: eqx.AbstractVar[Impulse | None]
    discrete: eqx.AbstractClassVar[bool]

    @property
    @abc.abstractmethod
    def transition(self) -> Transition:
        """The law of the next state, in each form that this model can give."""

    @abc.abstractmethod
    def output(self, t: Time, x: Vector, u: Input) -> Float[Array, " m"]:
        """The noise-free observation h at one state."""

    @abc.abstractmethod
    def sensor_noise(self, t: Time, x: Vector, u: Input) -> Array:
        """R at one state, as a matrix, a diagonal or a scalar."""

    @abc.abstractmethod
    def channels(self, inputs: int | None) -> int:
        """Checks all shapes against this many inputs, and returns the number m of channels."""

    @abc.abstractmethod
    def faults(self) -> Iterator[Fault]:
        """What can be wrong with the values."""

    @abc.abstractmethod
    def faults_at(
        self, t: Time, x: Vector, held: Input, own: Input, used: Bool[Array, " m"]
    ) -> Iterator[Fault]:
        """What can be wrong at one point with the coefficients that are functions.

        The dynamics get the inputs `held` from the row before, and the observation gets the row's
        `own`. Only the channels that are `used` are checked.
        """

    @property
    @abc.abstractmethod
    def has_functions(self) -> bool:
        """Whether any part of it is a function that the user wrote."""

    @abc.abstractmethod
    def evaluate_functions(self, point: Point) -> dict[str, PyTree]:
        """What each of those functions returns at one point, by the name of its argument."""


class AbstractGaussianModel(AbstractModel):
    """A model whose state moves by a drift or a map f, with normal noise of covariance Q."""

    prior: eqx.AbstractVar[Gaussian]
    Q: eqx.AbstractVar[Array | Callable[..., RealArrayLike]]
    # Whether a function given for Q gets the state as an argument.
    noise_may_read_state: eqx.AbstractClassVar[bool]

    @property
    def transition(self) -> Transition:
        # Equinox builds a module for each bound method, which takes longer than a short run.
        dynamics, diffusion = (
            partial(type(self).dynamics, self),
            partial(type(self).diffusion, self),
        )
        constant = None if callable(self.Q) else self.Q
        reads_state = constant is None and self.noise_may_read_state
        return Transition(GaussianTransition(dynamics, diffusion, constant, reads_state))

    @abc.abstractmethod
    def dynamics(self, t: Time, x: Vector, u: Input) -> Vector:
        """f at one state: the drift, or in discrete time the mean of the next state."""

    @abc.abstractmethod
    def diffusion(self, t: Time, x: Vector, u: Input) -> Array:
        """Q at one state, as a matrix, a diagonal or a scalar."""


def gaussian_form(model: AbstractModel) -> GaussianTransition:
    """The model's transition as a drift or a map with normal noise, for a part that needs that."""
    if (form := model.transition.gaussian) is None:
        raise ValueError(
            "This filter or option needs the model's transition as a drift or a map with normal "
            f"noise Q, but a {type(model).__name__} can only draw its next state. "
            "`BootstrapFilter(n)` and `EnKF(n)` need nothing more."
        )
    return form


def constant_process_cov(model: AbstractModel) -> Array | None:
    """The covariance of the process noise, if that noise is normal and the same everywhere."""
    form = model.transition.gaussian
    return None if form is None else form.constant_cov


def dimension(model: AbstractModel) -> int:
    """The number d of state components."""
    return len(example_state(model))


def example_state(model: AbstractModel) -> Vector:
    """The prior's mean, or zeros if that is not known. It has a state's shape and precision."""
    return model.prior.mean if isinstance(model.prior, Gaussian) else model.prior.origin


def draws_its_noise(model: AbstractModel) -> bool:
    """Whether the model's transition can only be drawn from."""
    return model.transition.gaussian is None


def has_positive_r(model: AbstractModel) -> bool:
    """Whether R is known to be a positive number or diagonal before the run starts."""
    R = model.R
    return not callable(R) and not is_traced(R) and R.ndim < 2 and bool((np.asarray(R) > 0).all())


def with_compact_covariances(model: AbstractModel) -> AbstractModel:
    """The same model, with each large diagonal matrix of known value stored as its diagonal."""
    for where in (constant_process_cov, lambda m: m.R, lambda m: getattr(m.prior, "_cov", None)):
        cov = where(model)
        if (
            isinstance(cov, jax.Array | np.ndarray)
            and cov.ndim == 2
            and min(cov.shape) > SMALL
            and not is_traced(cov)
        ):
            host = np.asarray(cov)
            if np.count_nonzero(host) == np.count_nonzero(host.diagonal()):
                model = eqx.tree_at(where, model, host.diagonal().copy())
    return model


def check_prior(prior: object) -> None:
    """Refuses a prior that is not one Gaussian."""
    if not isinstance(prior, Gaussian):
        raise TypeError(
            f"`prior` must be a Gaussian, but is a {type(prior).__name__}. "
            "To start from another distribution, pass `particles=` to `run`."
        )
    if prior.mean.ndim > 1:
        raise ValueError(
            f"`prior.mean` must have shape (d,), but has shape {prior.mean.shape}. "
            "Use `jax.vmap` for a batch of models."
        )
    prior.check_shapes()


def as_jumps(jumps: RealArrayLike | None) -> Float[Array, " k"] | None:
    """Reads the argument `jumps` as a flat array of times."""
    return None if jumps is None else as_float("jumps", jumps, lambda shape: (math.prod(shape),))


def shared_faults(model: AbstractModel) -> Iterator[Fault]:
    """What can be wrong with the prior, the jumps and the sensor."""
    for fault in model.prior.faults() if isinstance(model.prior, Gaussian) else ():
        message = fault.message.replace("`", "`prior.", 1)
        if "must be finite" in message:
            message += " From `stationary`, NaN means an unstable or ill-conditioned model."
        yield fault._replace(message=message)
    if model.jumps is not None and model.jumps.size:
        yield not_finite("jumps", model.jumps)
    yield from sensor_faults(model.sensor)


def _rebuilt(prior: Gaussian) -> Gaussian:
    """The prior with arrays for its leaves. It remembers infinities that are traced by now."""
    built = Gaussian(prior.mean, prior._cov)
    return edited(built, _diffuse=prior._diffuse) if is_traced(built._cov) else built


def as_built(model: AbstractModel) -> AbstractModel:
    """The model in the form that a run takes.

    Its `sensor` is turned into an R. If `eqx.tree_at` has put in plain numbers or lists, the model
    goes through its constructor again, which makes arrays of them.
    """
    if is_validated(model) or all(map(eqx.is_inexact_array, jax.tree.leaves(model))):
        return with_noise_as_r(model)
    fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    if model.sensor is not None:
        fields["R"] = None
    with deferred_checks():
        if isinstance(prior := model.prior, Gaussian):
            fields["prior"] = _rebuilt(prior)
        return with_noise_as_r(type(model)(**fields))
