"""What the Hessian says: how far away the optimum is, and how well the data determine it.

At the optimum H is the observed information, and H⁻¹ estimates the covariance of x; see Efron and
Hinkley (1978), "Assessing the accuracy of the maximum likelihood estimator: observed versus
expected Fisher information". The delta method carries that over to the parameters θ(x):

    Cov(θ) = J H⁻¹ Jᵀ,   J = ∂θ/∂x

H is singular where the data cannot tell some parameters apart. Its own eigenvalues cannot show
that, since they depend on the units of x, so it is first scaled to a unit diagonal:

    S H S = V Λ Vᵀ,   S = diag(|Hᵢᵢ|^−½)

A direction with a small eigenvalue is called flat, and is left out of the inverse. A parameter that
changes along a flat direction is called confounded, and gets an infinite variance.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._checks import backend
from ..._linalg.kernels import epsilon, gram, matmul, symmetrise

# A logarithm with a standard error this large has run off towards a bound.
_STDERR_AT_BOUND = 20.0


class Uncertainty(NamedTuple):
    """Cov(θ), and which entries of θ have an infinite variance, for each of the two reasons."""

    cov: Float[Array, "n n"]
    confounded: Bool[Array, " n"]
    at_bound: Bool[Array, " n"]


class Curvature(NamedTuple):
    """The Hessian at x, held as the diagonal of S, the ascending eigenvalues Λ, and V."""

    x: Float[Array, " k"]
    scale: Float[Array, " k"]
    values: Float[Array, " k"]
    vectors: Float[Array, "k k"]

    @staticmethod
    def of(x: Float[Array, " k"], hessian: Float[Array, "k k"]) -> "Curvature":
        """A Hessian that is not finite counts as negative definite."""
        xp = backend(x)
        hessian = xp.where(
            xp.isfinite(hessian).all(),
            symmetrise(hessian),
            -xp.eye(len(hessian), dtype=hessian.dtype),
        )
        sizes, eps = abs(hessian.diagonal()), epsilon(hessian)
        # A tiny Hᵢᵢ may be rounding error, which must not be scaled up, or may just be in small
        # units. At a minimum |Hᵢⱼ| ≤ √(Hᵢᵢ Hⱼⱼ), so a row that is far from that shows the former.
        bounds = 2 * xp.outer(xp.sqrt(sizes), xp.sqrt(sizes))
        plausible = (hessian.diagonal() > 0) & (abs(hessian) <= bounds).all(1)
        least = xp.where(plausible, float(np.finfo(x.dtype).tiny) / eps, eps**2 * sizes.max())
        scale = xp.where(sizes > least, sizes, 1) ** -0.5
        return Curvature(x, scale, *xp.linalg.eigh(scale[:, None] * hessian * scale[None]))

    @property
    def floor(self) -> float:
        """The eigenvalue below which a direction counts as flat."""
        return 1e-6 if epsilon(self.values) < 1e-10 else 1e-3

    @property
    def rounding(self) -> float:
        """The error to expect in an entry of S H S, which is a sum over many observations."""
        return 1e-11 if epsilon(self.values) < 1e-10 else 1e-5

    @property
    def is_minimum(self) -> Bool[Array, ""]:
        """Whether no eigenvalue is clearly negative."""
        return self.values[0] > -100 * self.floor

    @property
    def preconditioner(self) -> Float[Array, "k k"]:
        """W = S V |Λ|^−½, with |Λ| raised to the floor. Wᵀ H W is ±1 where H is not flat."""
        lengths = abs(self.values).clip(self.floor) ** -0.5
        return self.scale[:, None] * self.vectors * lengths[None]

    def decrement(self, gradient: Float[Array, " k"]) -> Float[Array, ""]:
        """The squared Newton decrement ‖Wᵀ g‖², which is gᵀ H⁻¹ g near a proper minimum.

        It is the squared distance to that minimum, measured in standard errors.
        """
        return (matmul(self.preconditioner.T, gradient) ** 2).sum()

    def newton_step(self, gradient: Float[Array, " k"]) -> Float[Array, " k"]:
        """−H⁻¹ g, within the directions whose eigenvalues are above the floor."""
        root = self.covariance_root()
        return -matmul(root, matmul(root.T, gradient))

    def covariance_root(self) -> Float[Array, "k k"]:
        """W with W Wᵀ = H⁻¹. It has a column of zeros for each direction that is flat."""
        return self._inverse_root(self.values > self.floor)

    def may_be_beside_ridge(self, gradient: Float[Array, " k"]) -> Bool[Array, ""]:
        """Whether a direction may be flat at the optimum, though it is not quite flat at x."""
        distance = self.decrement(gradient) ** 0.5
        # Beside a bent ridge, the least eigenvalue grows in proportion to the distance from it.
        nearly_flat = abs(self.values).min() <= self.floor + 3 * distance
        return nearly_flat & (distance > self.rounding)

    def uncertainty(
        self, jacobian: Float[Array, "n k"], constrained: Bool[Array, " k"]
    ) -> Uncertainty:
        """The delta method, for functions θ(x) with this Jacobian."""
        xp, root = backend(self.x), self.covariance_root()
        flat = self._confounded(xp.eye(len(root), dtype=root.dtype))
        run_off = constrained & ~flat & ((root**2).sum(1) > _STDERR_AT_BOUND**2)
        # A value that has been rounded onto its bound depends on no coordinate.
        at_bound = ((jacobian != 0) & run_off[None]).any(1) | (jacobian == 0).all(1)
        confounded = self._confounded(jacobian)
        # A flat direction above rounding still adds variance to what it does not confound.
        weak = self._inverse_root((self.values > self.rounding) & (self.values <= self.floor))
        added = xp.where(confounded[:, None], 0, matmul(jacobian, weak))
        cov = gram(matmul(jacobian, root) + added)
        infinite = xp.where(confounded | at_bound, np.inf, 0).astype(cov.dtype)
        return Uncertainty(cov + xp.diag(infinite), confounded, at_bound)

    def _confounded(self, jacobian: Float[Array, "n k"]) -> Bool[Array, " n"]:
        """Which functions change along a flat direction.

        The units of the data can make a function's component along that direction arbitrarily
        small, so one threshold will not do. The component counts if it is more than rounding could
        cause, or gives most of the function's variance, or is a sizeable share of its gradient.
        """
        xp, rows = backend(self.x), jacobian * self.scale[None]
        largest = abs(rows).max(1, keepdims=True)
        shares = matmul(rows / xp.where(largest > 0, largest, 1), self.vectors) ** 2

        def total(directions: Bool[Array, " k"], power: int) -> Float[Array, " n"]:
            """Σⱼ shareⱼ / |λⱼ|^power over these directions."""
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

    def _inverse_root(self, directions: Bool[Array, " k"]) -> Float[Array, "k k"]:
        """S V Λ^−½, a square root of H⁻¹, within some directions that have positive eigenvalues."""
        lengths = backend(self.x).where(directions, self.values, np.inf) ** -0.5
        return self.scale[:, None] * self.vectors * lengths[None]
