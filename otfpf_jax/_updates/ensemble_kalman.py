"""The ensemble Kalman updates.

Particle i has the state xᵢ and the output hᵢ, whose means over the N particles are m and h̄. With
the ensemble's covariances, which divide by N,

    S = Cov(h) + R,    K = Cov(x, h) S⁻¹,    likelihood N(y; h̄, S)

Each update aims at the mean m + K (y − h̄) and the covariance Cov(x) − K S Kᵀ. They differ in where
they put the particles. `ChannelSpace` and `EnsembleSpace` do the arithmetic, with matrices as large
as the number of channels or of particles.
"""

import math
from collections.abc import Callable
from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._beliefs.ensemble import Ensemble
from .._beliefs.predictions import EnsemblePrediction
from .._jax.draws import Key, normal, standard_normal
from .._linalg.conditioning import condition_factor, differentiable
from .._linalg.factored import Factored
from .._linalg.frames import Frame, from_contrasts, to_contrasts
from .._linalg.kernels import diagonal, gram, identity, invert_lower, matmul
from .._linalg.lyapunov import inverse_root
from .._linalg.polar import polar
from .._models.base import AbstractModel, example_state
from .._models.intervals import Interval
from .base import AbstractUpdate, Expected, Report
from .kalman import contradiction
from .localization import Localization

Particles = Float[Array, "n d"]
Draws = Float[Array, "n m"]


@final
class PerturbedObservations(AbstractUpdate[EnsemblePrediction, Ensemble]):
    """The stochastic EnKF, in which each particle assimilates its own perturbed observation.

        xᵢ⁺ = xᵢ + K (y − hᵢ − √R εᵢ),    εᵢ ∼ N(0, I)

    Burgers, van Leeuwen and Evensen (1998), "Analysis scheme in the ensemble Kalman filter".
    """

    gaussian = True

    def __call__(
        self, model: AbstractModel, prediction: EnsemblePrediction, key: Key
    ) -> tuple[Ensemble, Report]:
        analysis = analyse(prediction.ensemble, prediction.outputs, prediction.interval)
        moved = analysis.perturbed_update(perturbations(prediction, key))
        return prediction.ensemble.moved_to(moved), analysis.report

    def predraw(self, model: AbstractModel, shape: tuple[int, int], key: Key) -> Key:
        return None if key is None else standard_normal(key, shape, example_state(model).dtype)


def perturbations(prediction: EnsemblePrediction, key: Key) -> Draws:
    """A standard normal draw for each particle and channel."""
    outputs = prediction.outputs
    return normal(key, outputs.shape, outputs.dtype, "perturb the observations")


@final
class SquareRoot(AbstractUpdate[EnsemblePrediction, Ensemble]):
    """The deterministic update that gives the Kalman mean and covariance exactly.

        xᵢ⁺ = xᵢ + K (y − h̄) − K̃ (hᵢ − h̄),    K̃ = Cov(x, h) √S⁻ᵀ (√S + √R)⁻¹

    The roots are Cholesky factors. For a short increment K̃ is K / 2, as in the FPF. With many
    channels, the transform of `EnsembleSpace` gives the same moments.

    Andrews (1968), "A square root formulation of the Kalman covariance equations"; for ensembles,
    Whitaker and Hamill (2002), "Ensemble data assimilation without perturbed observations".

    Attributes:
        symmetric: Whether that transform must be the symmetric one. A triangular one is cheaper,
            but mixes the particles.
    """

    symmetric: bool = eqx.field(static=True)

    gaussian = True

    def __call__(
        self, model: AbstractModel, prediction: EnsemblePrediction, key: Key
    ) -> tuple[Ensemble, Report]:
        analysis = analyse(prediction.ensemble, prediction.outputs, prediction.interval)
        moved = analysis.square_root_update(self.symmetric)
        return prediction.ensemble.moved_to(moved), analysis.report


@final
class OptimalMap(AbstractUpdate[EnsemblePrediction, Ensemble]):
    """The optimal transport map from the forecast N(m, P) to the Kalman posterior N(m⁺, P⁺).

        xᵢ⁺ = m⁺ + F (xᵢ − m),    F = √P⁺ (√P⁺ P √P⁺)^(−1/2) √P⁺

    The roots are symmetric. Of all maps that give these moments, this one moves the particles least
    in mean square. `Frame.moved_to` computes it by a polar decomposition, so P may be singular.

    Taghvaei and Mehta (2016), "An optimal transport formulation of the linear feedback particle
    filter".
    """

    gaussian = True

    def __call__(
        self, model: AbstractModel, prediction: EnsemblePrediction, key: Key
    ) -> tuple[Ensemble, Report]:
        posterior, report = SquareRoot(symmetric=False)(model, prediction, key)
        forecast = Frame.of_points(prediction.ensemble.particles)
        moved = forecast.moved_to(posterior.mean, posterior.root()).points
        return posterior.moved_to(moved), report


def analyse(
    ensemble: Ensemble, outputs: Float[Array, "n m"], interval: Interval
) -> "ChannelSpace | EnsembleSpace":
    """Factorises S in the smaller of the two spaces, for the report and for any of the updates."""
    space = EnsembleSpace if interval.noise.favours_ensemble_space(len(outputs)) else ChannelSpace
    return space(ensemble, outputs, interval)


class ChannelSpace:
    """The update by a factor of the m × m matrix S. R may be correlated or singular."""

    def __init__(self, ensemble: Ensemble, outputs: Float[Array, "n m"], interval: Interval):
        self._ensemble, self._noise = ensemble, interval.noise
        anomalies, expected = ensemble.anomalies(outputs), ensemble.average(outputs)
        joint = Factored.of_factor(anomalies.T) + interval.noise.cov
        floors = interval.noise.floors(joint.factor, expected)
        values = condition_factor(joint.factor, interval.observed, floors)
        update = differentiable(values, joint.matrix)
        innovations = update.standardise(jnp.where(interval.observed, interval.y - expected, 0))
        self._active = update.active
        self._whitener = jnp.where(update.active[:, None], update.whitener, 0)
        self._white = matmul(anomalies, self._whitener.T)
        faults = [contradiction(values.contradicts(interval.y, expected, interval.observed))]
        predicted = Expected(expected, update.variances)
        self.report = Report(
            innovations,
            update.log_density(innovations),
            predicted,
            faults,
            whitening=update.whitening(),
        )

    def perturbed_update(self, draws: Draws) -> Particles:
        """The particles of `PerturbedObservations`, for these εᵢ."""
        return self._moved(self._output_deviations() + matmul(draws, self._noise_root().T))

    def square_root_update(self, symmetric: bool = True) -> Particles:
        """The particles of `SquareRoot`. Andrews' gain serves whether or not it is `symmetric`."""
        root = self._noise_root()
        shrink = invert_lower(identity(len(root), root) + root)
        return self._moved(matmul(self._output_deviations(), shrink.T))

    def _output_deviations(self) -> Float[Array, "n m"]:
        """√S⁻¹ (hᵢ − h̄) for each particle."""
        return math.sqrt(len(self._white)) * self._white

    def _noise_root(self) -> Float[Array, "m m"]:
        """√S⁻¹ √R, which is lower-triangular."""
        root = self._noise.root(self._active)
        return matmul(self._whitener, root) if root.ndim == 2 else self._whitener * root

    def _moved(self, offsets: Float[Array, "n m"]) -> Particles:
        """xᵢ + K (y − h̄ − √S oᵢ), for the offsets oᵢ."""
        particles = self._ensemble.particles
        gain = matmul(self._white.T, self._ensemble.anomalies(particles))
        return particles + matmul(self.report.innovations - offsets, gain)


class EnsembleSpace:
    """The update in the form of the ensemble transform Kalman filter (ETKF), for a diagonal R.

    Let X have the rows xᵢ − m, and U the rows √R⁻¹ (hᵢ − h̄) / √N. By Woodbury's identity, any T
    with Tᵀ T = (I + U Uᵀ)⁻¹ gives

        K = Xᵀ Tᵀ T U √R⁻¹ / √N,    X⁺ = T X

    Only N × N matrices are factorised, so the cost is linear in d and m. The columns of X and U sum
    to zero, so T acts on their N − 1 contrasts, and any choice of it preserves the mean.

    Bishop, Etherton and Majumdar (2001), "Adaptive sampling with the ensemble transform Kalman
    filter. Part I: theoretical aspects".
    """

    def __init__(self, ensemble: Ensemble, outputs: Float[Array, "n m"], interval: Interval):
        self._particles = ensemble.particles
        precisions, log_precision, singular = interval.noise.whitener(interval.observed)
        self._white = ensemble.anomalies(outputs) * precisions
        self._errors = errors = (interval.y - ensemble.average(outputs)) * precisions
        white = self._white if ensemble.log_weights is not None else to_contrasts(self._white)
        unit = identity(len(white), white)
        lower = Factored.of_factor(jnp.hstack([white, unit])).cholesky()
        self._root = invert_lower(lower)
        # The innovations come from a square root of S⁻¹, which Woodbury's identity applies without
        # forming it.
        along = matmul(self._root, matmul(white, errors))
        innovations = errors - matmul(white.T, matmul(invert_lower(lower + unit).T, along))
        count = interval.observed.sum(dtype=errors.dtype)
        squares = (innovations**2).sum() + count * math.log(2 * math.pi)
        log_density = log_precision - jnp.log(diagonal(lower)).sum() - 0.5 * squares
        variances = (ensemble.anomalies(outputs) ** 2).sum(0) + interval.noise.variances
        predicted = Expected(ensemble.average(outputs), variances)
        self.report = Report(innovations, log_density, predicted, [singular])

    def perturbed_update(self, draws: Draws) -> Particles:
        """The particles of `PerturbedObservations`, for these εᵢ."""
        return _transform(self._particles, self._white, self._errors, draws, lambda _: self._root)

    def square_root_update(self, symmetric: bool = True) -> Particles:
        """The particles of `SquareRoot`, by the symmetric T or by the triangular one."""
        root = matmul(polar(self._root).T, self._root) if symmetric else self._root
        return _transform(self._particles, self._white, self._errors, None, lambda _: root)

    def local_update(self, localization: Localization, draws: Draws | None) -> Particles:
        """The particles of `LocalUpdate`, with perturbed observations if there are draws."""

        def root(white: Array) -> Array:
            return inverse_root(identity(len(white), white) + gram(white))

        def component(near: Array, taper: Array, values: Array) -> Array:
            white, errors = taper * self._white[:, near], taper * self._errors[near]
            local_draws = None if draws is None else draws[:, near]
            return _transform(values[:, None], white, errors, local_draws, root)[:, 0]

        return localization.each(component, self._particles.T)


def _transform(
    particles: Particles,
    white: Float[Array, "n m"],
    errors: Float[Array, " m"],
    draws: Draws | None,
    root: Callable[[Float[Array, "n-1 m"]], Float[Array, "n-1 n-1"]],
) -> Particles:
    """The update in ensemble space, by perturbed observations if there are draws.

    `white` is U, `errors` is √R⁻¹ (y − h̄), and `root` gives T from the contrasts of U.
    """
    scale, mean = math.sqrt(len(particles)), particles.mean(0)
    contrasts = to_contrasts(white)
    shrink = root(contrasts)
    shrunk = matmul(shrink, to_contrasts(particles - mean))
    if draws is None:
        start, errors = mean + from_contrasts(shrunk), errors[None]
    else:
        start, errors = particles, errors - scale * white - draws
    return start + matmul(matmul(matmul(errors, contrasts.T), shrink.T), shrunk) / scale
