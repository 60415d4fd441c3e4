"""Predictions that reach over many rows: of a point with no noise, and of a filter's beliefs."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._beliefs.base import AbstractBelief
from .._beliefs.diffuse import Diffuse
from .._beliefs.ensemble import Ensemble
from .._beliefs.starts import ParticleStart
from .._checks import Status
from .._forecasts.flow import Flow
from .._forecasts.motion import AbstractMotion, DiscreteMap, ExactTransition
from .._forecasts.particles import ParticleForecast
from .._integration.solvers import Stepping
from .._jax.scans import shifted
from .._models.base import AbstractModel, draws_its_noise
from .._models.intervals import Interval
from .._updates.expectation import ExpectedReading
from .base import AbstractBlock, AbstractMethod, Advance, Capabilities, overflow
from .stepwise import Stepwise


def free_run(model: AbstractModel, stepping: Stepping, can: Capabilities) -> Stepwise:
    """The method that moves one point with no noise, solved as a filter with these traits would."""
    if draws_its_noise(model):
        raise ValueError(
            f"A free run leaves out the noise, but a {type(model).__name__} can only draw its next "
            "state. Give a `horizon`."
        )
    if can.uses_transitions and stepping.solver is None:
        return _of_a_point(ExactTransition(None))
    if model.discrete:
        return _of_a_point(DiscreteMap(None))
    # A solver for SDEs alone has no noise to follow here, so the default takes its place.
    return _of_a_point(Flow(None, stepping if stepping.takes_ode else Stepping(dt=stepping.dt)))


def _of_a_point(motion: AbstractMotion) -> Stepwise:
    return Stepwise(ParticleStart(1, matched=False), ParticleForecast(1, motion), ExpectedReading())


class Lookahead(NamedTuple):
    """E[yₜ | y₁:ₜ₋ₖ] for every row t, where k is the `horizon`.

    It follows a filter, and carries a queue of the k latest beliefs, the newest first. In each row
    they all take the filter's own step with nothing observed. The oldest has then been forecast k
    times, and gives the prediction. It leaves the queue, and the row's filtered belief joins it.
    So T rows take T k steps, in the memory of k beliefs.

    Attributes:
        exact: The filter is that of a linear model, whose predicted means need no covariance.
    """

    horizon: int
    exact: bool

    def queued(self, belief: AbstractBelief) -> AbstractBelief:
        """As much of a filtered belief as its forecasts need."""
        if self.exact:
            return Ensemble(belief.mean[None])
        return belief.moments() if isinstance(belief, Diffuse) else belief

    def first(self, prior: AbstractBelief) -> AbstractBelief:
        """The queue before the first row."""
        return jax.tree.map(lambda x: x[None].repeat(self.horizon, 0), self.queued(prior))

    def advance(
        self,
        method: AbstractMethod,
        model: AbstractModel,
        queue: AbstractBelief,
        block: AbstractBlock,
        filtered: AbstractBelief,
    ) -> Advance[AbstractBelief, Float[Array, "T m"]]:
        """Carries the queue through a block, in whose rows `method` left the `filtered` beliefs."""
        stepwise = _of_a_point(ExactTransition(None)) if self.exact else method.one_pass()
        assert isinstance(stepwise, Stepwise)

        def one_row(
            queue: AbstractBelief, interval: Interval, own: tuple[AbstractBelief, Int[Array, ""]]
        ) -> tuple[AbstractBelief, tuple[Float[Array, " m"], Status]]:
            newest, row = own
            blank = dataclasses.replace(
                interval, y=jnp.zeros_like(interval.y), observed=jnp.zeros_like(interval.observed)
            )

            def forecast(belief: AbstractBelief) -> tuple[AbstractBelief, Array, Status]:
                belief, report, _ = stepwise.step(model, belief, blank, block.keys(row))
                lost = overflow(model, ~jnp.isfinite(belief.mean + belief.var).all())
                return belief, report.expected.mean, Status.of([*report.faults, lost])

            moved, means, statuses = jax.vmap(forecast)(queue)
            return shifted(newest, moved), (means[-1], statuses.first_of_rows())

        rows = jnp.arange(len(block.observed))
        queue, outputs, _ = block.scan(one_row, queue, (filtered, rows))
        means, statuses = outputs
        return Advance(queue, means, None, jnp.zeros((), means.dtype), statuses.first_of_rows())
