"""The update of a mixture: a Gaussian update of each component, corrected on transported points."""

import dataclasses
from functools import partial
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float

from ..._beliefs.ensemble import Augmented, Ensemble
from ..._beliefs.mixture import Mixture
from ..._beliefs.moments import Moments
from ..._beliefs.predictions import EnsemblePrediction, GaussianPrediction
from ..._checks import Fault, Status, resolved
from ..._forecasts.base import Keys
from ..._forecasts.motion import AbstractMotion
from ..._forecasts.particles import with_mean_noise
from ..._forecasts.sigma_points import SigmaForecast
from ..._jax.degrees import degree
from ..._jax.draws import Key
from ..._mixtures.laying import conditioned, relaid
from ..._models.base import AbstractModel
from ..._models.functions import sensor_noise_reads_state
from ..._models.intervals import Interval
from ..._models.linear import is_linear
from ..._models.outputs import sampled_outputs
from ..._models.sensors.channels import channels_with
from ..._models.sensors.density import Density
from ..._models.sensors.readings import Angle, StudentT, wrapped
from ..._updates.base import AbstractUpdate, Expected, Report
from ..._updates.weights import log_likelihoods, unwrapped
from .bending import MOST_BEND, output_bend
from .features import sharpest_feature
from .forecast import MixturePrediction
from .undefined import where_defined

# Where the guide's likelihood is exact, that of the points may differ from it by this much.
_MOST_DISAGREEMENT = 0.2


class _Guide(NamedTuple):
    """The Gaussian-sum posterior, its report, and how nonlinear the outputs are in a component."""

    mixture: Mixture
    report: Report
    bend: Float[Array, ""]


@final
class MixtureUpdate(AbstractUpdate[MixturePrediction, Mixture]):
    """Bayes' rule for a mixture p = Σ wᵢ N(μᵢ, Pᵢ).

    The update `each` takes every component to N(mᵢ, Pᵢ⁺), with the evidence Zᵢ. That gives

        g ∝ Σ wᵢ Zᵢ N(mᵢ, Pᵢ⁺)

    which is the Gaussian-sum filter of Alspach and Sorenson (1972), "Nonlinear Bayesian estimation
    using Gaussian sum approximations". Under nonlinear outputs p is first cut into narrow
    components, since a wide one would lose its second mode. g gives the innovations and the
    predicted readings, and guides the points on which p(x) p(y | x) itself is weighed.

    Attributes:
        corrects: Whether points are laid at all. If not, g is the posterior.
    """

    each: AbstractUpdate[GaussianPrediction, Moments]
    corrects: bool = eqx.field(static=True)

    gaussian = False
    takes_sensors = True

    @property
    def holds_points(self) -> bool:
        return self.corrects

    def __call__(
        self, model: AbstractModel, prediction: MixturePrediction, key: Key
    ) -> tuple[Mixture, Report]:
        interval = dataclasses.replace(prediction.interval, due=None, smoothing=False)
        forecast, doubtful = prediction.mixture, prediction.unresolved
        if self.corrects:
            posterior, report, missed = self._corrected(model, forecast, interval)
        else:
            posterior, report, bend = self._guide(model, forecast, interval)
            missed = bend > MOST_BEND
        return posterior, report._replace(
            log_likelihood=jnp.where(interval.observed.any(), report.log_likelihood, 0),
            backward=prediction.interval if prediction.interval.smoothing else None,
            unresolved=(doubtful | missed) & (interval.observed.any() | (interval.span > 0)),
        )

    def _corrected(
        self, model: AbstractModel, forecast: Mixture, interval: Interval
    ) -> tuple[Mixture, Report, Bool[Array, ""]]:
        def output(x: Array) -> Array:
            return jnp.where(interval.observed, model.output(interval.end, x, interval.own), 0)

        affine, m = _has_affine_outputs(model, interval), len(interval.y)

        def has(*laws: type) -> bool:
            return any(channels_with(model.sensor, m, law).any() for law in laws)

        # One Gaussian cannot guide the points to modes that lie far apart within one component.
        whole = affine and not has(Angle, Density)
        parts = forecast if whole else where_defined(relaid(forecast).mixture, output)
        guide, report, bend = self._guide(model, parts, interval)
        weigh, heavy = partial(_log_likelihoods, model, interval), has(StudentT, Density)
        feature = sharpest_feature(model, _with_outputs(model, guide.moments(), interval))
        posterior, total, missed = conditioned(
            forecast, lambda x: weigh(x)[0], guide, heavy, feature
        )
        if affine and m == 1:
            missed |= jnp.abs(total - report.log_likelihood) > _MOST_DISAGREEMENT
        # The first component holds only the far tails. A reading that it alone explains lies
        # beyond the last points, where nothing is known of the forecast's shape.
        missed |= (guide.weights[0] > 0.5) | (bend > MOST_BEND)
        faults = [*report.faults, weigh(forecast.particles)[1]]
        return posterior, report._replace(log_likelihood=total, faults=faults), missed

    def _guide(self, model: AbstractModel, forecast: Mixture, interval: Interval) -> _Guide:
        def one(component: Moments) -> tuple[Moments, Report, Status, Array]:
            joint = _with_outputs(model, component, interval)
            posterior, report = self.each(model, joint, None)
            failed = ~jnp.isfinite(report.log_likelihood + posterior.mean.sum())
            status = Status.of(resolved([*joint.faults, *report.faults], failed))
            expected = Expected(*joint.interval.without_stand_ins(*report.expected))
            report = report._replace(faults=(), expected=expected)
            return posterior, report, status, output_bend(joint)

        components, reports, statuses, bends = jax.vmap(one)(forecast.components)
        logs = forecast.log_weights + reports.log_likelihood
        report = Report(
            _innovations(model, forecast, reports),
            jax.nn.logsumexp(logs),
            _expected(model, forecast, reports.expected),
            statuses.first_of_rows().as_faults(),
        )
        return _Guide(Mixture.of(components, logs, forecast.shift), report, forecast.average(bends))


@final
class _Still(AbstractMotion):
    """No motion, so that sigma points only give their outputs."""

    noise: None = None

    exact = False
    fixed_dt = None

    def __call__(
        self, model: AbstractModel, moving: Augmented, interval: Interval, key: Key
    ) -> tuple[Augmented, list[Fault]]:
        return moving, []


def _with_outputs(model: AbstractModel, state: Moments, interval: Interval) -> GaussianPrediction:
    return SigmaForecast(_Still())(model, state, interval, Keys())


def _has_affine_outputs(model: AbstractModel, interval: Interval) -> bool:
    """Whether the outputs are plainly affine in the state, and their noise does not read it."""
    t, u = interval.end, interval.own
    affine = is_linear(model) or degree(lambda x: model.output(t, x, u), model.prior.mean) <= 1
    return affine and not sensor_noise_reads_state(model, t, u)


def _log_likelihoods(
    model: AbstractModel, interval: Interval, states: Float[Array, "n d"]
) -> tuple[Float[Array, " n"], Fault]:
    outputs, points = sampled_outputs(model, states, interval, weighted=True), Ensemble(states)
    interval = with_mean_noise(model, interval, states, points.average)
    return log_likelihoods(model, EnsemblePrediction(interval, points, outputs.values))


def _expected(model: AbstractModel, forecast: Mixture, each: Expected) -> Expected:
    """The moments of a reading, from those under each component. Angles go the short way round."""
    angles = channels_with(model.sensor, each.mean.shape[1], Angle)
    means = unwrapped(model, forecast.average, each.mean)
    mean = forecast.average(means)
    var = forecast.average(each.var + jnp.where(jnp.isinf(mean), 0, means - mean) ** 2)
    return Expected(jnp.where(angles, wrapped(mean), mean), var)


def _innovations(model: AbstractModel, forecast: Mixture, each: Report) -> Float[Array, " m"]:
    """Φ⁻¹ of the mixture's distribution function, for each channel given those before it."""
    z = each.innovations
    # Each channel reweighs the components for the later ones. The normal channels come first.
    logs = -0.5 * jnp.nan_to_num(z) ** 2 + (
        0 if each.whitening is None else jnp.log(each.whitening)
    )
    order = np.argsort(channels_with(model.sensor, z.shape[1]), kind="stable")
    earlier = jnp.pad(logs[:, order[:-1]], ((0, 0), (1, 0))).cumsum(1)[:, np.argsort(order)]
    weights = jax.nn.softmax(forecast.log_weights[:, None] + earlier, 0)
    lower, upper = ((weights * ndtr(side * z)).sum(0) for side in (1, -1))
    score = ndtri(jnp.minimum(lower, upper).clip(1e-30)) * jnp.where(lower < upper, 1, -1)
    # Far out the tail underflows, and the score is then that under the nearest component.
    return score.clip(z.min(0), z.max(0))
