"""The interface of a sensor.

Its methods apply to one channel, whose parameters `at` has picked out for the current row.
"""

import abc
import math
from collections.abc import Iterator
from typing import ClassVar, NamedTuple, Self, cast

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._arrays import RealArrayLike, as_float, edited
from ..._checks import AnyArray, Fault, first_fault, validate
from ..from_inputs import FromInputs

Scalar = Float[Array, ""]
Outputs = Float[Array, "*nodes"]
Channel = int | Int[AnyArray, ""]
# A parameter is given as a number, one number for each channel, or a function of the inputs. The
# sensors' methods see it only after `at` has made it one number, so its field is typed as an array.
Parameter = Float[Array, "*channels"]
ParameterLike = RealArrayLike | FromInputs


class Forecast(NamedTuple):
    """The distribution N(μ, v) of one channel's output s, before its sample is seen."""

    mean: Scalar
    var: Scalar


class Sample(NamedTuple):
    """One channel's reading in a row.

    Attributes:
        observed: Whether there is one. If not, a law is asked only beside other members of a batch,
            and its answer is dropped.
        key: For an innovation that needs a random number.
    """

    y: Scalar
    observed: Bool[Array, ""]
    key: PRNGKeyArray


class Evidence(NamedTuple):
    """The update of an output s ~ N(μ, v) by a sample y, by moment matching.

    With Z = ∫ p(y | s) N(s; μ, v) ds, the posterior has the mean μ⁺ = μ + v ∂log Z/∂μ and the
    variance v⁺ = v + v² ∂²log Z/∂μ². This is the step of assumed-density filtering; see Minka
    (2001), "A family of algorithms for approximate Bayesian inference".

    Attributes:
        log_likelihood: log Z.
        slope: (μ⁺ − μ) / v.
        curvature: (v⁺ − v) / v².
        kept: v⁺ / v. When this is small, computing it from the curvature would lose its digits.
        innovation: Φ⁻¹(F(y)), for the predictive distribution function F. It is standard normal
            under the right model.
    """

    log_likelihood: Scalar
    slope: Scalar
    curvature: Scalar
    kept: Scalar
    innovation: Scalar


class AbstractSensor(eqx.Module):
    """The law of a sample y given the model's output s."""

    # The names of the fields that hold a `Parameter`.
    parameters: ClassVar[tuple[str, ...]] = ()

    def __check_init__(self) -> None:
        validate(self)

    def at(self, u: Float[Array, " p"] | None, channel: Channel, dtype: DTypeLike) -> Self:
        """The law of one channel in a row with these inputs."""
        found = {}
        for name in self.parameters:
            value = getattr(self, name)
            value = jnp.asarray(value(u) if isinstance(value, FromInputs) else value, dtype)
            found[name] = value.reshape(()) if value.size == 1 else value[channel]
        return edited(self, **found)

    def faults(self) -> Iterator[Fault]:
        """The checks on the parameters that do not depend on the inputs."""
        for name in self.parameters:
            if not isinstance(value := getattr(self, name), FromInputs):
                valid, wanted = _allowed(self, name, value)
                message = f"`{name}` of `{type(self).__name__}` must be {wanted}, but is {{1:.6g}}."
                yield first_fault(~valid, message, value)


class AbstractLaw(AbstractSensor):
    """A sensor whose noise is not additive and Gaussian, so that no R can describe it."""

    @abc.abstractmethod
    def log_density(self, y: Scalar, s: Outputs) -> Outputs:
        """log p(y | s), at each of some outputs."""

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, s: Scalar) -> Scalar:
        """A draw of y from p(y | s)."""

    @abc.abstractmethod
    def predicted(self, output: Forecast, key: PRNGKeyArray) -> tuple[Scalar, Scalar]:
        """The predictive mean and variance of y, for a Gaussian output."""

    @abc.abstractmethod
    def evidence(self, sample: Sample, output: Forecast, power: float | Scalar) -> Evidence:
        """The update by the tempered likelihood p(y | s)^power."""

    @abc.abstractmethod
    def given(self, s: Float[Array, " n"], key: PRNGKeyArray) -> tuple[Array, Array]:
        """E[y | s] and Var(y | s), at each of some outputs."""


def as_parameter(name: str, value: ParameterLike) -> Parameter:
    """Checks and converts the argument for a sensor's parameter."""
    if isinstance(value, FromInputs):
        return cast(Parameter, value)
    if callable(value):
        raise TypeError(f"`{name}` must be a number, or a function wrapped in `FromInputs`.")
    if (array := as_float(name, value)).ndim > 1:
        raise ValueError(
            f"`{name}` must be a number, or have one for each channel, but has shape {array.shape}."
        )
    return array


def _allowed(sensor: AbstractSensor, name: str, value: Array) -> tuple[Bool[Array, "..."], str]:
    """Which entries of a parameter are valid, and the rule."""
    if name == "trials":
        return is_count(value), "a whole number that is not negative"
    if not isinstance(sensor, AbstractLaw):
        return (value >= 0) & (value < math.inf), "finite and not negative"
    return (value > 0) & (value < math.inf), "positive and finite"


def is_count(x: Array) -> Bool[Array, "..."]:
    """Whether each entry is one of 0, 1, 2, …"""
    return (x >= 0) & (x % 1 == 0)


def bounded_exp(x: Array) -> Array:
    """eˣ, or infinity with a zero derivative where its square would come close to overflow."""
    most = 0.45 * math.log(jnp.finfo(x.dtype).max)
    return jnp.where(x > most, jnp.inf, jnp.exp(jnp.minimum(x, most)))
