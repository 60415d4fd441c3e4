"""The original feedback particle filter."""

from typing import Any, ClassVar

from jaxtyping import Array

from .beliefs import Ensemble
from .feedback import Feedback
from .gains import AbstractGain
from .solvers import Stepping
from .steered import CONSTANT_GAIN, AbstractSteeredFilter


class FPF(AbstractSteeredFilter):
    """The feedback particle filter: random process noise, and a deterministic update.

    With nothing observed it is plain Monte Carlo. The options are those of `OTFPF`.
    """

    _random_process: ClassVar[bool] = True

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
        gain: AbstractGain = CONSTANT_GAIN,
    ):
        stepping = Stepping(solver, dt, stepsize_controller)
        super().__init__(n, init, stepping, inflation, rotate, localization, gain)

    def _velocity(self, feedback: Feedback, ensemble: Ensemble, sensor_noise: Any) -> Array:
        halfway = 0.5 * (ensemble.particles + ensemble.mean)
        return feedback.steer(ensemble.particles, halfway, ensemble.cov)
