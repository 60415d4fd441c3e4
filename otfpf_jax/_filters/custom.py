"""A filter with the user's own update."""

from collections.abc import Callable, Iterator
from typing import final

import equinox as eqx
import jax
from jaxtyping import Array, Float, PyTree

from .._arrays import as_count, as_flag, as_function
from .._checks import Fault
from .._integration.solvers import Stepping
from .._jax.draws import Key
from .._methods.base import AbstractMethod, Task
from .._methods.post_analysis import PostAnalysis
from .._methods.stepwise import Stepwise
from .._models.base import AbstractModel
from .._models.point import Point
from .._updates.custom import CustomUpdate, Forecast
from .base import AbstractFilter
from .options import (
    Controller,
    Inflation,
    InflationLike,
    Init,
    Solver,
    as_inflation,
    is_matched,
    option_faults,
)
from .parts import monte_carlo_forecast, particle_start

UpdateFunction = Callable[[Forecast, Key], Float[Array, "n d"]]


@final
class CustomFilter(AbstractFilter):
    """An ensemble filter with your own update, after the forecast of `EnKF`.

        forecast   Xⁱ ~ p(xₜ | xₜ₋₁ = Xⁱ)
        update     X ← update(forecast, key)

    The likelihood and the innovations are those of the forecast's mean and covariance. A row with
    nothing observed keeps its forecast. The other options are those of `OTFPF`.

    The forecast has `.particles` (n, d), their noise-free `.outputs` (n, m), the observation `.y`
    (m,), the mask `.observed` (m,), the noise's covariance `.R` (m, m), and each particle's
    `.log_likelihoods` (n,). A missing channel is zero in `y` and `outputs`, and has unit noise of
    its own, so a Kalman-like formula ignores it with no mask. For increments, `y`, `outputs` and
    `R` are integrals over the interval.

    Args:
        n: The number of particles, at least 2.
        update: A JAX function `(forecast, key)` that returns the new particles, shape (n, d). The
            key is new at each row, and is `None` in a run without one. It may be an `eqx.Module`
            with parameters.

    Examples:
        >>> def denkf(forecast, key):  # Sakov and Oke's update, for one state observed directly
        ...     x = forecast.particles
        ...     return x + x.var() / (x.var() + forecast.R) * (forecast.y - (x + x.mean()) / 2)
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> filter = fpf.CustomFilter(10, denkf, init="matched")
        >>> result = fpf.run(filter, model, fpf.Samples([0], [1.0]), key=jax.random.key(0))
        >>> print(f"{result.mean[0, 0]:.2f} {result.var[0, 0]:.2f}")
        0.50 0.56
    """

    n: int = eqx.field(static=True)
    update: UpdateFunction
    inflation: Inflation
    rotate: bool = eqx.field(static=True)
    _matched: bool = eqx.field(static=True)
    _stepping: Stepping = eqx.field(static=True)

    def __init__(
        self,
        n: int,
        update: UpdateFunction,
        *,
        init: Init = "iid",
        solver: Solver = None,
        dt: float | None = None,
        stepsize_controller: Controller = None,
        inflation: InflationLike = 1.0,
        rotate: bool = False,
    ):
        self.n, self._matched = as_count("n", n, 2), is_matched(init)
        self._stepping = Stepping(solver, dt, stepsize_controller, random=True)
        self.inflation, self.rotate = as_inflation(inflation), as_flag("rotate", rotate)
        self.update = as_function("update", update)

    def method(self, model: AbstractModel, task: Task) -> AbstractMethod:
        post_analysis = PostAnalysis(self.inflation, self.rotate)
        start = particle_start(self.n, self._matched, model, levels=post_analysis.levels(task))
        forecast = monte_carlo_forecast(self.n, model, self._stepping)
        return Stepwise(start, forecast, CustomUpdate(self.update), post_analysis)

    def faults(self) -> Iterator[Fault]:
        yield from option_faults(self.inflation)

    @property
    def has_functions(self) -> bool:
        return True

    def evaluate_functions(self, point: Point) -> dict[str, PyTree]:
        return {"update": self.update(Forecast.at(point, self.n), jax.random.key(0))}
