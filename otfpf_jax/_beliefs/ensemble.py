"""Particles, with weights or without."""

import dataclasses
from typing import ClassVar, NamedTuple, Self, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._jax.products import is_long_and_thin
from .._linalg.factored import Factored
from .._linalg.frames import Frame, random_basis
from .._linalg.kernels import gram, matmul
from .base import AbstractBelief, Layout
from .moments import Moments


@final
class Ensemble(AbstractBelief):
    """The empirical distribution Σᵢ wᵢ δ(x − xᵢ) of N particles.

    Attributes:
        log_weights: The normalised log wᵢ, or `None` if all the weights are 1 / N.
        reference: White, nearly normal points, one for each particle, towards whose shape the
            process noise smooths the ensemble. Only transport noise uses them; see `shape.py`.
        inflation_level: The level θ that adaptive inflation remembers for each channel.
    """

    particles: Float[Array, "n d"]
    log_weights: Float[Array, " n"] | None = None
    reference: Float[Array, "n d"] | None = None
    inflation_level: Float[Array, " m"] | None = None

    compensates: ClassVar[bool] = False

    @property
    def weights(self) -> Float[Array, " n"] | None:
        return None if self.log_weights is None else jnp.exp(self.log_weights)

    @property
    def mean(self) -> Float[Array, " d"]:
        return self.average(self.particles)

    @property
    def var(self) -> Float[Array, " d"]:
        return self.average((self.particles - self.mean) ** 2)

    @property
    def cov(self) -> Float[Array, "d d"]:
        return gram(self.anomalies(self.particles).T)

    def average(self, values: Float[Array, "n k"]) -> Float[Array, " k"]:
        """The weighted mean Σᵢ wᵢ vᵢ of values that have a row for each particle."""
        weights, n = self.weights, len(values)
        if is_long_and_thin(ones := jnp.ones((1, n), values.dtype), values):
            return matmul(ones / n if weights is None else weights[None], values)[0]
        return values.mean(0) if weights is None else (weights[:, None] * values).sum(0)

    def anomalies(self, values: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """The rows √wᵢ (vᵢ − v̄), so that `anomalies.T @ anomalies` is the covariance."""
        logs = self.log_weights
        scale = len(values) ** -0.5 if logs is None else jnp.exp(0.5 * logs)[:, None]
        return scale * (values - self.average(values))

    def effective_size(self) -> Float[Array, ""]:
        """The effective sample size 1 / Σᵢ wᵢ²."""
        assert self.log_weights is not None
        return 1 / jnp.exp(2 * self.log_weights).sum()

    def moments(self) -> Moments:
        return Moments(self.mean, Factored.of_factor(self.anomalies(self.particles).T).compress())

    def layout(self) -> Layout:
        form = "particles" if self.log_weights is None else "weighted particles"
        return Layout(form, *self.particles.shape)

    def root(self) -> Float[Array, "d r"]:
        n, d = self.particles.shape
        if n <= d and self.log_weights is None:
            return Frame.of_points(self.particles).factor
        return self.moments().root()

    def moved_to(self, particles: Float[Array, "n d"]) -> Self:
        """The ensemble with new positions, and all else unchanged."""
        return dataclasses.replace(self, particles=particles)

    def inflated(self, factor: Float[Array, ""]) -> Self:
        """Multiplicative inflation by λ, which takes xᵢ to m + λ (xᵢ − m)."""
        return self.moved_to(self.particles + (factor - 1) * (self.particles - self.mean))

    def rotated(self, key: PRNGKeyArray) -> Self:
        """The ensemble after a random rotation of its N anomalies, which keeps mean and covariance.

        Sakov and Oke (2008), "Implications of the form of the ensemble transformation in the
        ensemble square root filters".
        """
        root = self.root()
        frame = Frame(self.mean, random_basis(key, len(self.particles), root), root)
        return type(self)(frame.points, None, None if self.reference is None else frame.basis)

    def footprint(self) -> int:
        return self.particles.size

    def reweighted(self, log_likelihoods: Float[Array, " n"]) -> tuple[Self, Float[Array, ""]]:
        """The ensemble with weights ∝ wᵢ p(y | xᵢ), and the log evidence log Σᵢ wᵢ p(y | xᵢ)."""
        prior = -jnp.log(len(self.particles)) if self.log_weights is None else self.log_weights
        evidence = jax.nn.logsumexp(prior + log_likelihoods)
        return type(self)(self.particles, jax.nn.log_softmax(prior + log_likelihoods)), evidence


class Augmented(NamedTuple):
    """The particles during a forecast, with the state augmented by further components.

    Attributes:
        carried: The further components: the output's integral if the data are increments, and then
            the whitened starting point if the run is smoothed.
        unresolved: The part of the covariance of `carried` that the particles do not show, or its
            diagonal. Transport keeps a particle perfectly correlated in time, whereas noise would
            not. So it shrinks `carried` until its covariance with the state is right, and records
            here the covariance that this removes.
            Sigma points hold it as a `Factored`.
        reference: As in `Ensemble`.
        log_ratios: Zeros, whose derivatives belong to the log weights; see `HeldParticles`.
    """

    particles: Float[Array, "n d"]
    carried: Float[Array, "n q"]
    unresolved: Float[Array, "q q"] | Float[Array, " q"] | Factored | None = None
    reference: Float[Array, "n d"] | None = None
    log_ratios: Float[Array, " n"] | None = None

    @property
    def unresolved_array(self) -> Float[Array, "q q"] | Float[Array, " q"] | None:
        """`unresolved`, for the particles of an ensemble."""
        assert not isinstance(self.unresolved, Factored)
        return self.unresolved
