"""What all particle filters share: their options, their first draw and the shape of a step."""

import abc
import dataclasses
import enum
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import as_count, as_number, select
from .._checks import Fault, vet
from .._linalg.draws import standard_normal
from .._linalg.frames import whiten_draws
from .._linalg.kernels import diagonal
from .._models.base import AbstractModel, dimension
from .._models.gaussian import draw
from .._models.intervals import Interval, Plan
from .analysis import is_wide
from .base import AbstractFilter, Key, Keys, Report, required
from .beliefs import AbstractBelief, Ensemble, Layout
from .culprits import output_culprits
from .noise import RandomNoise
from .propagation import Noise, has_cheap_transition, outputs_of, propagate
from .regression import regress, whitened
from .shape import reference_for
from .solvers import Stepping
from .zero_variances import Blind


class Route(enum.Enum):
    """How a filter gets through an interval of a given model."""

    MOMENTS = enum.auto()  # An exact step of the moments, which the particles follow.
    SDE = enum.auto()  # The filter's own equation, through the user's solver.
    TRANSITION = enum.auto()  # Each particle by the exact transition, then an update.
    FLOW = enum.auto()  # Each particle by a solver, then an update.


class AbstractEnsembleFilter(AbstractFilter):
    """A filter that forecasts n particles and then updates them."""

    n: int = eqx.field(static=True)
    inflation: Float[Array, ""]
    rotate: bool = eqx.field(static=True)
    _matched: bool = eqx.field(static=True)
    _stepping: Stepping = eqx.field(static=True)

    _weighted: ClassVar[bool] = False

    def __init__(
        self, n: int, init: str, stepping: Stepping, inflation: Any = 1.0, rotate: bool = False
    ):
        if init not in ("iid", "matched"):
            raise ValueError(f'`init` must be "iid" or "matched", but is {init!r}.')
        if rotate not in (True, False):
            raise TypeError(f"`rotate` must be True or False, but is {rotate!r}.")
        self.n = as_count("n", n, 2)
        self.inflation = as_number("inflation", inflation)
        self.rotate = bool(rotate)
        self._matched = init == "matched"
        self._stepping = stepping

    def __check_init__(self) -> None:
        vet(self)

    @abc.abstractmethod
    def _update(
        self,
        model: AbstractModel,
        forecast: Ensemble,
        outputs: Float[Array, "n m"],
        interval: Interval,
        key: Key,
    ) -> tuple[Ensemble, Report]:
        """Conditions the forecast on the interval's observation."""

    def faults(self) -> Iterator[Fault]:
        valid = (self.inflation > 0) & (self.inflation < jnp.inf)
        yield Fault(
            ~valid, "`inflation` must be positive and finite, but is {0}.", (self.inflation,)
        )

    def check(self, model: AbstractModel, plan: Plan, channels: int) -> None:
        if self._matched:
            self._require_full_rank(model, '`init="matched"`', '`init="iid"`')

    def blind(self, model: AbstractModel, plan: Plan) -> Blind:
        route = self._route(model)
        if route is Route.MOMENTS:
            return Blind(prior=plan.linked or not self._matched, R=plan.linked)
        transported = self._smooths_shape(model)
        gaussian = route is Route.TRANSITION and self._gaussian_update()
        return Blind(True, self.n <= dimension(model) or not (transported or gaussian), True)

    def _gaussian_update(self) -> bool:
        return False

    def uses_transitions(self, model: AbstractModel) -> bool:
        return self._route(model) is not Route.FLOW

    def layout(self, model: AbstractModel) -> Layout:
        return Layout(
            "weighted particles" if self._weighted else "particles", self.n, dimension(model)
        )

    def init(
        self, model: AbstractModel, key: Key, particles: Float[Array, "n d"] | None
    ) -> AbstractBelief:
        reference = None
        if particles is None:
            draws = self._draws(model, key)
            if self._matched or self._smooths_shape(model):
                reference = whiten_draws(draws).basis
            particles = draw(model.prior, reference if self._matched else draws)
        even = jnp.full(self.n, -jnp.log(self.n), particles.dtype)
        return self.resumed(model, Ensemble(particles, even if self._weighted else None, reference))

    def resumed(self, model: AbstractModel, belief: Any) -> AbstractBelief:
        if not isinstance(belief, Ensemble):
            return belief
        if not self._smooths_shape(model):
            return dataclasses.replace(belief, reference=None)
        if belief.reference is None:
            return dataclasses.replace(belief, reference=reference_for(belief.particles))
        return belief

    def _smooths_shape(self, model: AbstractModel) -> bool:
        return False

    def predraw(self, model: AbstractModel, plan: Plan, channels: int, keys: Keys) -> Keys:
        random = isinstance(self._noise(), RandomNoise)
        if keys.forecast is None or not random or self._route(model) is not Route.TRANSITION:
            return keys
        shape = self.n, dimension(model) + channels * plan.continuous
        return keys._replace(forecast=standard_normal(keys.forecast, shape, self.inflation.dtype))

    def step(
        self, model: AbstractModel, belief: Any, interval: Interval, keys: Keys
    ) -> tuple[AbstractBelief, Report]:
        belief, report = self._advance(model, belief, interval, keys)
        factor = jnp.where(interval.observed.any(), self.inflation, 1)
        link = report.link and report.link.inflated(factor)
        return belief.inflated(factor), report._replace(link=link)

    def _route(self, model: AbstractModel) -> Route:
        return (
            Route.TRANSITION if has_cheap_transition(model, self._stepping, self.n) else Route.FLOW
        )

    def _noise(self) -> Noise:
        return RandomNoise()

    def _depart(
        self, model: AbstractModel, belief: Ensemble, interval: Interval, keys: Keys
    ) -> Ensemble:
        """The ensemble that sets out on an interval."""
        return belief

    def _advance(
        self, model: Any, belief: Any, interval: Interval, keys: Keys
    ) -> tuple[AbstractBelief, Report]:
        before, belief = belief, self._depart(model, belief, interval, keys)
        origin = whitened(before, belief.particles) if interval.plan.linked else None
        noise = self._noise()
        cloud, faults = propagate(
            model, belief, origin, interval, self._stepping, noise, keys.forecast
        )
        forecast, blurred = Ensemble(cloud.particles, belief.log_weights, cloud.reference), interval
        if interval.plan.continuous and cloud.hidden is not None:
            blurred = dataclasses.replace(
                interval, noise=interval.noise.plus(self._blur(cloud.hidden, interval))
            )
        outputs = outputs_of(model, cloud, interval)
        posterior, report = self._assimilate(model, forecast, outputs, blurred, keys)
        failed = ~jnp.isfinite(report.log_likelihood + posterior.mean.sum())
        faults += output_culprits(model, interval, cloud.particles, outputs, failed)
        link = regress(forecast, cloud, posterior, interval) if interval.plan.linked else None
        return posterior, report._replace(faults=[*faults, *report.faults], link=link)

    def _assimilate(
        self,
        model: AbstractModel,
        forecast: Ensemble,
        outputs: Array,
        interval: Interval,
        keys: Keys,
    ) -> tuple[Ensemble, Report]:
        posterior, report = self._update(model, forecast, outputs, interval, keys.update)
        posterior = dataclasses.replace(posterior, reference=forecast.reference)
        return select(interval.observed.any(), self._mixed(posterior, keys), forecast), report

    def _mixed(self, belief: Any, keys: Keys) -> Any:
        return (
            belief.rotated(required(keys.mixing, "rotate the ensemble")) if self.rotate else belief
        )

    def _blur(self, hidden: Array, interval: Interval) -> Array:
        """The part of an increment's covariance that transport took out of the particles."""
        m = len(interval.y)
        if hidden.ndim == 1:
            return jnp.maximum(hidden[:m], 0)
        return (
            jnp.maximum(diagonal(hidden)[:m], 0) if self._by_channel(interval) else hidden[:m, :m]
        )

    def _by_channel(self, interval: Interval) -> bool:
        """Whether the update takes the channels to be independent."""
        return is_wide(self.n, interval)

    def _draws(self, model: AbstractModel, key: Key) -> Float[Array, "n d"]:
        key = required(key, "draw the first particles")
        return standard_normal(key, (self.n, dimension(model)), model.prior.mean.dtype)

    def _require_full_rank(self, model: AbstractModel, subject: str, instead: str) -> None:
        if self.n <= dimension(model):
            raise ValueError(
                f"{subject} needs more particles than the {dimension(model)} state components, "
                f"but n is {self.n}. {instead} works with any number."
            )
