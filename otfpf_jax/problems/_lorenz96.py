"""Lorenz's model of 1996, of weather on a circle of latitude, as DAPPER sets it up."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import as_count, as_number
from .._models.gaussian import Gaussian
from .._models.nonlinear import NonlinearModel
from ._fields import whole_state


def lorenz96(d: int = 40, *, forcing: Any = 8.0, Q: Any = 0.0, R: Any = 1.0) -> NonlinearModel:
    """d chaotic components on a ring, all observed, from N(e₁, 0.001 I).

    Sampled every 0.05 and scored after t = 20, DAPPER's published errors are 0.18 for a square-root
    filter at N = 24, and 0.22 for a localised one at N = 7.
    """
    prior = Gaussian(np.eye(1, as_count("d", d, 4))[0], 0.001)
    return NonlinearModel(
        drift=_Drift(as_number("forcing", forcing)), observe=whole_state, Q=Q, R=R, prior=prior
    )


def ring_distances(d: int) -> Int[np.ndarray, "d d"]:
    """The number of places between every two of d components on a ring, for `gaspari_cohn`."""
    apart = np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
    return np.minimum(apart, d - apart)


class _Drift(eqx.Module):
    forcing: Float[Array, ""]

    def __call__(self, t: Any, x: Float[Array, " d"], u: Any) -> Float[Array, " d"]:
        ring = jnp.concatenate([x[-2:], x, x[:1]])
        return (ring[3:] - ring[:-3]) * ring[1:-2] - x + self.forcing
