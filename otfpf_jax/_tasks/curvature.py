"""What the observed information says: how far the optimum is, and how well it is determined."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.kernels import diagonal, epsilon, gram, matmul, symmetrise

# A logarithm with a standard error this large has run off towards a bound.
_AT_BOUND = 20.0


class Curvature(NamedTuple):
    """A Hessian, as the eigensystem of its unit-diagonal form, so that no test depends on units."""

    scale: Float[Array, " k"]
    values: Float[Array, " k"]
    vectors: Float[Array, "k k"]

    @staticmethod
    def of(hessian: Float[Array, "k k"]) -> "Curvature":
        """A Hessian that is not finite counts as curving down."""
        hessian = jnp.where(
            jnp.isfinite(hessian).all(),
            symmetrise(hessian),
            -jnp.eye(len(hessian), dtype=hessian.dtype),
        )
        sizes = jnp.abs(diagonal(hessian))
        scale = jnp.where(sizes > epsilon(hessian) ** 2 * sizes.max(), sizes, 1) ** -0.5
        return Curvature(scale, *jnp.linalg.eigh(scale[:, None] * hessian * scale))

    @property
    def floor(self) -> float:
        """Eigenvalues nearer to zero than this cannot be told from it."""
        return 1e-6 if epsilon(self.values) < 1e-10 else 1e-3

    @property
    def is_minimum(self) -> Bool[Array, ""]:
        """Whether no direction curves down."""
        return self.values[0] > -100 * self.floor

    @property
    def metric(self) -> Float[Array, "k k"]:
        """The change of coordinates that gives every direction a curvature of ±1."""
        return (
            self.scale[:, None]
            * self.vectors
            * jnp.maximum(jnp.abs(self.values), self.floor) ** -0.5
        )

    def decrement(self, gradient: Float[Array, " k"]) -> Float[Array, ""]:
        """The squared distance to the optimum, in standard errors."""
        return (matmul(self.metric.T, gradient) ** 2).sum()

    def newton_step(self, gradient: Float[Array, " k"]) -> Float[Array, " k"]:
        """The step to the optimum, along the directions that are determined."""
        root = self._root()
        return -matmul(root, matmul(root.T, gradient))

    def covariance(
        self, jacobian: Float[Array, "n k"], constrained: Bool[Array, " k"]
    ) -> tuple[Float[Array, "n n"], Bool[Array, " n"], Bool[Array, " n"]]:
        """The covariance of functions of the coordinates, and which are confounded or at bounds."""
        root = self._root()
        flat = jnp.where(self.values > self.floor, 0, self.vectors**2).sum(1) > 1e-3
        remote = constrained & ~flat & ((root**2).sum(1) > _AT_BOUND**2)
        confounded, at_bound = (((jacobian != 0) & mask).any(1) for mask in (flat, remote))
        cov = gram(matmul(jacobian, root))
        return cov + jnp.diag(jnp.where(confounded | at_bound, jnp.inf, 0)), confounded, at_bound

    def _root(self) -> Float[Array, "k k"]:
        return jnp.where(self.values > self.floor, self.metric, 0)
