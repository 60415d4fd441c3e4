"""What the observed information says: how far the optimum is, and how well it is determined."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._checks import backend
from .._linalg.kernels import epsilon, gram, matmul, symmetrise

# A logarithm with a standard error this large has run off towards a bound.
_AT_BOUND = 20.0


class Curvature(NamedTuple):
    """The Hessian at x, as the eigensystem of its unit-diagonal form, which has no units."""

    x: Float[Array, " k"]
    scale: Float[Array, " k"]
    values: Float[Array, " k"]
    vectors: Float[Array, "k k"]

    @staticmethod
    def of(x: Float[Array, " k"], hessian: Float[Array, "k k"]) -> "Curvature":
        """A Hessian that is not finite counts as curving down."""
        xp = backend(x)
        hessian = xp.where(
            xp.isfinite(hessian).all(),
            symmetrise(hessian),
            -xp.eye(len(hessian), dtype=hessian.dtype),
        )
        sizes, eps = abs(hessian.diagonal()), epsilon(hessian)
        # A tiny entry may just be in small units. It is rounding if no minimum could have its row.
        bounds = 2 * xp.outer(xp.sqrt(sizes), xp.sqrt(sizes))
        possible = (hessian.diagonal() > 0) & (abs(hessian) <= bounds).all(1)
        least = xp.where(possible, float(np.finfo(x.dtype).tiny) / eps, eps**2 * sizes.max())
        scale = xp.where(sizes > least, sizes, 1) ** -0.5
        return Curvature(x, scale, *xp.linalg.eigh(scale[:, None] * hessian * scale[None]))

    @property
    def floor(self) -> float:
        """Directions with eigenvalues below this count as flat."""
        return 1e-6 if epsilon(self.values) < 1e-10 else 1e-3

    @property
    def rounding(self) -> float:
        """The error to expect in an entry, after a filter has summed it over a record."""
        return 1e-11 if epsilon(self.values) < 1e-10 else 1e-5

    @property
    def is_minimum(self) -> Bool[Array, ""]:
        """Whether no direction curves down."""
        return self.values[0] > -100 * self.floor

    @property
    def metric(self) -> Float[Array, "k k"]:
        """The change of coordinates that gives every direction a curvature of ±1."""
        lengths = abs(self.values).clip(self.floor) ** -0.5
        return self.scale[:, None] * self.vectors * lengths[None]

    def decrement(self, gradient: Float[Array, " k"]) -> Float[Array, ""]:
        """The squared distance to the optimum, in standard errors."""
        return (matmul(self.metric.T, gradient) ** 2).sum()

    def newton_step(self, gradient: Float[Array, " k"]) -> Float[Array, " k"]:
        """The step to the optimum, along the directions that are determined."""
        root = self._root(self.values > self.floor)
        return -matmul(root, matmul(root.T, gradient))

    def may_be_beside_ridge(self, gradient: Float[Array, " k"]) -> Bool[Array, ""]:
        """Whether a direction may be flat, with the optimum far enough away to blur that."""
        distance = self.decrement(gradient) ** 0.5
        # Beside a bent ridge, the flat direction curves in proportion to the distance from it.
        slight = abs(self.values).min() <= self.floor + 3 * distance
        return slight & (distance > self.rounding)

    def covariance(
        self, jacobian: Float[Array, "n k"], constrained: Bool[Array, " k"]
    ) -> tuple[Float[Array, "n n"], Bool[Array, " n"], Bool[Array, " n"]]:
        """The covariance of functions of the coordinates, and which are confounded or at bounds."""
        xp, root = backend(self.x), self._root(self.values > self.floor)
        flat = self._confounded(xp.eye(len(root), dtype=root.dtype))
        remote = constrained & ~flat & ((root**2).sum(1) > _AT_BOUND**2)
        # A value that has been rounded onto its bound depends on no coordinate.
        at_bound = ((jacobian != 0) & remote[None]).any(1) | (jacobian == 0).all(1)
        confounded = self._confounded(jacobian)
        # What lies outside a nearly flat direction still owes it a part of its variance.
        slight = self._root((self.values > self.rounding) & (self.values <= self.floor))
        owed = xp.where(confounded[:, None], 0, matmul(jacobian, slight))
        cov = gram(matmul(jacobian, root) + owed)
        unknown = xp.where(confounded | at_bound, np.inf, 0).astype(cov.dtype)
        return cov + xp.diag(unknown), confounded, at_bound

    def _confounded(self, jacobian: Float[Array, "n k"]) -> Bool[Array, " n"]:
        """Which functions change along a flat direction.

        A share of such a direction can be as small as the units of the inputs make it. So it is
        measured against what rounding could cause, and against the variance that it adds.
        """
        xp, rows = backend(self.x), jacobian * self.scale[None]
        largest = abs(rows).max(1, keepdims=True)
        shares = matmul(rows / xp.where(largest > 0, largest, 1), self.vectors) ** 2

        def total(directions: Bool[Array, " k"], power: int) -> Float[Array, " n"]:
            sizes = xp.maximum(abs(self.values), self.rounding)
            return matmul(shares, xp.where(directions, sizes**-power, 0))

        flat, null = self.values <= self.floor, self.values <= self.rounding
        # An error in the Hessian turns a null vector towards each other one, by error / eigenvalue.
        error = xp.maximum(self.rounding, 10 * xp.where(null, abs(self.values), 0).max())
        return (
            (total(null, 0) > error**2 * total(~null, 2))
            | (total(flat, 1) > 10 * total(~flat, 1))
            | (total(flat, 0) > 1e-3 * shares.sum(1))
        )

    def _root(self, directions: Bool[Array, " k"]) -> Float[Array, "k k"]:
        """A root of the inverse, within some directions that curve up."""
        lengths = backend(self.x).where(directions, self.values, np.inf) ** -0.5
        return self.scale[:, None] * self.vectors * lengths[None]
