"""The contract between a filter and the time loop."""

import abc
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks import Fault
from .._linalg.draws import standard_normal
from .._linalg.factored import Factored
from .._models.base import AbstractModel
from .._models.intervals import Interval, Plan
from .beliefs import AbstractBelief, Layout
from .zero_variances import Blind

Key = PRNGKeyArray | None


class Keys(NamedTuple):
    """One step's independent keys. All are `None` in a run without a key.

    `AbstractFilter.predraw` may replace a key by the normal draws that it would have given.
    """

    forecast: Key = None
    update: Key = None
    mixing: Key = None


class Link(NamedTuple):
    """The previous state given the present one and the data so far.

    Each state is written as `mean + root @ ξ` of its own belief. Then the previous ξ is
    `offset + gain @ ξ + residual`. The gain is a contraction, so smoothing is stable.
    """

    offset: Float[Array, " r"]
    gain: Float[Array, "r r"]
    residual: Factored

    def inflated(self, factor: Float[Array, ""]) -> "Link":
        """The link after the present belief is inflated, which counts as added noise."""
        factor = jnp.maximum(factor, 1)
        forgotten = Factored.of_factor(self.gain).scale(1 - factor**-2)
        return Link(self.offset, self.gain / factor, self.residual + forgotten)


class Report(NamedTuple):
    """What a step found out besides the new belief."""

    innovations: Float[Array, " m"]
    log_likelihood: Float[Array, ""]
    faults: Sequence[Fault] = ()
    link: Link | None = None


class AbstractFilter(eqx.Module):
    """A rule that carries a belief about the state through one interval of data."""

    @abc.abstractmethod
    def check(self, model: AbstractModel, plan: Plan, channels: int) -> None:
        """Refuses a model or a kind of data for which the filter has no meaning."""

    @abc.abstractmethod
    def uses_transitions(self, model: AbstractModel) -> bool:
        """Whether `step` needs `interval.transition`."""

    @abc.abstractmethod
    def layout(self, model: AbstractModel) -> Layout:
        """The kind of belief that `init` returns and `step` takes."""

    @abc.abstractmethod
    def init(
        self, model: AbstractModel, key: Key, particles: Float[Array, "n d"] | None
    ) -> AbstractBelief:
        """The first belief, from the given particles or else from the prior."""

    @abc.abstractmethod
    def step(
        self, model: AbstractModel, belief: AbstractBelief, interval: Interval, keys: Keys
    ) -> tuple[AbstractBelief, Report]:
        """The belief at the end of the interval. An idle interval must change nothing."""

    def blind(self, model: AbstractModel, plan: Plan) -> Blind:
        """Where derivatives in a variance of zero are lost. Smoothing whitens the states."""
        return Blind(prior=plan.linked, R=plan.linked)

    def resumed(self, model: AbstractModel, belief: AbstractBelief) -> AbstractBelief:
        """A belief of the right layout, which another filter or release made, ready for `step`."""
        return belief

    def predraw(self, model: AbstractModel, plan: Plan, channels: int, keys: Keys) -> Keys:
        """Makes draws ahead of their step. Many steps' draws are much faster made together."""
        return keys

    def faults(self) -> Iterator[Fault]:
        """What can be wrong with the settings' values."""
        yield from ()


def required(key: Key, purpose: str) -> PRNGKeyArray:
    """The key, at the place where something is drawn."""
    if key is None:
        raise ValueError(
            f"`key` is needed to {purpose}, but is None. Pass `key=jax.random.key(0)`, say."
        )
    return key


def normal(key: Key, shape: tuple[int, ...], dtype: Any, purpose: str) -> Float[Array, "n k"]:
    """Standard normal draws from a key, unless they have been made already."""
    key = required(key, purpose)
    return key if key.ndim else standard_normal(key, shape, dtype)
