"""The starts, forecasts, updates and methods that several filters choose in the same way."""

from .._beliefs.starts import AbstractStart, MomentsStart, ParticleStart
from .._forecasts.base import AbstractForecast
from .._forecasts.held_particles import HeldParticles
from .._forecasts.known_path import KnownPath, has_known_path
from .._forecasts.linear import LinearForecast
from .._forecasts.particle_sde import ParticleSDE
from .._forecasts.particles import ParticleForecast, motion_for
from .._forecasts.random_noise import RandomNoise
from .._forecasts.resampling import Resampling
from .._integration.solvers import Stepping
from .._methods.base import AbstractMethod, Task
from .._methods.parallel import PARALLEL
from .._methods.post_analysis import PostAnalysis
from .._methods.rotations import AbstractRotation
from .._methods.stepwise import Stepwise, exact_report
from .._methods.three_passes import SEQUENTIAL, ThreePasses
from .._models.base import AbstractModel, dimension, has_positive_r
from .._models.gaussian import Gaussian
from .._models.linear import is_linear
from .._updates.base import AbstractUpdate, NoUpdate
from .._updates.gain_flow import GainFlow
from .._updates.gains import AbstractGain
from .._updates.kalman import KalmanUpdate
from .._updates.local import LocalUpdate
from .._updates.localization import Localization
from .._updates.moment_matching import MomentMatching


def require_linear(name: str, model: AbstractModel) -> None:
    """Refuses a nonlinear model."""
    if not is_linear(model):
        raise ValueError(
            f"`{name}` needs a LinearModel, but the model is nonlinear. `run` with `OTFPF(n)` "
            "or `UKF()` takes it."
        )


def require_full_rank(n: int, model: AbstractModel, subject: str, instead: str) -> None:
    """Refuses an ensemble too small to span the state, and names an option to use `instead`."""
    if n <= dimension(model):
        raise ValueError(
            f"{subject} needs more particles than the {dimension(model)} state components, "
            f"but n is {n}. {instead} works with any number."
        )


def particle_start(
    n: int,
    matched: bool,
    model: AbstractModel,
    *,
    weighted: bool = False,
    referenced: bool = False,
    levels: int = 0,
) -> ParticleStart:
    """A `ParticleStart`, after checking that there are enough particles to match the prior."""
    if matched and not isinstance(model.prior, Gaussian):
        raise ValueError(
            '`init="matched"` needs a Gaussian prior, but this one is a function. Leave it out.'
        )
    if matched:
        require_full_rank(n, model, '`init="matched"`', '`init="iid"`')
    return ParticleStart(n, matched, weighted=weighted, referenced=referenced, levels=levels)


def monte_carlo_forecast(
    n: int, model: AbstractModel, stepping: Stepping, resampling: Resampling | None = None
) -> ParticleForecast:
    """The forecast that draws each particle's process noise independently."""
    # Only weights can take up a derivative, and a solver for SDEs adds the noise in its own way.
    held = resampling is not None and not is_linear(model) and not stepping.takes_sde
    noise = HeldParticles() if held else RandomNoise()
    return ParticleForecast(n, motion_for(model, stepping, n, noise), resampling=resampling)


def exact_method(
    start: AbstractStart,
    model: AbstractModel,
    parallel: bool = False,
    rotation: AbstractRotation | None = None,
    post_analysis: PostAnalysis | None = None,
) -> ThreePasses:
    """The Kalman filter of a linear model. With a `rotation`, particles follow its moments."""
    passes = PARALLEL if parallel else SEQUENTIAL
    may_contradict = not has_positive_r(model)
    return ThreePasses(start, passes, may_contradict, rotation, post_analysis or PostAnalysis())


def sde_method(
    start: ParticleStart,
    sde: ParticleSDE,
    update: AbstractUpdate,
    post_analysis: PostAnalysis,
    task: Task,
) -> Stepwise:
    """Integrates the paper's SDE. That assimilates increments, so only samples need `update`."""
    return Stepwise(
        start, sde, NoUpdate() if task.increments else update, post_analysis, exact_report
    )


def gaussian_method(
    forecast: AbstractForecast, stepping: Stepping, model: AbstractModel, task: Task
) -> AbstractMethod:
    """A filter of the mean and covariance alone.

    On a linear model the exact forecast replaces `forecast`, unless the user gave a solver.
    """
    exact = is_linear(model) and stepping.solver is None
    if exact and model.sensor is None:
        return exact_method(MomentsStart(), model, task.parallel)
    known = not (task.uncertain_start or task.smoothing or task.diffuse) and has_known_path(model)
    update = KalmanUpdate() if model.sensor is None else MomentMatching(known)
    if exact:
        forecast = LinearForecast()
    elif known:
        forecast = KnownPath.of(model, stepping)
    return Stepwise(MomentsStart(), forecast, update)


def gain_flow_update(n: int, model: AbstractModel, gain: AbstractGain) -> GainFlow:
    """The update for a gain that differs between particles."""
    require_full_rank(n, model, f"`{type(gain).__name__}`", "`ConstantGain()`")
    return GainFlow(gain)


def local_update(
    localization: Localization, model: AbstractModel, task: Task, perturbed: bool = False
) -> LocalUpdate:
    """The localized update, after checking that the taper fits the model and the task."""
    if localization.shape != (shape := (dimension(model), task.channels)):
        raise ValueError(
            f"`localization` must have shape {shape}, a weight for each state component and "
            f"channel, but has shape {localization.shape}."
        )
    if task.smoothing:
        raise ValueError(
            "`smooth` cannot use `localization`: a taper does not say how one time bears on "
            "another. Smooth with a larger ensemble and no taper, or use `run`."
        )
    return LocalUpdate(localization, perturbed)
