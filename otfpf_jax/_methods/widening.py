"""Applying adaptive inflation, only in the directions that the observed outputs show.

An update changes the law of the observed outputs, and leaves that of the state given those outputs
as it was. No update would ever undo an inflation of what no output shows. So only the outputs are
inflated, and the state follows them by regression.

Let X hold the particles' deviations. The columns of S hold the normalised deviations of each
observed output, and of its first few forward differences in time. For the channels' factors λ,

    X ← X + P diag(λ − 1) Pᵀ X,    P = S max(Sᵀ S, 0.003)^(−1/2)

where the maximum raises eigenvalues, so P is S with all but its faint singular values set to one.
If every direction shows and all λ are equal, this multiplies X by λ. Under a taper each component
has its own S, from the channels near it.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._beliefs.ensemble import Ensemble
from .._jax.draws import fixed_normals
from .._jax.singular import ignoring_singularities
from .._jax.tracing import has_forward_mode, without_derivatives
from .._linalg.kernels import epsilon, gram, matmul, side_by_side
from .._linalg.polar import floored_inverse_root
from .._models.base import AbstractModel, gaussian_form
from .._models.intervals import Interval
from .._models.outputs import sampled_outputs
from .._models.sensors.channels import channels_with
from .._models.sensors.readings import Angle, wrapped
from .._updates.localization import Localization
from .adaptive import Channels, Estimate, Scalar

# A direction that makes up less of the outputs' variance than this is inflated less in proportion.
_FAINT = 0.003
# A filter's memory, in rows, is about this divided by the share of variance that an update removes.
_MEMORY = 3.0
# The outputs are followed through so many differences.
_ORDERS = 3
# Their dependence on the state is probed at so many particles, and through so many applications of
# the dynamics.
_PROBES, _DEPTH = 4, 6
# A component starts to take part, and takes part in full, at these squared correlations with them.
_WEAK, _STRONG = 0.05, 0.15


def widened(
    model: AbstractModel,
    posterior: Ensemble,
    interval: Interval,
    wanted: Estimate,
    localization: Localization | None,
) -> Ensemble:
    """The ensemble with its observed outputs inflated. Its mean stays where it is."""
    particles, deviations = posterior.particles, posterior.particles - posterior.mean
    outputs = sampled_outputs(model, particles, interval).values
    observable = _output_deviations(model, particles, outputs, interval, wanted.shares)
    growth = jnp.broadcast_to(wanted.factors - 1, observable.shape[1:])
    strong, influential = without_derivatives(
        partial(_dependence, model, interval), particles, outputs
    )

    def component(near: Array, taper: Array, values: Array, strong: Array) -> Array:
        own_growth = jnp.where(taper > 0, growth[:, near], 0)
        return _added_deviations(
            values[:, None], strong[None], taper * observable[:, :, near], own_growth
        )[:, 0]

    if localization is None:
        added = _added_deviations(deviations, strong, observable, growth)
    else:
        added = localization.each(component, deviations.T, strong)
    # Random noise correlates a component with the outputs by chance, anew at each row. If no output
    # depends on that component, inflating it would make it grow without bound.
    return posterior.moved_to(particles + jnp.where(influential, added, 0))


def _added_deviations(
    deviations: Float[Array, "n d"],
    strong: Bool[Array, " d"],
    observable: Float[Array, "n orders m"],
    growth: Float[Array, "orders m"],
) -> Float[Array, "n d"]:
    """P diag(λ − 1) Pᵀ X, where `observable` is S and `growth` is λ − 1.

    A component gets all of that if the outputs' dependence on it is `strong`, and otherwise a part
    that rises with its squared correlations with them.
    """
    columns = observable.reshape(len(observable), -1)
    if columns.shape[1] <= len(columns):
        directions = matmul(columns, floored_inverse_root(gram(columns.T), _FAINT))
    else:
        directions = matmul(floored_inverse_root(gram(columns), _FAINT), columns)
    added = matmul(directions * growth.ravel(), matmul(directions.T, deviations))
    # A component that acts weakly on the outputs would grow until it acted strongly.
    squares, explained = (
        (deviations**2).sum(0),
        (matmul(observable[:, 0].T, deviations) ** 2).sum(0),
    )
    part = (explained / jnp.where(squares > 0, squares, 1) - _WEAK) / (_STRONG - _WEAK)
    return jnp.where(strong, 1, part.clip(0, 1)) * added


def _dependence(
    model: AbstractModel,
    interval: Interval,
    particles: Float[Array, "n d"],
    outputs: Float[Array, "n m"],
) -> tuple[Bool[Array, " d"], Bool[Array, " d"]]:
    """Two masks of the state's components, found from derivatives at a few particles.

    The first marks those on which the observed outputs depend strongly and directly. The second
    marks those on which they depend at all, directly or through the dynamics.
    """

    def output(x: Array) -> Array:
        return model.output(interval.end, x, interval.own)

    def dynamics(x: Array) -> Array:
        return gaussian_form(model).dynamics(interval.end, x, interval.held)

    def slopes(function: Callable[[Array], Array], weights: Array) -> Float[Array, "probes d"]:
        def mixture(x: Array) -> Scalar:
            # The weights differ a little, so that no two terms cancel exactly.
            terms = (1 + 0.1 * fixed_normals(weights)) * weights * function(x)
            return jnp.where(weights != 0, terms, 0).sum()

        return jax.vmap(jax.grad(mixture))(particles[:_PROBES])

    def one_step_further(_: int, influential: Array) -> Array:
        return influential | (slopes(dynamics, influential.astype(particles.dtype)) != 0).any(0)

    d, spread = particles.shape[1], outputs.std(0)
    if d == 1 or not all(has_forward_mode(f, particles[0]) for f in (output, dynamics)):
        return jnp.full(d, d == 1), jnp.ones(d, bool)
    direct = slopes(output, jnp.where(interval.observed & (spread > 0), 1 / spread, 0))
    influential = lax.fori_loop(0, min(d - 1, _DEPTH), one_step_further, (direct != 0).any(0))
    return (direct**2).mean(0) * particles.var(0) > _STRONG, influential


def _output_deviations(
    model: AbstractModel,
    particles: Float[Array, "n d"],
    outputs: Float[Array, "n m"],
    interval: Interval,
    shares: Channels,
) -> Float[Array, "n orders m"]:
    """S: the deviations of the outputs, and of their forward differences.

    A velocity is observed only through the positions that follow, so the outputs are followed a few
    steps ahead. Each column has unit length, or less for a difference that is too small to move the
    output by its own spread within the filter's memory.
    """
    (n, d), m, outputs = particles.shape, len(shares), outputs[:, None]
    if orders := min(d - 1, _ORDERS):
        ahead = partial(_differences, model, interval, orders)
        later = ignoring_singularities(jax.vmap(ahead), particles, jnp.ones(orders * m, bool))
        outputs = side_by_side(outputs, later.reshape(n, orders, m))
    outputs = jnp.where(jnp.isfinite(lax.stop_gradient(outputs) ** 2).all(0), outputs, 0)
    deviations = outputs - outputs.mean(0)
    squares, powers = (deviations**2).sum(0), np.arange(orders + 1, dtype=shares.dtype)[:, None]
    # A difference cancels digits, and may be nothing but the rounding errors of the outputs.
    real = (shares > 0) & (squares > (64 * epsilon(shares)) ** 2 * (outputs[:, 0] ** 2).sum(0))
    full = jnp.maximum(
        squares, squares[0] * jnp.where(shares > 0, shares / _MEMORY, 1) ** (2 * powers)
    )
    return jnp.where(real, deviations * lax.rsqrt(jnp.where(real, full, 1)), 0)


def _differences(
    model: AbstractModel, interval: Interval, orders: int, x: Float[Array, " d"]
) -> Float[Array, " orders*m"]:
    """The output's forward differences along Euler's steps, of which only the directions matter."""

    def step(x: Array, _: None) -> tuple[Array, Array]:
        moved = gaussian_form(model).dynamics(interval.end, x, interval.held)
        output = model.output(interval.end, x, interval.own)
        return moved if model.discrete else x + interval.span * moved, output

    changes = jnp.diff(lax.scan(step, x, length=orders + 1)[1], axis=0)
    changes = jnp.where(
        channels_with(model.sensor, len(interval.y), Angle), wrapped(changes), changes
    )
    return jnp.hstack([jnp.diff(changes, k, axis=0)[0] for k in range(orders)])
