"""Process noise by random draws."""

from collections.abc import Sequence
from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._beliefs.ensemble import Augmented, Ensemble
from .._data.inputs import Input
from .._jax.draws import Key
from .._jax.rules import attach
from .._linalg.kernels import epsilon, gram, left_inverse, matmul, side_by_side
from .._models import covariance
from .._models.base import AbstractModel, gaussian_form
from .._models.intervals import Interval
from .._models.transition import LinearTransition, Time
from .noise import AbstractNoise, white_noise


@final
class RandomNoise(AbstractNoise):
    """xᵢ ← xᵢ + √Q εᵢ, with an independent εᵢ ∼ N(0, I) for each particle."""

    random = True

    def over_transition(
        self, moving: Augmented, transition: LinearTransition, key: Key
    ) -> Augmented:
        draws = white_noise(key, len(moving.particles), transition.root[0])
        noise = matmul(draws, transition.root.T)
        m = noise.shape[1] - moving.particles.shape[1]
        moved = side_by_side(moving.carried[:, :m], moving.particles) + noise
        moved = _with_transport_derivative(moved, transition.noise.matrix, gram(transition.root))
        carried = side_by_side(moved[:, :m], moving.carried[:, m:])
        return moving._replace(particles=moved[:, m:], carried=carried)

    def kick(
        self,
        moving: Augmented,
        model: AbstractModel,
        interval: Interval,
        t: Time,
        duration: Array,
        key: Key,
        origins: Float[Array, "n d"],
    ) -> Augmented:
        form, u = gaussian_form(model), interval.held

        def noise(x: Array, draws: Array) -> Array:
            return covariance.colour(covariance.root(duration * form.diffusion(t, x, u)), draws)

        particles = moving.particles
        draws = white_noise(key, len(particles), particles[0])
        if form.may_read_state:
            added = jax.vmap(noise)(origins, draws[:, None])[:, 0]
        else:
            added = noise(origins[0], draws)
        return moving._replace(
            particles=with_zero_noise_derivative(particles + added, model, t, u, duration, origins)
        )

    def rate(self, particles: Array, cov: Array) -> float:
        """Draws are exact at any size, so they ask for no short cells."""
        return 0.0


def with_zero_noise_derivative(
    particles: Array, model: AbstractModel, t: Time, u: Input, duration: Array, origins: Array
) -> Array:
    """`_with_transport_derivative` for the noise of a short `duration`, with Q at the `origins`."""
    form = gaussian_form(model)

    def covariances(x: Array) -> tuple[Array, Array]:
        cov = duration * form.diffusion(t, x, u)
        root = covariance.root(cov)
        return cov, gram(root) if cov.ndim == 2 else root**2

    if len(particles) <= particles.shape[1]:
        return particles
    if not form.may_read_state:
        return _with_transport_derivative(particles, *covariances(origins[0]))
    return _with_transport_derivative(
        particles, *(cov.mean(0) for cov in jax.vmap(covariances)(origins))
    )


def _with_transport_derivative(particles: Array, cov: Array, drawn: Array) -> Array:
    """The same particles, with a derivative in `cov` that holds where a variance is zero.

    Draws depend on √Q, which has no derivative there. `drawn` equals `cov` in value, but is
    differentiated through that root. The part dQ of a change in `cov` that it misses moves the
    particles by transport, dxᵢ = ½ dQ P⁻¹ (xᵢ − m). On a Gaussian ensemble that is exact as N
    grows.
    """
    n, d = particles.shape
    if n <= d:
        return particles
    return attach(_transport_tangent, [particles], [particles, cov - drawn], sparse=True)[0]


def _transport_tangent(
    values: Sequence[Array], sources: Sequence[Array], changes: Sequence[Array | None]
) -> list[Array]:
    moved, unreached = changes
    if unreached is None:
        return [jnp.zeros_like(values[0]) if moved is None else moved]
    ensemble = Ensemble(values[0])
    inverse = left_inverse(ensemble.root(), epsilon(unreached) ** 0.25)
    pull = matmul(ensemble.particles - ensemble.mean, gram(inverse.T))
    spread = 0.5 * covariance.colour(unreached, pull)
    return [spread if moved is None else moved + spread]
