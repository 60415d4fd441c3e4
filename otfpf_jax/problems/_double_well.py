"""A particle that hops between two wells."""

from jaxtyping import Array, Float

from .._arrays import RealArrayLike
from .._models.gaussian import Gaussian
from .._models.nonlinear import NonlinearModel
from ._fields import whole_state


def double_well(*, Q: RealArrayLike = 0.3, R: RealArrayLike = 1.0) -> NonlinearModel:
    """dX = (X − X³) dt + dB from N(0, 1), with X observed. The potential has its wells at ±1.

    Examples:
        >>> print(fpf.problems.double_well().drift(0.0, jnp.array([0.5]), None))
        [0.375]
    """
    return NonlinearModel(drift=_drift, observe=whole_state, Q=Q, R=R, prior=Gaussian(0.0, 1.0))


def _drift(t: Float[Array, ""], x: Float[Array, "1"], u: Array | None) -> Float[Array, "1"]:
    return x - x**3
