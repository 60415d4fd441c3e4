"""From weighted points back to Gaussians, by sharing each point's weight among its neighbours.

Point k gives the share rⱼₖ of its weight wₖ to component j, which takes the mass, the mean and the
covariance of what it gets. Since Σⱼ rⱼₖ = 1, the mixture has exactly the moments of the points.
A component is as wide as the points are far apart just there. So neighbours overlap however small
the process noise is, and two modes are not blurred into each other.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._beliefs.moments import Moments
from .._linalg.factored import Factored
from .._linalg.kernels import epsilon, matmul
from .transport import Nodes
from .whitening import Points


def pooled(
    masses: Float[Array, "takers givers"], weights: Float[Array, " givers"], points: Points
) -> tuple[Moments, Float[Array, " takers"]]:
    """The moments and the total of what each taker gets: these shares of the weighted points."""
    n, d = points.shape
    products = (points[:, :, None] * points[:, None]).reshape(n, -1)
    columns = weights[:, None] * jnp.hstack([jnp.ones_like(points[:, :1]), points, products])
    sums = matmul(masses, columns)
    means, squares = jnp.split(sums[:, 1:] / sums[:, :1], [d], 1)
    covs = squares.reshape(-1, d, d) - means[:, :, None] * means[:, None]
    # A variance that the subtraction has rounded away is put back as the size of that rounding.
    lost = 4 * epsilon(points) * jax.lax.stop_gradient(squares).reshape(-1, d, d)
    covs += lost * jnp.eye(d, dtype=points.dtype)
    return Moments(means, jax.vmap(Factored.of_matrix)(covs)), sums[:, 0]


def least_share(like: Array) -> float:
    """A floor for shares. A taker that gets nothing else lies amid the law, and not far outside."""
    return min(epsilon(like) ** 1.5, 1e-18)


@jax.checkpoint
def merged(
    nodes: Nodes, width: Float[Array, ""], weights: Float[Array, " n"], points: Points
) -> tuple[Moments, Float[Array, " n"]]:
    """The components and their masses. The `points` are the nodes' own, or have moved a little.

    rⱼₖ falls as a Gaussian of this `width` in the points' distance in the cube. Neighbours there
    may lie on two sides of a gap in the law. So the distance is measured a second time, by the
    map's slope at the giver, which does not see the gap.

    The first component takes a tiny share from all, and so has the moments of the whole. It gives
    the mixture a Gaussian's tails beyond its last points.
    """
    n, d = points.shape
    offsets = [nodes.points[:, k] - nodes.points[:, k, None] for k in range(d)]
    squares = sum(
        sum(nodes.slopes[:, k, j, None] * offsets[j] for j in range(k + 1)) ** 2
        + (nodes.origins[:, k] - nodes.origins[:, k, None]) ** 2
        for k in range(d)
    )
    first, tail_share = jnp.arange(n) == 0, max(n**-3, epsilon(points))
    near = jnp.where(first, 0, jnp.exp(-0.25 * squares / width**2) + least_share(points))
    shares = jnp.where(first, tail_share, near * ((1 - tail_share) / near.sum(1))[:, None])
    return pooled(shares.T, weights, points)
