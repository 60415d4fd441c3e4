"""Beneš's problem, which is nonlinear and yet has a closed form."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._models.gaussian import Gaussian
from .._models.nonlinear import NonlinearModel
from ._fields import whole_state


def benes(*, R: Any = 1.0) -> NonlinearModel:
    """dX = tanh(X) dt + dB from X = 0, with X observed.

    Let N(m, P) be the Kalman posterior of the same model without its drift. The exact posterior is
    proportional to cosh(x) N(x; m, P): the mixture of N(m ± P, P) with weights in the ratio e^(±m).
    """
    return NonlinearModel(drift=_drift, observe=whole_state, R=R, prior=Gaussian(0.0, 0.0))


def _drift(t: Any, x: Float[Array, "1"], u: Any) -> Float[Array, "1"]:
    return jnp.tanh(x)
