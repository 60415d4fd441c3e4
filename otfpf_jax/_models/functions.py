"""What the models that the user's functions describe have in common."""

import abc
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._arrays import RealArrayLike, as_float, as_function, common_dtype
from .._checks import Fault, backend, validate
from .._data.inputs import Input, input_at
from .._jax.promotion import usual_promotion
from .._jax.tracing import reads
from . import covariance
from .base import AbstractModel, dimension, example_state, shared_faults
from .from_inputs import FromInputs, check_inputs
from .impulses import check_impulse, evaluate_impulse, impulse_faults
from .point import Point
from .sensors.channels import check_sensor, evaluate_sensor
from .transition import StateFunction, Time, Vector

Noise = Array | StateFunction | FromInputs
NoiseLike = RealArrayLike | Noise


class AbstractFunctionModel(AbstractModel):
    """A model whose dynamics and output are the user's functions."""

    observe: eqx.AbstractVar[StateFunction]
    # The names of the fields that hold a `Noise`.
    noises: eqx.AbstractClassVar[tuple[str, ...]]

    def __check_init__(self) -> None:
        # What the functions return is checked with the data, which settle the shape of u.
        for name, noise in self._constant_noises().items():
            size = dimension(self) if name == "Q" else len(noise) if noise.ndim else 1
            covariance.check_shape(name, noise.shape, size)
        validate(self)

    @abc.abstractmethod
    def evaluate_dynamics(self, t: Time, x: Vector, u: Input) -> PyTree:
        """What the drift or the step gives at one point. The first leaf is like a state."""

    @abc.abstractmethod
    def check_prior(self) -> None:
        """Refuses a prior of the wrong kind or shape."""

    def output(self, t: Time, x: Vector, u: Input) -> Float[Array, " m"]:
        return jnp.atleast_1d(value_at(self.observe, t, x, u))

    def sensor_noise(self, t: Time, x: Vector, u: Input) -> Array:
        return value_at(self.R, t, x, u)

    @usual_promotion()
    def channels(self, inputs: int | None) -> int:
        self.check_prior()
        for name in self.noises:
            check_inputs(name, getattr(self, name), inputs)
        d, dtype = dimension(self), common_dtype(self)
        t, x = jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct((d,), dtype)
        u = None if inputs is None else jax.ShapeDtypeStruct((inputs,), dtype)
        try:
            # JAX caches shapes by function, and a new lambda keeps it from giving stale ones.
            moved, output, noises = jax.eval_shape(lambda *x: _evaluate(*x), self, t, x, u)
            check_impulse(self, inputs)
        except (TypeError, ValueError) as error:
            if inputs is None and "None" in str(error):
                raise ValueError("The model uses `u`, but the data have no `inputs`.") from error
            raise
        if moved.shape != (d,):
            raise ValueError(
                f"`{dynamics_name(self)}` must return shape ({d},), but returns shape "
                f"{moved.shape}."
            )
        if output.ndim != 1:
            raise ValueError(f"`observe` must return shape (m,), but returns shape {output.shape}.")
        check_sensor(self.sensor, output.size, inputs)
        for name, noise in noises.items():
            covariance.check_shape(name, noise.shape, d if name == "Q" else output.size)
        return output.size

    def faults(self) -> Iterator[Fault]:
        """What can be wrong with the prior, the noises and the functions' parameters."""
        yield from shared_faults(self)
        yield from impulse_faults(self)
        for name, noise in self._constant_noises().items():
            yield from covariance.faults(name, noise)
        for name in (dynamics_name(self), "observe"):
            for leaf in jax.tree.leaves(getattr(self, name)):
                if eqx.is_inexact_array(leaf):
                    yield Fault(backend(leaf).isnan(leaf).any(), f"A parameter of `{name}` is NaN.")

    def faults_at(
        self, t: Time, x: Vector, held: Input, own: Input, used: Bool[Array, " m"]
    ) -> Iterator[Fault]:
        """What can be wrong at one point with a noise that is a function."""
        if callable(Q := getattr(self, "Q", None)):
            yield from covariance.faults("Q", value_at(Q, t, x, held))
        if callable(self.R):
            noise = covariance.with_unit_variances(self.sensor_noise(t, x, own), ~used)
            yield from covariance.faults("R", noise)

    @property
    def has_functions(self) -> bool:
        return True

    def evaluate_functions(self, point: Point) -> dict[str, PyTree]:
        """The dynamics, the output, and any functions of the noises, impulse and sensor."""
        values = {dynamics_name(self): self.evaluate_dynamics(point.t, point.x, point.u)}
        for name in ("observe", *self.noises):
            if callable(function := getattr(self, name)):
                values[name] = value_at(function, point.t, point.x, point.u)
        return values | evaluate_impulse(self, point) | evaluate_sensor(self.sensor, point)

    def _constant_noises(self) -> dict[str, Array]:
        noises = {name: getattr(self, name) for name in self.noises}
        return {name: x for name, x in noises.items() if x is not None and not callable(x)}


def dynamics_name(model: AbstractModel) -> str:
    """The name of the argument that holds f."""
    return "step" if model.discrete else "drift"


def sensor_noise_reads_state(model: AbstractModel, t: Time, u: Input) -> bool:
    """Whether R may differ from one particle to the next."""
    return callable(model.R) and reads(lambda x: model.sensor_noise(t, x, u), example_state(model))


def as_noise(name: str, noise: NoiseLike) -> Noise:
    """Reads the argument `Q` or `R`."""
    return as_function(name, noise) if callable(noise) else as_float(name, noise)


def value_at(part: Array | Callable[..., RealArrayLike], t: Time, x: Vector, u: Input) -> Array:
    """A part of the model at one point, whether it is a constant or a function."""
    if not callable(part):
        return part
    u = input_at(t, u)
    return jnp.asarray(part(u) if isinstance(part, FromInputs) else part(t, x, u), x.dtype)


def _evaluate(
    model: AbstractFunctionModel, t: Time, x: Vector, u: Input
) -> tuple[Vector, Float[Array, " m"], dict[str, Array]]:
    moved = jax.tree.leaves(model.evaluate_dynamics(t, x, u))[0]
    noises = {name: value_at(getattr(model, name), t, x, u) for name in model.noises}
    return moved, model.output(t, x, u), noises
