"""The belief of a filter whose prior has infinite variances."""

from typing import ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import is_traced
from .._jax.draws import Key
from .._jax.promotion import usual_promotion
from .._linalg.factored import Factored
from .._linalg.kernels import epsilon, gram, identity
from .._linalg.least_squares import Image, LeastSquares, cancelled
from .._models.gaussian import Gaussian
from .base import AbstractBelief, Layout
from .moments import Moments
from .starts import AbstractStart


@final
class Diffuse(AbstractBelief):
    """The state x = m + L ξ + A δ, where ξ is standard normal and δ had a flat prior.

    Attributes:
        gaussian: The mean m and the covariance L Lᵀ, which are the state's if δ = 0.
        columns: A.
        evidence: What the data have said of δ.
        units: A rough size for each entry of δ, or zero until a run has chosen one.
    """

    gaussian: Moments
    columns: Float[Array, "d q"]
    evidence: LeastSquares
    units: Float[Array, " q"]

    particles: ClassVar[None] = None
    weights: ClassVar[None] = None
    compensates: ClassVar[bool] = True

    @staticmethod
    def along(gaussian: Moments, directions: Float[Array, "d q"]) -> "Diffuse":
        """The moments, with an infinite variance added along each column."""
        # A column of zeros has nothing to settle, so it counts as settled.
        root = jnp.diag(~directions.any(0)).astype(directions.dtype)
        zeros = jnp.zeros(len(root), root.dtype)
        return Diffuse(gaussian, directions, LeastSquares(root, zeros, zeros), zeros)

    @property
    def mean(self) -> Float[Array, " d"]:
        return _limit(self).mean

    @property
    def var(self) -> Float[Array, " d"]:
        return _limit(self).var

    @property
    def cov(self) -> Float[Array, "d d"]:
        return _limit(self).cov

    def layout(self) -> Layout:
        return self.gaussian.layout()

    def root(self) -> Float[Array, "d d"]:
        return self.moments().root()

    def footprint(self) -> int:
        return self.gaussian.footprint() + 4 * (self.columns.size + self.evidence.root.size)

    def moments(self) -> Moments:
        """The moments without their infinite part."""
        return _finite_part(self)

    def limit(self) -> Moments:
        """The moments to report, whose covariance has infinite entries. Its factor has none."""
        return _limit(self)

    def image(self) -> Image:
        """The law of A δ."""
        variances = jax.lax.stop_gradient(self.gaussian.var)
        floors = weakest_slopes(self.columns, variances, self.units)
        return self.evidence.solved().through(self.columns, jnp.sqrt(variances)[:, None] * floors)


def weakest_slopes(
    columns: Float[Array, "d q"], variances: Float[Array, " d"], units: Float[Array, " q"]
) -> Float[Array, " q"]:
    """The least slopes in δ that count, for a quantity whose standard deviation given δ is one.

    They are a tiny share of the state's own steepest. A weaker one is rounding in the model's
    matrices, as is the sin π in a season's last harmonic.
    """
    columns, variances = jax.lax.stop_gradient((columns, variances))
    steepest = (
        jnp.abs(columns) * jnp.where(variances > 0, variances, jnp.inf)[:, None] ** -0.5
    ).max(0)
    return max(1e-12, 4 * epsilon(units)) * jnp.minimum(
        steepest, jnp.where(units > 0, 1 / units, 0)
    )


def is_unsettled(belief: AbstractBelief) -> bool:
    """Whether it may have an infinite variance. That cannot be ruled out of a traced one."""
    if not isinstance(belief, Diffuse):
        return False
    if is_traced(belief) or belief.units.ndim > 1:
        return True
    with jax.ensure_compile_time_eval():
        return bool(np.isinf(belief.var).any())


def _with_image(belief: Diffuse) -> tuple[Float[Array, " d"], Factored, Image]:
    """The state's mean and the finite part of its covariance, and the law of A δ in them."""
    given, image = belief.gaussian, belief.image()
    return given.mean + image.mean, given.factored + Factored.of_factor(image.spread), image


@jax.jit
@usual_promotion()
def _finite_part(belief: Diffuse) -> Moments:
    mean, cov, _ = _with_image(belief)
    return Moments(mean, cov.compress(), belief.gaussian.residue)


@jax.jit
@usual_promotion()
def _limit(belief: Diffuse) -> Moments:
    mean, cov, image = _with_image(belief)
    largest = jnp.abs(image.free).max(1, keepdims=True)
    products = gram(image.free / jnp.where(largest > 0, largest, 1))
    infinite = (jnp.abs(products) > cancelled(products)) | jnp.diag(image.unsettled)
    matrix = jnp.where(infinite, jnp.where(products < 0, -jnp.inf, jnp.inf), cov.matrix)
    return Moments(mean, Factored(matrix, cov.factor))


@final
class DiffuseStart(AbstractStart[Diffuse]):
    """The prior's finite part, and an entry of δ for each of its infinite variances."""

    differentiates_zero_prior = True

    def layout(self, d: int) -> Layout:
        return Layout("moments", None, d)

    def from_prior(self, prior: Gaussian, key: Key) -> Diffuse:
        moments, unit = Moments.of(prior), identity(len(prior.mean), prior.mean)
        finite = moments.factored.transform(unit * ~prior._infinite()).compress()
        gaussian = Moments(moments.mean, finite).compensated()
        return Diffuse.along(gaussian, unit[:, list(prior._diffuse)])

    def from_particles(self, particles: Float[Array, "n d"]) -> Diffuse:
        raise NotImplementedError("A run from particles does not read the prior.")

    def resumed(self, belief: Diffuse) -> Diffuse:
        return Diffuse(belief.gaussian.compensated(), belief.columns, belief.evidence, belief.units)
