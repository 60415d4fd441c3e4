"""The paper's time-stepping procedure: an exact step of the moments, then the optimal map."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Bool, Float

from .._checks import Fault, failure
from .._linalg.conditioning import Split, differentiable, rounding_floor, split
from .._linalg.factored import Factored
from .._linalg.kernels import diagonal, gram, identity, matmul, row_norms
from .._linalg.polar import polar, renormalise
from .._models.base import dimension
from .._models.intervals import Interval
from .._models.linear import LinearModel, coefficients
from .base import Link, Report
from .beliefs import Cache, Moments
from .feedback import kalman_bucy

# A factor that moves less than this has reached the fixed point of the Riccati recursion.
_SETTLED = 1e-13

# From (model, interval, belief before, belief after, whether the covariance only changed scale)
# to the orthogonal matrix that turns the whitened particles.
Turn = Callable[[LinearModel, Interval, Moments, Moments, Bool[Array, ""] | None], Array]


def least_movement(
    model: LinearModel, interval: Interval, before: Moments, after: Moments, settled: Array | None
) -> Float[Array, "d d"]:
    """The turn that makes the whole step the optimal map between the two Gaussians."""
    return polar(matmul(before.root().T, after.root()), symmetric=settled)


class ExactStep(diffrax.AbstractSolver):
    """Solves the Kalman–Bucy equations exactly over one interval, at any step size.

    Its state is a `Moments`, its `args` are the model and the interval, and the interval's
    `Report` comes out with the dense information.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    turn: Turn = least_movement

    def init(self, terms: Any, t0: Any, t1: Any, y0: Moments, args: tuple) -> Cache | None:
        return y0.cache

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Moments,
        args: tuple[LinearModel, Interval],
        solver_state: Cache | None,
        made_jump: Any,
    ) -> tuple:
        model, interval = args
        (mean, residue), cov, report, cache, settled = _step_moments(
            model, interval, y0, solver_state
        )
        y1 = dataclasses.replace(y0, mean=mean, factored=cov, cache=cache, residue=residue)
        if y0.rotation is not None:
            turned = matmul(y0.rotation, self.turn(model, interval, y0, y1, settled))
            y1 = dataclasses.replace(y1, rotation=renormalise(turned))
        return y1, None, {"y0": y0, "y1": y1, "report": report}, cache, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Moments, args: tuple) -> tuple:
        return terms.vf(t0, (y0.mean, y0.cov), args)


def exact_step(
    model: LinearModel, belief: Moments, interval: Interval, turn: Turn = least_movement
) -> tuple[Moments, Report]:
    """Takes one `ExactStep`."""
    solver = ExactStep(turn)
    problem = diffrax.ODETerm(kalman_bucy), interval.start, interval.end, belief, (model, interval)
    belief, _, dense, _, _ = solver.step(*problem, solver.init(*problem), False)
    return belief, dense["report"]


def contradiction(update: Split, interval: Interval, expected: Float[Array, " m"]) -> Fault:
    """The fault of data that have probability zero."""
    return failure(
        update.contradicts(interval.y, expected, interval.observed),
        "a noise-free channel contradicts a value that was known exactly. "
        "Give `R` or `Q` a positive variance there.",
    )


def _step_moments(
    model: LinearModel, interval: Interval, belief: Moments, cache: Cache | None
) -> tuple:
    d, prior = len(belief.mean), belief.factored
    if interval.plan.linked:
        # The whitened state rides along, and comes out conditioned on the next state.
        prior = Factored.of_factor(jnp.vstack([belief.root(), identity(d, belief.mean)]))

    values, cache, settled = _update_values(*lax.stop_gradient((model, interval, prior, cache)))
    update = differentiable(values, _joint(model, interval, prior).matrix)

    (expected, more_expected), (predicted, more) = _predict(model, interval, belief)
    residual = jnp.where(interval.observed, (interval.y - expected) - more_expected, 0)
    shift, innovations = matmul(update.gain, residual), update.standardise(residual)
    link = None
    if interval.plan.linked:
        lower = Factored(update.cov, update.lower).lower()
        # Taken from the matrix, the residual keeps its derivative at Q = 0.
        left = Factored(update.cov[d:, d:] - gram(lower[d:, :d]), update.lower[d:, d:])
        link = Link(shift[d:], lower[d:, :d], left.refreshed())
    faults = [contradiction(values, interval, expected + more_expected)]
    report = Report(innovations, update.log_density(innovations), faults, link)
    cov = Factored(update.cov[:d, :d], update.lower[:d, :d])
    more += shift[:d]
    mean = predicted + more
    residue = None if belief.residue is None else lax.stop_gradient(more - (mean - predicted))
    return (mean, residue), cov, report, cache, settled


def _update_values(
    model: LinearModel, interval: Interval, prior: Factored, cache: Cache | None
) -> tuple:
    """The update without derivatives, the new cache, and whether the old one served."""

    def compute(prior: Factored) -> Split:
        floors = _floors(model, interval, prior.factor[: dimension(model)])
        return split(_joint(model, interval, prior).factor, interval.observed, floors)

    if cache is None or interval.repeats is None or interval.plan.linked:
        return compute(prior), cache, None

    repeats = interval.repeats

    def refresh(state: tuple[Array, Cache, Array]) -> tuple[Array, Cache, Array]:
        _, old, factor = state
        scale = jnp.abs(old.source) + diagonal(old.source)[:, None]
        settled = repeats & (jnp.abs(factor - old.source) <= _SETTLED * scale).all()
        return (
            jnp.asarray(False),
            Cache(factor, compute(Factored(prior.matrix, factor)), settled),
            factor,
        )

    # A loop of at most one round leaves the cache in place, where a conditional would copy it.
    stale = unvmap_any(~(cache.settled & repeats))
    cache = lax.while_loop(lambda state: state[0], refresh, (stale, cache, prior.factor))[1]
    return cache.update, cache, ~stale


def _predict(model: LinearModel, interval: Interval, belief: Moments) -> tuple[tuple, tuple]:
    """The expected observation and state, each as a large part and a small one.

    With a residue, a component that changes little is kept apart from its change, so that a large
    mean does not swallow a small step.
    """
    assert interval.transition is not None
    transition, mean = interval.transition, belief.mean
    flow, m = transition.flow, len(transition.flow) - len(mean)
    if belief.residue is None:
        large, small = (
            matmul(flow, mean) + transition.shift(interval.held),
            jnp.zeros_like(flow[:, 0]),
        )
    else:
        slow = jnp.abs(transition.excess) < 0.5
        own = jnp.eye(len(flow), len(mean), -m, bool) & slow
        large = jnp.pad(jnp.where(slow, mean, 0), (m, 0))
        small = matmul(jnp.where(own, transition.excess, flow), mean)
        small += transition.shift(interval.held) + matmul(flow, belief.residue)
    if interval.plan.continuous:
        return (large[:m], small[:m]), (large[m:], small[m:])
    expected = model.output(interval.end, large, interval.inputs)
    return (expected, matmul(coefficients(model, interval.end).C, small)), (large, small)


def _joint(model: LinearModel, interval: Interval, prior: Factored) -> Factored:
    """From the covariance of (x, riders) to that of (y, next x, riders)."""
    assert interval.transition is not None
    flow, noise = interval.transition.flow, interval.transition.noise
    riders = len(prior.matrix) - flow.shape[1]
    if riders:
        corner = jnp.pad(identity(riders, flow), ((len(flow), 0), (flow.shape[1], 0)))
        flow, noise = jnp.pad(flow, (0, riders)) + corner, noise.pad(0, riders)
    joint = prior.transform(flow) + noise
    if not interval.plan.continuous:
        joint = joint.prepend(coefficients(model, interval.end).C)
    return joint + interval.noise.cov.pad(0, len(prior.matrix))


def _floors(model: LinearModel, interval: Interval, lower: Array) -> Float[Array, " m"]:
    """For each noise-free channel, the spread that cancellation could leave in it."""
    assert interval.transition is not None
    transition, m = interval.transition, len(interval.y)
    spread = matmul(jnp.abs(transition.flow), row_norms(lower)) + row_norms(transition.noise.factor)
    if not interval.plan.continuous:
        spread = matmul(jnp.abs(coefficients(model, interval.end).C), spread)
    sizes = jnp.hstack([spread[:m, None], interval.noise.cov.factor])
    return lax.stop_gradient(jnp.where(interval.noise.exact, rounding_floor(sizes), 0))
