"""The bootstrap particle filter."""

from collections.abc import Iterator
from typing import ClassVar, final

import equinox as eqx
from jaxtyping import Array, Float

from .._arrays import RealArrayLike, as_count, as_number
from .._checks import Fault, negative, not_a_share
from .._forecasts.resampling import Resampling
from .._integration.solvers import Stepping
from .._methods.base import AbstractMethod, Task
from .._methods.genealogy import Genealogy, report_with_parents
from .._methods.stepwise import Stepwise
from .._models.base import AbstractModel, draws_its_noise
from .._updates.weights import ImportanceWeighting
from .base import AbstractFilter
from .options import Controller, Init, Solver, is_matched
from .parts import monte_carlo_forecast, particle_start, require_full_rank


@final
class BootstrapFilter(AbstractFilter):
    """The bootstrap particle filter: importance sampling with systematic resampling.

        forecast   Xⁱ ~ p(xₜ | xₜ₋₁ = Xⁱ)
        update     wⁱ ← wⁱ p(y | Xⁱ) / Σⱼ wʲ p(y | Xʲ)

    The weights are `State.weights`, and the effective sample size 1 / Σ (wⁱ)² is `Result.ess`.
    Resampling makes the likelihood jump as a parameter changes, so its gradient is a consistent
    estimate of the true gradient, not the slope of the estimate. On a nonlinear model it comes from
    the transition's density where the noise allows, and so stays accurate where paths diverge. The
    other options are those of `OTFPF`. See Gordon, Salmond and Smith (1993), "Novel approach to
    nonlinear/non-Gaussian Bayesian state estimation".

    Args:
        n: The number of particles, at least 2.
        threshold: It resamples when the effective sample size is below this fraction of n.
        regularization: The noise given to resampled particles, in standard deviations of the
            ensemble. By default it is n^(−1 / (d + 4)) if Q = 0, and otherwise zero. The whole
            numbers of a `SimulatorModel` never get any.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> data = fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> result = fpf.run(fpf.BootstrapFilter(1000), model, data, key=jax.random.key(0))
        >>> print(abs(result.mean[-1, 0] - 1.192) < 0.2)  # `Kalman` gives 1.192
        True
    """

    n: int = eqx.field(static=True)
    threshold: Float[Array, ""]
    regularization: Float[Array, ""] | None
    _matched: bool = eqx.field(static=True)
    _stepping: Stepping = eqx.field(static=True)

    _takes_simulators: ClassVar[bool] = True

    def __init__(
        self,
        n: int,
        *,
        threshold: RealArrayLike = 0.5,
        regularization: RealArrayLike | None = None,
        init: Init = "iid",
        solver: Solver = None,
        dt: float | None = None,
        stepsize_controller: Controller = None,
    ):
        self.n, self._matched = as_count("n", n, 2), is_matched(init)
        self._stepping = Stepping(solver, dt, stepsize_controller, random=True)
        self.threshold = as_number("threshold", threshold)
        self.regularization = (
            None if regularization is None else as_number("regularization", regularization)
        )

    def method(self, model: AbstractModel, task: Task) -> AbstractMethod:
        start = particle_start(self.n, self._matched, model, weighted=True)
        resampling, update = Resampling(self.threshold, self.regularization), ImportanceWeighting()
        forecast = monte_carlo_forecast(self.n, model, self._stepping, resampling)
        if task.smoothing and draws_its_noise(model):
            return Stepwise(start, forecast, update, report=report_with_parents, way_back=Genealogy)
        if task.smoothing:
            require_full_rank(self.n, model, "Smoothing with `BootstrapFilter`", "`EnKF(n)`")
        return Stepwise(start, forecast, update)

    def faults(self) -> Iterator[Fault]:
        yield not_a_share("threshold", self.threshold)
        if self.regularization is not None:
            yield negative("regularization", self.regularization)
