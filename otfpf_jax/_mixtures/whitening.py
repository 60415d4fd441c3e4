"""A mixture in coordinates that make some law standard, where its density can be evaluated.

A singular law has no density, but it has one on the subspace that holds it. So each coordinate
that the law fixes is given a unit variance in all components, and points are put at zero there.
Its factor then cancels from every ratio of densities.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._beliefs.mixture import Mixture
from .._beliefs.moments import Moments
from .._linalg.factored import Factored
from .._linalg.kernels import (
    diagonal,
    epsilon,
    gram_schmidt,
    invert_lower,
    left_inverse,
    matmul,
    row_norms,
)
from .._models import covariance

Points = Float[Array, "points d"]


class Components(NamedTuple):
    """Weights, means and the regular Cholesky factors of the covariances."""

    log_weights: Float[Array, " k"]
    means: Float[Array, "k d"]
    roots: Float[Array, "k d d"]

    def standardised(self, points: Points) -> list[Float[Array, "points k"]]:
        """The coordinates of Lᵢ⁻¹ (xⱼ − mᵢ). They are kept apart, so that loops run along k."""
        inverses, d = jax.vmap(invert_lower)(self.roots), points.shape[1]
        offsets = [points[:, a, None] - self.means[:, a] for a in range(d)]
        rows = (sum(inverses[:, a, b] * offsets[b] for b in range(a + 1)) for a in range(d))
        return list(map(jnp.asarray, rows))

    def log_terms(self, points: Points) -> Float[Array, "points k"]:
        """log wᵢ N(xⱼ; mᵢ, Lᵢ Lᵢᵀ), without the constant −d log √(2π)."""
        peaks = self.log_weights - jnp.log(jax.vmap(diagonal)(self.roots)).sum(1)
        return peaks - 0.5 * sum(z**2 for z in self.standardised(points))

    @jax.checkpoint
    def log_density(self, points: Points) -> Float[Array, " points"]:
        """The same for the whole mixture. Reverse mode recomputes the terms, and stores none."""
        terms = self.log_terms(points)
        top = lax.stop_gradient(terms.max(1))
        return top + jnp.log(jnp.exp(terms - top[:, None]).sum(1))


class Whitening(NamedTuple):
    """The coordinates ξ in x = m + L ξ, for a law with the mean m and the covariance L Lᵀ.

    Attributes:
        inverse: That of L on its range.
        free: The coordinates in which the law has a spread that rounding could not explain.
    """

    mean: Float[Array, " d"]
    root: Float[Array, "d d"]
    inverse: Float[Array, "d d"]
    free: Bool[Array, " d"]

    @staticmethod
    def of(moments: Moments, following: Array | float = 0.0) -> "Whitening":
        """The coordinates in which a law with these moments is standard.

        Under differentiation, a point with a given ξ follows this share of the moments' change. It
        always follows the subspace of a singular law.
        """
        mean, factor = lax.stop_gradient((moments.mean, moments.factored.factor))
        floors = 4 * epsilon(mean) * jnp.abs(mean) + epsilon(mean) ** 0.75 * row_norms(factor)
        lower = gram_schmidt(factor, floors)
        moving, free = Factored(moments.cov, lower).lower(), diagonal(lower) > 0
        # This completes a state from its free components, by regression.
        completion = matmul(moving, left_inverse(moving))
        mean, root = mean + following * (moments.mean - mean), lower + following * (moving - lower)
        return Whitening(
            jnp.where(free, mean, moments.mean + matmul(completion, mean - moments.mean)),
            jnp.where(free[:, None], root, matmul(completion, root)),
            left_inverse(root),
            free,
        )

    @property
    def rank(self) -> Float[Array, ""]:
        """The number of free coordinates, or 1 if there is none."""
        return self.free.sum(dtype=self.mean.dtype).clip(1)

    def to_white(self, states: Points) -> Points:
        return matmul(states - self.mean, self.inverse.T)

    def to_states(self, points: Points) -> Points:
        return self.mean + matmul(points, self.root.T)

    def standard(self, moments: Moments) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        """A Gaussian's mean and root in these coordinates. If thinner than rounding, it widens."""
        least = jnp.where(self.free, epsilon(self.mean) ** 1.5, 1).astype(self.mean.dtype)
        cov = moments.factored.transform(self.inverse) + covariance.factored(least, len(least))
        return matmul(self.inverse, moments.mean - self.mean), cov.cholesky()

    def components(self, mixture: Mixture) -> Components:
        """A mixture in these coordinates."""
        return Components(mixture.log_weights, *jax.vmap(self.standard)(mixture.components))
