"""A forecast and then an update, one row after another."""

from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._beliefs.backward import ensemble_backward_kernel
from .._beliefs.base import AbstractBelief
from .._beliefs.ensemble import Ensemble
from .._beliefs.predictions import EnsemblePrediction, GaussianPrediction
from .._checks import Status, resolved
from .._forecasts.base import AbstractForecast, Keys
from .._forecasts.linear import predict
from .._models.base import AbstractModel
from .._models.intervals import Interval
from .._updates.base import AbstractUpdate, Expected, Report
from .._updates.kalman import KalmanUpdate
from .base import (
    AbstractBackwardPass,
    AbstractBlock,
    AbstractMethod,
    Advance,
    Capabilities,
    Readings,
    TakeSnapshot,
    Task,
    Track,
    UndefinedGradients,
    overflow,
)
from .post_analysis import PostAnalysis


class Step(NamedTuple):
    """One row of a filter, from the belief `before` its interval to the `posterior` at its end."""

    model: AbstractModel
    interval: Interval
    before: AbstractBelief
    prediction: GaussianPrediction | EnsemblePrediction
    posterior: AbstractBelief


def report_of_update(step: Step, report: Report) -> Report:
    """The update's own report. If a smoother needs a backward kernel, regression supplies it."""
    if not step.interval.smoothing or report.backward is not None:
        return report
    prediction, posterior = step.prediction, step.posterior
    assert isinstance(prediction, EnsemblePrediction) and isinstance(posterior, Ensemble)
    assert prediction.moved is not None
    backward = ensemble_backward_kernel(
        prediction.ensemble, prediction.moved, posterior, step.interval
    )
    return report._replace(backward=backward)


def exact_report(step: Step, report: Report) -> Report:
    """The report of an exact Kalman step from the moments at the start of the interval.

    A solver that follows a filter's own equations takes increments in along the way, and so gives
    no likelihood of its own.
    """
    exact = predict(step.model, step.before.moments(), step.interval)
    report = KalmanUpdate()(step.model, exact, None)[1]
    return report._replace(expected=Expected(*exact.interval.without_stand_ins(*report.expected)))


@final
class Stepwise(AbstractMethod):
    """The Bayesian filtering recursion, which all filters but the exact linear ones follow.

        forecast   p(xₜ | y₁:ₜ₋₁) = ∫ p(xₜ | xₜ₋₁) p(xₜ₋₁ | y₁:ₜ₋₁) dxₜ₋₁
        update     p(xₜ | y₁:ₜ)   ∝ p(yₜ | xₜ) p(xₜ | y₁:ₜ₋₁)

    The normalising constant of each update is that row's factor of the likelihood.

    Attributes:
        post_analysis: The rotation and inflation that follow each update.
        report: Turns the update's report into that of the whole step.
        way_back: It makes the `backward_pass` from the forecast and that method's arguments, if the
            update gives no backward kernel.
    """

    forecast: AbstractForecast
    update: AbstractUpdate
    post_analysis: PostAnalysis = eqx.field(default_factory=PostAnalysis)
    report: Callable[[Step, Report], Report] = eqx.field(static=True, default=report_of_update)
    way_back: Callable[..., AbstractBackwardPass] | None = eqx.field(static=True, default=None)

    @property
    def has_backward_pass(self) -> bool:
        return self.way_back is not None

    @property
    def needs_known_start(self) -> bool:
        """As in `Capabilities`."""
        return self.forecast.needs_known_start or self.update.needs_known_start

    def backward_pass(
        self, model: AbstractModel, beliefs: AbstractBelief, backward: PyTree, padding: Array | None
    ) -> AbstractBackwardPass:
        assert self.way_back is not None
        return self.way_back(self.forecast, model, beliefs, backward, padding)

    def step(
        self, model: AbstractModel, belief: AbstractBelief, interval: Interval, keys: Keys
    ) -> tuple[AbstractBelief, Report, Float[Array, ""] | None]:
        """The belief at the end of one interval, the report, and any estimated inflation."""
        prediction = self.forecast(model, belief, interval, keys)
        posterior, report = self.update(model, prediction, keys.update)
        posterior = self.post_analysis.rotated(posterior, keys.mixing)
        posterior = prediction.unless_unobserved(posterior, interval)

        failed = ~jnp.isfinite(report.log_likelihood + posterior.mean.sum())
        report = self.report(Step(model, interval, belief, prediction, posterior), report)
        report = report._replace(
            faults=resolved([*prediction.faults, *report.faults], failed),
            expected=Expected(*prediction.interval.without_stand_ins(*report.expected)),
        )
        posterior, report, inflation = self.post_analysis.after_update(
            model, belief, posterior, prediction.interval, report
        )
        if self.post_analysis.keeps_counts:
            posterior = self.post_analysis.with_whole_counts(
                posterior, prediction.ensemble, keys.mixing
            )
        return posterior, report, inflation

    def advance(
        self,
        model: AbstractModel,
        belief: AbstractBelief,
        block: AbstractBlock,
        snapshot: TakeSnapshot,
        revise: Callable[[AbstractBelief, Int[Array, ""]], AbstractBelief] = lambda x, row: x,
    ) -> Advance[AbstractBelief, Track]:
        """`revise` may replace the belief after a row, which it is given with the row's index."""

        def one_row(
            belief: AbstractBelief, interval: Interval, own: tuple[Keys, Int[Array, ""]]
        ) -> tuple[AbstractBelief, tuple[Track, Status]]:
            keys, row = own
            belief, report, inflation = self.step(model, belief, interval, keys)
            belief = revise(belief, row)
            mean, var = belief.mean, belief.var
            finite = jnp.isfinite(mean + var).all() & jnp.isfinite(report.log_likelihood)
            ess = None if belief.weights is None else belief.effective_size()
            readings = Readings(
                report.innovations,
                *report.expected,
                report.log_likelihood,
                inflation,
                report.whitening,
            )
            status = Status.of([*report.faults, overflow(model, ~finite)])
            notes = report.unresolved, report.narrowing
            track = Track(mean, var, readings, report.backward, ess, *notes)
            return belief, (track, status)

        def draws(row: Int[Array, ""]) -> Keys:
            keys, n = block.keys(row), belief.layout().n or 0
            return keys._replace(
                forecast=self.forecast.predraw(model, block.task.integrals, keys.forecast),
                update=self.update.predraw(model, (n, block.task.channels), keys.update),
            )

        rows = jnp.arange(len(block.observed))
        extras = jax.vmap(draws)(rows), rows
        last, outputs, snapshots = block.scan(one_row, belief, extras, snapshot)
        track, statuses = outputs
        total = track.readings.log_likelihoods.sum()
        return Advance(last, track, snapshots, total, statuses.first_of_rows())

    def capabilities(self, d: int, task: Task) -> Capabilities:
        layout, at_zero_noise = self.start.layout(d), self.forecast.differentiates_zero_noise
        if layout.n is None and at_zero_noise:
            # A smoother works with whitened states, which a variance of zero does not have.
            undefined = UndefinedGradients(prior=task.smoothing, R=task.smoothing)
        else:
            carries_q = (layout.n or 0) > d and at_zero_noise and self.update.gaussian
            undefined = UndefinedGradients(prior=True, Q=not carries_q, R=True)
        return Capabilities(
            layout,
            undefined,
            takes_sensors=self.update.takes_sensors,
            uses_transitions=self.forecast.uses_transitions,
            fixed_dt=self.forecast.fixed_dt,
            needs_known_start=self.needs_known_start,
            holds_points=self.update.holds_points,
        )
