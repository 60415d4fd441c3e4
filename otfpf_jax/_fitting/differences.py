"""The Hessian by differences of exact gradients, which needs no program of its own."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .curvature import Curvature
from .trail import Point

Vector = Float[np.ndarray, " k"]


class _Precision(NamedTuple):
    """What differences can do in one floating-point type.

    Attributes:
        step: As a share of a standard error, where rounding and truncation are both small.
        error: The relative error to accept in the least curvature.
        least: A smaller eigenvalue may belong to a flat direction, which differences would blur.
    """

    step: float
    error: float
    least: float


_DOUBLE, _SINGLE = _Precision(1e-4, 1e-4, 1e-4), _Precision(3e-2, 2e-3, 1e-2)
# A step may be so many times too long or too short before it is taken again.
_LEEWAY, _TRIES = 8.0, 4


def hessian_by_differences(
    point_at: Callable[[Vector], Point], point: Point, constrained: Bool[np.ndarray, " k"]
) -> Float[np.ndarray, "k k"] | None:
    """The Hessian at a point on the host, or `None` where differences cannot be relied on."""
    x = np.asarray(point.x)
    precision = _DOUBLE if x.dtype == np.float64 else _SINGLE

    def across(move: Vector) -> tuple[Vector, Vector]:
        """The move between two points on either side, as rounded, and the gradient's change."""
        ahead, behind = point_at(x + move), point_at(x - move)
        change = np.where(ahead.finite & behind.finite, ahead.gradient - behind.gradient, np.nan)
        return np.asarray(ahead.x - behind.x), change

    def column(k: int, unit: Vector) -> tuple[float, Vector]:
        # A logarithm's curvature changes over a distance of one, however flat it is.
        longest = precision.step if constrained[k] else np.inf
        step = min(precision.step * max(abs(float(x[k])), 1), longest)
        for _ in range(_TRIES):
            move, change = across(step * unit)
            found, used = change / move[k], step
            wanted = float(precision.step / abs(found[k]) ** 0.5)
            step = min(wanted, longest) if 0 < wanted < np.inf else step / _LEEWAY**2
            if used / _LEEWAY <= step <= used * _LEEWAY:
                return used, found
        return used, np.nan * found

    steps, columns = zip(*map(column, range(len(x)), np.eye(len(x), dtype=x.dtype)), strict=True)
    hessian = np.stack(columns, 1)
    if not np.isfinite(hessian).all():
        return None

    # A move in all coordinates at once shows rounding, truncation and any jump in the gradient.
    shares = np.cos(2.4 * np.arange(len(x)) + 1) / len(x) ** 0.5
    move, change = across((shares * steps).astype(x.dtype))
    curvature = Curvature.of(point.x, hessian)  # type: ignore[arg-type]
    scale, least = curvature.scale, abs(curvature.values).min()
    miss = abs(scale * (change - hessian @ move)).max() / np.linalg.norm(move / scale)
    asymmetry = abs(scale[:, None] * (hessian - hessian.T) * scale).max()
    reliable = least > precision.least and np.maximum(miss, asymmetry) < precision.error * least
    return hessian if reliable else None
