"""The linear models, in continuous and in discrete time."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._arrays import RealArrayLike
from .._checks import Fault, validate
from .._data.inputs import Input, input_at
from .._linalg.kernels import matmul
from . import covariance
from .base import (
    AbstractGaussianModel,
    AbstractModel,
    Impulse,
    SensorLike,
    as_jumps,
    check_prior,
    dimension,
    shared_faults,
)
from .coefficients import (
    DYNAMICS,
    OBSERVATION,
    Coefficient,
    CoefficientLike,
    checked_sizes,
    coefficients,
    field_name,
    input_driven_names,
    set_coefficients,
    stored_coefficients,
    value_faults,
    varying_names,
)
from .gaussian import Gaussian
from .impulses import (
    ImpulseLike,
    as_impulse,
    check_affine_impulse,
    check_impulse,
    evaluate_impulse,
    impulse_faults,
)
from .point import Point
from .sensors.channels import (
    Sensor,
    as_sensor,
    channels_with,
    check_sensor,
    evaluate_sensor,
    uses_inputs,
)
from .sensors.counts import AbstractCount, Binomial
from .transition import Time, Vector


class AbstractLinearModel(AbstractGaussianModel):
    """A model whose dynamics and output are affine in the state."""

    noise_may_read_state: ClassVar[bool] = False

    def __check_init__(self) -> None:
        # What a `FromInputs` returns is checked with the data, which settle the shape of u.
        if not input_driven_names(self):
            checked_sizes(self, None)
        validate(self)

    def dynamics(self, t: Time, x: Vector, u: Input) -> Vector:
        """A x + B u + b."""
        now = coefficients(self, t, u, ("A", "B", "b"))
        return _affine(now.A, x, now.B, input_at(t, u), now.b)

    def output(self, t: Time, x: Vector, u: Input) -> Float[Array, " m"]:
        """C x + D u + c."""
        now = coefficients(self, t, u, ("C", "D", "c"))
        return _affine(now.C, x, now.D, input_at(t, u), now.c)

    def diffusion(self, t: Time, x: Vector, u: Input) -> Array:
        """Q, which is the same at every state."""
        return coefficients(self, t, u, ("Q",)).Q

    def sensor_noise(self, t: Time, x: Vector, u: Input) -> Array:
        """R, which is the same at every state."""
        return coefficients(self, t, u, ("R",)).R

    def channels(self, inputs: int | None) -> int:
        check_prior(self.prior)
        m, p = checked_sizes(self, inputs)
        reads_inputs = (
            input_driven_names(self) or self.impulse is not None or uses_inputs(self.sensor)
        )
        if p is None and inputs is not None and not reads_inputs:
            raise ValueError(
                "`inputs` were given, but the model has neither `B` nor `D`, nor a `FromInputs` "
                "or an `impulse`."
            )
        if p is not None and inputs != p:
            found = "there are none" if inputs is None else f"they have {inputs}"
            raise ValueError(
                f"The model's `B` or `D` needs `inputs` with {p} column(s), but {found}."
            )
        check_impulse(self, inputs)
        check_affine_impulse(self, inputs)
        check_sensor(self.sensor, m, inputs)
        return m

    def faults(self) -> Iterator[Fault]:
        """What can be wrong with the constant coefficients' values."""
        yield from shared_faults(self)
        yield from impulse_faults(self)
        for name, value in stored_coefficients(self).items():
            if value is not None and not callable(value):
                yield from value_faults(self, name, value)

    def faults_at(
        self, t: Time, x: Vector, held: Input, own: Input, used: Bool[Array, " m"]
    ) -> Iterator[Fault]:
        """What can be wrong with the coefficients that vary."""
        for names, u in ((DYNAMICS, held), (OBSERVATION, own)):
            now = coefficients(self, t, u, names)
            for name in sorted(varying_names(self) & set(names)):
                value = getattr(now, name)
                if name in OBSERVATION:
                    value = self._part_to_check(name, value, used)
                yield from value_faults(self, name, value)

    def _part_to_check(self, name: str, value: Array, used: Bool[Array, " m"]) -> Array:
        """A coefficient of the observation, with valid numbers where any value is harmless."""
        if name == "R":
            return covariance.with_unit_variances(value, ~used)
        if name != "c":
            return jnp.where(used[:, None], value, 0)
        # An infinite offset makes a count certain, and the forecast checks the sample against it.
        never = channels_with(self.sensor, len(used), AbstractCount) & (value == -jnp.inf)
        always = channels_with(self.sensor, len(used), Binomial) & (value == jnp.inf)
        return jnp.where(used & ~never & ~always, value, 0)

    @property
    def has_functions(self) -> bool:
        """Whether a coefficient, the impulse or the sensor has a function in it."""
        return bool(varying_names(self)) or callable(self.impulse) or uses_inputs(self.sensor)

    def evaluate_functions(self, point: Point) -> dict[str, PyTree]:
        """The coefficients that vary, and the functions of the impulse and the sensor."""
        names = sorted(varying_names(self))
        now = coefficients(self, point.t, point.u, names)
        values = {field_name(self, name): getattr(now, name) for name in names}
        return values | evaluate_impulse(self, point) | evaluate_sensor(self.sensor, point)


class LinearModel(AbstractLinearModel):
    """A linear Gaussian model in continuous time.

        state        dX = (A X + B u + b) dt + dV,    Cov(dV) = Q dt
        Samples       y = C X + D u + c + v,          Cov(v) = R
        Increments   dZ = (C X + D u + c) dt + dW,    Cov(dW) = R dt

    Each coefficient is an array, a function of the time t that returns one, or a `FromInputs`.
    Covariances are matrices, diagonals or multiples of the identity, and may be singular.

    Args:
        A: Shape (d, d), per unit time.
        C: Shape (m, d). A flat array of length d is one channel.
        prior: The distribution of the first state.
        Q: The process noise's covariance per unit time.
        R: The covariance of one sample's noise, or of the noise in dZ per unit time.
        B: Shape (d, p), for p inputs. A flat array of length d is one input.
        D: Shape (m, p).
        b: Shape (d,).
        c: Shape (m,).
        jumps: Times at which a function of t jumps, shape (k,). A pulse that lasts a fiftieth of
            the time between two rows is found without them.
        impulse: A matrix J of shape (d, p). J u is added to the state just after each row's
            sample, as a dose is. Or a function `(t, x, u)`, linear in x, that returns what is
            added.
        sensor: A law from `sensors`, or a list with one for each channel, in place of R.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> data = fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> print(f"{fpf.run(fpf.Kalman(), model, data).log_likelihood:.2f}")
        -4.34
    """

    A: Coefficient
    C: Coefficient
    prior: Gaussian
    Q: Coefficient
    R: Coefficient | None
    B: Coefficient | None
    D: Coefficient | None
    b: Coefficient | None
    c: Coefficient | None
    jumps: Float[Array, " k"] | None
    impulse: Impulse | None
    sensor: Sensor

    discrete: ClassVar[bool] = False

    def __init__(
        self,
        *,
        A: CoefficientLike,
        C: CoefficientLike,
        prior: Gaussian,
        Q: CoefficientLike = 1.0,
        R: CoefficientLike = 1.0,
        B: CoefficientLike | None = None,
        D: CoefficientLike | None = None,
        b: CoefficientLike | None = None,
        c: CoefficientLike | None = None,
        jumps: RealArrayLike | None = None,
        impulse: ImpulseLike | None = None,
        sensor: SensorLike = None,
    ):
        check_prior(prior)
        self.sensor = as_sensor(sensor, R)
        self.prior, self.jumps = prior, as_jumps(jumps)
        self.impulse = as_impulse(impulse, dimension(self))
        noise = R if sensor is None else None
        set_coefficients(self, A=A, C=C, Q=Q, R=noise, B=B, D=D, b=b, c=c)


class DiscreteLinearModel(AbstractLinearModel):
    """A linear Gaussian model in discrete time.

        x(t + 1) = F x(t) + B u + b + w,   Cov(w) = Q
        y(t)     = C x(t) + D u + c + v,   Cov(v) = R

    It takes one step for each unit of time, so the data's times must be whole numbers apart. The
    coefficients have the forms and shapes of those of `LinearModel`.

    Args:
        F: Shape (d, d). It may be singular, or have negative roots.
        Q: The covariance of one step's noise.
        impulse: As in `LinearModel`. It acts once for each row, before the steps that follow. So
            `lambda t, x, u: -x * mask` resets a running total after each reading.

    Examples:
        >>> model = fpf.DiscreteLinearModel(F=0.5, C=1, Q=1, R=1, prior=fpf.Gaussian(8, 1))
        >>> data = fpf.Samples([0, 1, 2], [np.nan, np.nan, np.nan])
        >>> print(fpf.run(fpf.Kalman(), model, data).mean[:, 0].round())
        [8. 4. 2.]
    """

    F: Coefficient
    C: Coefficient
    prior: Gaussian
    Q: Coefficient
    R: Coefficient | None
    B: Coefficient | None
    D: Coefficient | None
    b: Coefficient | None
    c: Coefficient | None
    sensor: Sensor
    impulse: Impulse | None

    jumps: ClassVar[None] = None  # type: ignore[misc]
    discrete: ClassVar[bool] = True

    def __init__(
        self,
        *,
        F: CoefficientLike,
        C: CoefficientLike,
        prior: Gaussian,
        Q: CoefficientLike = 1.0,
        R: CoefficientLike = 1.0,
        B: CoefficientLike | None = None,
        D: CoefficientLike | None = None,
        b: CoefficientLike | None = None,
        c: CoefficientLike | None = None,
        sensor: SensorLike = None,
        impulse: ImpulseLike | None = None,
    ):
        check_prior(prior)
        self.sensor = as_sensor(sensor, R)
        self.prior = prior
        self.impulse = as_impulse(impulse, dimension(self))
        noise = R if sensor is None else None
        set_coefficients(self, A=F, C=C, Q=Q, R=noise, B=B, D=D, b=b, c=c)

    def __setstate__(self, fields: dict[str, object]) -> None:
        # The pickle of an earlier release lacks this field.
        vars(self).update({"impulse": None} | fields)


def is_linear(model: AbstractModel) -> bool:
    """Whether the model is a `LinearModel` or a `DiscreteLinearModel`."""
    return isinstance(model, AbstractLinearModel)


def inputs_reach_covariances(model: AbstractModel) -> bool:
    """Whether the inputs may change a filter's covariances, and not only its means."""
    return (
        not is_linear(model)
        or bool(input_driven_names(model) - {"D", "c"})
        or callable(model.impulse)
    )


def _affine(
    matrix: Array, x: Array, gain: Array | None, u: Array | None, offset: Array | None
) -> Array:
    value = matmul(matrix, x)
    if gain is not None and u is not None:
        value += matmul(gain, u)
    return value if offset is None else value + offset
