"""The Hessian by central differences of exact gradients, which needs no further compiling.

    H eⱼ ≈ (g(x + hⱼ eⱼ) − g(x − hⱼ eⱼ)) / 2hⱼ,   hⱼ = c / √|Hⱼⱼ|

See Nocedal and Wright (2006), "Numerical Optimization". Each hⱼ is the share c of a standard error,
so that the result does not depend on the units of x. It is found by iteration, since it needs Hⱼⱼ.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._checks import backend
from .base import Iterate
from .curvature import Curvature

Vector = Float[Array, " k"]


class _Tolerances(NamedTuple):
    """What differences can achieve in one floating-point type.

    Attributes:
        step: The share c at which the errors of rounding and of truncation are both small.
        error: The relative error to accept in the least eigenvalue.
        least: A smaller eigenvalue may belong to a flat direction, which differences would blur.
    """

    step: float
    error: float
    least: float


_DOUBLE, _SINGLE = _Tolerances(1e-4, 1e-4, 1e-4), _Tolerances(3e-2, 2e-3, 1e-2)
# Long steps pass over the ripples in the gradient of a quadrature.
_ROUGH = _Tolerances(0.1, 0.05, 1e-2)
# A step may be so many times too long or too short before it is taken again.
_LEEWAY = 8.0
_MOST_TRIES = 4


def hessian_by_differences(
    evaluate: Callable[[Vector], Iterate],
    x: Vector,
    constrained: Bool[Array, " k"],
    guess: Float[Array, "k k"] | None = None,
    rough: bool = False,
) -> Float[Array, "k k"] | None:
    """The Hessian at a known x, or `None` where differences cannot be relied on.

    A `guess` of the Hessian gives the first steps, and so saves trying them twice. The gradient
    is `rough` if it has small errors that vary with x.
    """
    xp, tolerances = backend(x), _ROUGH if rough else _DOUBLE if x.dtype == np.float64 else _SINGLE

    def difference(move: Vector) -> tuple[Vector, Vector]:
        """The changes in x, as rounded, and in g, from x − move to x + move."""
        ahead, behind = evaluate(x + move), evaluate(x - move)
        change = xp.where(ahead.finite & behind.finite, ahead.gradient - behind.gradient, np.nan)
        return ahead.x - behind.x, change

    def column(j: int, unit: Vector) -> tuple[float, Vector]:
        """hⱼ and H eⱼ."""
        # A logarithm's curvature changes over a distance of one, however flat it is.
        longest = tolerances.step if constrained[j] else np.inf
        bend = 0.0 if guess is None else float(guess[j, j])
        size = bend**-0.5 if 0 < bend < np.inf else max(abs(float(x[j])), 1)
        step = min(tolerances.step * size, longest)
        for _ in range(_MOST_TRIES):
            move, change = difference(step * unit)
            found, used = change / move[j], step
            wanted = float(tolerances.step / abs(found[j]) ** 0.5)
            step = min(wanted, longest) if 0 < wanted < np.inf else step / _LEEWAY**2
            if used / _LEEWAY <= step <= used * _LEEWAY:
                return used, found
        return used, np.nan * found

    steps, columns = zip(*map(column, range(len(x)), xp.eye(len(x), dtype=x.dtype)), strict=True)
    hessian = xp.stack(columns, 1)
    if not xp.isfinite(hessian).all():
        return None

    hessian = _by_longer_steps(hessian, xp.asarray(steps))

    # The result must predict the change in g along an irregular move in all the coordinates. That
    # test shows rounding, truncation and any jump in the gradient.
    shares = xp.cos(2.4 * xp.arange(len(x)) + 1) / len(x) ** 0.5
    move, change = difference((shares * xp.asarray(steps)).astype(x.dtype))
    curvature = Curvature.of(x, hessian)
    scale, least = curvature.scale, abs(curvature.values).min()
    miss = abs(scale * (change - hessian @ move)).max() / xp.linalg.norm(move / scale)
    asymmetry = abs(scale[:, None] * (hessian - hessian.T) * scale).max()
    reliable = least > tolerances.least and xp.maximum(miss, asymmetry) < tolerances.error * least
    return hessian if reliable else None


def central_hessian(
    gradients: Callable[[Float[Array, "2k k"]], Float[Array, "2k k"]],
    point: Iterate,
    constrained: Bool[Array, " k"],
    rough: bool,
) -> Float[Array, "k k"]:
    """The Hessian from one try of each step, which is sized by the point's information.

    It suits a gradient that is costly, and has no derivative of its own to fall back on.
    """
    xp, x = backend(point.x), point.x
    assert point.information is not None
    errors = xp.minimum(
        point.information.diagonal() ** -0.5, xp.where(constrained, 1, abs(x).clip(1))
    )
    steps = (_ROUGH.step if rough else 10 * _DOUBLE.step) * errors
    found = gradients(x[None] + xp.concatenate([xp.diag(steps), -xp.diag(steps)]))
    return _by_longer_steps((found[: len(x)] - found[len(x) :]).T / (2 * steps[None]), steps)


def _by_longer_steps(hessian: Float[Array, "k k"], steps: Vector) -> Float[Array, "k k"]:
    """Each entry from its column's step, or from its row's if that was far longer.

    The step of a logarithm near its bound is a tiny share of its standard error, and changes the
    other gradients by little more than rounding.
    """
    lengths = steps * abs(hessian.diagonal()) ** 0.5
    shorter = lengths[None] * _LEEWAY**2 < lengths[:, None]
    return backend(hessian).where(shorter, hessian.T, hessian)
