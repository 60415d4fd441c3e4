"""Iterated posterior linearisation of a whole step, with an ensemble for the regression.

The state before the step is m + L ξ, with the prior ξ ∼ N(0, I). Given a guess N(w, Σ) at the
posterior of ξ, one round does this:

1. It moves the particles to the guess by the optimal map, and forecasts them.
2. It regresses their outputs on ξ, which gives y ≈ h̄ + H (ξ − w) + e. The covariance Ω of e holds
   R and all that the regression leaves over, process noise included.
3. It conditions the prior through that linear model, which gives the next guess:

       K = Hᵀ (H Hᵀ + Ω)⁻¹,    w′ = K (y − h̄ + H w),    Σ′ = I − K H

The last round regresses the new state as well, and so gives the posterior and the likelihood.

García-Fernández, Svensson, Morelande and Särkkä (2015), "Posterior linearization filter: principles
and implementation using sigma points". With Q = 0 and N ≤ d it is the filter of Sakov, Oliver and
Bertino (2012), "An iterative EnKF for strongly nonlinear systems".
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._beliefs.backward import BackwardKernel
from .._beliefs.ensemble import Ensemble
from .._checks import Fault, Status, resolved
from .._forecasts.base import AbstractForecast, Keys
from .._forecasts.particles import ParticleForecast
from .._jax.branches import select
from .._jax.draws import Key
from .._jax.loops import while_loop
from .._jax.tracing import without_derivatives
from .._linalg.factored import Factored
from .._linalg.frames import Frame, pseudo_inverse
from .._linalg.kernels import (
    cholesky,
    diagonal,
    epsilon,
    identity,
    invert_lower,
    matmul,
    side_by_side,
)
from .._linalg.lyapunov import inverse_root
from .._models import covariance
from .._models.base import AbstractModel
from .._models.intervals import Interval
from .._models.observation_noise import ObservationNoise
from .._updates.base import AbstractUpdate, Expected, Report
from .._updates.kalman import backward_kernel
from .._updates.moment_matching import Conditioned, condition
from .base import overflow
from .stepwise import Step

Scalar = Float[Array, ""]

# The steps fade out as KL(guess ‖ next guess), per coordinate, falls through this range.
_UNSETTLED, _SETTLED = 4e-2, 4e-3
# A round is dropped if it fits worse than the one before by this much log-likelihood.
_SLACK = 1.0


class _Guess(NamedTuple):
    """A normal law of ξ."""

    mean: Float[Array, " r"]
    cov: Float[Array, "r r"]

    def kl_divergence(self, other: "_Guess") -> Scalar:
        """KL(self ‖ other)."""
        own, lower = cholesky(self.cov), cholesky(other.cov)
        both = jnp.hstack([own, (self.mean - other.mean)[:, None]])
        squares = (matmul(invert_lower(lower), both) ** 2).sum()
        return 0.5 * (squares - len(own)) + jnp.log(diagonal(lower) / diagonal(own)).sum()


class _Round(NamedTuple):
    """The forecast from a guess.

    Attributes:
        whitener: Σ^(−1/2).
        origins: Each particle's Σ^(−1/2) (ξ − w), which it carried through the forecast.
        unresolved: As in `Augmented`.
    """

    guess: _Guess
    whitener: Float[Array, "r r"]
    ensemble: Ensemble
    outputs: Float[Array, "n m"]
    origins: Float[Array, "n r"]
    unresolved: Array | None
    noise: ObservationNoise

    def regressed(self, more: Float[Array, "n k"]) -> tuple[Float[Array, "m+k r"], Factored]:
        """H and Ω, for the outputs and for k `more` values of each particle."""
        values = self.ensemble.anomalies(side_by_side(self.outputs, more))
        origins = self.ensemble.anomalies(self.origins)
        regression = matmul(values.T, origins)
        rest = Factored.of_factor(values.T - matmul(regression, origins.T))
        if self.unresolved is not None:
            rest += covariance.factored(self.unresolved, len(self.whitener)).transform(regression)
        return matmul(regression, self.whitener), rest + self.noise.cov.pad(0, more.shape[1])

    def fits_better(self, earlier: "_Round", model: AbstractModel, interval: Interval) -> Array:
        """Whether w is nearly as probable as an earlier guess's mean, or more, under its Ω."""
        noise = earlier.regressed(self.outputs[:, :0])[1]
        interval = dataclasses.replace(interval, noise=earlier.noise)
        # With the same floors, both guesses share one factorisation.
        floors = interval.noise.floors(noise.factor, earlier.outputs.mean(0))

        def log_posterior(guess: Array, outputs: Array) -> Scalar:
            found = condition(model, noise, outputs.mean(0), interval, floors)
            return found.report.log_likelihood - 0.5 * (guess**2).sum()

        both = jax.tree.map(
            lambda *x: jnp.stack(x), *((x.guess.mean, x.outputs) for x in (self, earlier))
        )
        now, before = jax.vmap(log_posterior)(*both)
        return now > before - _SLACK

    def conditioned(
        self, model: AbstractModel, interval: Interval, more: Float[Array, "n k"], with_origin: bool
    ) -> Conditioned:
        """The posterior of `more` values, which have mean zero, followed by ξ if `with_origin`."""
        m, r = len(interval.y), len(self.whitener)
        slope, rest = self.regressed(more)
        back = -matmul(slope, self.guess.mean)
        if with_origin:
            slope, rest = jnp.vstack([slope, identity(r, slope)]), rest.pad(0, r)
        joint = Factored.of_factor(slope) + rest
        expected = self.outputs.mean(0) + back[:m]
        found = condition(model, joint, expected, dataclasses.replace(interval, noise=self.noise))
        return found._replace(shift=found.shift + jnp.pad(back[m:], (0, r * with_origin)))


class _Outcome(NamedTuple):
    """A round, the next guess that it gives, and KL(guess ‖ next guess) per coordinate."""

    forecast: _Round
    posterior: _Guess
    divergence: Scalar
    expected: Expected
    status: Status


class _Search(NamedTuple):
    """The state of the iteration.

    Attributes:
        guess: What the next round starts from.
        kept: The last round that was not dropped.
        damping: The fraction of the step from that round's guess to its posterior that is taken.
        patience: It falls from one as the guesses settle, and the rounds end when it reaches zero.
    """

    rounds: Int[Array, ""]
    guess: _Guess
    kept: _Outcome
    damping: Scalar
    patience: Scalar


class IteratedPrediction(NamedTuple):
    """The last round that was kept. `expected` is the first round's, which had not seen y."""

    interval: Interval
    last: _Round
    expected: Expected
    faults: Sequence[Fault]

    def unless_unobserved(self, posterior: Ensemble, interval: Interval) -> Ensemble:
        """The posterior, or exactly the forecast if nothing was observed."""
        return select(interval.observed.any(), posterior, self.last.ensemble)


@final
class IteratedForecast(AbstractForecast[Ensemble, IteratedPrediction]):
    """Repeats the `forecast` from improving guesses, for up to `most` rounds."""

    forecast: ParticleForecast
    most: int = eqx.field(static=True)

    @property
    def uses_transitions(self) -> bool:
        return self.forecast.uses_transitions

    @property
    def differentiates_zero_noise(self) -> bool:
        return self.forecast.differentiates_zero_noise

    @property
    def fixed_dt(self) -> float | None:
        return self.forecast.fixed_dt

    def __call__(
        self, model: AbstractModel, belief: Ensemble, interval: Interval, keys: Keys
    ) -> IteratedPrediction:
        frame = Frame.of_points(belief.particles)

        # It is traced once, though it is asked for its shapes as well.
        @jax.jit
        def attempt(guess: _Guess) -> _Outcome:
            return self._attempt(model, belief, frame, interval, keys, guess)

        def one_round(now: _Search) -> _Search:
            tried = attempt(now.guess)
            # The first round is compared with itself. Zeros would take the slow, singular path.
            earlier = select(now.rounds == 0, tried.forecast, now.kept.forecast)
            compared = tried.forecast, earlier, model, interval
            better = without_derivatives(lambda: _Round.fits_better(*compared))
            return _next_search(now, tried, better | (now.rounds == 0))

        def unfinished(now: _Search) -> Array:
            return (now.rounds == 0) | ((now.rounds < self.most) & (now.patience > 0))

        unit, one = identity(frame.basis.shape[1], frame.mean), jnp.ones_like(interval.span)
        prior = _Guess(0 * unit[0], unit)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, prior))
        first = _Search(jnp.zeros((), jnp.int32), prior, blank, one, one)
        kept = while_loop(unfinished, one_round, first).kept
        interval = dataclasses.replace(interval, noise=kept.forecast.noise)
        return IteratedPrediction(interval, kept.forecast, kept.expected, kept.status.as_faults())

    def _attempt(
        self,
        model: AbstractModel,
        belief: Ensemble,
        frame: Frame,
        interval: Interval,
        keys: Keys,
        guess: _Guess,
    ) -> _Outcome:
        whitener = inverse_root(guess.cov)
        white = guess.mean + matmul(frame.basis, matmul(whitener, guess.cov))
        start = belief.moved_to(frame.mean + matmul(white, frame.factor.T))
        prediction = self.forecast(model, start, interval, keys, frame.basis)
        assert prediction.moved is not None
        carried = prediction.moved.carried, prediction.moved.unresolved_array
        this_round = _Round(
            guess,
            whitener,
            prediction.ensemble,
            prediction.outputs,
            *carried,
            prediction.interval.noise,
        )
        mean, cov, report = this_round.conditioned(model, interval, white[:, :0], with_origin=True)
        # A noise-free channel would leave the next round no spread to regress on.
        posterior = _Guess(mean, cov.matrix + epsilon(mean) ** 0.6 * identity(len(mean), mean))
        divergence = guess.kl_divergence(posterior) / len(mean)
        failed = ~jnp.isfinite(divergence + report.log_likelihood)
        status = Status.of([*resolved(prediction.faults, failed), overflow(model, failed)])
        expected = Expected(*prediction.interval.without_stand_ins(*report.expected))
        return _Outcome(this_round, posterior, divergence, expected, status)


def _next_search(now: _Search, tried: _Outcome, fits: Array) -> _Search:
    """Keeps a round, or drops it and halves the step from the last one kept."""
    first = now.rounds == 0
    better = tried.status.ok & fits
    expected = select(first, tried.expected, now.kept.expected)
    kept = select(first | better, tried._replace(expected=expected), now.kept)
    # Steps fade out as the guesses settle. Stopping at a threshold would make the likelihood jump.
    settling = jnp.log(kept.divergence.clip(_SETTLED, _UNSETTLED) / _SETTLED)
    fading = 1 - _smooth_step(settling / math.log(_UNSETTLED / _SETTLED))
    patience = jnp.where(better, now.patience - fading, jnp.where(first, 0, now.patience))
    damping = jnp.where(better, jnp.minimum(2 * now.damping, 1), now.damping / 2)
    share = damping * _smooth_step(patience)
    guess = jax.tree.map(lambda a, b: a + share * (b - a), kept.forecast.guess, kept.posterior)
    return _Search(now.rounds + 1, guess, kept, damping, patience - 1e-6)


def _smooth_step(x: Scalar) -> Scalar:
    x = x.clip(0, 1)
    return x**2 * (3 - 2 * x)


@final
class IteratedUpdate(AbstractUpdate[IteratedPrediction, Ensemble]):
    """Moves the last round's forecast to the posterior of its linear model.

    Attributes:
        nearest: Whether to use the optimal map. Otherwise a cheaper map mixes the particles.
    """

    nearest: bool = eqx.field(static=True)

    gaussian = True
    takes_sensors = True

    def __call__(
        self, model: AbstractModel, prediction: IteratedPrediction, key: Key
    ) -> tuple[Ensemble, Report]:
        interval, ensemble = prediction.interval, prediction.last.ensemble
        frame, smoothing = Frame.of_points(ensemble.particles), interval.smoothing
        shift, cov, report = prediction.last.conditioned(model, interval, frame.basis, smoothing)
        r, backward = frame.basis.shape[1], None
        mean = frame.mean + matmul(frame.factor, shift[:r])
        root = matmul(frame.factor, cov.lower()[:r, :r])
        if smoothing:
            backward = backward_kernel(cov, shift[r:])
            backward = backward._replace(gain=matmul(backward.gain, pseudo_inverse(root)))
        moved = frame.moved_to(mean, root) if self.nearest else Frame(mean, frame.basis, root)
        report = report._replace(expected=prediction.expected, backward=backward)
        return ensemble.moved_to(moved.points), report


def report_of_last_round(step: Step, report: Report) -> Report:
    """The report, with the backward gain converted to act on the posterior's whitened state.

    `IteratedUpdate` gives the gain for xₜ − mₜ, since a random rotation may still change the root.
    """
    if not isinstance(report.backward, BackwardKernel):
        return report
    gain = matmul(report.backward.gain, step.posterior.root())
    return report._replace(backward=report.backward._replace(gain=gain))
