"""Leaving out the faint components at which a model's function is not defined.

A mixture reaches further into the tails than sigma points or particles do. A logarithm or a root
of a state that is all but surely positive would otherwise fail here, and in no other filter.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._beliefs.mixture import Mixture
from ..._beliefs.moments import Moments
from ..._forecasts.sigma_points import sigma_points
from ..._jax.branches import select
from ..._jax.tracing import without_derivatives
from ..._mixtures.merging import least_share

# If the components in question hold more than this share, they stay, and the error names the cause.
_MOST_DROPPED = 1e-3


def where_defined(mixture: Mixture, function: Callable[[Float[Array, " d"]], Array]) -> Mixture:
    """The mixture, less the components at whose sigma points the function is not finite."""

    def fails(component: Moments) -> Array:
        points = sigma_points(component.mean, component.factored.factor)
        return ~jnp.isfinite(jax.vmap(function)(points)).all()

    failing = without_derivatives(jax.vmap(fails), mixture.components)
    failing &= jnp.where(failing, mixture.weights, 0).sum() < _MOST_DROPPED
    heaviest = jax.tree.map(lambda x: x[mixture.log_weights.argmax()], mixture.components)
    components = jax.vmap(select, (0, None, 0))(failing, heaviest, mixture.components)
    logs = jnp.where(failing, jnp.log(least_share(mixture.shift)), mixture.log_weights)
    return Mixture.of(components, logs, mixture.shift)
