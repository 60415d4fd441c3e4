"""The extended Kalman filter."""

from typing import final

import equinox as eqx

from .._forecasts.tangent import TangentForecast
from .._integration.solvers import Stepping
from .._methods.base import AbstractMethod, Task
from .._models.base import AbstractModel
from .base import AbstractFilter
from .options import Controller, Solver
from .parts import gaussian_method


@final
class EKF(AbstractFilter):
    """The extended Kalman filter, in square-root form.

    It is `Kalman` on the model linearised along the mean x̄. JAX finds the Jacobians A of the drift
    f, and C of the output h. In continuous time and on samples,

        forecast   dx̄/dt = f(x̄),            dS/dt = A S + S Aᵀ + Q
        update     x̄ ← x̄ + K (y − h(x̄)),   S ← S − K C S,   K = S Cᵀ (C S Cᵀ + R)⁻¹

    It takes any sensor, needs no key, and equals `Kalman` on a linear model with normal noise. See
    Jazwinski (1970), "Stochastic Processes and Filtering Theory".

    Args:
        solver: A diffrax solver for a continuous model, in place of adaptive Tsit5.
        dt: The solver's largest step, in the model's unit of time.
        stepsize_controller: A `diffrax.PIDController` for the solver.

    Examples:
        >>> model = fpf.DiscreteNonlinearModel(
        ...     step=lambda t, x, u: x, observe=lambda t, x, u: x**2, prior=fpf.Gaussian(1, 0.25)
        ... )
        >>> result = fpf.run(fpf.EKF(), model, fpf.Samples([0], [2.0]))
        >>> print(f"{result.y_mean[0, 0]:.2f} {result.mean[0, 0]:.2f}")  # h(1) = 1 and K = ¼
        1.00 1.25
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
        forecast = TangentForecast(self._stepping, model.discrete)
        return gaussian_method(forecast, self._stepping, model, task)
