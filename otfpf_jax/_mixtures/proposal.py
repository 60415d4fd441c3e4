"""The law q to which the lattice is carried. It decides only how accurate the integrals are.

q is first made from a guide, which is a mixture close to the target. If the weights then show that
the target is far narrower, q is made again from the weighted points, until they resolve it.
Everything here is in the guide's white coordinates, and nothing is differentiated.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.lockstep import lockstep_loop
from .._linalg.kernels import identity, invert_lower, matmul, row_norms, triangularise
from .transport import Nodes, transported
from .whitening import Components, Points, Whitening

# The power β of the guide's density that q follows in one dimension, its rise with each further
# one, and its limit. A low power spares points for the tails and for faint modes.
_POWER, _POWER_RISE, _MOST_POWER = 0.25, 0.08, 0.8
# A logistic law's scale is this share of the standard deviation of the Gaussian that it replaces.
_SCALE = 0.76
_RUNGS, _MOST_ROUNDS = 8, 12


def power(rank: Array | int) -> Array:
    """β. In more dimensions, a wide q would leave too few points where the mass is."""
    return jnp.minimum(_POWER + _POWER_RISE * (rank - 1), _MOST_POWER)


def effective_size(logs: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
    """The effective number of points with these log weights."""
    return 1 / (jax.nn.softmax(logs) ** 2).sum(-1)


def enough_points(n: int, rank: Array) -> Float[Array, ""]:
    """An effective size that a fitting q passes with ease."""
    return 0.16 * n * 0.6 ** (rank - 1)


def ladder(mean: Float[Array, " d"], root: Float[Array, "d d"], share: float) -> Components:
    """Components that grow by equal factors from N(0, I) to the Gaussian with this mean and root.

    A likelihood with heavy tails leaves a little mass at every scale between the posterior's and
    the forecast's, and a later row may need it. Beside a mass of 1, they hold this share of all.
    """
    unit, size = identity(len(mean), mean), (row_norms(root) + jnp.abs(mean)).max().clip(1)
    fractions = (size ** np.linspace(0, 1, _RUNGS).astype(mean.dtype) - 1) / size
    roots = 0.9 * (unit + fractions[:, None, None] * (root - unit))
    logs = jnp.full(_RUNGS, np.log(share / _RUNGS / (1 - share)), mean.dtype)
    return Components(logs, fractions[:, None] * mean, roots)


class Feature(NamedTuple):
    """A peak or an edge of the target in some output s.

    Attributes:
        direction: The state's covariance with s, over the standard deviation σ of s.
        distance: How many σ it lies from the mean of s.
        sharpness: σ over its width.
    """

    direction: Float[Array, " d"]
    distance: Float[Array, ""]
    sharpness: Float[Array, ""]


def ladder_down(feature: Feature, frame: Whitening) -> Components:
    """Components that narrow by equal factors from N(0, I) onto a feature, if it is sharp."""
    axis, sharpness = matmul(frame.inverse, feature.direction), feature.sharpness.clip(1)
    steps = (np.arange(1, _RUNGS + 1) / _RUNGS).astype(axis.dtype)
    widths, along = sharpness**-steps, axis[:, None] * axis
    unit = identity(len(axis), axis)
    roots = jax.vmap(lambda width: triangularise(unit - (1 - width) * along))(widths)
    means = (1 - widths**2)[:, None] * feature.distance * axis
    mass = (0.4 * jnp.log(sharpness / 1.5)).clip(0, 1.5)
    return Components(jnp.log(mass / _RUNGS) + 0 * widths, means, _SCALE * roots)


def widened(guide: Components, rank: Array) -> tuple[Components, Float[Array, ""]]:
    """Roughly the guide's density to the power β, and its distance from N(0, I), from 0 to 1."""
    (n, d), beta = guide.means.shape, power(rank)
    # A component that is far thinner than the points' spacing would make the map rough.
    least = 0.3 * n ** (-1 / rank) * identity(d, guide.means)
    roots = jax.vmap(lambda x: triangularise(jnp.hstack([x, least])))(guide.roots)
    densities = guide._replace(roots=roots).log_density(guide.means)
    logs = jax.nn.log_softmax(guide.log_weights + (beta - 1) * densities)
    # Each ratio is bounded, since one faint component could otherwise decide the sum.
    ratios = jnp.exp(-0.25 * (guide.means**2).sum(1) - 0.5 * densities).clip(0, 3)
    weights = jnp.exp(guide.log_weights)
    overlap = (weights * ratios).sum() / (weights * ratios**2).sum().clip(1) ** 0.5
    return Components(logs, guide.means, roots * _SCALE / beta**0.5), 1 - overlap


def joined(first: Components, second: Components) -> Components:
    return jax.tree.map(lambda *x: jnp.concatenate(x), first, second)


class _Round(NamedTuple):
    """The latest points, the target's log density at them, and q for another round."""

    number: Int[Array, ""]
    resolved: Bool[Array, ""]
    nodes: Nodes
    log_target: Float[Array, " n"]
    q: Components


def adapted(
    first: Components,
    rungs: Components,
    u: Float[Array, "n d"],
    frame: Whitening,
    log_target: Callable[[Points], Float[Array, " n"]],
) -> tuple[Nodes, Bool[Array, " n"]]:
    """The images of the lattice u under the last q, and at which of them the target is positive."""
    n, d = u.shape

    def lay(now: _Round) -> _Round:
        nodes = transported(joined(now.q, rungs), u, frame.free)
        logs = jnp.nan_to_num(log_target(nodes.points), nan=-jnp.inf, neginf=-jnp.inf)
        resolved = effective_size(logs + nodes.log_volumes) >= enough_points(n, frame.rank)
        return _Round(now.number + 1, resolved, nodes, logs, _narrowed(nodes, logs, frame.rank))

    blank = Nodes(u, u, jnp.zeros((n, d, d), u.dtype))
    start = _Round(jnp.zeros((), jnp.int32), jnp.asarray(False), blank, u[:, 0], first)
    # With few points along each axis, a q that is made from them would be mere noise.
    most = jnp.where(n ** (1 / frame.rank) > 5, _MOST_ROUNDS, 1)
    end = lockstep_loop(lambda now: ~now.resolved & (now.number < most), lay, start)
    return end.nodes, jnp.isfinite(end.log_target)


def _narrowed(nodes: Nodes, log_target: Float[Array, " n"], rank: Array) -> Components:
    """A kernel about each point, with weights that go part of the way from q to the target.

    The weights of points that miss narrow peaks differ wildly. Taken in full they would keep only
    the one nearest to some peak. So they are tempered until a good share of the points survive.
    """
    n, dtype = len(log_target), log_target.dtype
    logs = jnp.maximum(power(rank) * log_target + nodes.log_volumes, -1e30)
    tempered = (2.0 ** -np.arange(60.0)).astype(dtype)[:, None] * (logs - logs.max())
    gentle = effective_size(tempered) >= enough_points(n, rank)
    chosen = jnp.where(gentle.any(), gentle.argmax(), len(gentle) - 1)
    roots = _SCALE * n ** (-1 / rank) * jax.vmap(invert_lower)(nodes.slopes)
    return Components(jax.nn.log_softmax(tempered[chosen]), nodes.points, roots)
