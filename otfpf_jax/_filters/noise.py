"""Two ways to give an ensemble its process noise: by random draws, or by transport."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.factored import Factored
from .._linalg.frames import Frame, orthonormalise
from .._linalg.kernels import diagonal, gram, identity, left_inverse, matmul
from .._models import covariance
from .._models.base import AbstractModel, Input, Time
from .._models.nonlinear import NonlinearModel
from .._models.transition import Transition
from .base import Key, normal
from .beliefs import Ensemble
from .gains import DiffusionMapGain


class Cloud(NamedTuple):
    """Particles on their way through an interval.

    `riders` are values that travel with each particle: the output's integral if the data are
    increments, then the whitened starting point if the run is smoothed. Transport keeps the
    particles perfectly correlated in time, so it shrinks the riders until their covariance with
    the particles is right. `hidden` is the covariance that they lose, or its diagonal.
    """

    particles: Float[Array, "n d"]
    riders: Float[Array, "n q"]
    hidden: Array | None


class RandomNoise(eqx.Module):
    """An independent draw for each particle."""

    def over_transition(self, cloud: Cloud, transition: Transition, key: Key) -> Cloud:
        """Adds an exact transition's noise."""
        draws = _white(key, len(cloud.particles), transition.root[0])
        noise = matmul(draws, transition.root.T)
        m = noise.shape[1] - cloud.particles.shape[1]
        riders = cloud.riders + jnp.pad(noise[:, :m], ((0, 0), (0, cloud.riders.shape[1] - m)))
        return Cloud(cloud.particles + noise[:, m:], riders, None)

    def kick(
        self, cloud: Cloud, model: AbstractModel, t: Time, u: Input, duration: Array, key: Key
    ) -> Cloud:
        """Adds the noise of some duration at one instant."""

        def noise(x: Array, draws: Array) -> Array:
            return covariance.colour(covariance.root(duration * model.diffusion(t, x, u)), draws)

        particles = cloud.particles
        draws = _white(key, len(particles), particles[0])
        if depends_on_state(model):
            return cloud._replace(
                particles=particles + jax.vmap(noise)(particles, draws[:, None])[:, 0]
            )
        return cloud._replace(particles=particles + noise(particles[0], draws))

    def rate(self, particles: Array, cov: Array) -> float:
        """Draws are exact at any size, so they ask for no short cells."""
        return 0.0


class TransportNoise(eqx.Module):
    """The least movement that adds the noise's covariance. Nothing is drawn if N > d.

    With a diffusion `map`, the particles first move down its estimate of the score, so that the
    noise also smooths the ensemble's shape.
    """

    map: DiffusionMapGain | None = None

    def over_transition(self, cloud: Cloud, transition: Transition, key: Key) -> Cloud:
        """Adds an exact transition's noise."""
        joint, q = transition.noise.matrix, cloud.riders.shape[1]
        m = len(joint) - cloud.particles.shape[1]
        shared = jnp.pad(joint[:m, m:], ((0, q - m), (0, 0))), jnp.pad(joint[:m, :m], (0, q - m))
        return _widen(cloud, joint[m:, m:], key, shared=shared)

    def kick(
        self, cloud: Cloud, model: AbstractModel, t: Time, u: Input, duration: Array, key: Key
    ) -> Cloud:
        """Adds the noise of some duration at one instant."""

        def noise(x: Array) -> Array:
            return duration * model.diffusion(t, x, u)

        particles = cloud.particles
        cov = jax.vmap(noise)(particles).mean(0) if depends_on_state(model) else noise(particles[0])
        shaped = None if self.map is None else self._down_the_score(particles, noise, cov)
        return _widen(cloud, cov, key, shaped=shaped)

    def rate(self, particles: Array, cov: Array) -> Array | float:
        """How many kernel variances the noise `cov` amounts to, if there is a kernel."""
        if self.map is None:
            return 0.0
        whitener, bandwidth = self.map.metric(particles)
        whitened = covariance.colour(cov, whitener)
        return (whitened * whitener).sum() / (2 * bandwidth)

    def _down_the_score(self, particles: Array, noise: Callable, mean_noise: Array) -> Array:
        assert self.map is not None

        def dense(x: Array) -> Array:
            return covariance.dense(noise(x), len(x))

        def step(x: Array, score: Array) -> Array:
            divergence = jnp.trace(jax.jacfwd(dense)(x), axis1=1, axis2=2)
            return -0.5 * (matmul(dense(x), score) + divergence)

        # A step beyond the kernel's width would overshoot. The affine map supplies the rest.
        share = 1 / jnp.maximum(1, self.rate(particles, mean_noise))
        return particles + share * jax.vmap(step)(particles, self.map.score(particles))


def depends_on_state(model: AbstractModel) -> bool:
    """Whether Q may differ from one particle to the next."""
    return isinstance(model, NonlinearModel) and callable(model.Q)


def _white(key: Key, n: int, like: Float[Array, " k"]) -> Float[Array, "n k"]:
    return normal(key, (n, len(like)), like.dtype, "draw the process noise")


def _widen(
    cloud: Cloud,
    cov: Array,
    key: Key,
    shared: tuple[Array, Array] | None = None,
    shaped: Array | None = None,
) -> Cloud:
    """Adds `cov` by transport, from the `shaped` particles if they are given.

    `shared` holds the covariance of the riders' noise with the state's, and with itself.
    """
    n, d = cloud.particles.shape
    before = Frame.of_points(cloud.particles)
    if n > d:
        span, spread = identity(d, cov), before.factor
        factor = (Factored.of_factor(spread) + covariance.factored(cov, d)).cholesky()
        inverse, remainder = left_inverse(factor), 0.0
    else:
        span, spread, factor, inverse, remainder = _widen_span(before, cov, key)
    after = (before if shaped is None else Frame.of_points(shaped)).moved_to(before.mean, factor)
    if cloud.hidden is None:
        return cloud._replace(particles=after.points + remainder)

    old = matmul(cloud.riders.T - cloud.riders.mean(0)[:, None], before.basis) / n
    cross = matmul(old, spread.T) + (0 if shared is None else matmul(shared[0], span))
    new = matmul(cross, inverse.T)
    riders = cloud.riders + matmul(after.basis, new.T) - matmul(before.basis, old.T)
    if cloud.hidden.ndim == 1:
        lost = (old**2 - new**2).sum(1) + (0 if shared is None else diagonal(shared[1]))
    else:
        lost = gram(old) - gram(new) + (0 if shared is None else shared[1])
    return Cloud(after.points + remainder, riders, cloud.hidden + lost)


def _widen_span(before: Frame, cov: Array, key: Key) -> tuple:
    """For N ≤ d. Transport adds all the noise that is correlated with the ensemble's span.

    No map can add the remainder, so that is drawn. Nothing of size d × d is formed.
    """
    n, r = before.basis.shape
    span, upper = orthonormalise(before.factor)
    touching = covariance.colour(cov, span.T)
    inside = matmul(touching, span)
    grown = (Factored.of_factor(upper.T) + Factored.of_matrix(inside)).cholesky()
    inverse = left_inverse(grown)
    tilt = matmul(inverse, touching - matmul(inside, span.T))

    draws = _white(key, n, jnp.hstack([span[0], before.mean]))
    noise = covariance.colour(covariance.root(cov), draws[:, r:])
    along = matmul(noise, span)
    explained = matmul(matmul(along + matmul(draws[:, :r], upper), inverse.T), tilt)
    remainder = noise - matmul(along, span.T) - explained
    # Centred, the draws leave the mean exact; rescaled, they still add the right covariance.
    remainder = Ensemble(remainder).anomalies(remainder) * (n / (n - 1) ** 0.5)
    return span, upper.T, matmul(span, grown) + tilt.T, inverse, remainder
