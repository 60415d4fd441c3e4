"""A weighted sum of Gaussians."""

import dataclasses
from typing import ClassVar, Self, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.factored import Factored
from .._linalg.kernels import diagonal, gram, triangularise
from .base import AbstractBelief, Layout
from .moments import Moments


@final
class Mixture(AbstractBelief):
    """The law Σᵢ wᵢ N(xᵢ, Kᵢ) of n components.

    Attributes:
        particles: The means xᵢ.
        kernels: The covariances Kᵢ, stacked, each with a lower-triangular factor.
        log_weights: The normalised log wᵢ.
        shift: Where the next lattice of points begins, in units of 1 / n.
    """

    particles: Float[Array, "n d"]
    kernels: Factored
    log_weights: Float[Array, " n"]
    shift: Float[Array, " d"]

    compensates: ClassVar[bool] = False
    form: ClassVar[str] = "mixture components"

    @staticmethod
    def of(components: Moments, log_weights: Array, shift: Float[Array, " d"]) -> "Mixture":
        """From a stack of moments, and weights that need not be normalised."""
        return Mixture(components.mean, components.factored, jax.nn.log_softmax(log_weights), shift)

    @staticmethod
    def of_gaussian(moments: Moments, n: int, shift: Float[Array, " d"]) -> "Mixture":
        """n equal components."""
        copies = jax.tree.map(lambda x: jnp.broadcast_to(x, (n, *x.shape)), moments)
        return Mixture.of(copies, jnp.zeros(n, moments.mean.dtype), shift)

    @property
    def components(self) -> Moments:
        """The components' moments, stacked."""
        return Moments(self.particles, self.kernels)

    @property
    def weights(self) -> Float[Array, " n"]:
        return jnp.exp(self.log_weights)

    @property
    def mean(self) -> Float[Array, " d"]:
        return self.average(self.particles)

    @property
    def var(self) -> Float[Array, " d"]:
        return self.average((self.particles - self.mean) ** 2 + self.variances)

    @property
    def variances(self) -> Float[Array, "n d"]:
        """The diagonal of each Kᵢ."""
        return jax.vmap(diagonal)(self.kernels.matrix)

    @property
    def cov(self) -> Float[Array, "d d"]:
        return gram(self._anomalies().T) + self.average(self.kernels.matrix)

    def average(self, values: Float[Array, "n *shape"]) -> Float[Array, " *shape"]:
        """Σᵢ wᵢ vᵢ. It is measured from the heaviest vᵢ, so that equal values give just theirs."""
        weights = self.weights.reshape(-1, *[1] * (values.ndim - 1))
        heaviest = jnp.arange(len(values)).reshape(weights.shape) == self.log_weights.argmax()
        origin = jax.lax.stop_gradient(jnp.where(heaviest & jnp.isfinite(values), values, 0).sum(0))
        return origin + (weights * (values - origin)).sum(0)

    def effective_size(self) -> Float[Array, ""]:
        """The effective number of components, 1 / Σᵢ wᵢ²."""
        return 1 / (self.weights**2).sum()

    def moments(self) -> Moments:
        within = jnp.exp(0.5 * self.log_weights)[:, None, None] * self.kernels.factor
        rows = [self._anomalies().T, jnp.moveaxis(within, 0, 1).reshape(len(self.shift), -1)]
        lower = triangularise(jax.lax.stop_gradient(jnp.hstack(rows)))
        return Moments(self.mean, Factored(self.cov, lower).refreshed())

    def shrunk(self, share: Float[Array, ""]) -> Self:
        """The mixture with this share h² of its covariance S moved into every kernel.

            xᵢ ← m + √(1 − h²) (xᵢ − m),    Kᵢ ← (1 − h²) Kᵢ + h² S

        That keeps the mean m and S, and at h = 1 it leaves one Gaussian. See Liu and West (2001),
        "Combined parameter and state estimation in simulation-based filtering".
        """
        whole, kept = self.moments(), 1 - share
        added = whole.factored.scale(share)
        kernels = jax.vmap(lambda x: (x.scale(kept) + added).compress())(self.kernels)
        means = whole.mean + kept**0.5 * (self.particles - whole.mean)
        return dataclasses.replace(self, particles=means, kernels=kernels)

    def layout(self) -> Layout:
        return Layout(self.form, *self.particles.shape)

    def root(self) -> Float[Array, "d d"]:
        return self.moments().root()

    def footprint(self) -> int:
        # A step keeps a few dozen arrays of the kernels' size for its derivative.
        return 32 * self.kernels.matrix.size

    def _anomalies(self) -> Float[Array, "n d"]:
        return jnp.exp(0.5 * self.log_weights)[:, None] * (self.particles - self.mean)
