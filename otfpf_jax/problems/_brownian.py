"""The paper's example."""

from .._models.gaussian import Gaussian
from .._models.linear import LinearModel


def brownian() -> LinearModel:
    """dX = dB from N(0, 1), with C = 0: the state at time t is N(0, 1 + t) whatever the data."""
    return LinearModel(A=0.0, C=0.0, prior=Gaussian(0.0, 1.0))
