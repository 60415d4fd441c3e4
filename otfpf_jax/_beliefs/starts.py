"""A filter's first belief: from the prior, from given particles, or from an earlier run."""

import abc
from typing import Generic, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.draws import Key, normal, required
from .._linalg.factored import Factored
from .._linalg.frames import Frame, whiten_draws
from .._linalg.kernels import identity, matmul
from .._models.drawn_prior import DrawnPrior
from .._models.gaussian import Gaussian, draw
from .._modules import LightModule
from .base import Belief, Layout
from .ensemble import Ensemble
from .moments import Moments, Whitened
from .shape import reference_for

_PURPOSE = "draw the first particles"


class AbstractStart(LightModule, Generic[Belief]):
    """Makes a filter's first belief, and so fixes the kind of belief that it holds."""

    @property
    @abc.abstractmethod
    def differentiates_zero_prior(self) -> bool:
        """Whether the derivative in the prior's covariance is right where that is zero."""

    @abc.abstractmethod
    def layout(self, d: int) -> Layout:
        """The belief's layout for a state of d components."""

    @abc.abstractmethod
    def from_prior(self, prior: Gaussian, key: Key) -> Belief:
        """The belief that represents the prior."""

    @abc.abstractmethod
    def from_particles(self, particles: Float[Array, "n d"]) -> Belief:
        """The belief that these particles represent, with no correction of their moments."""

    @abc.abstractmethod
    def resumed(self, belief: Belief) -> Belief:
        """Adapts a belief of this layout, which another filter or release may have made."""


@final
class MomentsStart(AbstractStart[Moments]):
    """A mean and a covariance."""

    differentiates_zero_prior = True

    def layout(self, d: int) -> Layout:
        return Layout("moments", None, d)

    def from_prior(self, prior: Gaussian, key: Key) -> Moments:
        return Moments.of(prior).compensated()

    def from_particles(self, particles: Float[Array, "n d"]) -> Moments:
        return Ensemble(particles).moments().compensated()

    def resumed(self, belief: Moments) -> Moments:
        return belief.compensated()


@final
class WhitenedStart(AbstractStart[Whitened]):
    """Moments with n > d particles. If `matched`, the draws have the prior's moments exactly."""

    n: int = eqx.field(static=True)
    matched: bool = eqx.field(static=True)

    @property
    def differentiates_zero_prior(self) -> bool:
        return self.matched

    def layout(self, d: int) -> Layout:
        return Layout("whitened particles", self.n, d)

    def from_prior(self, prior: Gaussian, key: Key) -> Whitened:
        frame, moments = whiten_draws(_draws(self.n, prior, key)), Moments.of(prior)
        if not self.matched:
            root = moments.root()
            cov = Factored.of_factor(matmul(root, frame.factor))
            moments = Moments(moments.mean + matmul(root, frame.mean), cov)
        return Whitened(moments.compensated(), frame.basis, identity(len(frame.mean), frame.mean))

    def from_particles(self, particles: Float[Array, "n d"]) -> Whitened:
        frame = Frame.of_points(particles)
        moments = Moments(frame.mean, Factored.of_factor(frame.factor))
        return Whitened(moments.compensated(), frame.basis, identity(len(frame.mean), frame.mean))

    def resumed(self, belief: Whitened) -> Whitened:
        return Whitened(belief.gaussian.compensated(), belief.basis, belief.rotation)


@final
class ParticleStart(AbstractStart[Ensemble]):
    """An ensemble of n particles.

    Attributes:
        matched: Whether the draws are corrected to have the prior's mean and covariance exactly.
        weighted: Whether the ensemble has `log_weights`.
        referenced: Whether it has a `reference` for its shape.
        levels: The length of its `inflation_level`, or zero if it has none.
    """

    n: int = eqx.field(static=True)
    matched: bool = eqx.field(static=True)
    weighted: bool = eqx.field(static=True, default=False)
    referenced: bool = eqx.field(static=True, default=False)
    levels: int = eqx.field(static=True, default=0)

    differentiates_zero_prior = False

    def layout(self, d: int) -> Layout:
        return Layout("weighted particles" if self.weighted else "particles", self.n, d)

    def from_prior(self, prior: Gaussian | DrawnPrior, key: Key) -> Ensemble:
        if isinstance(prior, DrawnPrior):
            first = prior.particles(required(key, _PURPOSE), self.n, self.weighted)
            log_weights = jax.nn.log_softmax(first.log_ratio) if self.weighted else None
            return self.resumed(Ensemble(first.x, log_weights))
        draws = _draws(self.n, prior, key)
        white = whiten_draws(draws).basis if self.matched or self.referenced else draws
        particles = draw(prior, white if self.matched else draws)
        return self.resumed(Ensemble(particles, self._uniform_log_weights(particles), white))

    def from_particles(self, particles: Float[Array, "n d"]) -> Ensemble:
        return self.resumed(Ensemble(particles, self._uniform_log_weights(particles)))

    def resumed(self, belief: Ensemble) -> Ensemble:
        reference = belief.reference if self.referenced else None
        if self.referenced and reference is None:
            reference = reference_for(belief.particles)
        level = belief.inflation_level if self.levels else None
        if self.levels and (level is None or level.shape != (self.levels,)):
            # The state may be from other channels, or from a file with one level for them all.
            level = jnp.full(
                self.levels, 0 if level is None else level.mean(), belief.particles.dtype
            )
        return Ensemble(belief.particles, belief.log_weights, reference, level)

    def _uniform_log_weights(self, particles: Array) -> Float[Array, " n"] | None:
        return jnp.full(self.n, -jnp.log(self.n), particles.dtype) if self.weighted else None


def _draws(n: int, prior: Gaussian, key: Key) -> Float[Array, "n d"]:
    return normal(key, (n, len(prior.mean)), prior.mean.dtype, _PURPOSE)
