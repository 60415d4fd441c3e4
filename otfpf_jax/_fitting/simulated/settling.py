"""The last steps and the Hessian, from response surfaces about the optimum."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .approach import Progress
from .regions import Matrix, Places, Region
from .runs import Point, Runs
from .surface import Surface, regression
from .valley import along_valley

_MOST_ROUNDS = 12
# If no region is steady, so many of the last centres are compared, by so many runs each.
_CANDIDATES, _TO_COMPARE = 6, 12
# A third of the runs are this near the centre.
_INNER = 0.4
# It has converged if no more than this is left to gain before its last step, besides noise.
_NEAR = 0.1
# A constrained coordinate that is flat by itself gets this curvature, as if it had run to a bound.
_AT_BOUND = 1e-4


class Settled(NamedTuple):
    """The estimate, the Hessian there in the coordinates, and whether it is an optimum."""

    x: Point
    hessian: Matrix | None
    converged: bool


def settle(
    runs: Runs, region: Region, scatter: float, progress: Progress | None, rng: np.random.Generator
) -> Settled:
    """Probes, moves and shapes the region until it is steady. Without `progress` it stays put."""
    k = len(region.x)
    # With so many runs, the standard errors are themselves right to 5 or 10%.
    enough, points, values, hessian = 40 + 6 * k * (k + 1), np.zeros((0, k)), np.zeros(0), None
    centres = []
    for _ in range(_MOST_ROUNDS):
        new = region.points(_design(k, enough // 2, rng))
        points, values = np.vstack([points, new]), np.hstack([values, runs.at(new).totals])
        if (surface := regression(region.places(points), values, scatter)) is None:
            break
        (z, gain, noise), hessian = surface.step(), _hessian(region, surface)
        shaped = region.reshaped(surface.curvature, surface.wanted, most=2)
        steady = region.is_like(shaped) and surface.runs >= 0.9 * enough
        converged = steady and not surface.is_saddle and gain < _NEAR + 2 * noise
        if progress is None and steady:
            return Settled(region.x, hessian, converged)
        if progress is not None:
            shaped, value = shaped._replace(x=region.points(z)), surface.value - gain
            if converged:
                region = region._replace(x=shaped.x)
                surface = regression(region.places(points), values, scatter) or surface
                shaped, hessian = region, _hessian(region, surface)
                if (floor := along_valley(runs, region, surface, scatter)) is not None:
                    shaped, converged = floor.region, floor.arrived
                    hessian = _in_coordinates(shaped, floor.bends)
            progress = progress if progress(shaped.x, value) else None
            if converged:
                return Settled(shaped.x, hessian, True)
        region = shaped
        centres.append(Settled(region.x, hessian, False))
    if progress is None or len(centres) < _MOST_ROUNDS:
        return Settled(region.x, hessian, False)
    return _best_of(runs, centres[-_CANDIDATES:], values, scatter)


def _best_of(
    runs: Runs, centres: list[Settled], seen: Float[np.ndarray, " n"], scatter: float
) -> Settled:
    """The lowest of some centres. It has converged if none of the values `seen` was truly lower.

    No region is steady on a staircase, such as the likelihood of a small number of trials.
    """
    heights = [runs.at([centre.x] * _TO_COMPARE).totals.mean() for centre in centres]
    best = int(np.argmin(heights))
    # By chance alone, a fiftieth of the runs at the optimum are two scatters too low.
    lowest = np.quantile(seen, 0.02, method="lower")
    unbeaten = lowest > heights[best] - 2.5 * scatter - _NEAR
    # A search that is still creeping downhill has its lowest centres last.
    at_rest = min(heights[: len(heights) // 2]) < heights[best] + scatter / 2 + _NEAR
    return centres[best]._replace(converged=bool(unbeaten and at_rest))


def _design(k: int, count: int, rng: np.random.Generator) -> Places:
    """At least so many places: both ends of each axis, in random orientations."""
    radii = np.resize([1, _INNER, 1], max(-(-count // (2 * k)), 3))
    half = np.vstack([radius * np.linalg.qr(rng.normal(size=(k, k)))[0] for radius in radii])
    return np.vstack([half, -half])


def _hessian(region: Region, surface: Surface) -> Matrix:
    """H in the coordinates. A direction is flat only if the region has reached far along it."""
    axes = region.axes @ surface.vectors
    flat = surface.flat & (np.linalg.norm(axes / region.limits[:, None], axis=0) > 0.5)
    bends = np.where(flat, 0, np.maximum(surface.bends, surface.bend_errors))
    return _in_coordinates(region._replace(axes=axes), bends)


def _in_coordinates(region: Region, bends: Point) -> Matrix:
    """The Hessian with these curvatures along the axes. It is singular where they are zero."""
    flat, axes = bends == 0, region.axes.copy()
    # Noise tilts a flat axis a little towards coordinates that have no part in it.
    extents = np.linalg.norm(axes[:, ~flat], axis=1)
    axes[:, flat] *= np.abs(axes[:, flat]) > extents[:, None]
    root = np.linalg.pinv(axes) * bends[:, None] ** 0.5
    # A coordinate that is flat by itself must not be left with a curvature of rounding error.
    alone = np.linalg.norm(root, axis=0) * np.linalg.norm(axes, axis=1) < 1e-8
    root[:, alone] = 0
    return root.T @ root + np.diag(_AT_BOUND * (alone & region.constrained))
