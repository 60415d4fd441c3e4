"""A model's `sensor`, which assigns a law to each observed channel.

Before a run, the variances of the `Normal` channels become the model's R, so that only the other
channels need a law.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ..._arrays import edited, to_device
from ..._checks import Fault, FilterError
from ..from_inputs import FromInputs, check_inputs
from ..point import Point
from .base import AbstractLaw, AbstractSensor, Channel, Parameter
from .counts import CERTAIN, AbstractCount
from .density import Density
from .readings import Normal, StudentT
from .volatility import Volatility

if TYPE_CHECKING:
    from ..base import AbstractModel

Model = TypeVar("Model", bound="AbstractModel")
Noise = TypeVar("Noise")
Sensor = AbstractSensor | tuple[AbstractSensor, ...] | None
Inputs = Float[Array, " p"] | None

# Each fault that more particles might mend begins with this.
RULED_OUT = "every particle is ruled out: "


def as_sensor(sensor: AbstractSensor | Sequence[AbstractSensor] | None, R: object) -> Sensor:
    """Reads a model's argument `sensor`, and refuses an `R` beside it."""
    if sensor is None:
        return None
    laws: Any = tuple(sensor) if isinstance(sensor, list | tuple) else sensor
    for law in _listed(laws) or [laws]:
        if not isinstance(law, AbstractSensor):
            raise TypeError(
                "`sensor` must be a law such as `sensors.Poisson()`, or a list with one for each "
                f"channel, but holds {law!r}."
            )
    if R is not None and not (isinstance(R, int | float) and R == 1):
        raise ValueError(
            "`sensor` takes the place of `R`, but both were given. Give a channel with normal "
            "noise the law `sensors.Normal(variance)`."
        )
    return laws


def is_gaussian(sensor: Sensor) -> bool:
    """Whether all the channels have normal noise."""
    return sensor is None or all(isinstance(law, Normal) for law in _listed(sensor))


def is_log_concave(sensor: Sensor) -> bool:
    """Whether each channel's log density is known to be concave in the output."""
    return all(isinstance(law, Normal | AbstractCount | Volatility) for law in _listed(sensor))


def uses_inputs(sensor: Sensor) -> bool:
    """Whether some law may read the inputs."""
    laws = _listed(sensor)
    values = [getattr(law, name) for law in laws for name in law.parameters]
    return any(isinstance(x, Density | FromInputs) for x in (*laws, *values))


def evaluate_sensor(sensor: Sensor, point: Point) -> dict[str, list[Array]]:
    """The values at one point of the user's functions in the laws, if there are any."""
    values, y, s = [], point.y[0], point.x[0]
    for law in _listed(sensor):
        parameters = [getattr(law, name) for name in law.parameters]
        values += [jnp.asarray(x(point.u)) for x in parameters if isinstance(x, FromInputs)]
        if isinstance(law, Density):
            law = law.at(point.u, 0, s.dtype)
            values.append(law.log_density(y, s))
            values += [] if law.sample is None else [law.draw(jax.random.key(0), s)]
    return {"sensor": values} if values else {}


def with_noise_as_r(model: Model) -> Model:
    """The model with the variances of its `Normal` sensors as R. Other channels get a dummy 1."""
    sensor = model.sensor
    if sensor is None or model.R is not None:
        return model
    variances = tuple(x.variance if isinstance(x, Normal) else 1.0 for x in _listed(sensor))
    R: Array | FromInputs
    if isinstance(sensor, Normal):
        R = sensor.variance
    elif any(isinstance(x, FromInputs) for x in variances):
        R = FromInputs(_Variances(variances))
    elif isinstance(sensor, tuple):
        # Known variances must give a known R under `jit` too, since that R is kept for later runs.
        with jax.ensure_compile_time_eval():
            R = _Variances(variances)(None)
    else:
        R = to_device(1.0)
    return edited(model, R=R, sensor=None if is_gaussian(sensor) else sensor)


class _Variances(eqx.Module):
    """The diagonal of R, from the variances of a list of sensors."""

    each: tuple[Parameter | float, ...]

    def __call__(self, u: Inputs) -> Array:
        values = [x(u) if isinstance(x, FromInputs) else x for x in self.each]
        if any(jnp.size(x) != 1 for x in values):
            raise ValueError("In a list of sensors, each `variance` must be one number.")
        return jnp.hstack(values)


def check_count(sensor: Sensor, m: int) -> None:
    """Refuses a list of laws that is not one for each of m channels."""
    if isinstance(sensor, tuple) and len(sensor) != m:
        raise ValueError(
            f"`sensor` must list a law for each of the {m} channel(s), but lists {len(sensor)}."
        )


def check_sensor(sensor: Sensor, m: int, inputs: int | None) -> None:
    """Refuses laws that do not fit m channels and so many inputs."""
    check_count(sensor, m)
    shapes = [(), (1,)] if isinstance(sensor, tuple) else [(), (1,), (m,)]
    for law in _listed(sensor):
        for name in law.parameters:
            check_inputs(name, value := getattr(law, name), inputs)
            if isinstance(value, FromInputs):
                value = jax.eval_shape(lambda f: jnp.asarray(f(jnp.zeros(inputs))), value)
            if value.shape not in shapes:
                raise ValueError(
                    f"`{name}` of `{type(law).__name__}` must be a number or have shape "
                    f"{shapes[-1]}, but has shape {value.shape}."
                )


def sensor_faults(sensor: Sensor) -> Iterator[Fault]:
    """The checks on the laws' constant parameters."""
    for law in _listed(sensor):
        yield from law.faults()


def channels_with(sensor: Sensor, m: int, kind: type[AbstractSensor] = AbstractLaw) -> np.ndarray:
    """Which of m channels have a law of this kind; by default, any that is not normal."""
    return np.resize([isinstance(law, kind) for law in _listed(sensor)] or [False], m)


@dataclasses.dataclass(frozen=True)
class Group:
    """Channels whose laws differ only in their parameters' values, so that they share a `vmap`."""

    channels: np.ndarray
    _laws: AbstractSensor
    _stacked: bool
    _inputs: Inputs
    _dtype: DTypeLike

    def law(self, k: Channel) -> AbstractLaw:
        """The law of the group's k-th channel."""
        law = jax.tree.map(lambda x: x[k], self._laws) if self._stacked else self._laws
        return cast(AbstractLaw, law).at(self._inputs, k, self._dtype)

    def map(self, function: Callable, *columns: PyTree) -> PyTree:
        """`function(law, …)` for each channel of the group. `columns` have a row for all m."""
        own = jax.tree.map(lambda x: x[self.channels], columns)
        numbers = np.arange(len(self.channels))
        return jax.vmap(lambda k, *x: function(self.law(k), *x))(numbers, *own)


def groups(sensor: Sensor, m: int, u: Inputs, dtype: DTypeLike) -> list[Group]:
    """The groups of the channels that are not `Normal`, in a row with these inputs."""
    if not isinstance(sensor, tuple):
        return [] if sensor is None else [Group(np.arange(m), sensor, False, u, dtype)]
    alike: dict[tuple, list[int]] = {}
    for channel in np.flatnonzero(channels_with(sensor, m)).tolist():
        leaves, structure = jax.tree.flatten(sensor[channel])
        alike.setdefault((structure, *map(jnp.shape, leaves)), []).append(channel)

    def stacked(channels: list[int]) -> AbstractLaw:
        return jax.tree.map(lambda *x: jnp.stack(x), *(sensor[k] for k in channels))

    return [Group(np.array(x), stacked(x), True, u, dtype) for x in alike.values()]


def draw_samples(
    sensor: Sensor, normal: Array, outputs: Array, u: Inputs, key: PRNGKeyArray
) -> Array:
    """A sample of each of m outputs. `normal` already holds those of the `Normal` channels."""
    keys = jax.random.split(key, len(outputs))
    for group in groups(sensor, len(outputs), u, outputs.dtype):
        values = group.map(lambda law, key, s: law.draw(key, s), keys, outputs)
        normal = normal.at[group.channels].set(values)
    return normal


def certain_counts(
    sensor: Sensor,
    outputs: Float[Array, "n m"],
    y: Float[Array, " m"],
    observed: Bool[Array, " m"],
    u: Inputs,
    weighted: bool,
) -> tuple[Float[Array, "n m"], list[Fault]]:
    """Replaces each infinite output that allows only one count by ±`CERTAIN`.

    A rate of zero is such an output. The fault is a sample that differs from that count at all n
    points. Unless the points are `weighted`, a channel is replaced only if all its outputs agree,
    since moments taken over stand-ins and ordinary outputs together would mean nothing.
    """
    if not channels_with(sensor, len(y), AbstractCount).any():
        return outputs, []
    only = jnp.full_like(outputs, jnp.nan)
    for group in groups(sensor, len(y), u, y.dtype):
        if channels_with(sensor, len(y), AbstractCount)[group.channels[0]]:
            found = group.map(lambda law, s: law.only_count(s), lax.stop_gradient(outputs).T)
            only = only.at[:, group.channels].set(lax.stop_gradient(found).T)
    certain = ~jnp.isnan(only)
    if not weighted:
        certain &= (outputs == outputs[0]).all(0)
    ruled_out = observed & (certain & (jnp.abs(y - only) > 0)).all(0)
    first = jnp.argmax(ruled_out)
    fault = Fault(
        ruled_out[first],
        RULED_OUT
        * weighted
        + "in channel {0:.0f}, the model's rate or chance leaves only a count of {1:.12g}, but the "
        "sample is {2:.12g}. Check that row's exposure, or give the rate a small positive floor"
        + (", or use more particles." if weighted else "."),
        (first, only[0, first], y[first]),
        FilterError,
    )
    return jnp.where(certain, jnp.where(outputs > 0, CERTAIN, -CERTAIN), outputs), [fault]


def row_faults(sensor: Sensor, y: Array, observed: Array, u: Inputs) -> Iterator[Fault]:
    """The checks on one row's samples, and on the parameters that its inputs give."""
    for group in groups(sensor, len(y), u, y.dtype):
        # Text cannot be returned through `vmap`, so the messages are collected while it traces.
        messages: list[str] = []

        def check(law: AbstractLaw, value: Array, messages: list = messages) -> list:
            found = [(x.present, x.message, x.values[1]) for x in law.faults()]
            for present, wanted in law.impossible(value) if isinstance(law, AbstractCount) else ():
                message = f"`{type(law).__name__}` needs {wanted}, but the sample is {{1:.12g}}."
                found.append((present, message, value))
            messages += [message for _, message, _ in found]
            return [(present, shown) for present, _, shown in found]

        checked = group.map(check, y)
        for message, (present, shown) in zip(messages, checked, strict=True):
            first = jnp.argmax(present := present & observed[group.channels])
            values = jnp.asarray(group.channels)[first], shown[first]
            yield Fault(present[first], "in channel {0:.0f}, " + message, values)


def for_warnings(sensor: Sensor, innovations: Float[Array, "T m"]) -> Float[Array, "T m"]:
    """The innovations that the warnings of a misfit use.

    NaN becomes 0, and `StudentT` channels are clipped to ±3, since that law expects outliers.
    """
    if sensor is None:
        return innovations
    known = jnp.where(jnp.isnan(innovations), 0, innovations)
    return jnp.where(
        channels_with(sensor, innovations.shape[1], StudentT), known.clip(-3, 3), known
    )


def _listed(sensor: Sensor) -> tuple:
    return () if sensor is None else sensor if isinstance(sensor, tuple) else (sensor,)
