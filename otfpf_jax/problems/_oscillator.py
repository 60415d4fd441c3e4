"""A damped oscillator driven by noise."""

from typing import Any

from .._models.gaussian import Gaussian
from .._models.linear import LinearModel


def oscillator(
    *, frequency: Any = 1.0, damping: Any = 0.3, q: Any = 0.25, R: Any = 0.1
) -> LinearModel:
    """x″ + damping x′ + frequency² x = white noise of intensity q, with the position observed.

    The state is (position, velocity), from N(0, I). The frequency is in radians per unit time.
    """
    A = [[0.0, 1.0], [-(frequency**2), -damping]]
    return LinearModel(A=A, C=[1.0, 0.0], Q=[0.0, q], R=R, prior=Gaussian([0.0, 0.0], 1.0))
