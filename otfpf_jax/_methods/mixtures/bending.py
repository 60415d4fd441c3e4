"""How far from linear a model is across the components of a mixture."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._beliefs.mixture import Mixture
from ..._beliefs.moments import Moments
from ..._beliefs.predictions import GaussianPrediction
from ..._data.inputs import Input
from ..._linalg.kernels import eliminate, epsilon, row_norms, safe_sqrt, triangularise
from ..._models import covariance
from ..._models.base import AbstractModel, gaussian_form
from ..._models.transition import Time

# Beyond this bend, a component is too far from Gaussian for the result to be trusted.
MOST_BEND = 0.3


def bend(model: AbstractModel, mixture: Mixture, t: Time, u: Input, span: Time) -> Float[Array, ""]:
    """The part of a component's spread after this span that no straight line explains.

    The dynamics are read at √3 standard deviations along each axis of a component, as the sigma
    points do, and compared with the chord through the points halfway there. A change in the noise
    counts too. The result lies between 0 and 1, and is the root mean square over the components.
    """
    form, d = gaussian_form(model), len(mixture.shift)

    def noise(x: Array) -> Float[Array, "d d"]:
        return covariance.dense(covariance.root(span * form.diffusion(t, x, u)), d)

    def moved(x: Array) -> Array:
        return form.dynamics(t, x, u) if model.discrete else x + span * form.dynamics(t, x, u)

    def of_one(component: Moments) -> Float[Array, ""]:
        x, root = component.mean, component.factored.factor
        added = noise(x)
        # In continuous time the noise widens the component on the way.
        root = root if model.discrete else triangularise(jnp.hstack([root, 0.5**0.5 * added]))
        steps = 3**0.5 * root.T
        far, back, near, near_back = (
            jax.vmap(moved)(x + share * steps) - moved(x) for share in (1, -1, 0.5, -0.5)
        )
        chord = near - near_back
        curved = ((far - chord) ** 2 + (back + chord) ** 2).sum(0) / 6
        spread = (chord**2).sum(0) / 3 + (added**2).sum(1) * (1 if model.discrete else 0.5)
        if form.may_read_state:
            sizes = jax.vmap(lambda x: safe_sqrt((noise(x) ** 2).sum(1)))
            curved += ((sizes(x + steps) - sizes(x - steps)) ** 2).sum(0) / 12
        rounding = (64 * epsilon(x) * moved(x)) ** 2
        return jnp.nan_to_num(curved / (curved + spread + rounding)).max()

    return jnp.sqrt((mixture.weights * jax.vmap(of_one)(mixture.components)).sum())


def output_bend(prediction: GaussianPrediction) -> Float[Array, ""]:
    """The same for the observed outputs of one component, from the law that sigma points gave."""
    interval, factor = prediction.interval, prediction.cov.factor
    outputs, state = jnp.split(factor, [len(interval.y)])
    left = eliminate(jnp.vstack([state, outputs]), epsilon(factor) ** 0.5 * row_norms(state))[1]
    curved = row_norms(left) ** 2 - interval.noise.variances
    rounding = (64 * epsilon(factor) * prediction.observation.large) ** 2
    shares = jnp.nan_to_num(curved / (row_norms(outputs) ** 2 + rounding))
    return jax.lax.stop_gradient(safe_sqrt(jnp.where(interval.observed, shares, 0).max()))
