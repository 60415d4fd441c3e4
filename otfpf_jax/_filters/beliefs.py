"""What a filter knows about the state at one time."""

import abc
import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._linalg.conditioning import Split
from .._linalg.factored import Factored
from .._linalg.frames import Frame, random_basis
from .._linalg.kernels import diagonal, gram, matmul
from .._models import covariance
from .._models.gaussian import Gaussian, compact_cov


class Layout(NamedTuple):
    """The form of a belief, its number of particles and the state's dimension."""

    form: str
    n: int | None
    d: int

    def __str__(self) -> str:
        held = f"{self.n} {self.form}" if self.n else self.form
        return f"{held} in {self.d} dimension(s)"


class AbstractBelief(eqx.Module):
    """A distribution of the state. Empirical covariances divide by N."""

    if TYPE_CHECKING:
        # mypy would take abstract attributes for fields.
        def __getattr__(self, name: str) -> Any: ...

    else:
        mean: eqx.AbstractVar[Float[Array, " d"]]
        var: eqx.AbstractVar[Float[Array, " d"]]
        cov: eqx.AbstractVar[Float[Array, "d d"]]
        particles: eqx.AbstractVar[Float[Array, "n d"] | None]
        weights: eqx.AbstractVar[Float[Array, " n"] | None]

    @abc.abstractmethod
    def layout(self) -> Layout:
        """What a filter must expect if it is to continue from this belief."""

    @abc.abstractmethod
    def root(self) -> Float[Array, "d r"]:
        """A differentiable factor of the covariance; lower-triangular if it is square."""

    @abc.abstractmethod
    def inflated(self, factor: Float[Array, ""]) -> Self:
        """With the deviations from the mean multiplied."""

    @abc.abstractmethod
    def rotated(self, key: PRNGKeyArray) -> Self:
        """With the particles mixed at random, keeping their mean and covariance."""

    @abc.abstractmethod
    def footprint(self) -> int:
        """Roughly how many numbers change in a step."""

    @property
    def compensates(self) -> bool:
        """Whether the mean's rounding errors are kept, and so do not build up."""
        return False

    def compensated(self) -> Self:
        """With room for the mean's rounding errors, if it is kept apart and in single precision."""
        return self

    def with_cache(self, channels: int | None) -> Self:
        """With room for what steps on so many channels may reuse, or with none."""
        return self


class Cache(NamedTuple):
    """The last update computed, the factor it started from, and whether that had settled."""

    source: Float[Array, "d d"]
    update: Split
    settled: Bool[Array, ""]


class Moments(AbstractBelief):
    """A mean and a covariance L Lᵀ. Its particles, if any, are `mean + basis rotation Lᵀ`.

    The basis is white and stays fixed, so a step costs the same whatever the number of particles.
    In single precision `residue` holds what rounding took from the mean.
    """

    mean: Float[Array, " d"]
    factored: Factored
    basis: Float[Array, "n d"] | None = None
    rotation: Float[Array, "d d"] | None = None
    cache: Cache | None = None
    residue: Float[Array, " d"] | None = None

    @staticmethod
    def of(gaussian: Gaussian) -> "Moments":
        """A Gaussian's moments."""
        given = compact_cov(gaussian)
        cov = covariance.factored(given, len(gaussian.mean))
        return Moments(gaussian.mean, cov.compress() if given.ndim == 2 else cov)

    @property
    def var(self) -> Float[Array, " d"]:
        return diagonal(self.cov)

    @property
    def cov(self) -> Float[Array, "d d"]:
        return self.factored.matrix

    @property
    def particles(self) -> Float[Array, "n d"] | None:
        if self.basis is None or self.rotation is None:
            return None
        return self.mean + matmul(self.basis, matmul(self.rotation, self.root().T))

    @property
    def weights(self) -> None:
        return None

    def layout(self) -> Layout:
        if self.basis is None:
            return Layout("moments", None, len(self.mean))
        return Layout("whitened particles", *self.basis.shape)

    def root(self) -> Float[Array, "d d"]:
        return self.factored.lower()

    def inflated(self, factor: Float[Array, ""]) -> Self:
        return dataclasses.replace(self, factored=self.factored.scale(factor**2))

    def rotated(self, key: PRNGKeyArray) -> Self:
        assert self.basis is not None
        return dataclasses.replace(self, basis=random_basis(key, len(self.basis), self.cov))

    def footprint(self) -> int:
        return 2 * self.cov.size

    @property
    def compensates(self) -> bool:
        return self.residue is not None

    def compensated(self) -> Self:
        if self.residue is not None or self.mean.dtype != jnp.float32:
            return self
        return dataclasses.replace(self, residue=jnp.zeros_like(self.mean))

    def with_cache(self, channels: int | None) -> Self:
        if channels is None:
            return dataclasses.replace(self, cache=None)
        m, d, square = channels, len(self.mean), jnp.zeros_like(self.cov)
        whitener, gain = jnp.zeros((m, m), square.dtype), jnp.zeros((d, m), square.dtype)
        blank = Split(whitener, gain, square, square, jnp.zeros(m, bool))
        return dataclasses.replace(self, cache=Cache(square, blank, jnp.asarray(False)))


class Ensemble(AbstractBelief):
    """Particles, with normalised `log_weights` if they are not equally likely.

    `reference` is the bell shape that noise by transport draws them towards, where it does.
    """

    particles: Float[Array, "n d"]
    log_weights: Float[Array, " n"] | None = None
    reference: Float[Array, "n d"] | None = None

    @property
    def weights(self) -> Float[Array, " n"] | None:
        return None if self.log_weights is None else jnp.exp(self.log_weights)

    @property
    def mean(self) -> Float[Array, " d"]:
        return self.average(self.particles)

    @property
    def var(self) -> Float[Array, " d"]:
        return (self.anomalies(self.particles) ** 2).sum(0)

    @property
    def cov(self) -> Float[Array, "d d"]:
        return gram(self.anomalies(self.particles).T)

    def average(self, values: Float[Array, "n k"]) -> Float[Array, " k"]:
        """The mean of some values, one row for each particle."""
        weights = self.weights
        return values.mean(0) if weights is None else (weights[:, None] * values).sum(0)

    def anomalies(self, values: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """Deviations scaled so that `anomalies.T @ anomalies` is the covariance."""
        logs = self.log_weights
        scale = len(values) ** -0.5 if logs is None else jnp.exp(0.5 * logs)[:, None]
        return scale * (values - self.average(values))

    def effective_size(self) -> Float[Array, ""]:
        """How many even particles the weighted ones are worth."""
        assert self.log_weights is not None
        return 1 / jnp.exp(2 * self.log_weights).sum()

    def moments(self) -> Moments:
        """The mean and covariance alone."""
        return Moments(self.mean, Factored.of_factor(self.anomalies(self.particles).T).compress())

    def layout(self) -> Layout:
        form = "particles" if self.log_weights is None else "weighted particles"
        return Layout(form, *self.particles.shape)

    def root(self) -> Float[Array, "d r"]:
        n, d = self.particles.shape
        if n <= d and self.log_weights is None:
            return Frame.of_points(self.particles).factor
        return self.moments().root()

    def inflated(self, factor: Float[Array, ""]) -> Self:
        widened = self.particles + (factor - 1) * (self.particles - self.mean)
        return dataclasses.replace(self, particles=widened)

    def rotated(self, key: PRNGKeyArray) -> Self:
        root = self.root()
        frame = Frame(self.mean, random_basis(key, len(self.particles), root), root)
        return type(self)(frame.points, None, None if self.reference is None else frame.basis)

    def footprint(self) -> int:
        return self.particles.size

    def reweighted(self, log_likelihoods: Float[Array, " n"]) -> tuple[Self, Float[Array, ""]]:
        """Bayes' rule on the weights, and the log of the mean likelihood."""
        prior = -jnp.log(len(self.particles)) if self.log_weights is None else self.log_weights
        evidence = jax.nn.logsumexp(prior + log_likelihoods)
        return type(self)(self.particles, jax.nn.log_softmax(prior + log_likelihoods)), evidence
