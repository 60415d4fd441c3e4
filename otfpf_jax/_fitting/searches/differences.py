"""The Hessian by central differences of exact gradients, which needs no further compiling.

    H eⱼ ≈ (g(x + hⱼ eⱼ) − g(x − hⱼ eⱼ)) / 2hⱼ,   hⱼ = c / √|Hⱼⱼ|

See Nocedal and Wright (2006), "Numerical Optimization". Each hⱼ is the share c of a standard error,
so that the result does not depend on the units of x. It is found by iteration, since it needs Hⱼⱼ.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._checks import backend
from .base import AbstractEvaluator, Iterate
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


class _Try(NamedTuple):
    unfinished: Bool[Array, ""]
    number: Int[Array, ""]
    steps: Vector
    hessian: Float[Array, "k k"]


def central_hessian(
    evaluator: AbstractEvaluator,
    gradients: Callable[[Float[Array, "2k k"]], Float[Array, "2k k"]],
    point: Iterate,
    rough: bool,
) -> Float[Array, "k k"]:
    """The Hessian from all its columns at once, on the host or in a program.

    It suits a gradient that has no derivative of its own to fall back on. The first steps are sized
    by the point's information.
    """
    xp, x, share = evaluator.xp, point.x, _ROUGH.step if rough else 10 * _DOUBLE.step
    assert point.information is not None

    def steps_for(bends: Vector, otherwise: Vector) -> Vector:
        steps = xp.where(abs(bends) > 0, share * abs(bends) ** -0.5, otherwise)
        return xp.where(evaluator.constrained, xp.minimum(steps, share), steps)

    def attempt(last: _Try) -> _Try:
        moves = xp.diag(last.steps)
        found = gradients(x[None] + xp.concatenate([moves, -moves]))
        hessian = (found[: len(x)] - found[len(x) :]).T / (2 * last.steps[None])
        steps = steps_for(hessian.diagonal(), last.steps)
        again = (abs(xp.log(steps / last.steps)) > np.log(_LEEWAY)).any() & (
            last.number + 1 < _MOST_TRIES
        )
        steps = steps.clip(last.steps / _LEEWAY**4, last.steps * _LEEWAY**4)
        return _Try(again, last.number + 1, steps, _by_longer_steps(hessian, last.steps))

    usual = share * abs(x).clip(1)
    steps = xp.minimum(steps_for(point.information.diagonal(), usual), usual)
    return evaluator.while_loop(
        attempt, _Try(xp.asarray(True), xp.asarray(0), steps, point.information)
    ).hessian


def _by_longer_steps(hessian: Float[Array, "k k"], steps: Vector) -> Float[Array, "k k"]:
    """Each entry from its column's step, or from its row's if that was far longer.

    The step of a logarithm near its bound is a tiny share of its standard error, and changes the
    other gradients by little more than rounding.
    """
    lengths = steps * abs(hessian.diagonal()) ** 0.5
    shorter = lengths[None] * _LEEWAY**2 < lengths[:, None]
    return backend(hessian).where(shorter, hessian.T, hessian)
