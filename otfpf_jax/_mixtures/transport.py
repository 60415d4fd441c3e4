"""The Knothe–Rosenblatt map, which carries a lattice in the unit cube to a mixture q.

Coordinate k of a point solves F(xₖ | x₁, …, xₖ₋₁) = uₖ. Each of these conditional laws is again a
mixture, so the root is that of a monotone function. In one dimension this is the optimal transport
map, and in more it is a limit of such maps; see Carlier, Galichon and Santambrogio (2010), "From
Knothe's transport to Brenier's map and a continuation method for optimal transport".

A component of q is mᵢ + Lᵢ z with independent logistic z. One exponential then gives both the
distribution function and the density. And since the tails are heavier than a Gaussian's, an
integrand divided by q vanishes with all its derivatives at the faces of the cube. It is thus smooth
and periodic, which is what a lattice needs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._jax.lockstep import lockstep_loop
from .._linalg.kernels import diagonal, epsilon, identity
from .whitening import Components, Points

_MOST_ROUNDS = 64


class Nodes(NamedTuple):
    """The transported points.

    Attributes:
        origins: Where each came from in the unit cube.
        slopes: The lower-triangular Jacobian ∂u/∂x at each, whose determinant is q(x).
    """

    points: Float[Array, "n d"]
    origins: Float[Array, "n d"]
    slopes: Float[Array, "n d d"]

    @property
    def log_volumes(self) -> Float[Array, " n"]:
        """log 1 / (n q(xⱼ)), which is each point's weight in an integral."""
        densities = jax.vmap(diagonal)(self.slopes)
        return -jnp.log(densities).sum(1) - jnp.log(len(self.points)).astype(self.points.dtype)


class _Conditional(NamedTuple):
    """For each point, the law of its next coordinate: a mixture of k logistic laws."""

    weights: Float[Array, "n k"]
    centres: Float[Array, "n k"]
    scales: Float[Array, " k"]

    def at(self, x: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The distribution function and the density."""
        below = jax.nn.sigmoid((x[:, None] - self.centres) * (1 / self.scales))
        mass = self.weights * below
        return mass.sum(1), (mass * (1 - below) * (1 / self.scales)).sum(1)


def transported(q: Components, u: Float[Array, "n d"], free: Bool[Array, " d"]) -> Nodes:
    """The images of the points u. Those coordinates that are not `free` stay at zero."""
    points, unit = jnp.zeros_like(u), identity(len(free), u)
    for k in range(len(free)):
        roots = _quantiles(_conditional(q, points, k), u[:, k])
        points = jnp.where((unit[k] > 0) & free, roots[:, None], points)

    def back(points: Points) -> Points:
        columns = [_conditional(q, points, k).at(points[:, k])[0] for k in range(len(free))]
        return jnp.stack(columns, 1)

    columns = [jax.jvp(back, (points,), (jnp.ones_like(u) * axis,))[1] for axis in unit]
    slopes = jnp.where(free[:, None] & free, jnp.stack(columns, 2), unit)
    # In a wide gap of q, the density may underflow.
    slopes = jnp.where(unit > 0, slopes.clip(epsilon(u) ** 2), slopes)
    return Nodes(points, jnp.where(free, u, 0), slopes)


def _conditional(q: Components, points: Points, k: int) -> _Conditional:
    """The law of coordinate k, given the coordinates of the points before it."""
    logs, centres = q.log_weights[None], q.means[None, :, k]
    for j, z in enumerate(q.standardised(points)[:k]):
        logs += -jnp.abs(z) - 2 * jnp.log1p(jnp.exp(-jnp.abs(z))) - jnp.log(q.roots[:, j, j])
        centres += q.roots[:, k, j] * z
    return _Conditional(jax.nn.softmax(logs, 1), centres, q.roots[:, k, k])


class _Search(NamedTuple):
    """Each root's bracket, its latest guess, and by how much the guess before that missed."""

    rounds: Int[Array, ""]
    low: Float[Array, " n"]
    high: Float[Array, " n"]
    x: Float[Array, " n"]
    miss: Float[Array, " n"]


def _quantiles(law: _Conditional, u: Float[Array, " n"]) -> Float[Array, " n"]:
    """Newton's method on the log-odds, which are linear for one component, inside a bracket."""
    target, tolerance = jax.scipy.special.logit(u), epsilon(u) ** 0.3

    def improve(now: _Search) -> _Search:
        below, density = law.at(now.x)
        below = below.clip(epsilon(u) ** 2, 1 - epsilon(u))
        miss = jax.scipy.special.logit(below) - target
        low, high = jnp.where(miss < 0, now.x, now.low), jnp.where(miss < 0, now.high, now.x)
        newton = now.x - miss * below * (1 - below) / density
        quick = (jnp.abs(miss) < 0.7 * now.miss) | (jnp.abs(miss) < tolerance)
        inside = (low <= newton) & (newton <= high)
        x = jnp.where(quick & inside, newton, 0.5 * (low + high))
        x = jnp.where(~inside & (jnp.abs(miss) < tolerance), now.x, x)
        return _Search(now.rounds + 1, low, high, x, jnp.abs(miss))

    # The mixture's quantile lies between those of its components.
    own = law.centres + law.scales * target[:, None]
    counts = law.weights > epsilon(u)
    low, high = jnp.where(counts, own, jnp.inf).min(1), jnp.where(counts, own, -jnp.inf).max(1)
    mean = (law.weights * law.centres).sum(1)
    spread = law.scales**2 + (law.centres - mean[:, None]) ** 2 * (3 / jnp.pi**2)
    guess = (mean + (law.weights * spread).sum(1) ** 0.5 * target).clip(low, high)
    first = _Search(jnp.zeros((), jnp.int32), low, high, guess, jnp.full_like(u, jnp.inf))
    return lockstep_loop(
        lambda now: (now.miss > tolerance).any() & (now.rounds < _MOST_ROUNDS), improve, first
    ).x
