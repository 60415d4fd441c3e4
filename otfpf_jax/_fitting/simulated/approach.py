"""The approach to the optimum, by scoring steps on differences.

Runs at both ends of each axis of a region give the slope sₜ of every row's log-likelihood. Their
sum is the gradient g, and Σ sₜ sₜᵀ estimates the Hessian; see Berndt, Hall, Hall and Hausman
(1974), "Estimation and inference in nonlinear structural models". So a step takes only 2 k runs,
and a few more to choose its length. The runs' noise adds to the diagonal, and so damps it.

Where the model fits badly, that sum grows with the errors and points the wrong way. The second
differences along the axes show this. Then k (k − 1) / 2 more runs give the Hessian itself.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .regions import Matrix, Region, wanted_curvature
from .runs import Point, Runs, Values

_AT_CENTRE, _MOST_STEPS, _PATIENCE = 4, 80, 4
# Σ sₜ sₜᵀ is not used if it is so many times what the second differences show.
_TOO_LARGE = 3.0
# A second difference of so many times the wanted one has met a wall, and gives no Hessian.
_WALL = 100.0
_LENGTHS = (0.25, 0.5, 1, 2, 4, 10)
# It has arrived if no more than this is left to gain, besides what noise makes it seem.
_NEAR = 1.0

# It is told each new point and its value, and says whether another step may follow.
Progress = Callable[[Point, float], bool]


class Slopes(NamedTuple):
    """f at a region's centre, the scatter σ of one run there, and g and the Hessian in z.

    `wanted` is the curvature that the next region should have.
    """

    value: float
    scatter: float
    gradient: Point
    curvature: Matrix
    wanted: float

    @property
    def gain(self) -> float:
        """½ gᵀ H⁻¹ g, less what the noise in g adds to that."""
        inverse = np.linalg.inv(self.curvature)
        noise = self.scatter**2 / 2 * np.trace(inverse)
        return (self.gradient @ inverse @ self.gradient - noise) / 2


class Approach(NamedTuple):
    """Where it ended, with the last slopes and their axes, and whether it arrived."""

    region: Region
    slopes: Slopes
    arrived: bool

    def region_for(self, scatter: float) -> Region:
        """The region that suits runs with this scatter."""
        return self.region.reshaped(self.slopes.curvature, wanted_curvature(scatter), most=3)


def approach(
    runs: Runs,
    region: Region,
    progress: Progress | None,
    with_scatter: Callable[[float], None] | None = None,
) -> Approach | None:
    """Moves and shapes the region, or without `progress` only shapes it.

    `with_scatter` is told each step's σ. It gives `None` if most runs at its start fail.
    """
    found, lowest, stale = None, np.inf, 0.0
    for _ in range(_MOST_STEPS):
        if (slopes := _slopes(runs, region)) is None:
            return found
        if with_scatter is not None:
            with_scatter(slopes.scatter)
        shaped = region.reshaped(slopes.curvature, slopes.wanted, most=3)
        steady = region.is_like(shaped)
        found = Approach(region, slopes, steady and slopes.gain < _NEAR)
        # Noise may keep a region from ever being steady, but only a far wrong one hides a gain.
        near = steady or slopes.curvature.trace() < 4 * len(region.x) * slopes.wanted
        gained = slopes.value < lowest - max(_NEAR / 2, slopes.scatter)
        lowest, stale = (slopes.value, 0) if gained else (lowest, stale + (1 if near else 0.25))
        if found.arrived or stale >= _PATIENCE or (steady and progress is None):
            break
        if progress is not None:
            x, value = _step(runs, region, slopes)
            shaped = shaped._replace(x=x)
            progress = progress if progress(x, value) else None
        region = shaped
    return found and found._replace(region=found.region._replace(x=region.x))


def _slopes(runs: Runs, region: Region) -> Slopes | None:
    k, unit = len(region.x), np.eye(len(region.x))
    found = runs.at(region.points(np.vstack([unit, -unit, np.zeros((_AT_CENTRE, k))])))
    centre = Values(*(x[2 * k :] for x in found)).finite()
    if len(centre.totals) < 2:
        return None
    value, scatter = centre.totals.mean(), max(centre.scatter, 1e-6)
    # Where a run has failed, the centre stands in for it, and the axis is made to shrink.
    failed = ~np.isfinite(found.totals[: 2 * k])
    ahead, behind = np.where(failed, 0, found.totals[: 2 * k] - value).reshape(2, k)
    rows = np.where(failed[:, None], centre.rows.mean(0), found.rows[: 2 * k])
    scores, wanted = (rows[:k] - rows[k:]) / 2, wanted_curvature(scatter)
    curvature, bends = scores @ scores.T, ahead + behind

    smooth = not failed.any() and np.abs(bends).max() < _WALL * wanted
    if smooth and curvature.trace() > _TOO_LARGE * np.abs(bends).clip(scatter).sum():
        first, second = np.triu_indices(k, 1)
        mixed = runs.at(region.points(unit[first] + unit[second])).totals - value
        mixed = np.where(np.isfinite(mixed), mixed - ahead[first] - ahead[second], 0)
        hessian = np.diag(bends)
        hessian[first, second] = hessian[second, first] = mixed
        values, vectors = np.linalg.eigh(hessian)
        # Second differences are noisier than first ones, so they need a wider region.
        curvature, wanted = vectors * np.abs(values).clip(scatter) @ vectors.T, 4 * wanted
    else:
        # The rows' slopes miss the curvature of a penalty, or of a parameter that few rows bear on.
        bends = np.where(failed.reshape(2, k).any(0), 9 * wanted, bends - 3 * scatter)
        curvature += np.diag(np.maximum(bends - curvature.diagonal(), 0) + 1e-3 * wanted)

    # A step along a flat direction would be a random walk, unless its slope is real.
    values, vectors = np.linalg.eigh(curvature)
    along = (ahead - behind) / 2 @ vectors
    along[(values < wanted / 4) & (np.abs(along) < 2 * scatter)] = 0
    return Slopes(value, scatter, vectors @ along, curvature, wanted)


def _step(runs: Runs, region: Region, slopes: Slopes) -> tuple[Point, float]:
    """The best of some multiples of the scoring step, or the centre if none is better."""
    reach = region.units * np.where(region.constrained, 1, 2)
    reach, unit = np.maximum(reach, np.linalg.norm(region.axes, axis=1)), np.eye(len(reach))

    def within_reach(length: float) -> Point:
        damping = 0.0
        while True:
            z = -length * np.linalg.solve(slopes.curvature + damping * unit, slopes.gradient)
            if (np.abs(region.axes @ z) <= reach).all():
                return region.points(z)
            damping = max(1.5 * damping, 0.01 * slopes.wanted)

    points = [within_reach(length) for length in _LENGTHS]
    values = runs.at(points).totals
    best = int(values.argmin())
    return (points[best], values[best]) if values[best] < slopes.value else (region.x, slopes.value)
