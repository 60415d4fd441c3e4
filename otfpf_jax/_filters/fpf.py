"""The original feedback particle filter."""

from collections.abc import Iterator
from typing import final

import equinox as eqx
from jax.tree_util import Partial
from jaxtyping import PyTree

from .._arrays import as_count, as_flag
from .._checks import Fault
from .._forecasts.feedback import Feedback
from .._forecasts.particle_sde import ParticleSDE
from .._integration.solvers import Stepping
from .._methods.base import AbstractMethod, Task
from .._methods.post_analysis import PostAnalysis
from .._methods.stepwise import Stepwise
from .._models.base import AbstractModel
from .._models.point import Point
from .._updates.base import AbstractUpdate
from .._updates.ensemble_kalman import SquareRoot
from .._updates.gains import AbstractGain, ConstantGain
from .._updates.localization import Localization, TaperLike
from .base import AbstractFilter
from .options import (
    CONSTANT_GAIN,
    Controller,
    Inflation,
    InflationLike,
    Init,
    Solver,
    as_gain,
    as_inflation,
    as_localization,
    is_matched,
    option_faults,
)
from .paper_form import PaperForm, check_paper_form, has_paper_form
from .parts import gain_flow_update, local_update, monte_carlo_forecast, particle_start, sde_method


@final
class FPF(AbstractFilter):
    """The feedback particle filter: random process noise, and a deterministic update.

    Each particle compares the data with the midpoint of its own output and the ensemble's. For a
    linear model, an ensemble with mean x̄ and covariance S, and the gain K = S Cᵀ R⁻¹,

        dXⁱ = A Xⁱ dt + dBⁱ + K (dZ − ½ C (Xⁱ + x̄) dt)

    By default a step with the constant gain ends in a square-root update, which tends to this
    feedback as the increments get shorter. With nothing observed the filter is plain Monte Carlo.
    The options are those of `OTFPF`. See Yang, Mehta and Meyn (2013), "Feedback particle filter".

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> data = fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> result = fpf.run(fpf.FPF(1000), model, data, key=jax.random.key(0))
        >>> print(abs(result.mean[-1, 0] - 1.192) < 0.2)  # `Kalman` gives 1.192
        True
    """

    n: int = eqx.field(static=True)
    inflation: Inflation
    rotate: bool = eqx.field(static=True)
    localization: Localization | None
    gain: AbstractGain
    _matched: bool = eqx.field(static=True)
    _stepping: Stepping = eqx.field(static=True)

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
        gain: AbstractGain = CONSTANT_GAIN,
    ):
        self.n, self._matched = as_count("n", n, 2), is_matched(init)
        self._stepping = Stepping(solver, dt, stepsize_controller, random=True)
        self.inflation, self.rotate = as_inflation(inflation), as_flag("rotate", rotate)
        self.gain = as_gain(gain, localization)
        self.localization = as_localization(localization)

    def method(self, model: AbstractModel, task: Task) -> AbstractMethod:
        post_analysis = PostAnalysis(self.inflation, self.rotate, self.localization)
        start = particle_start(self.n, self._matched, model, levels=post_analysis.levels(task))
        update: AbstractUpdate = SquareRoot(symmetric=not self.rotate)
        if self.localization is not None:
            update = local_update(self.localization, model, task)
        elif not isinstance(self.gain, ConstantGain):
            update = gain_flow_update(self.n, model, self.gain)
        elif self._stepping.solver is not None and has_paper_form(self.n, model):
            sde = ParticleSDE.random(model, self._stepping, Partial(Feedback.fpf_velocity))
            return sde_method(start, sde, update, post_analysis, task)
        forecast = monte_carlo_forecast(self.n, model, self._stepping)
        return Stepwise(start, forecast, update, post_analysis)

    def paper_form(self, model: AbstractModel) -> PaperForm:
        """The particles' SDE, for `as_terms`."""
        check_paper_form(self.n, model, self.inflation, self.rotate, self.localization, self.gain)
        return PaperForm(Feedback.fpf_velocity, random=True)

    def faults(self) -> Iterator[Fault]:
        yield from option_faults(self.inflation, self.localization, self.gain)

    @property
    def has_functions(self) -> bool:
        return bool(self.gain.functions)

    def evaluate_functions(self, point: Point) -> dict[str, PyTree]:
        return {"basis": [function(point.x) for function in self.gain.functions]}
