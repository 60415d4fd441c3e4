"""Lorenz's model of 1996, of weather on a circle of latitude, as DAPPER sets it up."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, ScalarLike

from .._arrays import RealArrayLike, as_count, as_number
from .._models.gaussian import Gaussian
from .._models.nonlinear import NonlinearModel
from ._fields import whole_state


def lorenz96(
    d: int = 40, *, forcing: ScalarLike = 8.0, Q: RealArrayLike = 0.0, R: RealArrayLike = 1.0
) -> NonlinearModel:
    """The chaotic ring of Lorenz (1996), "Predictability: a problem partly solved".

        xᵢ′ = (xᵢ₊₁ − xᵢ₋₂) xᵢ₋₁ − xᵢ + forcing,    with indices modulo d

    All d components are observed, and the prior is N(e₁, 0.001 I). Sampled every 0.05 and scored
    after t = 20, DAPPER's published errors are 0.18 for a square-root filter at N = 24, and 0.22
    for a localised one at N = 7.

    Examples:
        >>> model = fpf.problems.lorenz96(5)
        >>> print(model.drift(0.0, jnp.full(5, 8.0), None))  # x = forcing is an equilibrium.
        [0. 0. 0. 0. 0.]
    """
    prior = Gaussian(np.eye(1, as_count("d", d, 4))[0], 0.001)
    return NonlinearModel(
        drift=_Drift(as_number("forcing", forcing)), observe=whole_state, Q=Q, R=R, prior=prior
    )


def ring_distances(d: int) -> Int[np.ndarray, "d d"]:
    """The distances min(|i − j|, d − |i − j|) between d places on a ring, for `gaspari_cohn`.

    Examples:
        >>> print(fpf.problems.ring_distances(5)[0])
        [0 1 2 2 1]
    """
    apart = np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
    return np.minimum(apart, d - apart)


class _Drift(eqx.Module):
    forcing: Float[Array, ""]

    def __call__(
        self, t: Float[Array, ""], x: Float[Array, " d"], u: Array | None
    ) -> Float[Array, " d"]:
        ring = jnp.concatenate([x[-2:], x, x[:1]])
        return (ring[3:] - ring[:-3]) * ring[1:-2] - x + self.forcing
