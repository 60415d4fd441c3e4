"""The model that draws its own noise."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import jax
from jaxtyping import PyTree

from .._arrays import RealArrayLike, as_function
from .._data.inputs import Input, input_at
from .._jax.sampling import ANY_KEY
from .._jax.threefry import Words
from .base import Impulse, SensorLike, check_prior, dimension
from .drawn_prior import DrawnPrior
from .functions import AbstractFunctionModel, Noise, NoiseLike, as_noise
from .gaussian import Gaussian, require_finite
from .impulses import ImpulseLike, as_impulse
from .laws import Draw, drawn
from .point import Point
from .sensors.channels import Sensor, as_sensor
from .transition import Drawn, StateFunction, Time, Transition, Vector

Step = Callable[[Time, Vector, Any, Draw], RealArrayLike]


class SimulatorModel(AbstractFunctionModel):
    """A model in discrete time that draws its own next state, such as births and infections.

        x(t + 1) = step(t, x, u, draw)
        y(t)     = observe(t, x, u) + v,   Cov(v) = R

    `draw(law)` returns one independent draw from a law. That is any object with the methods
    `sample(key)` and `log_prob(value)`, such as a numpyro distribution. It may be called inside
    `lax.scan`, `lax.cond`, `lax.while_loop` and `vmap`. The state is an array of floating-point
    numbers, in which whole numbers stay whole.

    It takes one step for each unit of time. `BootstrapFilter` filters it exactly as its particles
    grow, and `EnKF` approximately. The other arguments are those of `DiscreteNonlinearModel`.

    Args:
        step: Returns the next state, shape (d,).
        prior: A `Gaussian`, or a function `prior(draw)` that returns the first state.

    Examples:
        >>> from numpyro.distributions import Binomial, Poisson
        >>> model = fpf.SimulatorModel(
        ...     step=lambda t, x, u, draw: draw(Binomial(x, 0.5)) + draw(Poisson(3.0)),
        ...     observe=lambda t, x, u: x,
        ...     prior=lambda draw: draw(Poisson(6.0)),
        ... )
        >>> data, key = fpf.Samples([0, 1, 2], [4.2, 6.5, 8.1]), jax.random.key(0)
        >>> result = fpf.run(fpf.BootstrapFilter(5000), model, data, key=key)
        >>> print(f"{result.mean[-1, 0]:.0f}", (result.state.particles % 1 == 0).all())
        8 True
    """

    step: Step
    observe: StateFunction
    prior: Gaussian | DrawnPrior
    R: Noise | None
    sensor: Sensor
    impulse: Impulse | None

    jumps: ClassVar[None] = None  # type: ignore[misc]
    discrete: ClassVar[bool] = True
    noises: ClassVar[tuple[str, ...]] = ("R",)

    def __init__(
        self,
        *,
        step: Step,
        observe: StateFunction,
        prior: Gaussian | Callable[[Draw], RealArrayLike],
        R: NoiseLike = 1.0,
        sensor: SensorLike = None,
        impulse: ImpulseLike | None = None,
    ):
        self.prior = _as_prior(prior)
        self.sensor = as_sensor(sensor, R)
        self.step, self.observe = as_function("step", step), as_function("observe", observe)
        self.R = as_noise("R", R) if sensor is None else None
        self.impulse = as_impulse(impulse, dimension(self))

    @property
    def transition(self) -> Transition:
        return Transition(draw=partial(_next_state, self.step))

    def evaluate_dynamics(self, t: Time, x: Vector, u: Input) -> Drawn:
        return _next_state(self.step, t, x, u, ANY_KEY, True)

    def evaluate_functions(self, point: Point) -> dict[str, PyTree]:
        """Those of any model, and the prior if it is one."""
        values = super().evaluate_functions(point)
        if isinstance(self.prior, DrawnPrior):
            values["prior"] = self.prior.particles(jax.random.key(0), 1, weighted=True)
        return values

    def check_prior(self) -> None:
        if _as_prior(self.prior) is not self.prior:
            raise TypeError("A new function for `prior` must go through `SimulatorModel(...)`.")


def _as_prior(prior: object) -> Gaussian | DrawnPrior:
    if isinstance(prior, Gaussian):
        check_prior(prior)
        require_finite(prior, "A SimulatorModel cannot draw its first state from")
        return prior
    if not callable(prior) or hasattr(prior, "log_prob"):
        raise TypeError(
            "`prior` must be a Gaussian or a function `prior(draw)`, but is a "
            f"{type(prior).__name__}. For a law, write `lambda draw: draw(law)`, and for a known "
            "state, `lambda draw: x`."
        )
    return prior if isinstance(prior, DrawnPrior) else DrawnPrior(prior)


def _next_state(step: Step, t: Time, x: Vector, u: Input, key: Words, weighted: bool) -> Drawn:
    return drawn(partial(step, t, x, input_at(t, u)), key, weighted, x.dtype)
