"""Following the floor of a bent valley, which is a ridge of the likelihood.

A region is straight, so along such a valley it soon meets the wall. Its surface then overstates the
curvature, and stops short of the optimum. So the floor is traced to both sides as a profile
likelihood is: each point is predicted from those before, and Newton's steps across the valley
correct it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import polynomial

from .regions import Matrix, Places, Region
from .runs import Point, Runs
from .surface import Surface

# A valley is traced if the region is so long in the coordinates' units, and so many times as long
# as it is thin.
_LONG, _THIN = 0.2, 2.5
# The floor is traced in strides of about that length, so far or until it has risen by so much.
_STRIDE, _FURTHEST, _RISE = 1.25, 4.0, 0.7
# A stride is halved if it misses the floor by more than this share of its length, at most so often.
_SHARP_TURN, _MOST_HALVINGS = 0.35, 2
# A point is corrected until it moves by less than the first, by at most the second, and so often.
_ON_THE_FLOOR, _LONGEST_CORRECTION, _MOST_CORRECTIONS = 0.5, 8.0, 5
# The correction of the estimate itself repeats each of its runs so often.
_FINAL_REPEATS = 5
# Each height is the mean of enough runs for this standard error, within limits.
_PRECISION, _FEWEST_RUNS, _MOST_RUNS = 0.12, 6, 20
# The floor takes the surface's place only if it curves by less than this share of that.
_OVERSTATED = 0.6
# A floor that rises on one side alone gets this curvature, so that it does not count as flat.
_LEAST_BEND = 0.05


class Lowest(NamedTuple):
    """The lowest point of a valley.

    Attributes:
        region: Its first axis runs along the valley.
        bends: The curvature along each axis.
        arrived: Whether the floor had stopped falling.
    """

    region: Region
    bends: Point
    arrived: bool


def along_valley(runs: Runs, region: Region, surface: Surface, scatter: float) -> Lowest | None:
    """That point, or `None` if there is no valley that the surface has misjudged."""
    axes = region.axes / region.units[:, None]
    _, lengths, (longest, *others) = np.linalg.svd(axes)
    if lengths[0] < max(_LONG, _THIN * lengths[-1]):
        return None
    bends, turn = np.linalg.eigh(np.array(others) @ surface.curvature @ np.transpose(others))
    if bends[0] < surface.wanted / 3:
        return None
    floor = _Floor(runs, region, axes @ longest, turn.T @ others @ axes.T, bends, scatter)
    rises = [floor.trace(side) for side in (1, -1)]
    ts, heights = np.array(sorted(floor.heights.items())).T
    lowest = int(heights.argmin())
    middle = np.clip(lowest, 1, len(ts) - 2)
    near = (np.abs(np.arange(len(ts)) - middle) <= 1) | (heights < heights[lowest] + 2 * _RISE)
    if not np.isfinite(heights[near]).all():
        return None
    _, slope, half = polynomial.polyfit(ts[near], heights[near], 2)
    if (
        abs(ts[lowest]) < _STRIDE / 4
        and 2 * half > _OVERSTATED * longest @ surface.curvature @ longest
    ):
        return None

    t = np.clip(-slope / (2 * half), *ts[near][[0, -1]]) if half > 0 else ts[lowest]
    t, bend = (t, max(2 * half, _LEAST_BEND)) if any(rises) else (0.0, 0.0)
    falls_on = heights[middle] - heights[lowest] > _RISE
    return Lowest(floor.region_at(t), np.hstack([bend, bends]), not falls_on)


class _Floor:
    """The known points of the floor and f at each, by their distance t from the region's centre.

    Places and directions are in the coordinates' units.

    Args:
        along: The valley's direction at the centre. Its length is the unit of t.
        across: Its rows are the other directions there, in which f has the curvatures `bends`.
    """

    def __init__(
        self, runs: Runs, region: Region, along: Point, across: Matrix, bends: Point, scatter: float
    ):
        self._runs, self._region, self._bends = runs, region, bends
        self._along, self._across, self._places = along, across, {0.0: 0 * along}
        self._count = int(np.clip((scatter / _PRECISION) ** 2, _FEWEST_RUNS, _MOST_RUNS))
        self.heights = {0.0: self._at([0 * along] * self._count).mean()}

    def trace(self, side: int) -> bool:
        """Goes along one side, and says whether the floor rose there."""
        last, stride, halvings = 0.0, side * _STRIDE, 0
        while abs(last) < _FURTHEST:
            guess, tangent = self._predicted(last + stride)
            place, found = self._corrected(guess, tangent)
            turn = np.linalg.norm(place - guess) / np.linalg.norm(stride * self._along)
            if (turn > _SHARP_TURN or not found) and halvings < _MOST_HALVINGS:
                stride, halvings = stride / 2, halvings + 1
                continue
            height = self._at([place] * self._count).mean() if found else np.inf
            chord = np.linalg.norm(place - self._places[last]) / np.linalg.norm(self._along)
            t = last + side * max(float(chord), abs(stride) / 2)
            self._places[t], self.heights[t] = place, height
            if height > min(self.heights.values()) + _RISE:
                return True
            last = t
        return False

    def region_at(self, t: float) -> Region:
        """The region on the floor at t, with its first axis along the valley."""
        guess, tangent = self._predicted(t)
        x, units = self._region.x, self._region.units
        axes = np.vstack([tangent, self._turned(tangent)]).T * units[:, None]
        # The centre rests on the whole regression, which a few more runs could only spoil.
        place = self._corrected(guess, tangent, _FINAL_REPEATS)[0] if t else 0 * guess
        return self._region._replace(x=x + units * place, axes=axes)

    def _predicted(self, t: float) -> tuple[Point, Point]:
        """The place at t and the tangent there, by a curve through the nearest known points."""
        if len(self._places) == 1:
            return t * self._along, self._along
        nearest = sorted(self._places, key=lambda known: abs(known - t))[:3]
        curve = polynomial.polyfit(nearest, [self._places[x] for x in nearest], len(nearest) - 1)
        place, tangent = (polynomial.polyval(t, x) for x in (curve, polynomial.polyder(curve)))
        return np.asarray(place), np.asarray(tangent)

    def _turned(self, tangent: Point) -> Matrix:
        """The directions across the valley, after the least rotation that gives it this tangent."""
        old, new = (x / np.linalg.norm(x) for x in (self._along, tangent))
        return self._across - np.outer(self._across @ new, old + new) / max(1 + old @ new, 0.1)

    def _corrected(self, place: Point, tangent: Point, repeats: int = 2) -> tuple[Point, bool]:
        """The lowest place across the valley from this one, and whether that was reached."""
        across = self._turned(tangent)
        offsets = np.vstack([across, -across, 0 * place] * repeats)
        for _ in range(_MOST_CORRECTIONS):
            values = self._at(place + offsets).reshape(repeats, -1).mean(0)
            if not np.isfinite(values).all():
                break
            ahead, behind = (values[:-1] - values[-1]).reshape(2, -1)
            # The valley's width may have changed, so it is measured again.
            step = (behind - ahead) / 2 / np.maximum(ahead + behind, 0.4 * self._bends)
            place = place + step.clip(-_LONGEST_CORRECTION, _LONGEST_CORRECTION) @ across
            if np.abs(step).max() < _ON_THE_FLOOR:
                return place, True
        return place, False

    def _at(self, places: list[Point] | Places) -> Float[np.ndarray, " n"]:
        return self._runs.at(self._region.x + self._region.units * np.array(places)).totals
