"""The ellipsoid x + W z, |z| ≤ 1, within which a noisy objective is probed.

It is shaped so that f curves alike along all its axes, and by enough to stand out of the noise.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..searches.base import LONGEST_STRIDE
from .runs import Point

Matrix = Float[np.ndarray, "k k"]
Places = Float[np.ndarray, "n k"]

_FIRST_RADIUS = 0.15
# A coordinate with no constraint may be probed at up to so many times its size, or its start's.
_WIDEST = 100.0
# It has kept its shape if no direction has been stretched or shrunk by more than this.
_STEADY = 1.7


def wanted_curvature(scatter: float) -> float:
    """zᵀ H z on the ellipsoid, which is its squared radius in standard errors."""
    return max(2.25, 7 * scatter, 4 * scatter**2)


class Region(NamedTuple):
    """The centre x and the axes W, and which coordinates are logarithms or the like."""

    x: Point
    axes: Matrix
    constrained: Bool[np.ndarray, " k"]

    @staticmethod
    def about(x: Point, constrained: Bool[np.ndarray, " k"]) -> "Region":
        """A small first region."""
        return Region(np.asarray(x, float), _FIRST_RADIUS * np.eye(len(x)), constrained)

    @property
    def units(self) -> Point:
        """A change in each coordinate that alters its parameter a good deal."""
        return np.where(self.constrained, 1, np.abs(self.x).clip(1))

    @property
    def limits(self) -> Point:
        """How far the region may reach in each coordinate."""
        return self.units * np.where(self.constrained, LONGEST_STRIDE, _WIDEST)

    def points(self, z: Float[np.ndarray, "*n k"]) -> Float[np.ndarray, "*n k"]:
        """x + W z."""
        return self.x + z @ self.axes.T

    def places(self, points: Float[np.ndarray, "n k"]) -> Places:
        """The z of each point."""
        return np.linalg.solve(self.axes, (points - self.x).T).T

    def reshaped(self, curvature: Matrix, wanted: float, most: float) -> "Region":
        """The region in which this Hessian in z would be `wanted` times the identity.

        No direction changes by more than the factor `most`, and one along which f is flat grows
        only to a limit.
        """
        values, vectors = np.linalg.eigh(curvature)
        factors = (wanted / np.abs(values).clip(wanted / most**2, wanted * most**2)) ** 0.5
        limits = self.limits
        directions, lengths, _ = np.linalg.svd(self.axes @ vectors * factors / limits[:, None])
        return self._replace(axes=limits[:, None] * directions * lengths.clip(max=1))

    def is_like(self, other: "Region") -> bool:
        """Whether the two have nearly the same shape and size."""
        factors = np.linalg.svd(np.linalg.solve(self.axes, other.axes), compute_uv=False)
        return bool(np.abs(np.log(factors)).max() < np.log(_STEADY))
