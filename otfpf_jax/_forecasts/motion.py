"""The contract of a way to move particles, and the ways that need no solver."""

import abc
from typing import ClassVar, NamedTuple, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._beliefs.ensemble import Augmented
from .._checks import Fault, Status
from .._integration.whole_steps import each_step
from .._jax.batched import at_each
from .._jax.branches import select
from .._jax.draws import Key, required
from .._jax.sampling import keys_for
from .._linalg.kernels import matmul, side_by_side
from .._models.base import AbstractModel, gaussian_form
from .._models.intervals import Interval
from .._models.transition import Time
from .._modules import LightModule
from .noise import AbstractKicks, AbstractNoise
from .nonfinite import invalid_draw, invalid_prior, nonfinite_value


class AbstractMotion(LightModule):
    """Moves particles through an interval, noise included.

    `noise` is the way in which it adds normal noise, or `None` if it has none to add.
    """

    noise: AbstractKicks | None
    # Whether it uses `interval.transition`.
    exact: ClassVar[bool]

    @property
    def reweighs(self) -> bool:
        """Whether it adds to `log_ratios`, if the particles have weights."""
        return self.noise is not None and self.noise.reweighs

    @property
    @abc.abstractmethod
    def fixed_dt(self) -> float | None:
        """The longest step, if the steps follow from it and the times alone."""

    @abc.abstractmethod
    def __call__(
        self, model: AbstractModel, moving: Augmented, interval: Interval, key: Key
    ) -> tuple[Augmented, list[Fault]]:
        """The particles at the interval's end."""


@final
class ExactTransition(AbstractMotion):
    """A linear model's exact transition: xᵢ ← F xᵢ + b, and then all of the interval's noise."""

    noise: AbstractNoise | None

    exact = True
    fixed_dt = None

    def __call__(
        self, model: AbstractModel, moving: Augmented, interval: Interval, key: Key
    ) -> tuple[Augmented, list[Fault]]:
        assert interval.transition is not None
        transition, m = interval.transition, interval.integrals
        moved = matmul(moving.particles, transition.flow.T) + transition.shift(interval.held)
        carried = side_by_side(moved[:, :m], moving.carried[:, m:])
        moving = moving._replace(particles=moved[:, m:], carried=carried)
        if self.noise is None:
            return moving, []
        return self.noise.over_transition(moving, transition, key), []


class _Progress(NamedTuple):
    """The particles, whether any step was not finite, and the values of the first such fault."""

    moving: Augmented
    failed: Bool[Array, ""]
    values: tuple


@final
class DiscreteMap(AbstractMotion):
    """A discrete model's steps: at each, xᵢ ← f(t, xᵢ, u), and then the noise with covariance Q."""

    exact = False
    fixed_dt = 1.0

    def __call__(
        self, model: AbstractModel, moving: Augmented, interval: Interval, key: Key
    ) -> tuple[Augmented, list[Fault]]:
        def step(now: _Progress, t: Time, number: Array) -> _Progress:
            before, u = now.moving.particles, interval.held
            after = at_each(lambda x: gaussian_form(model).dynamics(t, x, u), before)
            moving = now.moving._replace(particles=after)
            fault = nonfinite_value(model, "step", t, before, after)
            if self.noise is not None:
                own = None if key is None else jax.random.fold_in(key, number)
                moving = self.noise.kick(moving, model, interval, t, jnp.ones_like(t), own, before)
            values = select(now.failed, now.values, fault.values)
            return _Progress(moving, now.failed | fault.present, values)

        # A fault that is absent supplies the message, and the shapes of the values.
        absent = nonfinite_value(model, "step", interval.start, moving.particles, moving.particles)
        start = _Progress(moving, jnp.asarray(absent.present), absent.values)
        end = each_step(step, start, interval)
        return end.moving, [absent._replace(present=end.failed, values=end.values)]


@final
class ModelDraws(AbstractMotion):
    """A discrete model's steps, where the model itself draws each particle's next state."""

    noise: None = None

    reweighs = True
    exact = False
    fixed_dt = 1.0

    def __call__(
        self, model: AbstractModel, moving: Augmented, interval: Interval, key: Key
    ) -> tuple[Augmented, list[Fault]]:
        draw, base = model.transition.draw, required(key, "draw the model's steps")
        assert draw is not None
        n, weighted = len(moving.particles), moving.log_ratios is not None

        def attempt(now: Augmented, t: Time, number: Array) -> tuple[Augmented, Status]:
            keys, before = keys_for(jax.random.fold_in(base, number), n), now.particles
            after = jax.vmap(lambda x, key: draw(t, x, interval.held, key, weighted))(before, keys)
            faults = [invalid_draw(name, t, before, bad) for name, bad in after.invalid.items()]
            faults.append(nonfinite_value(model, "step", t, before, after.x))
            log_ratios = None if now.log_ratios is None else now.log_ratios + after.log_ratio
            return now._replace(particles=after.x, log_ratios=log_ratios), Status.of(faults)

        def step(now: tuple[Augmented, Status], t: Time, number: Array) -> tuple[Augmented, Status]:
            moved, status = attempt(now[0], t, number)
            return moved, select(now[1].ok, status, now[1])

        like = jax.eval_shape(attempt, moving, interval.start, 0)[1]
        end, status = each_step(step, (moving, Status.none_like(like)), interval)
        return end, [*invalid_prior(model, moving.particles), *status.as_faults()]
