"""The ensemble Kalman filter."""

from typing import Any, ClassVar

from jaxtyping import Array

from .._linalg.draws import standard_normal
from .._models.base import AbstractModel
from .._models.intervals import Plan
from .base import Keys
from .beliefs import Ensemble
from .feedback import Feedback
from .solvers import Stepping
from .steered import AbstractSteeredFilter


class EnKF(AbstractSteeredFilter):
    """The ensemble Kalman(–Bucy) filter: random process noise, and perturbed observations.

    The options are those of `OTFPF`; the gain is always the constant one.
    """

    _random_process: ClassVar[bool] = True
    _random_sensor: ClassVar[bool] = True

    def __init__(
        self,
        n: int,
        *,
        init: str = "iid",
        solver: Any = None,
        dt: float | None = None,
        stepsize_controller: Any = None,
        inflation: Any = 1.0,
        rotate: bool = False,
        localization: Any = None,
    ):
        stepping = Stepping(solver, dt, stepsize_controller)
        super().__init__(n, init, stepping, inflation, rotate, localization)

    def predraw(self, model: AbstractModel, plan: Plan, channels: int, keys: Keys) -> Keys:
        if keys.update is None:
            return keys
        draws = standard_normal(keys.update, (self.n, channels), self.inflation.dtype)
        return super().predraw(model, plan, channels, keys)._replace(update=draws)

    def _velocity(self, feedback: Feedback, ensemble: Ensemble, sensor_noise: Any) -> Array:
        return feedback.steer(ensemble.particles, ensemble.particles, ensemble.cov, sensor_noise)
