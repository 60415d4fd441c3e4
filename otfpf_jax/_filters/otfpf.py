"""The optimal-transport feedback particle filter."""

from collections.abc import Iterator
from typing import final

import equinox as eqx
from jax.tree_util import Partial
from jaxtyping import PyTree

from .._arrays import as_count, as_flag
from .._beliefs.starts import WhitenedStart
from .._checks import Fault
from .._forecasts.feedback import Feedback
from .._forecasts.particle_sde import ParticleSDE
from .._forecasts.particles import ParticleForecast, motion_for, step_by_step
from .._forecasts.transport_noise import TransportNoise
from .._integration.solvers import Stepping
from .._methods.base import AbstractMethod, Task
from .._methods.iteration import IteratedForecast, IteratedUpdate, report_of_last_round
from .._methods.post_analysis import PostAnalysis
from .._methods.rotations import OptimalRotation
from .._methods.stepwise import Stepwise
from .._models.base import AbstractModel, dimension
from .._models.linear import is_linear
from .._models.point import Point
from .._updates.base import AbstractUpdate
from .._updates.ensemble_kalman import OptimalMap, SquareRoot
from .._updates.gains import AbstractGain, ConstantGain, DiffusionMapGain
from .._updates.localization import Localization, TaperLike
from .._updates.moment_matching import MomentMatchingMap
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
from .parts import exact_method, gain_flow_update, local_update, particle_start, sde_method


@final
class OTFPF(AbstractFilter):
    """The optimal-transport feedback particle filter.

    It adds process noise and assimilates observations with the least movement of the particles.
    If n > d and `rotate` is off, it draws nothing after its first ensemble. For a linear model, an
    ensemble with mean x̄ and covariance S, and the gain K = S Cᵀ R⁻¹,

        dXⁱ = A x̄ dt + K (dZ − C x̄ dt) + G (Xⁱ − x̄) dt
        G S + S G = A S + S Aᵀ + Q − K R Kᵀ,   with G symmetric

    The moments are then those of the Kalman filter from the same start. By default each step
    advances them exactly and moves the particles by `transport_map`, at a cost that does not depend
    on n. On a nonlinear model each particle follows the drift, and transport adds the noise and
    makes the update. See Taghvaei and Mehta (2016), "An optimal transport formulation of the linear
    feedback particle filter", called "the paper" throughout.

    Args:
        n: The number of particles, at least 2.
        init: "iid" draws from the prior. "matched" corrects the draws to its exact moments.
        solver: A diffrax solver. On a linear model it integrates the paper's SDE in place of the
            exact step. On a nonlinear one it integrates the drift, in place of adaptive Tsit5.
            Filters that draw their noise also take diffrax's SDE solvers, such as `ShARK()`.
        dt: The solver's largest step, in the model's unit of time.
        stepsize_controller: A `diffrax.PIDController` for the solver.
        inflation: Multiplies the deviations from the mean after each update. With "adaptive" the
            factor is estimated there from the innovations, and widens only what the update has
            shrunk. `Result.inflation` shows it.
        rotate: Mixes the particles at random after each update, keeping mean and covariance.
        localization: A taper of shape (d, m), as an array or a SciPy sparse array: see
            `gaspari_cohn` and `sparse_taper`. Each component gets an update of its own, in which
            the taper multiplies each channel's precision, as in the LETKF.
        gain: `ConstantGain()`, `GalerkinGain(basis)` or `DiffusionMapGain()`. With the last, the
            process noise is added by moving along the estimated score ∇log ρ.
        iterations: The most forecasts for each sample. Above 1, the sample updates the ensemble
            from before the forecast, and the forecast is repeated until it settles. That pays where
            the model is strongly nonlinear between samples, and changes nothing on a linear one.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> data = fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> result = fpf.run(fpf.OTFPF(10, init="matched"), model, data, key=jax.random.key(0))
        >>> particles = result.state.particles
        >>> print(particles.shape, f"{particles.mean():.3f} {particles.var():.3f}")  # as `Kalman`
        (10, 1) 1.192 0.615
    """

    n: int = eqx.field(static=True)
    inflation: Inflation
    rotate: bool = eqx.field(static=True)
    localization: Localization | None
    gain: AbstractGain
    iterations: int = eqx.field(static=True)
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
        iterations: int = 1,
    ):
        self.n, self._matched = as_count("n", n, 2), is_matched(init)
        self._stepping = Stepping(solver, dt, stepsize_controller)
        self.inflation, self.rotate = as_inflation(inflation), as_flag("rotate", rotate)
        self.gain = as_gain(gain, localization)
        self.localization = as_localization(localization)
        self.iterations = as_count("iterations", iterations, 1)
        if iterations > 1 and (localization is not None or not isinstance(gain, ConstantGain)):
            raise ValueError(
                "`iterations` moves the whole ensemble by one affine map, so it cannot be used "
                "with `localization` or another `gain`. Leave out one or the other."
            )

    def method(self, model: AbstractModel, task: Task) -> AbstractMethod:
        n, stepping = self.n, self._stepping
        post_analysis = PostAnalysis(self.inflation, self.rotate, self.localization)
        as_in_paper = has_paper_form(n, model, self.localization, self.gain)
        if as_in_paper and stepping.solver is None and not post_analysis.adaptive:
            whitened = WhitenedStart(n, self._matched)
            return exact_method(whitened, model, task.parallel, OptimalRotation(), post_analysis)

        # A nonlinear drift distorts the ensemble, and an affine map cannot smooth it as noise does.
        # So the particles carry a reference shape, unless the score does the smoothing.
        uses_score = isinstance(self.gain, DiffusionMapGain)
        referenced = not is_linear(model) and n > dimension(model) and not uses_score
        start = particle_start(
            n, self._matched, model, referenced=referenced, levels=post_analysis.levels(task)
        )
        update = self._update(model, task)
        if as_in_paper and stepping.solver is not None:
            sde = ParticleSDE.deterministic(model, stepping, Partial(Feedback.optimal_velocity))
            return sde_method(start, sde, update, post_analysis, task)
        if isinstance(self.gain, DiffusionMapGain):
            # The score changes along the way, so its noise cannot be added all at once.
            motion = step_by_step(model, stepping, TransportNoise(self.gain))
        else:
            motion = motion_for(model, stepping, n, TransportNoise())
        forecast = ParticleForecast(n, motion, by_channel=self.localization is not None)
        if self.iterations == 1 or is_linear(model):
            return Stepwise(start, forecast, update, post_analysis)
        if task.increments:
            raise ValueError(
                "`iterations` is for Samples, but the data are Increments. They are taken in along "
                "the way, so leave it out."
            )
        iteration = IteratedForecast(forecast, self.iterations)
        return Stepwise(
            start, iteration, IteratedUpdate(not self.rotate), post_analysis, report_of_last_round
        )

    def paper_form(self, model: AbstractModel) -> PaperForm:
        """The particles' SDE, for `as_terms`."""
        check_paper_form(self.n, model, self.inflation, self.rotate, self.localization, self.gain)
        return PaperForm(Feedback.optimal_velocity, random=False)

    def faults(self) -> Iterator[Fault]:
        yield from option_faults(self.inflation, self.localization, self.gain)

    @property
    def has_functions(self) -> bool:
        return bool(self.gain.functions)

    def evaluate_functions(self, point: Point) -> dict[str, PyTree]:
        return {"basis": [function(point.x) for function in self.gain.functions]}

    def _update(self, model: AbstractModel, task: Task) -> AbstractUpdate:
        if self.localization is not None:
            # Its symmetric square root already moves the particles least in each neighbourhood.
            return local_update(self.localization, model, task)
        if not isinstance(self.gain, ConstantGain):
            return gain_flow_update(self.n, model, self.gain)
        if model.sensor is not None:
            return MomentMatchingMap()
        # A random rotation would undo the least movement, so the cheaper update serves then.
        return SquareRoot(symmetric=False) if self.rotate else OptimalMap()
