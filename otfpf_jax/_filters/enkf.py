"""The ensemble Kalman filter."""

from collections.abc import Iterator
from typing import ClassVar, final

import equinox as eqx
from jax.tree_util import Partial

from .._arrays import as_count, as_flag
from .._checks import Fault
from .._forecasts.feedback import Feedback
from .._forecasts.particle_sde import ParticleSDE
from .._integration.solvers import Stepping
from .._methods.base import AbstractMethod, Task
from .._methods.post_analysis import PostAnalysis
from .._methods.stepwise import Stepwise
from .._models.base import AbstractModel, draws_its_noise
from .._updates.base import AbstractUpdate
from .._updates.ensemble_kalman import PerturbedObservations
from .._updates.localization import Localization, TaperLike
from .base import AbstractFilter
from .options import (
    Controller,
    Inflation,
    InflationLike,
    Init,
    Solver,
    as_inflation,
    as_localization,
    is_matched,
    option_faults,
)
from .paper_form import has_paper_form
from .parts import local_update, monte_carlo_forecast, particle_start, sde_method


@final
class EnKF(AbstractFilter):
    """The ensemble Kalman(–Bucy) filter: random process noise, and perturbed observations.

    Each particle is drawn from the transition, and is then updated with its own draw εⁱ ~ N(0, R)
    of the observation noise. The covariances are those of the ensemble and its outputs h:

        Xⁱ ← Xⁱ + K (y − h(Xⁱ) − εⁱ),   K = Cov(X, h) (Cov(h) + R)⁻¹

    On a linear model, as increments get shorter, K tends to Cov(X) Cᵀ R⁻¹ and the filter to

        dXⁱ = A Xⁱ dt + dBⁱ + K (dZ − C Xⁱ dt − dWⁱ)

    The options are those of `OTFPF`; the gain is always the constant one. See Burgers, van Leeuwen
    and Evensen (1998), "Analysis scheme in the ensemble Kalman filter".

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> data = fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> result = fpf.run(fpf.EnKF(1000), model, data, key=jax.random.key(0))
        >>> print(abs(result.mean[-1, 0] - 1.192) < 0.2)  # `Kalman` gives 1.192
        True
    """

    n: int = eqx.field(static=True)
    inflation: Inflation
    rotate: bool = eqx.field(static=True)
    localization: Localization | None
    _matched: bool = eqx.field(static=True)
    _stepping: Stepping = eqx.field(static=True)

    _takes_simulators: ClassVar[bool] = True

    def __init__(
        self,
        n: int,
        *,
        init: Init = "iid",
        solver: Solver = None,
        dt: float | None = None,
        stepsize_controller: Controller = None,
        inflation: InflationLike = 1.0,
        rotate: bool = False,
        localization: TaperLike | None = None,
    ):
        self.n, self._matched = as_count("n", n, 2), is_matched(init)
        self._stepping = Stepping(solver, dt, stepsize_controller, random=True)
        self.inflation, self.rotate = as_inflation(inflation), as_flag("rotate", rotate)
        self.localization = as_localization(localization)

    def method(self, model: AbstractModel, task: Task) -> AbstractMethod:
        post_analysis = PostAnalysis(
            self.inflation, self.rotate, self.localization, draws_its_noise(model)
        )
        start = particle_start(self.n, self._matched, model, levels=post_analysis.levels(task))
        update: AbstractUpdate = PerturbedObservations()
        if self.localization is not None:
            update = local_update(self.localization, model, task, perturbed=True)
        elif self._stepping.solver is not None and has_paper_form(self.n, model):
            velocity = Partial(Feedback.enkf_velocity)
            sde = ParticleSDE.random(model, self._stepping, velocity, perturbed=True)
            return sde_method(start, sde, update, post_analysis, task)
        forecast = monte_carlo_forecast(self.n, model, self._stepping)
        return Stepwise(start, forecast, update, post_analysis)

    def faults(self) -> Iterator[Fault]:
        yield from option_faults(self.inflation, self.localization)
