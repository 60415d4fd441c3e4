"""Random process noise for weighted particles, whose derivative goes into the weights.

Differentiating each particle's path fails where paths diverge, since the variance then grows
exponentially with time. By Fisher's identity, the particles may be held in place instead, and the
transition's log-density differentiated; see Poyiadjis, Doucet and Singh (2011), "Particle
approximations of the score and observed information matrix in state space models with application
to parameter estimation". That in turn fails where Q is tiny or singular.

Both are cases of a change of variables. A kick x = f + L ε would move by δ with the parameters.
The draw takes up a part of that, and the weight makes up for it:

    ε′ = ε − M δ,    w′ = w φ(ε′) / φ(ε) · det(∂ε′/∂ε),    M = Lᵀ (Q + c diag S)⁻¹

S is the ensemble's covariance. So a particle is held in the directions where the noise is more than
the small share c of the spread, and follows its path in the others. No value changes.

The weights' derivatives add up along each particle's ancestry, and so scatter ever more widely. But
only their mean given the present state bears on the future. So each row shrinks them a little
towards a polynomial trend in the state. Nemeth, Fearnhead and Mihaylova (2016), "Particle
approximations of the score and observed information matrix for parameter estimation in state-space
models with linear computational cost", shrink towards a constant, which would bias a slow state.
"""

import itertools
import math
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._beliefs.ensemble import Augmented, Ensemble
from .._jax.draws import Key
from .._jax.rules import differentiated_as
from .._linalg.factored import Factored
from .._linalg.kernels import diagonal, epsilon, gram, left_inverse, matmul
from .._models import covariance
from .._models.base import AbstractModel, gaussian_form
from .._models.intervals import Interval
from .._models.transition import LinearTransition, Time
from .noise import AbstractNoise, white_noise
from .random_noise import RandomNoise

# c. At ten times this, the paths of the growth model diverge again.
_NOTICEABLE = 0.03
# Polynomials for the trend may have so many terms, and need so many particles for each.
_MOST_TERMS, _PARTICLES_PER_TERM = 40, 20


@final
class HeldParticles(AbstractNoise):
    """`RandomNoise`, with the derivative above. It adds the logarithm of w′ / w to `log_ratios`."""

    draws: RandomNoise = eqx.field(default_factory=RandomNoise)

    random = True
    reweighs = True

    def over_transition(
        self, moving: Augmented, transition: LinearTransition, key: Key
    ) -> Augmented:
        """The paths of a linear model keep their derivative, since they diverge only if it does."""
        return self.draws.over_transition(moving, transition, key)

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
        kicked = self.draws.kick(moving, model, interval, t, duration, key, origins)
        form, particles = gaussian_form(model), kicked.particles
        assert kicked.log_ratios is not None

        def held(_: object) -> tuple[Array, Array]:
            def one(origin: Array, x: Array, draws: Array) -> tuple[Array, Array]:
                root = covariance.root(duration * form.diffusion(t, origin, interval.held))
                return _held(x, draws, root, lax.stop_gradient(particles.var(0)))

            draws = white_noise(key, len(particles), particles[0])
            if form.may_read_state:
                return jax.vmap(one)(origins, particles, draws)
            return jax.vmap(one, (None, 0, 0))(origins[0], particles, draws)

        x, log_ratios = differentiated_as(held, (particles, jnp.zeros_like(kicked.log_ratios)))
        return kicked._replace(particles=x, log_ratios=kicked.log_ratios + log_ratios)

    def rate(self, particles: Array, cov: Array) -> float:
        return self.draws.rate(particles, cov)


def reweighed(
    log_weights: Float[Array, " n"], moved: Augmented, shrinks: Bool[Array, ""]
) -> Float[Array, " n"]:
    """The same log weights, with the kicks' derivatives added. It `shrinks` them all if asked."""
    assert moved.log_ratios is not None
    logs, (n, d) = log_weights + moved.log_ratios, moved.particles.shape
    most = min(_MOST_TERMS, n // _PARTICLES_PER_TERM)
    degree = max([k for k in (1, 2, 3) if math.comb(d + k, k) <= most], default=0)

    def with_derivatives(_: object) -> Float[Array, " n"]:
        values = lax.stop_gradient(logs)
        fixed = Ensemble(lax.stop_gradient(moved.particles), values)
        ratios = jnp.exp(jnp.where(jnp.isfinite(logs), logs - values, 0))
        if degree:
            # The shrinking fades as n grows, so that the derivative still converges.
            ratios -= jnp.where(shrinks, n**-0.25, 0) * _off_trend(ratios - 1, fixed, degree)
        return jax.nn.log_softmax(values + jnp.log(ratios))

    return differentiated_as(with_derivatives, log_weights)


def _off_trend(values: Float[Array, " n"], ensemble: Ensemble, degree: int) -> Float[Array, " n"]:
    """What is left of the values after a weighted regression on polynomials in the particles."""
    spread, weights = jnp.sqrt(ensemble.var), ensemble.weights
    assert weights is not None
    z = (ensemble.particles - ensemble.mean) / jnp.where(spread > 0, spread, 1)
    # Beyond the ensemble's bulk the polynomials are not fitted, and must not run away.
    factors = [jnp.ones_like(values), *z.clip(-5, 5).T]
    terms = jnp.stack(
        [math.prod(x) for x in itertools.combinations_with_replacement(factors, degree)]
    )
    products = Factored.of_matrix(gram(terms * weights**0.5)).cholesky()
    basis = matmul(left_inverse(products, epsilon(values) ** 0.25), terms)
    return values - matmul(basis.T, matmul(basis, weights * values))


def _held(
    x: Float[Array, " d"], draws: Float[Array, " d"], root: Array, variances: Float[Array, " d"]
) -> tuple[Float[Array, " d"], Float[Array, ""]]:
    """One particle and log(w′ / w), which is zero. `root` is L, in any compact form."""
    fixed, moved = lax.stop_gradient(root), x - lax.stop_gradient(x)
    if root.ndim < 2:
        total = fixed**2 + _NOTICEABLE * variances
        gain = fixed / jnp.where(total > 0, total, 1)
        taken, log_det = gain * moved, jnp.log1p(-gain * (root - fixed)).sum()
    else:
        joint = Factored.of_factor(fixed) + covariance.factored(_NOTICEABLE * variances, len(x))
        gain = matmul(fixed.T, gram(left_inverse(joint.cholesky()).T))
        taken, change = matmul(gain, moved), matmul(gain, root - fixed)
        # The change is zero, so three terms of the series give three derivatives exactly.
        square = matmul(change, change)
        log_det = -diagonal(change + square / 2 + matmul(square, change) / 3).sum()
    log_ratio = (taken * (draws - 0.5 * taken)).sum() + log_det
    return x - covariance.colour(root, taken[None])[0], log_ratio
