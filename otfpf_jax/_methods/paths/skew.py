"""How far the posterior's mean lies from its mode, and the Gaussian that is moved towards it.

Draws about the mode of a skewed posterior get weights whose errors have one sign for many rows. So
the slope of each log g at the mode is replaced by its average over the Gaussian. That is a first
step towards the variational Gaussian of Opper and Archambeau (2009), "The variational Gaussian
approximation revisited".

A large move is a warning too. The posterior then has a tail far longer than the Gaussian's, which
the draws never reach, so that their weights look even and are wrong.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._beliefs.moments import Moments
from ..._forecasts.sigma_points import sigma_points, sigma_weights
from ..._jax.tracing import for_each
from ..._linalg.kernels import epsilon, matmul
from .chain import Chain, Node, Point
from .gaussian import Approximation, Lookahead, quadratic


class Skew(NamedTuple):
    """The correction at each node.

    Attributes:
        lookaheads: Each ψ with the averaged slopes. The correction is an expansion for small moves,
            so it is held to about a standard deviation.
        shifts: The move that the expansion asks for, in standard deviations.
    """

    lookaheads: Lookahead
    shifts: Float[Array, " nodes"]

    @staticmethod
    def of(chain: Chain, nodes: Node, found: Approximation) -> "Skew":
        """The averages are over the sigma points of each node's Gaussian."""
        laws, path = found.moments(), found.path

        def change(node: Node, law: Moments, at_mode: Point) -> tuple[Point, Array]:
            points = sigma_points(law.mean, law.root())
            weights = sigma_weights(points)[:, 0]
            slopes = jax.grad(lambda x: (weights * chain.log_likelihoods(node, x)).sum())(points)
            excess = slopes.sum(0) - at_mode
            size = (excess * matmul(law.cov, excess)).sum()
            usable = size < epsilon(size) ** -0.5
            excess = jnp.where(usable, excess, 0)
            bounded = excess * lax.rsqrt(1 + (excess * matmul(law.cov, excess)).sum())
            return bounded, jnp.where(usable, size, jnp.inf)

        def step(later: Point, own: tuple[Point, Array]) -> tuple[Point, Point]:
            total = later + own[0]
            return matmul(own[1].T, total), total

        own, own_sizes = for_each(change, nodes, laws, path.expansions.slope)
        rows = own, found.gains()
        _, changes = lax.scan(step, jnp.zeros_like(path.points[0]), rows, reverse=True)
        sizes = quadratic(laws.cov, changes)
        slopes = found.lookaheads.slope + lax.rsqrt(1 + sizes.max() ** 2) * changes
        shifts = jnp.sqrt(lax.stop_gradient(jnp.maximum(sizes, own_sizes)).clip(0))
        return Skew(found.lookaheads._replace(slope=slopes), shifts)
