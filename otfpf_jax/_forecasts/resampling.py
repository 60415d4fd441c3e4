"""Systematic resampling of weighted particles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._beliefs.ensemble import Ensemble
from .._jax.branches import select, unless_needed
from .._jax.draws import Key, required, standard_normal
from .._linalg.kernels import matmul
from .._models.base import AbstractModel, constant_process_cov, draws_its_noise
from .._models.intervals import Interval
from .._modules import LightModule


class Resampled(NamedTuple):
    """The new particles, and the place of each one's parent among the old."""

    ensemble: Ensemble
    parents: Int[Array, " n"]


class Resampling(LightModule):
    """Resamples when the effective sample size is below `threshold` × N.

    One uniform draw u gives the N points (j + u) / N, and each selects the particle in whose part
    of the cumulative weights it falls. The copies then get normal noise of `regularization`
    standard deviations of the ensemble. This happens at the start of the next step, so that each
    row's estimates come from the weighted particles, which are the more accurate.

    Kitagawa (1996), "Monte Carlo filter and smoother for non-Gaussian nonlinear state space
    models". The derivatives are those of Ścibior and Wood (2021), "Differentiable particle
    filtering without modifying the forward pass", arXiv:2106.10314.
    """

    threshold: Float[Array, ""]
    regularization: Float[Array, ""] | None

    def __call__(
        self, model: AbstractModel, belief: Ensemble, interval: Interval, key: Key
    ) -> Resampled:
        key, n = required(key, "resample"), len(belief.particles)
        active = (interval.span > 0) | interval.observed.any()
        degenerate = active & (belief.effective_size() < self.threshold * n)

        unchanged = Resampled(belief, jnp.arange(n, dtype=jnp.int32))

        def where_degenerate() -> Resampled:
            return select(degenerate, self._resampled(model, belief, key), unchanged)

        return unless_needed(degenerate, where_degenerate, lambda: unchanged)

    def _resampled(self, model: AbstractModel, belief: Ensemble, key: PRNGKeyArray) -> Resampled:
        assert belief.log_weights is not None
        offset_key, noise_key = jax.random.split(key)
        n, d = belief.particles.shape
        chosen = systematic(belief.log_weights, offset_key)
        copies = Ensemble(belief.particles[chosen], inherited(belief.log_weights, chosen))
        if draws_its_noise(model) and self.regularization is None:
            return Resampled(copies, chosen)

        size: Array | float | None = self.regularization
        if size is None:
            # Without process noise, the copies of a particle would never separate.
            cov = constant_process_cov(model)
            size = 0.0 if cov is None else jnp.where(cov.any(), 0, n ** (-1 / (d + 4)))
        root = belief.root() if n > d else belief.anomalies(belief.particles).T
        noise = matmul(standard_normal(noise_key, (n, root.shape[1]), root.dtype), root.T)
        if draws_its_noise(model):
            # A component that is a whole number in every particle is a count or a label.
            noise = jnp.where((belief.particles % 1 == 0).all(0)[None], 0, noise)
        return Resampled(copies.moved_to(copies.particles + size * noise), chosen)


def systematic(log_weights: Float[Array, " n"], key: PRNGKeyArray) -> Int[Array, " n"]:
    """The index of each new particle's parent."""
    n, totals = len(log_weights), jnp.cumsum(jnp.exp(lax.stop_gradient(log_weights)))
    points = (jnp.arange(n) + jax.random.uniform(key, dtype=totals.dtype)) / n
    return jnp.minimum(jnp.searchsorted(totals, points * totals[-1]), n - 1)


def inherited(log_weights: Float[Array, " n"], parents: Int[Array, " n"]) -> Float[Array, " n"]:
    """The new log weights, which are equal in value but keep their parents' derivatives."""
    # Rounding in the cumulative weights may choose a parent that has no weight.
    own = jnp.where(jnp.isneginf(log_weights), 0, log_weights)[parents]
    return jax.nn.log_softmax(own - lax.stop_gradient(own))
