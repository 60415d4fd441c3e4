"""A regression of many runs on their places in a region.

    f(x + W z) = c + gᵀ z + ½ zᵀ H z + r(z) + noise

This is the response surface of Box and Wilson (1951), "On the experimental attainment of optimum
conditions". The remainder r is a cubic with random coefficients, whose size is fitted too. Without
it, a skewed likelihood or a bent ridge would bias g. Terms of higher order count as noise that
grows with |z|⁴, so the runs of earlier rounds can stay in the regression.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .regions import Matrix, Places, wanted_curvature
from .runs import Point

# The runs beyond this radius are left out.
_FURTHEST = 1.6
# The sizes of the remainder that are tried, as shares of the curvature.
_REMAINDERS = (0.0, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8)
# A curvature or a slope is real if it is so many times its own standard error.
_SIGNIFICANT = 2.5


class Surface(NamedTuple):
    """The regression in one region, along the eigenvectors of H.

    Attributes:
        value: c.
        vectors: The eigenvectors, as columns in z.
        slopes: g along each.
        bends: The eigenvalues.
        slope_errors: The standard errors of the slopes.
        bend_errors: Those of the eigenvalues.
        runs: How many runs it rests on.
        wanted: The curvature that the region is shaped for.
    """

    value: float
    vectors: Matrix
    slopes: Point
    bends: Point
    slope_errors: Point
    bend_errors: Point
    runs: int
    wanted: float

    @property
    def curvature(self) -> Matrix:
        return self.vectors * self.bends @ self.vectors.T

    @property
    def flat(self) -> Bool[np.ndarray, " k"]:
        """The directions in which no curvature shows through the noise."""
        return self.bends < np.minimum(_SIGNIFICANT * self.bend_errors + 0.02, self.wanted / 3)

    @property
    def is_saddle(self) -> bool:
        return bool((self.bends < -_SIGNIFICANT * self.bend_errors - self.wanted / 10).any())

    def step(self) -> tuple[Point, float, float]:
        """Newton's step within the region, its gain, and how much of that noise would explain."""
        idle = self.flat & (np.abs(self.slopes) < _SIGNIFICANT * self.slope_errors)
        bends = np.maximum(np.abs(self.bends), np.abs(self.slopes) + 1e-12)
        along = np.where(idle, 0, -self.slopes / bends)
        along /= max(np.linalg.norm(along), 1)
        gain = -(self.slopes @ along + self.bends @ along**2 / 2)
        noise = np.where(idle, 0, self.slope_errors**2 / bends).sum() / 2
        return self.vectors @ along, gain, noise


def regression(z: Places, values: Float[np.ndarray, " n"], scatter: float) -> Surface | None:
    """Generalised least squares, with the remainder of greatest restricted likelihood."""
    radii, k, wanted = np.linalg.norm(z, axis=1), z.shape[1], wanted_curvature(scatter)
    z, values, radii = (x[radii < _FURTHEST] for x in (z, values, radii))
    if np.isfinite(values).sum() < max(len(z) / 2, (k + 1) * (k + 2) / 2 + 4):
        return None
    # A failed run, or one far up a wall, should narrow the region without deciding its centre.
    lowest = np.quantile(values, 0.2, method="lower")
    y = np.minimum(values - lowest, 4 * wanted)
    rows, columns = np.triu_indices(k)

    def squares(z: Places) -> Float[np.ndarray, "n pairs"]:
        return z[:, rows] * z[:, columns] * np.where(rows == columns, 0.5, 1)

    terms, fits = np.hstack([np.ones((len(z), 1)), z, squares(z)]), []
    for size in wanted * np.array(_REMAINDERS):
        cov = np.diag(scatter**2 + (size * radii**4 / 2) ** 2) + size**2 * (z @ z.T) ** 3
        lower = np.linalg.cholesky(cov + 1e-8 * np.eye(len(z)))
        white = np.linalg.solve(lower, np.column_stack([terms, y]))
        information = white[:, :-1].T @ white[:, :-1]
        found = np.linalg.solve(information, white[:, :-1].T @ white[:, -1])
        freedom = len(y) - len(found)
        residuals = white[:, -1] - white[:, :-1] @ found
        variance = max(residuals @ residuals / freedom, 1e-12)
        logs = 2 * np.log(lower.diagonal()).sum() + np.linalg.slogdet(information)[1]
        fits.append((freedom * np.log(variance) + logs, found, variance, information))
    _, found, variance, information = min(fits, key=lambda fit: fit[0])

    hessian, errors = np.zeros((k, k)), variance * np.linalg.inv(information)
    hessian[rows, columns] = hessian[columns, rows] = found[1 + k :]
    bends, vectors = np.linalg.eigh(hessian)

    def error_of(weights: np.ndarray, part: slice) -> Point:
        return np.sqrt((weights @ errors[part, part] * weights).sum(1))

    both = error_of(vectors.T, np.s_[1 : 1 + k]), error_of(2 * squares(vectors.T), np.s_[1 + k :])
    value, slopes = lowest + found[0], found[1 : 1 + k] @ vectors
    return Surface(value, vectors, slopes, bends, *both, len(z), wanted)
