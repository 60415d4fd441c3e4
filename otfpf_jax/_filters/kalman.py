"""The Kalman filter."""

from typing import final

import equinox as eqx

from .._beliefs.starts import MomentsStart
from .._forecasts.riccati import RiccatiForecast
from .._integration.solvers import Stepping
from .._methods.base import AbstractMethod, Task
from .._methods.stepwise import Stepwise, exact_report
from .._models.base import AbstractModel
from .._updates.kalman import KalmanUpdate
from .base import AbstractFilter
from .options import Controller, Solver
from .parts import exact_method, require_linear


@final
class Kalman(AbstractFilter):
    """The Kalman filter: the exact posterior N(x̄, S) of a linear model, in square-root form.

    On samples it alternates two steps. In continuous time, F and Q are the flow and the noise over
    the interval between two rows. Inputs and offsets are left out here.

        forecast   x̄ ← F x̄,               S ← F S Fᵀ + Q
        update     x̄ ← x̄ + K (y − C x̄),   S ← S − K C S,   K = S Cᵀ (C S Cᵀ + R)⁻¹

    On increments it conditions on each one exactly. As they get shorter, that becomes the
    Kalman–Bucy filter, in which Q is per unit time and K = S Cᵀ R⁻¹:

        dx̄ = A x̄ dt + K (dZ − C x̄ dt),   dS/dt = A S + S Aᵀ + Q − K R Kᵀ

    See Kalman (1960), "A new approach to linear filtering and prediction problems", and Kalman and
    Bucy (1961), "New results in linear filtering and prediction theory".

    Args:
        solver: By default each step is exact. A diffrax solver integrates the Riccati equation.
        dt: The solver's largest step, in the model's unit of time.
        stepsize_controller: A `diffrax.PIDController` for the solver.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> data = fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> result = fpf.run(fpf.Kalman(), model, data)
        >>> print(f"{result.mean[-1, 0]:.3f} {result.var[-1, 0]:.3f}")
        1.192 0.615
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
        require_linear("Kalman", model)
        if self._stepping.solver is None:
            return exact_method(MomentsStart(), model, task.parallel)
        forecast = RiccatiForecast(self._stepping)
        return Stepwise(MomentsStart(), forecast, KalmanUpdate(), report=exact_report)
