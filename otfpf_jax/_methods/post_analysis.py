"""The random rotation and the inflation that follow each update."""

import dataclasses
from typing import Protocol, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._beliefs.backward import BackwardKernel
from .._beliefs.base import AbstractBelief
from .._beliefs.ensemble import Ensemble
from .._jax.draws import Key, required
from .._models.base import AbstractModel
from .._models.intervals import Interval
from .._modules import LightModule
from .._updates.base import Report
from .._updates.localization import Localization
from .adaptive import Adaptive, estimate
from .base import Task
from .widening import widened


class _HasInflation(Protocol):
    def inflated(self, factor: Float[Array, ""]) -> Self: ...


Inflatable = TypeVar("Inflatable", bound=_HasInflation | None)


class PostAnalysis(LightModule):
    """A filter's options `inflation` and `rotate`.

    A fixed inflation λ takes xᵢ to m + λ (xᵢ − m) after each row that has an observation. An
    adaptive one is estimated in `adaptive.py`, and is applied within the update's `localization`.

    Anderson and Anderson (1999), "A Monte Carlo implementation of the nonlinear filtering problem
    to produce ensemble assimilations and forecasts".
    """

    inflation: Float[Array, ""] | Adaptive | None = None
    rotate: bool = eqx.field(static=True, default=False)
    localization: Localization | None = None
    # Whether the state may hold counts, which a Gaussian update would not leave whole.
    keeps_counts: bool = eqx.field(static=True, default=False)

    @property
    def adaptive(self) -> bool:
        """Whether the inflation is estimated."""
        return isinstance(self.inflation, Adaptive)

    def levels(self, task: Task) -> int:
        """How many levels of inflation the ensemble remembers: one for each channel, or none."""
        return task.channels if self.adaptive else 0

    def factor(self, observed: Bool[Array, " m"]) -> Float[Array, ""]:
        """The fixed inflation λ, or one in a row with no observation."""
        assert self.inflation is not None and not isinstance(self.inflation, Adaptive)
        return jnp.where(observed.any(), self.inflation, 1)

    def rotated(self, belief: AbstractBelief, key: Key) -> AbstractBelief:
        """An ensemble, mixed at random if that is asked for."""
        return belief.rotated(required(key, "rotate the ensemble")) if self.rotate else belief

    def with_whole_counts(
        self, posterior: AbstractBelief, forecast: Ensemble, key: Key
    ) -> AbstractBelief:
        """Rounds each component that is a whole number in all of the forecast's particles.

        It goes up or down at random, so that small updates are kept on average. One that was never
        negative is clipped at zero.
        """
        assert isinstance(posterior, Ensemble)
        x, before = lax.stop_gradient((posterior.particles, forecast.particles))
        key = jax.random.fold_in(required(key, "round the counts"), 1)
        below, chance = jnp.floor(x), jax.random.uniform(key, x.shape, x.dtype)
        rounded = jnp.where(chance < x - below, below + 1, below)
        rounded = jnp.where((before >= 0).all(0), rounded.clip(0), rounded)
        moved = rounded + (posterior.particles - x)
        return posterior.moved_to(jnp.where((before % 1 == 0).all(0), moved, posterior.particles))

    def inflated(self, value: Inflatable, observed: Bool[Array, " m"]) -> Inflatable:
        """An ensemble, a covariance or a backward kernel, after a row's fixed inflation."""
        if self.inflation is None or value is None:
            return value
        return value.inflated(self.factor(observed))

    def after_update(
        self,
        model: AbstractModel,
        before: AbstractBelief,
        posterior: AbstractBelief,
        interval: Interval,
        report: Report,
    ) -> tuple[AbstractBelief, Report, Float[Array, ""] | None]:
        """The belief and the report after inflation, and the largest factor if it is adaptive."""
        if self.inflation is None:
            return posterior, report, None
        assert report.backward is None or isinstance(report.backward, BackwardKernel)
        if not self.adaptive:
            observed = interval.observed
            backward = self.inflated(report.backward, observed)
            return self.inflated(posterior, observed), report._replace(backward=backward), None
        assert isinstance(posterior, Ensemble)
        wanted = estimate(before.inflation_level, len(before.particles), interval, report)
        wider = widened(model, posterior, interval, wanted, self.localization)
        backward = report.backward and report.backward.widened(posterior.root(), wider.root())
        wider = dataclasses.replace(wider, inflation_level=wanted.levels)
        return wider, report._replace(backward=backward), wanted.factors.max()
