"""Beneš's problem, which is nonlinear and yet has a posterior in closed form."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import RealArrayLike
from .._models.gaussian import Gaussian
from .._models.nonlinear import NonlinearModel
from ._fields import whole_state


def benes(*, R: RealArrayLike = 1.0) -> NonlinearModel:
    """dX = tanh(X) dt + dB from X = 0, with X observed.

    Let N(m, P) be the Kalman posterior of the same model without its drift. The exact posterior is
    proportional to cosh(x) N(x; m, P): the mixture of N(m ± P, P) with weights ∝ e^(±m).

    From Beneš (1981), "Exact finite-dimensional filters for certain diffusions with nonlinear
    drift".

    Examples:
        >>> print(np.array(fpf.problems.benes().drift(0.0, jnp.array([1.0]), None)).round(3))
        [0.762]
    """
    return NonlinearModel(drift=_drift, observe=whole_state, R=R, prior=Gaussian(0.0, 0.0))


def _drift(t: Float[Array, ""], x: Float[Array, "1"], u: Array | None) -> Float[Array, "1"]:
    return jnp.tanh(x)
