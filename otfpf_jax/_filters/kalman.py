"""The Kalman filter."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks import failure
from .._linalg.factored import Factored
from .._linalg.kernels import identity
from .._models import covariance
from .._models.base import AbstractModel, dimension
from .._models.intervals import Interval, Plan
from .._models.linear import LinearModel
from .._models.transition import Transition
from .base import AbstractFilter, Key, Keys, Report
from .beliefs import Ensemble, Layout, Moments
from .exact import exact_step
from .feedback import Feedback, kalman_bucy
from .integration import Problem, integrate
from .solvers import Stepping


class Kalman(AbstractFilter):
    """The exact posterior of a linear model, in square-root form.

    On increments it is the Kalman–Bucy filter, and on samples the continuous-discrete one.

    Args:
        solver: By default each step is exact. A diffrax solver integrates the Riccati equation.
        dt: The solver's largest step, in the model's unit of time.
        stepsize_controller: A `diffrax.PIDController` for the solver.
    """

    _stepping: Stepping = eqx.field(static=True)

    def __init__(
        self, *, solver: Any = None, dt: float | None = None, stepsize_controller: Any = None
    ):
        self._stepping = Stepping(solver, dt, stepsize_controller)

    def check(self, model: AbstractModel, plan: Plan, channels: int) -> None:
        if not isinstance(model, LinearModel):
            raise ValueError(
                "`Kalman` needs a LinearModel, but the model is nonlinear. `OTFPF(n)` takes it."
            )

    def uses_transitions(self, model: AbstractModel) -> bool:
        return True

    def init(
        self, model: AbstractModel, key: Key, particles: Float[Array, "n d"] | None
    ) -> Moments:
        return Moments.of(model.prior) if particles is None else Ensemble(particles).moments()

    def layout(self, model: AbstractModel) -> Layout:
        return Layout("moments", None, dimension(model))

    def step(
        self, model: Any, belief: Any, interval: Interval, keys: Keys
    ) -> tuple[Moments, Report]:
        exact, report = exact_step(model, belief, interval)
        if self._stepping.solver is None:
            return exact, report
        problem = Problem(lambda t, moments, _: kalman_bucy(t, moments, (model, interval)))
        moments = belief.mean, belief.cov
        solution = integrate(self._stepping, lambda *_: problem, model, interval, moments)
        mean, cov = solution.result
        invalid = jnp.stack([fault.present for fault in covariance.faults("cov", cov)]).any()
        overshot = failure(
            invalid,
            "the solver's step left the covariance indefinite. Use a smaller `dt`, or the "
            "default `solver=None`, which is stable at any step.",
        )
        belief = dataclasses.replace(belief, mean=mean, factored=Factored.of_matrix(cov).compress())
        if not interval.plan.continuous:
            belief, _ = exact_step(model, belief, _instant(interval))
        singular = Feedback.at(model, interval, interval.start).fault
        return belief, report._replace(
            faults=[singular, *solution.faults(), overshot, *report.faults]
        )


def _instant(interval: Interval) -> Interval:
    """The sample at the interval's end, with no time passing before it."""
    assert interval.transition is not None
    unit = identity(len(interval.transition.flow), interval.span)
    stay = Transition(unit, None, Factored(0 * unit, 0 * unit), 0 * unit, None, 0 * unit[0])
    return dataclasses.replace(interval, transition=stay, repeats=None)
