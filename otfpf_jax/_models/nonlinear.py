"""The nonlinear models with normal process noise, in continuous and in discrete time."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import RealArrayLike, as_function
from .._data.inputs import Input
from .base import AbstractGaussianModel, Impulse, SensorLike, as_jumps, check_prior, dimension
from .functions import AbstractFunctionModel, Noise, NoiseLike, as_noise, dynamics_name, value_at
from .gaussian import Gaussian
from .impulses import ImpulseLike, as_impulse
from .sensors.channels import Sensor, as_sensor
from .transition import StateFunction, Time, Vector


class AbstractNonlinearModel(AbstractFunctionModel, AbstractGaussianModel):
    """A model whose drift or map, and perhaps whose Q, are the user's functions."""

    noises: ClassVar[tuple[str, ...]] = ("Q", "R")
    noise_may_read_state: ClassVar[bool] = True

    def dynamics(self, t: Time, x: Vector, u: Input) -> Vector:
        return jnp.atleast_1d(value_at(getattr(self, dynamics_name(self)), t, x, u))

    def diffusion(self, t: Time, x: Vector, u: Input) -> Array:
        return value_at(self.Q, t, x, u)

    def evaluate_dynamics(self, t: Time, x: Vector, u: Input) -> Vector:
        return self.dynamics(t, x, u)

    def check_prior(self) -> None:
        check_prior(self.prior)


class NonlinearModel(AbstractNonlinearModel):
    """A model in continuous time, whose state follows an Itô equation.

        state        dX = drift(t, X, u) dt + dB,     Cov(dB) = Q dt
        Samples       y = observe(t, X, u) + v,       Cov(v) = R
        Increments   dZ = observe(t, X, u) dt + dW,   Cov(dW) = R dt

    The functions act on one state of shape (d,), and may be `eqx.Module`s with parameters.
    The input u has shape (p,), and is `None` when the data have no inputs.

    Args:
        drift: Returns shape (d,), per unit time.
        observe: Returns shape (m,), or a scalar for one channel.
        prior: The distribution of the first state.
        Q: Cov(dB) per unit time: a matrix, a diagonal, a scalar, a function `(t, x, u)` that
            returns one of these, or a `FromInputs`.
        R: The covariance of one sample's noise, or of the noise in dZ per unit time, in the forms
            of Q. For samples it may depend on x. Filters with weights then use each particle's
            own, `Laplace` that along its path, and the others its mean over the forecast.
        jumps: Times at which a function of t jumps, shape (k,). A pulse that lasts a fiftieth of
            the time between two rows is found without them.
        impulse: A matrix J of shape (d, p). J u is added to the state just after each row's
            sample, as a dose is. Or a function `(t, x, u)` that returns what is added.
        sensor: A law from `sensors`, or a list with one for each channel, in place of R.

    Examples:
        >>> model = fpf.NonlinearModel(
        ...     drift=lambda t, x, u: -(x**2), observe=lambda t, x, u: x, prior=fpf.Gaussian(1, 0.1)
        ... )
        >>> result = fpf.run(fpf.EKF(), model, fpf.Samples([0, 1], [np.nan, np.nan]))
        >>> print(f"{result.mean[-1, 0]:.2f}")  # dx/dt = −x² gives x = 1 / (1 + t)
        0.50
    """

    drift: StateFunction
    observe: StateFunction
    prior: Gaussian
    Q: Noise
    R: Noise | None
    jumps: Float[Array, " k"] | None
    impulse: Impulse | None
    sensor: Sensor

    discrete: ClassVar[bool] = False

    def __init__(
        self,
        *,
        drift: StateFunction,
        observe: StateFunction,
        prior: Gaussian,
        Q: NoiseLike = 1.0,
        R: NoiseLike = 1.0,
        jumps: RealArrayLike | None = None,
        impulse: ImpulseLike | None = None,
        sensor: SensorLike = None,
    ):
        check_prior(prior)
        self.sensor = as_sensor(sensor, R)
        self.drift, self.observe = as_function("drift", drift), as_function("observe", observe)
        self.prior, self.jumps = prior, as_jumps(jumps)
        self.Q = as_noise("Q", Q)
        self.R = as_noise("R", R) if sensor is None else None
        self.impulse = as_impulse(impulse, dimension(self))


class DiscreteNonlinearModel(AbstractNonlinearModel):
    """A nonlinear model in discrete time.

        x(t + 1) = step(t, x, u) + w,      Cov(w) = Q
        y(t)     = observe(t, x, u) + v,   Cov(v) = R

    It takes one step for each unit of time, so the data's times must be whole numbers apart. The
    other arguments are those of `NonlinearModel`.

    Args:
        step: Returns the next state, shape (d,).
        Q: The covariance of one step's noise. A function gets the state before the step.
        impulse: As in `NonlinearModel`. It acts once for each row, before the steps that follow. So
            `lambda t, x, u: -x * mask` resets a running total after each reading.

    Examples:
        >>> model = fpf.DiscreteNonlinearModel(
        ...     step=lambda t, x, u: x**2, observe=lambda t, x, u: x, prior=fpf.Gaussian(2, 0.1)
        ... )
        >>> result = fpf.run(fpf.EKF(), model, fpf.Samples([0, 1, 2], [np.nan, np.nan, np.nan]))
        >>> print(result.mean[:, 0].round())
        [ 2.  4. 16.]
    """

    step: StateFunction
    observe: StateFunction
    prior: Gaussian
    Q: Noise
    R: Noise | None
    sensor: Sensor
    impulse: Impulse | None

    jumps: ClassVar[None] = None  # type: ignore[misc]
    discrete: ClassVar[bool] = True

    def __init__(
        self,
        *,
        step: StateFunction,
        observe: StateFunction,
        prior: Gaussian,
        Q: NoiseLike = 1.0,
        R: NoiseLike = 1.0,
        sensor: SensorLike = None,
        impulse: ImpulseLike | None = None,
    ):
        check_prior(prior)
        self.sensor = as_sensor(sensor, R)
        self.step, self.observe = as_function("step", step), as_function("observe", observe)
        self.prior, self.Q = prior, as_noise("Q", Q)
        self.R = as_noise("R", R) if sensor is None else None
        self.impulse = as_impulse(impulse, dimension(self))

    def __setstate__(self, fields: dict[str, object]) -> None:
        # The pickle of an earlier release lacks this field.
        vars(self).update({"impulse": None} | fields)
