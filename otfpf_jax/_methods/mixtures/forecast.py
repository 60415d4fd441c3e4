"""The forecast of a mixture, which moves each component as a Gaussian filter would.

A component stays Gaussian only while the dynamics are nearly linear across it, and the process
noise widens it. So an interval is cut into stretches, between which the points are laid anew. A
stretch of a discrete model is one step. In continuous time it ends when the drift's curvature has
bent the components by an amount that falls with n.
"""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..._beliefs.mixture import Mixture
from ..._beliefs.moments import Moments
from ..._beliefs.predictions import GaussianPrediction
from ..._checks import Fault, Status, resolved
from ..._forecasts.base import AbstractForecast, Keys
from ..._integration.whole_steps import is_single_step
from ..._jax.branches import select, unless_needed
from ..._jax.loops import while_loop
from ..._jax.tracing import without_derivatives
from ..._linalg.factored import Factored
from ..._mixtures.laying import relaid, split
from ..._models.base import AbstractModel, gaussian_form
from ..._models.intervals import Interval, dosed
from ..._models.transition import Time
from .bending import MOST_BEND, bend
from .undefined import where_defined

# An interval is cut into at most so many stretches.
MOST_STRETCHES = 256
# A stretch may bend the components by this much, divided by the number of points along each axis.
# Far shorter stretches would add too little noise to smooth the gaps between the outer points.
_ALLOWED_BEND = 1.5


class MixturePrediction(NamedTuple):
    """The mixture at an interval's end, and whether the points failed to hold it on the way."""

    interval: Interval
    mixture: Mixture
    unresolved: Bool[Array, ""]
    faults: Sequence[Fault]

    def unless_unobserved(self, posterior: Mixture, interval: Interval) -> Mixture:
        """The posterior. Only in an idle row is it the forecast, whose points are not laid anew."""
        return select(interval.observed.any() | (interval.span > 0), posterior, self.mixture)


class Walk(NamedTuple):
    """The mixture after a `number` of stretches, which have taken the time `elapsed`."""

    mixture: Mixture
    number: Int[Array, ""] | int
    elapsed: Time
    unresolved: Bool[Array, ""]
    status: Status | None


class Stretch(NamedTuple):
    """A part of an interval, and the mixture that sets out on it."""

    mixture: Mixture
    elapsed: Time
    span: Time


@final
class MixtureForecast(AbstractForecast[Mixture, MixturePrediction]):
    """Moves each component by the forecast `each`.

    Attributes:
        bends: Whether the dynamics may be nonlinear. If not, a Gaussian stays one over any time.
        splits: Whether the components are to be kept narrow, by laying the points anew.
    """

    each: AbstractForecast[Moments, GaussianPrediction]
    bends: bool = eqx.field(static=True)
    splits: bool = eqx.field(static=True)

    differentiates_zero_noise = False

    @property
    def uses_transitions(self) -> bool:
        return self.each.uses_transitions

    @property
    def fixed_dt(self) -> float | None:
        return self.each.fixed_dt

    def __call__(
        self, model: AbstractModel, belief: Mixture, interval: Interval, keys: Keys
    ) -> MixturePrediction:
        def advance(now: Walk) -> Walk:
            return self.advance(model, interval, now)[0]

        end = self.first(belief, interval)
        if self.most_stretches(model, interval) == 1:
            end = advance(end)
        else:
            shapes = jax.eval_shape(lambda: advance(end).status)
            no_fault = jax.tree.map(lambda x: jnp.full(x.shape, -1, x.dtype), shapes)
            end = while_loop(partial(unfinished, interval), advance, end._replace(status=no_fault))
        assert end.status is not None
        return MixturePrediction(interval, end.mixture, end.unresolved, end.status.as_faults())

    def most_stretches(self, model: AbstractModel, interval: Interval) -> int:
        """A bound on the number of stretches in the interval."""
        whole = not self.splits or (model.discrete and is_single_step(interval))
        return 1 if whole else MOST_STRETCHES

    def first(self, belief: Mixture, interval: Interval) -> Walk:
        """The start of the interval. A prior that is still one Gaussian is cut up for it."""
        if self.splits:
            moves = (interval.span > 0) | (False if interval.due is None else interval.due)
            whole = moves & (belief.particles == belief.particles[0]).all()
            belief = select(whole, split(belief), belief)
        return Walk(belief, 0, jnp.zeros_like(interval.span), jnp.asarray(False), None)

    def advance(self, model: AbstractModel, interval: Interval, now: Walk) -> tuple[Walk, Stretch]:
        """Goes through the next stretch."""
        mixture, span, unresolved = now.mixture, interval.span - now.elapsed, now.unresolved
        t, form = interval.start + now.elapsed, gaussian_form(model)
        if not isinstance(now.number, int):
            mixture, unresolved = _relaid_unless_first(now)
        if self.splits:
            mixture = where_defined(mixture, lambda x: form.dynamics(t, x, interval.held))
        # What the dynamics will meet is the mixture after any impulse.
        ahead = dosed(model, mixture.particles, _part(interval, now.elapsed, span))
        bend_over = partial(
            bend, model, dataclasses.replace(mixture, particles=ahead), t, interval.held
        )
        if self.most_stretches(model, interval) > 1:
            length = partial(_length, model, bend_over, mixture)
            wanted = without_derivatives(length, span, MOST_STRETCHES - now.number)
            span = jnp.where(wanted < span, wanted, span)
        stretch = Stretch(mixture, now.elapsed, span)
        moved, status = self.moved(model, interval, stretch, smoothing=False)
        if now.status is not None:
            status = select(now.status.ok, status, now.status)
        elapsed = jnp.where(span < interval.span - now.elapsed, now.elapsed + span, interval.span)
        mixture = dataclasses.replace(mixture, particles=moved.mean, kernels=moved.factored)
        if self.bends:
            bent = without_derivatives(bend_over, span)
            if not model.discrete:
                # The drift may have carried the components to where it bends more.
                at_end = partial(bend, model, mixture, t + span, interval.held)
                bent = jnp.maximum(bent, without_derivatives(at_end, span / 2))
            unresolved |= (span > 0) & (bent > MOST_BEND)
        return Walk(mixture, now.number + 1, elapsed, unresolved, status), stretch

    def moved(
        self, model: AbstractModel, interval: Interval, stretch: Stretch, smoothing: bool
    ) -> tuple[Moments, Status]:
        """Each component at the stretch's end. For a smoother, its whitened start comes after."""
        part, m = _part(interval, stretch.elapsed, stretch.span), len(interval.y)
        part = dataclasses.replace(part, smoothing=smoothing)

        def one(component: Moments) -> tuple[Moments, Status]:
            found = self.each(model, component, part, Keys())
            mean, cov = found.state.large, Factored(found.cov.matrix[m:, m:], found.cov.factor[m:])
            faults = resolved(found.faults, ~jnp.isfinite(mean).all())
            return Moments(mean, cov.compress()), Status.of(faults)

        moved, statuses = jax.vmap(one)(stretch.mixture.components)
        return moved, dataclasses.replace(statuses.first_of_rows(), row=None)


def unfinished(interval: Interval, now: Walk) -> Bool[Array, ""]:
    """Whether another stretch follows. Even an interval with no span has one, for its impulse."""
    return (now.number == 0) | ((now.elapsed < interval.span) & (now.number < MOST_STRETCHES))


def _part(interval: Interval, elapsed: Time, span: Time) -> Interval:
    """A stretch as an interval, which ends in no observation. Only the first has the impulse."""
    start = interval.start + elapsed
    return dataclasses.replace(
        interval,
        start=start,
        end=start + span,
        span=span,
        observed=jnp.zeros_like(interval.observed),
        due=None if interval.due is None else interval.due & (elapsed == 0),
    )


def _relaid_unless_first(now: Walk) -> tuple[Mixture, Bool[Array, ""]]:
    """The first stretch sets out from a belief whose points have just been laid."""
    later, unchanged = jnp.asarray(now.number > 0), (now.mixture, now.unresolved)

    def anew() -> tuple[Mixture, Bool[Array, ""]]:
        mixture, _, missed = relaid(now.mixture)
        return select(later, (mixture, now.unresolved | missed), unchanged)

    return unless_needed(later, anew, lambda: unchanged)


def _length(
    model: AbstractModel, bend_over: partial, mixture: Mixture, ahead: Time, left: Int[Array, ""]
) -> Time:
    """The next stretch's span, when this time is `ahead` and so many stretches are `left`."""
    (n, d), span = mixture.particles.shape, jnp.ones_like(ahead)
    if not model.discrete:
        # A component's width grows as the root of the time, and so its bend as the power 3/2.
        def rescaled(_: int, span: Time) -> Time:
            return jnp.fmin(
                span * (_ALLOWED_BEND / n ** (1 / d) / bend_over(span)) ** (2 / 3), ahead
            )

        span = lax.fori_loop(0, 3, rescaled, ahead)
        span = ahead / jnp.ceil(ahead / span)
    # If too few are left, the early ones are the long ones, since a model may forget their errors.
    left = jnp.asarray(left, ahead.dtype)
    span = jnp.where(span * left < ahead, 2 * ahead / left, span)
    return jnp.ceil(span) if model.discrete else span
