"""Two ways to give an ensemble its process noise: by random draws, or by transport."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.factored import Factored
from .._linalg.frames import Frame, orthonormalise
from .._linalg.kernels import diagonal, epsilon, gram, left_inverse, matmul
from .._linalg.rules import attach
from .._models import covariance
from .._models.base import AbstractModel, Input, Time
from .._models.nonlinear import NonlinearModel
from .._models.transition import Transition
from .base import Key, normal
from .beliefs import Ensemble
from .gains import DiffusionMapGain
from .shape import widen_and_smooth


class Cloud(NamedTuple):
    """Particles on their way through an interval.

    `riders` are values that travel with each particle: the output's integral if the data are
    increments, then the whitened starting point if the run is smoothed. Transport keeps the
    particles perfectly correlated in time, so it shrinks the riders until their covariance with
    the particles is right. `hidden` is the covariance that they lose, or its diagonal.
    `reference` is the ensemble's.
    """

    particles: Float[Array, "n d"]
    riders: Float[Array, "n q"]
    hidden: Array | None
    reference: Float[Array, "n d"] | None


class RandomNoise(eqx.Module):
    """An independent draw for each particle."""

    def over_transition(self, cloud: Cloud, transition: Transition, key: Key) -> Cloud:
        """Adds an exact transition's noise."""
        draws = _white(key, len(cloud.particles), transition.root[0])
        noise = matmul(draws, transition.root.T)
        m = noise.shape[1] - cloud.particles.shape[1]
        riders = cloud.riders + jnp.pad(noise[:, :m], ((0, 0), (0, cloud.riders.shape[1] - m)))
        moved = jnp.hstack([riders[:, :m], cloud.particles + noise[:, m:]])
        moved = _with_unreached_noise(moved, transition.noise.matrix, gram(transition.root))
        riders = jnp.hstack([moved[:, :m], riders[:, m:]])
        return cloud._replace(particles=moved[:, m:], riders=riders)

    def kick(
        self, cloud: Cloud, model: AbstractModel, t: Time, u: Input, duration: Array, key: Key
    ) -> Cloud:
        """Adds the noise of some duration at one instant."""

        def noise(x: Array, draws: Array) -> tuple[Array, Array, Array]:
            cov = duration * model.diffusion(t, x, u)
            root = covariance.root(cov)
            return covariance.colour(root, draws), cov, gram(root) if cov.ndim == 2 else root**2

        particles = cloud.particles
        draws = _white(key, len(particles), particles[0])
        if depends_on_state(model):
            added, *covs = jax.vmap(noise)(particles, draws[:, None])
            added, covs = added[:, 0], [cov.mean(0) for cov in covs]
        else:
            added, *covs = noise(particles[0], draws)
        return cloud._replace(particles=_with_unreached_noise(particles + added, *covs))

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


def _with_unreached_noise(particles: Array, cov: Array, drawn: Array) -> Array:
    """The particles, with the derivative in a variance of zero, which draws cannot carry.

    `drawn` equals `cov`, but is differentiated through its factor. What that leaves out of a change
    in `cov` is added by transport. On a Gaussian ensemble that is exact as N grows.
    """
    n, d = particles.shape
    if n <= d:
        return particles
    return attach(_unreached_change, [particles], [particles, cov - drawn], sparse=True)[0]


def _unreached_change(values: Sequence, sources: Sequence, changes: Sequence) -> list[Array]:
    moved, unreached = changes
    if unreached is None:
        return [moved]
    ensemble = Ensemble(values[0])
    inverse = left_inverse(ensemble.root(), epsilon(unreached) ** 0.25)
    pull = matmul(ensemble.particles - ensemble.mean, gram(inverse.T))
    spread = 0.5 * covariance.colour(unreached, pull)
    return [spread if moved is None else moved + spread]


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
    remainder = 0.0
    if cloud.reference is not None:
        noise = covariance.factored(cov, d)
        after, reference = widen_and_smooth(cloud.particles, cloud.reference, noise)
        inverse, cloud = left_inverse(after.factor), cloud._replace(reference=reference)
    else:
        before = Frame.of_points(cloud.particles)
        if n > d:
            factor = (Factored.of_factor(before.factor) + covariance.factored(cov, d)).cholesky()
            inverse = left_inverse(factor)
        else:
            span, factor, inverse, remainder = _widen_span(before, cov, key)
        start = before if shaped is None else Frame.of_points(shaped)
        after = start.moved_to(before.mean, factor)
    if cloud.hidden is None:
        return cloud._replace(particles=after.points + remainder)

    centred = cloud.riders.T - cloud.riders.mean(0)[:, None]
    cross = matmul(centred, cloud.particles - after.mean) / n
    cross += 0 if shared is None else shared[0]
    old = matmul(centred, after.basis) / n
    new = matmul(cross if n > d else matmul(cross, span), inverse.T)
    riders = cloud.riders + matmul(after.basis, (new - old).T)
    if cloud.hidden.ndim == 1:
        lost = (old**2 - new**2).sum(1) + (0 if shared is None else diagonal(shared[1]))
    else:
        lost = gram(old) - gram(new) + (0 if shared is None else shared[1])
    return Cloud(after.points + remainder, riders, cloud.hidden + lost, cloud.reference)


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
    return span, matmul(span, grown) + tilt.T, inverse, remainder
