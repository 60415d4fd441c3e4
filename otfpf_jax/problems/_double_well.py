"""A particle that hops between two wells."""

from typing import Any

from jaxtyping import Array, Float

from .._models.gaussian import Gaussian
from .._models.nonlinear import NonlinearModel
from ._fields import whole_state


def double_well(*, Q: Any = 0.3, R: Any = 1.0) -> NonlinearModel:
    """dX = (X − X³) dt + dB from N(0, 1), with X observed. The wells are at ±1."""
    return NonlinearModel(drift=_drift, observe=whole_state, Q=Q, R=R, prior=Gaussian(0.0, 1.0))


def _drift(t: Any, x: Float[Array, "1"], u: Any) -> Float[Array, "1"]:
    return x - x**3
