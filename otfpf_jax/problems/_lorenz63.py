"""Lorenz's convection model of 1963, as DAPPER sets it up."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, ScalarLike

from .._arrays import RealArrayLike, as_number
from .._models.gaussian import Gaussian
from .._models.nonlinear import NonlinearModel
from ._fields import whole_state


def lorenz63(
    *,
    sigma: ScalarLike = 10.0,
    rho: ScalarLike = 28.0,
    beta: ScalarLike = 8 / 3,
    Q: RealArrayLike = 0.0,
    R: RealArrayLike = 2.0,
) -> NonlinearModel:
    """The chaotic system of Lorenz (1963), "Deterministic nonperiodic flow".

        x′ = σ (y − x),    y′ = x (ρ − z) − y,    z′ = x y − β z

    All three components are observed, and the prior is N((1.509, −1.531, 25.46), 2 I). Sampled
    every 0.25 and scored after t = 16, DAPPER's published errors are 0.60 for a square-root filter
    at N = 10, and 0.38 for a regularised particle filter at N = 100.

    Examples:
        >>> model = fpf.problems.lorenz63(beta=2.0)
        >>> print(model.drift(0.0, jnp.array([1.0, 2.0, 3.0]), None))
        [10. 23. -4.]
    """
    drift = _Drift(as_number("sigma", sigma), as_number("rho", rho), as_number("beta", beta))
    return NonlinearModel(
        drift=drift, observe=whole_state, Q=Q, R=R, prior=Gaussian([1.509, -1.531, 25.46], 2.0)
    )


class _Drift(eqx.Module):
    sigma: Float[Array, ""]
    rho: Float[Array, ""]
    beta: Float[Array, ""]

    def __call__(
        self, t: Float[Array, ""], state: Float[Array, "3"], u: Array | None
    ) -> Float[Array, "3"]:
        x, y, z = state
        return jnp.stack([self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z])
