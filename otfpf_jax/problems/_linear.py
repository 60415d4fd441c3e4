"""Linear problems, whose exact posterior is the Kalman filter's."""

from jaxtyping import Array

from .._arrays import RealArrayLike
from .._models.gaussian import Gaussian
from .._models.linear import LinearModel


def brownian() -> LinearModel:
    """Brownian motion that is not observed: dX = dB from N(0, 1), with C = 0.

    The state at time t is N(0, 1 + t) whatever the data. This is the example of Taghvaei and Mehta
    (2016), "An optimal transport formulation of the linear feedback particle filter".

    Examples:
        >>> data = fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> result = fpf.run(fpf.Kalman(), fpf.problems.brownian(), data)
        >>> print(np.array(result.var[:, 0]).round(3))
        [1. 2. 3.]
    """
    return LinearModel(A=0.0, C=0.0, prior=Gaussian(0.0, 1.0))


def oscillator(
    *,
    frequency: float | Array = 1.0,
    damping: float | Array = 0.3,
    q: float | Array = 0.25,
    R: RealArrayLike = 0.1,
) -> LinearModel:
    """A damped oscillator driven by white noise of intensity q, with its position observed.

        x″ + damping x′ + frequency² x = noise

    The state is (position, velocity), from N(0, I). The frequency is in radians per unit time.

    Examples:
        >>> print(fpf.problems.oscillator(frequency=2.0, damping=0.5).A)
        [[ 0.   1. ]
         [-4.  -0.5]]
    """
    A: RealArrayLike = [[0.0, 1.0], [-(frequency**2), -damping]]
    return LinearModel(A=A, C=[1.0, 0.0], Q=[0.0, q], R=R, prior=Gaussian([0.0, 0.0], 1.0))
