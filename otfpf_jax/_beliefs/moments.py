"""A mean and a covariance, alone or with particles that carry them."""

from typing import ClassVar, final

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.factored import Factored
from .._linalg.kernels import diagonal, matmul
from .._models import covariance
from .._models.gaussian import Gaussian, compact_cov
from .base import AbstractBelief, Layout


@final
class Moments(AbstractBelief):
    """A mean m and a covariance P = L Lᵀ.

    In single precision, `residue` holds the rounding error of the mean, for compensated summation.
    """

    mean: Float[Array, " d"]
    factored: Factored
    residue: Float[Array, " d"] | None = None

    particles: ClassVar[None] = None
    weights: ClassVar[None] = None
    compensates: ClassVar[bool] = True

    @staticmethod
    def of(gaussian: Gaussian) -> "Moments":
        """A Gaussian's moments."""
        cov = covariance.triangular(compact_cov(gaussian), len(gaussian.mean))
        return Moments(gaussian.mean, cov)

    @property
    def var(self) -> Float[Array, " d"]:
        return diagonal(self.cov)

    @property
    def cov(self) -> Float[Array, "d d"]:
        return self.factored.matrix

    def layout(self) -> Layout:
        return Layout("moments", None, len(self.mean))

    def root(self) -> Float[Array, "d d"]:
        return self.factored.lower()

    def footprint(self) -> int:
        return 2 * self.cov.size

    def moments(self) -> "Moments":
        return self

    def compensated(self) -> "Moments":
        """The same belief, with a `residue` if it is in single precision."""
        if self.residue is not None or self.mean.dtype != jnp.float32:
            return self
        return Moments(self.mean, self.factored, jnp.zeros_like(self.mean))


@final
class Whitened(AbstractBelief):
    """Exact moments m and L Lᵀ, and particles with the deviations W U Lᵀ that follow them.

    The `basis` W has mean zero and unit covariance, and stays fixed. Only the moments and the
    orthogonal `rotation` U change, so the cost of a step does not depend on the number of
    particles.
    """

    gaussian: Moments
    basis: Float[Array, "n d"]
    rotation: Float[Array, "d d"]

    weights: ClassVar[None] = None
    compensates: ClassVar[bool] = True

    @property
    def mean(self) -> Float[Array, " d"]:
        return self.gaussian.mean

    @property
    def var(self) -> Float[Array, " d"]:
        return self.gaussian.var

    @property
    def cov(self) -> Float[Array, "d d"]:
        return self.gaussian.cov

    @property
    def particles(self) -> Float[Array, "n d"]:
        return self.mean + matmul(self.basis, matmul(self.rotation, self.root().T))

    def layout(self) -> Layout:
        return Layout("whitened particles", *self.basis.shape)

    def root(self) -> Float[Array, "d d"]:
        return self.gaussian.root()

    def footprint(self) -> int:
        return self.gaussian.footprint()

    def moments(self) -> Moments:
        return self.gaussian
