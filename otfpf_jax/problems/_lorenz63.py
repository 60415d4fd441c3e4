"""Lorenz's convection model of 1963, as DAPPER sets it up."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import as_number
from .._models.gaussian import Gaussian
from .._models.nonlinear import NonlinearModel
from ._fields import whole_state


def lorenz63(
    *, sigma: Any = 10.0, rho: Any = 28.0, beta: Any = 8 / 3, Q: Any = 0.0, R: Any = 2.0
) -> NonlinearModel:
    """Three chaotic components, all observed, from N((1.509, −1.531, 25.46), 2 I).

    Sampled every 0.25 and scored after t = 16, DAPPER's published errors are 0.60 for a square-root
    filter at N = 10, and 0.38 for a regularised particle filter at N = 100.
    """
    drift = _Drift(as_number("sigma", sigma), as_number("rho", rho), as_number("beta", beta))
    return NonlinearModel(
        drift=drift, observe=whole_state, Q=Q, R=R, prior=Gaussian([1.509, -1.531, 25.46], 2.0)
    )


class _Drift(eqx.Module):
    sigma: Float[Array, ""]
    rho: Float[Array, ""]
    beta: Float[Array, ""]

    def __call__(self, t: Any, state: Float[Array, "3"], u: Any) -> Float[Array, "3"]:
        x, y, z = state
        return jnp.stack([self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z])
