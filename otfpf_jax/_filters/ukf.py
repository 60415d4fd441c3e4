"""The unscented Kalman filter."""

from typing import final

import equinox as eqx

from .._forecasts.sigma_points import SigmaForecast
from .._integration.solvers import Stepping
from .._methods.base import AbstractMethod, Task
from .._models.base import AbstractModel
from .base import AbstractFilter
from .options import Controller, Solver
from .parts import gaussian_method


@final
class UKF(AbstractFilter):
    """The unscented Kalman filter, in square-root form.

    The mean x̄ and covariance S = L Lᵀ become 2 d + 1 sigma points, which go through the model as
    particles do. Their weighted moments, and those of their outputs h, give the Kalman update:

        points   x̄ with weight κ / (d + κ);   x̄ ± √(d + κ) Lⱼ with weight ½ / (d + κ) each
        update   x̄ ← x̄ + K (y − h̄),   S ← S − K Cov(h, x),   K = Cov(x, h) (Cov(h) + R)⁻¹

    Here κ = max(3 − d, 0), so no weight is negative; in the scaled form, α = 1 and β = 0. It takes
    any sensor, needs no key, and equals `Kalman` on a linear model with normal noise. The options
    are those of `EKF`. See Julier and Uhlmann (1997), "A new extension of the Kalman filter to
    nonlinear systems".

    Examples:
        >>> model = fpf.DiscreteNonlinearModel(
        ...     step=lambda t, x, u: x, observe=lambda t, x, u: x**2, prior=fpf.Gaussian(1, 0.25)
        ... )
        >>> result = fpf.run(fpf.UKF(), model, fpf.Samples([0], [2.0]))
        >>> print(f"{result.y_mean[0, 0]:.2f}")  # E[x²] exactly, where `EKF` predicts 1
        1.25
    """

    _stepping: Stepping = eqx.field(static=True)

    def __init__(
        self,
        *,
        solver: Solver = None,
        dt: float | None = None,
        stepsize_controller: Controller = None,
    ):
        self._stepping = Stepping(solver, dt, stepsize_controller)

    def method(self, model: AbstractModel, task: Task) -> AbstractMethod:
        return gaussian_method(SigmaForecast.of(model, self._stepping), self._stepping, model, task)
