"""The Gaussian mixture on transported points."""

from typing import final

import equinox as eqx

from .._arrays import as_count
from .._forecasts.linear import LinearForecast
from .._forecasts.sigma_points import SigmaForecast
from .._integration.solvers import Stepping
from .._methods.base import AbstractMethod, Task
from .._methods.mixtures.forecast import MixtureForecast
from .._methods.mixtures.smoother import BackwardPass
from .._methods.mixtures.start import MixtureStart
from .._methods.mixtures.update import MixtureUpdate
from .._methods.stepwise import Stepwise
from .._mixtures.laying import has_points
from .._models.base import AbstractModel, dimension
from .._models.linear import is_linear
from .._updates.kalman import KalmanUpdate
from .._updates.moment_matching import MomentMatching
from .base import AbstractFilter
from .options import Controller, Solver


@final
class MixtureFilter(AbstractFilter):
    """A Gaussian mixture on n transported points, which converges to the true posterior.

        forecast   p = Σᵢ wᵢ N(μᵢ, Pᵢ),  each component moved as `UKF` would move it
        points     xⱼ = T(uⱼ),  where T carries a lattice uⱼ to a law q around the posterior
        update     wⱼ ∝ p(y | xⱼ) p(xⱼ) / q(xⱼ),  whose mean is the row's likelihood

    Nothing is drawn, so it needs no key; a key only shifts the lattice. It is for a few dimensions:
    try n = 64 for one and n = 256 for two, and double n to see the error. A row costs O(n²). As the
    points along each axis become few it turns into `UKF`, and where they cannot hold the posterior
    it warns. On a linear model with normal noise it equals `Kalman`. `Result.quantiles` and
    `Result.density` show the posterior's shape.

    Args:
        n: The number of components. The other options are those of `EKF`.

    Examples:
        >>> model = fpf.DiscreteNonlinearModel(
        ...     step=lambda t, x, u: x, observe=lambda t, x, u: x**2, prior=fpf.Gaussian(0, 25)
        ... )
        >>> result = fpf.run(fpf.MixtureFilter(64), model, fpf.Samples([0], [25.0]))
        >>> print(np.array(result.quantiles([0.25, 0.75])[0, :, 0]).round(1))  # Two modes.
        [-5.  5.]
    """

    n: int = eqx.field(static=True)
    _stepping: Stepping = eqx.field(static=True)

    def __init__(
        self,
        n: int,
        *,
        solver: Solver = None,
        dt: float | None = None,
        stepsize_controller: Controller = None,
    ):
        self.n, self._stepping = as_count("n", n, 1), Stepping(solver, dt, stepsize_controller)

    def method(self, model: AbstractModel, task: Task) -> AbstractMethod:
        if task.increments:
            raise ValueError(
                "`MixtureFilter` takes Samples, but the data are Increments. `BootstrapFilter(n)` "
                "and `OTFPF(n, gain=DiffusionMapGain())` take those, and keep several modes."
            )
        linear, stepping = is_linear(model), self._stepping
        exact = linear and stepping.solver is None
        # A linear model with normal noise keeps each component Gaussian, so no points are needed.
        lays = has_points(self.n, dimension(model)) and not (linear and model.sensor is None)
        each = LinearForecast() if exact else SigmaForecast.of(model, stepping)
        return Stepwise(
            MixtureStart(self.n),
            MixtureForecast(each, bends=not linear, splits=lays and not linear),
            MixtureUpdate(KalmanUpdate() if model.sensor is None else MomentMatching(), lays),
            way_back=BackwardPass,
        )
