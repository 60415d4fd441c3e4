"""Laplace's approximation about the most probable path."""

from typing import final

import equinox as eqx

from .._arrays import as_count, as_flag
from .._forecasts.known_path import KnownPath
from .._forecasts.sigma_points import SigmaForecast
from .._forecasts.tangent import TangentForecast
from .._integration.solvers import Stepping
from .._methods.base import AbstractMethod, Purpose, Task
from .._methods.paths.method import WholePath
from .._methods.stepwise import Stepwise
from .._models.base import AbstractModel, gaussian_form
from .base import AbstractFilter
from .options import Controller, Solver
from .parts import gaussian_method


@final
class Laplace(AbstractFilter):
    """The Gaussian about the most probable whole path, with importance weights if `draws` > 0.

        mode         x̂ maximises p(x₁:T, y₁:T), by rounds of a Kalman smoother
        Gaussian     q(x) is the posterior of the model linearised about x̂
        likelihood   p(y) ≈ p(x̂, y) / q(x̂),   or with draws   p(y) = E_q[p(x, y) / q(x)]

    Unlike a filter it can take back an early mistake, as when the first readings meet a wide prior.
    It needs a posterior with one mode, and its cost is linear in the rows. On a linear model with
    normal noise it is `Kalman`. It warns if the search has not settled or the weights are uneven.

    `smooth`, `sample_paths` and the likelihood come from the whole path. The moments of `run` never
    use later rows. They are `UKF`'s, restarted from the path so far if that differs much after 2,
    4, …, 256 rows. See Durbin and Koopman (1997), "Monte Carlo maximum likelihood estimation for
    non-Gaussian state space models".

    Args:
        draws: The number of weighted draws. Any but 0 needs a key or a `seed`.
        resample: Whether to resample draws whose weights have grown uneven. That is more accurate
            on a long record, but makes the likelihood jump as a parameter changes. So by default
            it is done everywhere but in `fit`.
        seed: A whole number that stands in for the key where none is given. The other options are
            those of `EKF`.

    Examples:
        >>> sensor = fpf.sensors.StudentT(dof=5.0, scale=1.0)
        >>> model = fpf.LinearModel(A=0, C=1, Q=0.1, sensor=sensor, prior=fpf.Gaussian(0, 1e6))
        >>> data = fpf.Samples(np.arange(5), [20.0, 0.3, -0.2, 0.1, 0.0])  # An outlier comes first.
        >>> print(f"{fpf.smooth(fpf.Laplace(), model, data).mean[0, 0]:.1f}")
        0.2
    """

    draws: int = eqx.field(static=True)
    resample: bool | None = eqx.field(static=True)
    seed: int | None = eqx.field(static=True)
    _stepping: Stepping = eqx.field(static=True)

    def __init__(
        self,
        draws: int = 0,
        *,
        resample: bool | None = None,
        seed: int | None = None,
        solver: Solver = None,
        dt: float | None = None,
        stepsize_controller: Controller = None,
    ):
        self.draws = as_count("draws", draws, 0)
        self.resample = None if resample is None else as_flag("resample", resample)
        self.seed = None if seed is None else as_count("seed", seed, 0)
        self._stepping = Stepping(solver, dt, stepsize_controller)

    def method(self, model: AbstractModel, task: Task) -> AbstractMethod:
        stepping = self._stepping
        one_pass = gaussian_method(SigmaForecast.of(model, stepping), stepping, model, task)
        # Where the one pass is exact, there is nothing to take back.
        if not isinstance(one_pass, Stepwise) or one_pass.needs_known_start:
            return one_pass
        exact = one_pass.forecast.uses_transitions
        tangent = None if exact else TangentForecast(stepping, model.discrete)
        noiseless = gaussian_form(model).noiseless and not (exact or task.increments)
        flow = KnownPath.of(model, stepping).point if noiseless else None
        resamples = task.purpose != Purpose.FIT if self.resample is None else self.resample
        return WholePath(one_pass.start, one_pass, tangent, flow, self.draws, resamples, self.seed)
