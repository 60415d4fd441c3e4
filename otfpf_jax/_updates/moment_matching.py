"""Moment matching (assumed-density filtering), for observations whose noise is not normal.

The normal channels are conditioned on first, together and exactly. Each other channel follows in
turn. Its output s is N(μ, v), and c = Cov(x, s). The sensor computes Z = ∫ p(y | s) N(s; μ, v) ds
and the moments μ⁺ and v⁺ of s given y, by quadrature. The state follows by regression on s:

    m⁺ = m + c (μ⁺ − μ) / v,    P⁺ = P + c cᵀ (v⁺ − v) / v²,    log-likelihood += log Z

Minka (2001), "A family of algorithms for approximate Bayesian inference".
"""

import math
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._beliefs.ensemble import Ensemble
from .._beliefs.moments import Moments
from .._beliefs.predictions import EnsemblePrediction, GaussianPrediction
from .._checks import AnyArray
from .._jax.draws import Key
from .._jax.threefry import THREEFRY
from .._jax.tracing import without_derivatives
from .._linalg.conditioning import condition_factor, differentiable
from .._linalg.factored import Factored
from .._linalg.frames import Frame
from .._linalg.kernels import diagonal, matmul
from .._models.base import AbstractModel
from .._models.intervals import Interval
from .._models.sensors.base import AbstractLaw, Evidence, Forecast, Sample
from .._models.sensors.channels import Group, channels_with, groups
from .base import AbstractUpdate, Expected, Narrowing, Report
from .kalman import backward_kernel, contradiction


@final
class MomentMatching(AbstractUpdate[GaussianPrediction, Moments]):
    """Moment matching for a Gaussian belief. A state that is `known` exactly needs no integral."""

    known: bool = eqx.field(static=True, default=False)

    gaussian = True
    takes_sensors = True

    @property
    def needs_known_start(self) -> bool:
        return self.known

    def __call__(
        self, model: AbstractModel, prediction: GaussianPrediction, key: Key
    ) -> tuple[Moments, Report]:
        interval, d = prediction.interval, len(prediction.state.large)
        expected = prediction.observation.large + prediction.observation.small
        shift, cov, report = condition(
            model, prediction.cov, expected, interval, prediction.floors, known=self.known
        )
        mean, residue = prediction.state.plus(shift[:d])
        own = Factored(cov.matrix[:d, :d], cov.factor[:d, :d])
        backward = backward_kernel(cov, shift[d:]) if interval.smoothing else None
        posterior = Moments(mean, own, residue if prediction.compensated else None)
        return posterior, report._replace(backward=backward)


@final
class MomentMatchingMap(AbstractUpdate[EnsemblePrediction, Ensemble]):
    """Moment matching for an ensemble, which goes to the new moments by the optimal map."""

    gaussian = True
    takes_sensors = True

    def __call__(
        self, model: AbstractModel, prediction: EnsemblePrediction, key: Key
    ) -> tuple[Ensemble, Report]:
        return transported(model, prediction.ensemble, prediction.outputs, prediction.interval)


def transported(
    model: AbstractModel,
    ensemble: Ensemble,
    outputs: Float[Array, "n m"],
    interval: Interval,
    power: Array | float = 1.0,
) -> tuple[Ensemble, Report]:
    """`MomentMatchingMap`, with the likelihoods of the non-normal channels raised to a power."""
    frame = Frame.of_points(ensemble.particles)
    columns = jnp.hstack([ensemble.anomalies(outputs), frame.basis / math.sqrt(len(outputs))])
    joint = Factored.of_factor(columns.T) + interval.noise.cov.pad(0, frame.basis.shape[1])
    shift, cov, report = condition(model, joint, ensemble.average(outputs), interval, power=power)
    mean, root = frame.mean + matmul(frame.factor, shift), matmul(frame.factor, cov.lower())
    return ensemble.moved_to(frame.moved_to(mean, root).points), report


class Conditioned(NamedTuple):
    """The change in the mean of the k components after the channels, and their new covariance."""

    shift: Float[Array, " k"]
    cov: Factored
    report: Report


class _Progress(NamedTuple):
    """The same for the outputs of the j non-normal channels together with those k components."""

    shift: Float[Array, " j+k"]
    cov: Factored


class _Channel(NamedTuple):
    """A channel's index in its group, its output's place in a `_Progress`, and its data."""

    member: Int[AnyArray, ""]
    place: Int[ArrayLike, ""]
    y: Float[Array, ""]
    observed: Bool[Array, ""]
    expected: Float[Array, ""]
    key: PRNGKeyArray


def condition(
    model: AbstractModel,
    joint: Factored,
    expected: Float[Array, " m"],
    interval: Interval,
    floors: Float[Array, " m"] | None = None,
    power: Array | float = 1.0,
    known: bool = False,
) -> Conditioned:
    """Conditions a Gaussian on the interval's observation.

    Args:
        joint: The covariance of the m channels, with any normal noise, and of k further components.
        expected: The channels' means.
        floors: As in `GaussianPrediction`. By default they are found from `joint`.
        power: The exponent that tempers the likelihoods of the non-normal channels.
        known: Whether their outputs have no variance, and no derivative in one.
    """
    m, non_normal = len(expected), channels_with(model.sensor, len(expected))
    if floors is None:
        floors = interval.noise.floors(joint.factor, expected)
    variances = diagonal(Factored(joint.matrix[:m, :m], joint.factor[:m]).refreshed().matrix)
    report = Report(0 * expected, 0 * expected[0], Expected(expected, variances))
    now = _Progress(jnp.zeros_like(joint.factor[:, 0]), joint)
    if not non_normal.all():
        now, report = _normal_channels(joint, non_normal, floors, interval, report)
    if not non_normal.any():
        return Conditioned(*now, report)

    report = report._replace(narrowing=Narrowing(*[jnp.zeros_like(expected)] * 2))
    for group in groups(model.sensor, m, interval.inputs, expected.dtype):
        places = np.cumsum(non_normal)[group.channels] - 1
        now, report = _match_moments(group, places, now, interval, power, known, report)
    rest = slice(int(non_normal.sum()), None)
    cov = Factored(now.cov.matrix[rest, rest], now.cov.factor[rest])
    return Conditioned(now.shift[rest], cov.compress() if len(cov.factor) else cov, report)


def channel_keys(interval: Interval) -> PRNGKeyArray:
    """A key for each channel that follows from the row's time, so that it needs no user's key."""
    words = lax.bitcast_convert_type(lax.stop_gradient(interval.end), jnp.uint32).ravel()
    key = jax.random.wrap_key_data(jnp.resize(words, (2,)), impl=THREEFRY)
    return jax.random.split(key, len(interval.y))


def _normal_channels(
    joint: Factored, non_normal: np.ndarray, floors: Array, interval: Interval, report: Report
) -> tuple[_Progress, Report]:
    """The Kalman update by the normal channels, which it removes from the joint law."""
    normal = np.flatnonzero(~non_normal)
    if non_normal.any():
        order = np.r_[normal, np.flatnonzero(non_normal), len(non_normal) : len(joint.matrix)]
        joint = Factored(joint.matrix[order][:, order], joint.factor[order])
    y, expected, observed, floors = (
        x[normal] for x in (interval.y, report.expected.mean, interval.observed, floors)
    )
    values = condition_factor(joint.factor, observed, floors)
    update, residual = differentiable(values, joint.matrix), jnp.where(observed, y - expected, 0)
    innovations = update.standardise(residual)
    return _Progress(matmul(update.gain, residual), update.rest), Report(
        report.innovations.at[normal].set(innovations),
        update.log_density(innovations),
        report.expected,
        [contradiction(values.contradicts(y, expected, observed))],
    )


def _evidence(
    law: AbstractLaw, sample: Sample, output: Forecast, power: Array | float, known: bool
) -> Evidence:
    if not known:
        return law.evidence(sample, output, power)
    # The innovation still comes from the integrals, which are dropped unless it is read.
    innovation = without_derivatives(lambda x: law.evidence(sample, x, power).innovation, output)
    zero = jnp.zeros_like(innovation)
    return Evidence(
        power * law.log_density(sample.y, output.mean), zero, zero, zero + 1, innovation
    )


def _match_moments(
    group: Group,
    places: np.ndarray,
    now: _Progress,
    interval: Interval,
    power: Array | float,
    known: bool,
    report: Report,
) -> tuple[_Progress, Report]:
    """Conditions on a group's channels in turn. Their outputs are at these `places` in `now`."""
    channels, keys = group.channels, channel_keys(interval)

    def one(now: _Progress, channel: _Channel) -> tuple[_Progress, tuple[Evidence, Array]]:
        k, place, y, observed, expected, key = channel
        cov = now.cov.refreshed()
        column, row = cov.matrix[place], cov.factor[place]
        zero = 0 * lax.stop_gradient(y)
        evidence = lax.cond(
            observed,
            lambda output: _evidence(group.law(k), Sample(y, observed, key), output, power, known),
            lambda _: Evidence(zero, zero, zero, zero + 1, zero),
            Forecast(expected + now.shift[place], column[place]),
        )
        # The factor shrinks or grows along the output's own direction.
        along = row * lax.rsqrt(jnp.where(row.any(), (row**2).sum(), 1))
        change = (jnp.sqrt(lax.stop_gradient(evidence.kept)) - 1) * matmul(cov.factor, along)
        matrix = cov.matrix + evidence.curvature * column[:, None] * column
        after = Factored(matrix, cov.factor + change[:, None] * along)
        return _Progress(now.shift + evidence.slope * column, after), (evidence, column[place])

    columns = interval.y, interval.observed, report.expected.mean, keys
    rows = _Channel(np.arange(len(channels)), places, *(x[channels] for x in columns))
    if len(channels) > 1:
        now, found = lax.scan(one, now, rows)
    else:
        now, found = one(now, jax.tree.map(lambda x: x[0], rows))
    evidence, var = found
    predicted = group.map(
        lambda law, mean, var, key: law.predicted(Forecast(mean, var), key), *report.expected, keys
    )
    own = Narrowing(jnp.maximum(1 - evidence.kept, 0), evidence.kept * var)
    return now, report._replace(
        narrowing=jax.tree.map(lambda all, x: all.at[channels].set(x), report.narrowing, own),
        innovations=report.innovations.at[channels].set(evidence.innovation),
        log_likelihood=report.log_likelihood + evidence.log_likelihood.sum(),
        expected=report.expected.with_channels(channels, *predicted),
    )
