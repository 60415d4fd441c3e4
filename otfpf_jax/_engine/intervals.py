"""From a record's steps to the `Interval`s that a method sees, doing only once what they share."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

from .._data.clock import Clock
from .._data.inputs import degree_of
from .._data.timeline import Steps, even_spacing
from .._integration.discretisation import discretise, is_steady, varies_within_rows
from .._integration.pulses import piecewise
from .._jax.branches import unless_differentiated
from .._jax.members import unvmap_all
from .._jax.tracing import reads
from .._methods.base import Task
from .._models import covariance
from .._models.base import AbstractModel, constant_process_cov, dimension, example_state
from .._models.coefficients import varying_names
from .._models.impulses import dose
from .._models.intervals import Interval, noise_at_points
from .._models.linear import is_linear
from .._models.observation_noise import ObservationNoise
from .._models.point import Point
from .._models.sensors.channels import channels_with
from .._models.transition import LinearTransition, Time
from .plan import Plan


def as_taken(
    steps: Steps,
    model: AbstractModel,
    increments: bool,
    resumed: bool,
    length: ArrayLike | None = None,
) -> Steps:
    """The steps as this model takes them. `length` counts the real rows of a padded record."""
    rows, span = jnp.arange(len(steps.span)), jnp.where(steps.span < 0, 0, steps.span)
    steps = steps._replace(span=jnp.round(span) if model.discrete else span)
    if length is not None:
        # The last inputs act only after the record's end, so the model is not asked about them.
        real = jnp.minimum(rows, length - 1)
        steps = steps._replace(held=jax.tree.map(lambda x: x[real], steps.held))
    if model.impulse is None:
        return steps
    # A row's impulse is due in the step after it. So the first step has one only after a state, and
    # not even then if it only repeats that state's row, as the first time of increments may.
    due = (rows > 0) | (resumed & (span[0] > 0) if increments else resumed)
    return steps._replace(due=due if length is None else due & (rows < length))


class Discretiser:
    """Gives each step its observation noise and, if the method needs it, its exact transition.

    On an even grid three transitions serve all the rows: that of no time at all for padding, the
    first row's, and that of the spacing. Otherwise each block gets a table of its own.

    To follow a spline far from t = 0, an interval may be moved in time. That is not done if the
    model reads t, or if something else does and so needs `true_times`.

    Attributes:
        steps: The record's steps, with equal spans if they are even but for rounding.
        slots: Each row's place among the three shared transitions, if there are those.
        repeats: The rows whose matrices and gaps are those of the row before, if that can be known.
    """

    def __init__(
        self,
        model: AbstractModel,
        task: Task,
        plan: Plan,
        steps: Steps,
        clock: Clock,
        uses_transitions: bool,
        padding: Bool[Array, " T"] | None,
        true_times: bool = False,
    ):
        self.model, self.task, self._plan = model, task, plan
        self._uses_transitions, self._degree = uses_transitions, degree_of(steps.held)
        self._movable = self._degree > 1 and not (true_times or _reads_time(model, task, steps))
        self._noise = None if callable(model.R) else self._noise_of(model.R)
        self._step_noise = None
        if model.discrete and not is_linear(model):
            cov = constant_process_cov(model)
            self._step_noise = None if cov is None else covariance.factored(cov, dimension(model))
        self._shared: LinearTransition | None = None
        self.steps = steps
        self.slots: Int[Array, " T"] | None = None
        self.repeats: Bool[Array, " T"] | None = None
        if uses_transitions and plan.even is not False and is_steady(model, task.increments):
            self._share(clock, padding)

    @property
    def row_size(self) -> int:
        """Roughly how many numbers a block's table holds for each row."""
        if not self._needs_tables:
            return 0
        # Coefficients that vary are probed at many times in each row.
        copies = 24 if varies_within_rows(self.model, self.task.increments, self._degree) else 3
        return copies * (dimension(self.model) + self.task.integrals) ** 2

    def table(
        self, steps: Steps, slots: Int[Array, " T"] | None
    ) -> tuple[LinearTransition | None, Int[Array, " T"] | None]:
        """The transitions of a block's steps, and each step's slot among them."""
        shared, count = self._shared, len(steps.span)
        if not self._needs_tables:
            return shared, slots

        def separately(model: AbstractModel, steps: Steps) -> LinearTransition:
            integrals, steps = self.task.integrals, self._placed(steps)
            return discretise(model, integrals, self._degree, steps.start, steps.span, steps.held)

        if shared is None or slots is None or count < 3:
            return separately(self.model, steps), jnp.arange(count)
        padded = jax.tree.map(
            lambda x: jnp.pad(x, [(0, count - 3)] + [(0, 0)] * (x.ndim - 1)), shared
        )
        # Without the checkpoint, the branch not taken would fill its residuals with zeros.
        table = lax.cond(
            self._even, lambda *_: padded, jax.checkpoint(separately), self.model, steps
        )
        return table, jnp.where(self._even, slots, jnp.arange(count))

    def interval(self, step: Steps, transition: LinearTransition | None) -> Interval:
        """One step's interval."""
        step = self._placed(step)._replace(y=jnp.where(step.observed, step.y, 0))
        if transition is not None and step.due is not None:
            transition = transition.after(dose(self.model, step.start, step.held, step.due))
        noise, no_var = self._observation_noise(step, transition)
        single = self.model.discrete and self._plan.unit_steps
        return Interval(
            **step._asdict(),
            noise=noise,
            transition=transition,
            step_noise=self._step_noise,
            no_var=no_var,
            increments=self.task.increments,
            smoothing=self.task.smoothing,
            most_steps=1 if single else self._plan.most_steps,
        )

    @property
    def _needs_tables(self) -> bool:
        return self._uses_transitions and not (self._shared is not None and self._plan.even)

    def _placed(self, steps: Steps) -> Steps:
        return steps.nearer_to_zero() if self._movable else steps

    def _share(self, clock: Clock, padding: Bool[Array, " T"] | None) -> None:
        steps, (even, spacing) = self.steps, even_spacing(clock, padding)
        spacing = spacing.astype(steps.span.dtype)
        self._even = self._plan.even or unvmap_all(unless_differentiated(even, clock.value))
        spans = jnp.stack([0 * spacing, steps.span[0], spacing])
        self._shared = discretise(self.model, self.task.integrals, self._degree, 0 * spans, spans)
        slots = jnp.minimum(jnp.arange(len(steps.span)) + 1, 2)
        self.slots = slots if padding is None else jnp.where(padding, 0, slots)
        span = jnp.where(self._even & (self.slots == 2), spacing, steps.span)
        self.steps = steps._replace(span=span)
        if not (varying_names(self.model) & set("CR") or callable(self.model.impulse)):
            same = (span[1:] == span[:-1]) & (steps.observed[1:] == steps.observed[:-1]).all(1)
            self.repeats = jnp.pad(same, (1, 0))

    def _observation_noise(
        self, step: Steps, transition: LinearTransition | None
    ) -> tuple[ObservationNoise, Bool[Array, " m"] | bool]:
        """The noise in the step's observation, and the channels in which that is a stand-in."""
        model, increments = self.model, self.task.increments
        if self._noise is not None:
            return self._noise.scale(step.span) if increments else self._noise, False
        # Where R depends on the state, the forecast puts its mean in the place of this.
        state = example_state(model)
        if not increments:
            covs, no_var = noise_at_points(model, state[None], step.end, step.inputs, step.observed)
            return self._noise_of(covs[0]), no_var
        if transition is not None and transition.sensor is not None:
            return self._noise_of(transition.sensor), False
        noise = partial(model.sensor_noise, x=state, u=step.held)
        return self._noise_of(_integral(noise, model.jumps, step.start, step.span)), False

    def _noise_of(self, cov: Array) -> ObservationNoise:
        """A channel with its own law gets no normal noise, so that the update sees its output."""
        if self.model.sensor is not None:
            cov = jnp.where(channels_with(self.model.sensor, self.task.channels), 0, cov)
        return ObservationNoise.of(cov, self.task.channels)


def _reads_time(model: AbstractModel, task: Task, steps: Steps) -> bool:
    """Whether any of the model's functions depends on t, other than through the inputs."""
    assert steps.inputs is not None
    point = Point.shapes(dimension(model), task.channels, steps.inputs.shape[1], steps.span.dtype)
    zero = jnp.zeros((), steps.span.dtype)
    return reads(lambda t: model.evaluate_functions(point.filled(zero)._replace(t=t)), zero)


def _integral(function: Callable, jumps: Array | None, start: Time, span: Time) -> Array:
    """By Gauss–Legendre quadrature, on each piece where the function is smooth."""
    nodes, weights = (x.astype(span.dtype) for x in np.polynomial.legendre.leggauss(8))

    def one_more(total: Array, start: Time, span: Time, _: Array) -> Array:
        values = jax.vmap(function)(start + 0.5 * span * (1 + nodes))
        return total + 0.5 * span * (jnp.moveaxis(values, 0, -1) * weights).sum(-1)

    return piecewise(one_more, jnp.zeros_like(function(start)), function, jumps, start, span)
