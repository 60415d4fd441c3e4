"""The bootstrap particle filter."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import as_number
from .._checks import Fault
from .._linalg.draws import standard_normal
from .._linalg.kernels import matmul
from .._models.base import AbstractModel
from .._models.intervals import Interval, Plan
from .analysis import analyse, log_likelihoods
from .base import Key, Keys, Report, required
from .beliefs import Ensemble
from .ensemble import AbstractEnsembleFilter
from .solvers import Stepping


class BootstrapFilter(AbstractEnsembleFilter):
    """Importance sampling with systematic resampling.

    Its particles are weighted: see `State.weights` and `Result.ess`. Resampling makes the
    likelihood jump as a parameter changes, so its gradient is a consistent estimate of the true
    gradient, not the slope of the estimate. The other options are those of `OTFPF`.

    Args:
        n: The number of particles, at least 2.
        threshold: It resamples when the effective sample size is below this fraction of n.
        regularization: The noise given to resampled particles, in standard deviations of the
            ensemble. By default it is n^(−1 / (d + 4)) if Q = 0, and otherwise zero.
    """

    threshold: Float[Array, ""]
    regularization: Float[Array, ""] | None

    _weighted: ClassVar[bool] = True

    def __init__(
        self,
        n: int,
        *,
        threshold: Any = 0.5,
        regularization: Any = None,
        init: str = "iid",
        solver: Any = None,
        dt: float | None = None,
        stepsize_controller: Any = None,
    ):
        super().__init__(n, init, Stepping(solver, dt, stepsize_controller))
        self.threshold = as_number("threshold", threshold)
        self.regularization = (
            None if regularization is None else as_number("regularization", regularization)
        )

    def faults(self) -> Iterator[Fault]:
        valid = (self.threshold >= 0) & (self.threshold <= 1)
        yield Fault(~valid, "`threshold` must be between 0 and 1, but is {0}.", (self.threshold,))
        if (size := self.regularization) is not None:
            message = "`regularization` must be finite and not negative, but is {0}."
            yield Fault(~((size >= 0) & (size < jnp.inf)), message, (size,))

    def check(self, model: AbstractModel, plan: Plan, channels: int) -> None:
        super().check(model, plan, channels)
        if plan.linked:
            self._require_full_rank(model, "Smoothing with `BootstrapFilter`", "`EnKF(n)`")

    def _depart(
        self, model: AbstractModel, belief: Ensemble, interval: Interval, keys: Keys
    ) -> Ensemble:
        # Resampling waits for the next step, so that estimates use the weights at their best.
        key = required(keys.mixing, "resample")
        active = (interval.span > 0) | interval.observed.any()
        degenerate = active & (belief.effective_size() < self.threshold * self.n)
        return lax.cond(degenerate, lambda: self._resampled(model, belief, key), lambda: belief)

    def _resampled(self, model: AbstractModel, belief: Any, key: PRNGKeyArray) -> Ensemble:
        comb_key, noise_key = jax.random.split(key)
        n, d = belief.particles.shape
        totals = jnp.cumsum(lax.stop_gradient(belief.weights))
        comb = (jnp.arange(n) + jax.random.uniform(comb_key, dtype=totals.dtype)) / n
        chosen = jnp.minimum(jnp.searchsorted(totals, comb * totals[-1]), n - 1)

        size: Any = self.regularization
        if size is None:
            size = 0.0 if callable(model.Q) else jnp.where(model.Q.any(), 0, n ** (-1 / (d + 4)))
        root = belief.root() if n > d else belief.anomalies(belief.particles).T
        noise = matmul(standard_normal(noise_key, (n, root.shape[1]), root.dtype), root.T)
        # The weights are equal in value, and keep their parents' derivatives (Ścibior and Wood).
        inherited = belief.log_weights[chosen]
        log_weights = jax.nn.log_softmax(inherited - lax.stop_gradient(inherited))
        return Ensemble(belief.particles[chosen] + size * noise, log_weights)

    def _update(
        self, model: AbstractModel, forecast: Ensemble, outputs: Array, interval: Interval, key: Key
    ) -> tuple[Ensemble, Report]:
        logs, singular = log_likelihoods(outputs, interval)
        posterior, evidence = forecast.reweighted(logs)
        innovations = analyse(forecast, outputs, interval).report.innovations
        return posterior, Report(innovations, evidence, [singular])
