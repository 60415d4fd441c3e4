"""A mixture's first belief."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._beliefs.base import Layout
from ..._beliefs.mixture import Mixture
from ..._beliefs.moments import Moments
from ..._beliefs.starts import AbstractStart
from ..._jax.draws import Key
from ..._linalg.factored import Factored
from ..._mixtures.lattice import first_shift
from ..._mixtures.laying import has_points, spacing_share
from ..._models.gaussian import Gaussian


@final
class MixtureStart(AbstractStart[Mixture]):
    """The prior as n equal components, or a narrow kernel about each of the user's particles."""

    n: int = eqx.field(static=True)

    differentiates_zero_prior = False

    def layout(self, d: int) -> Layout:
        return Layout(Mixture.form, self.n, d)

    def from_prior(self, prior: Gaussian, key: Key) -> Mixture:
        shift = first_shift(len(prior.mean), prior.mean.dtype, key)
        return Mixture.of_gaussian(Moments.of(prior), self.n, shift)

    def from_particles(self, particles: Float[Array, "n d"]) -> Mixture:
        n, d = particles.shape
        zeros, shift = jnp.zeros((n, d, d), particles.dtype), first_shift(d, particles.dtype, None)
        points = Mixture.of(Moments(particles, Factored(zeros, zeros)), zeros[:, 0, 0], shift)
        share = spacing_share(n, d) if has_points(n, d) else 1
        return points.shrunk(jnp.asarray(share, particles.dtype))

    def resumed(self, belief: Mixture) -> Mixture:
        return belief
