"""The extended Kalman filter's forecast, which linearises the model along its mean.

With J the Jacobian of the drift f at the mean m, the moment equations are dm/dt = f(m) and
dP/dt = J P + P Jᵀ + Q; see Jazwinski (1970), "Stochastic Processes and Filtering Theory". A
solver's error could make that P indefinite. So the flow F and the noise V are integrated in its
place:

    dF/dt = J F,    dV/dt = J V + V Jᵀ + Q,    from F = I and V = 0,

and P′ = F P Fᵀ + V is formed from factors. A discrete model's step is m ← f(m), F ← J F and
V ← J V Jᵀ + Q.
"""

from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._beliefs.moments import Moments
from .._beliefs.predictions import CompensatedSum, GaussianPrediction
from .._checks import Fault, Status
from .._integration.loop import integrate
from .._integration.problem import Problem
from .._integration.solvers import Stepping
from .._integration.time_scales import TimeScales
from .._integration.whole_steps import each_step
from .._jax.branches import select
from .._jax.tracing import linearised
from .._linalg.factored import Factored
from .._linalg.kernels import diagonal, identity, matmul, safe_sqrt
from .._models import covariance
from .._models.base import AbstractModel, gaussian_form
from .._models.intervals import Interval, dosed
from .._models.outputs import linearised_output
from .._models.transition import Time
from .base import AbstractForecast, Keys
from .flow import drift_and_output, with_step_limits
from .linear import floors_of, joint_covariance
from .nonfinite import nonfinite_derivative, nonfinite_in_solver, nonfinite_output, nonfinite_value
from .particles import with_mean_noise


class Tangent(NamedTuple):
    """m, F and V. For increments, the output's integrals come before the state in each."""

    mean: Float[Array, " k"]
    flow: Float[Array, "k d"]
    noise: Factored


class _Solved(NamedTuple):
    """m, F and V as the solver moves them: V is a matrix, and any integrals come last."""

    mean: Float[Array, " k"]
    flow: Float[Array, "k d"]
    noise: Float[Array, "k k"]


class _Steps(NamedTuple):
    """The tangent of some whole steps, and the first fault among them."""

    tangent: Tangent
    status: Status


@final
class TangentForecast(AbstractForecast):
    """The forecast above, with the output linearised at the new mean if the data are samples."""

    stepping: Stepping = eqx.field(static=True)
    discrete: bool = eqx.field(static=True)

    uses_transitions = False
    differentiates_zero_noise = True

    @property
    def fixed_dt(self) -> float | None:
        return 1.0 if self.discrete else self.stepping.fixed_dt

    def tangent(
        self, model: AbstractModel, belief: Moments, interval: Interval
    ) -> tuple[Tangent, list[Fault]]:
        """m, F and V from the belief's mean. Its variances only set a solver's tolerances."""
        if self.discrete:
            return _stepped(model, belief.mean, interval)
        return _integrated(self.stepping, model, belief, interval)

    def __call__(
        self, model: AbstractModel, belief: Moments, interval: Interval, keys: Keys
    ) -> GaussianPrediction:
        (mean, flow, noise), faults = self.tangent(model, belief, interval)
        expected, mean, C = mean[: interval.integrals], mean[interval.integrals :], None
        if not interval.increments:
            outputs, C = linearised_output(model, mean, interval)
            expected = outputs.values[0]
            faults += [
                *outputs.faults,
                *nonfinite_output(model, interval, mean[None], outputs.values),
                nonfinite_derivative("observe", interval.end, mean[None], C[None]).if_failed(),
            ]
            interval = with_mean_noise(
                model, outputs.mark_undefined(interval), mean[None], lambda x: x[0]
            )
        return GaussianPrediction(
            interval,
            CompensatedSum.of(expected),
            CompensatedSum.of(mean),
            joint_covariance(interval, belief.factored, flow, noise, C),
            floors_of(interval, belief.factored.factor, flow, noise, C),
            belief.residue is not None,
            faults,
        )


def _stepped(model: AbstractModel, mean: Array, interval: Interval) -> tuple[Tangent, list[Fault]]:
    d, u, form = len(mean), interval.held, gaussian_form(model)

    def status_of(t: Time, before: Array, after: Array, jacobian: Array) -> Status:
        value = nonfinite_value(model, "step", t, before[None], after[None])
        return Status.of([value, nonfinite_derivative("step", t, before[None], jacobian[None])])

    def step(so_far: _Steps, t: Time, _: Array) -> _Steps:
        before = so_far.tangent.mean
        after, jacobian = linearised(lambda x: form.dynamics(t, x, u), before)
        noise = interval.step_noise or covariance.factored(form.diffusion(t, before, u), d)
        tangent = Tangent(mean=after, flow=jacobian, noise=noise)
        return _Steps(tangent, status_of(t, before, after, jacobian))

    def join(so_far: _Steps, latest: _Steps) -> _Steps:
        earlier, later = so_far.tangent, latest.tangent
        noise = (earlier.noise.transform(later.flow) + later.noise).compress()
        whole = Tangent(mean=later.mean, flow=matmul(later.flow, earlier.flow), noise=noise)
        return _Steps(whole, select(so_far.status.ok, latest.status, so_far.status))

    mean, jump, faults = _after_impulse(model, mean, interval)
    unit = identity(d, mean)
    nothing = Factored(0 * unit, 0 * unit)
    no_fault = status_of(interval.start, mean, mean, unit)
    first = _Steps(Tangent(mean=mean, flow=unit, noise=nothing), no_fault)
    found, status = each_step(step, first, interval, join)
    if interval.due is not None:
        found = found._replace(flow=matmul(found.flow, jump))
    return found, [*faults, *status.as_faults()]


def _after_impulse(
    model: AbstractModel, mean: Array, interval: Interval
) -> tuple[Array, Float[Array, "d d"], list[Fault]]:
    """The mean after any impulse at the interval's start, and the Jacobian of that move."""
    after, flow = linearised(lambda x: dosed(model, x[None], interval)[0], mean)
    if not callable(model.impulse):
        return after, flow, []
    return after, flow, [nonfinite_derivative("impulse", interval.start, mean[None], flow[None])]


def _integrated(
    stepping: Stepping, model: AbstractModel, belief: Moments, interval: Interval
) -> tuple[Tangent, list[Fault]]:
    d, m, form = len(belief.mean), interval.integrals, gaussian_form(model)

    def field(t: Time, y: _Solved, _: None) -> _Solved:
        mean, flow, noise = y
        velocity, jacobian = linearised(lambda x: drift_and_output(model, interval, t, x), mean[:d])
        added = jnp.pad(covariance.dense(form.diffusion(t, mean[:d], interval.held), d), (0, m))
        grown = matmul(jacobian, noise[:d])
        return _Solved(
            mean=velocity, flow=matmul(jacobian, flow[:d]), noise=grown + grown.T + added
        )

    def scale(before: _Solved, after: _Solved) -> _Solved:
        """Errors are measured against the standard deviations, as an ensemble's are."""
        mean, flow, noise = jax.tree.map(lambda *x: jnp.abs(jnp.stack(x)).max(0), before, after)
        spread = safe_sqrt(diagonal(noise) + matmul(flow**2, belief.var))
        size, first = spread + 0.01 * mean, safe_sqrt(belief.var) + 0.01 * jnp.abs(belief.mean)
        per_start = jnp.where(first > 0, size[:, None] / first, jnp.inf)
        scales = _Solved(mean=size, flow=flow + per_start, noise=spread[:, None] * spread + noise)
        return jax.lax.stop_gradient(scales)

    def problem_on(piece: Interval, number: Int[Array, ""], y: _Solved) -> Problem:
        error_scale = scale if stepping.adapts_by_default else None
        problem = Problem(field, error_scale=error_scale, users_field=field)
        return with_step_limits(problem, stepping, TimeScales.of(model, piece), y.mean[None, :d])

    mean, flow, of_impulse = _after_impulse(model, belief.mean, interval)
    start = _Solved(
        mean=jnp.pad(mean, (0, m)),
        flow=jnp.pad(flow, ((0, m), (0, 0))),
        noise=jnp.zeros((d + m,) * 2, mean.dtype),
    )
    solution = integrate(stepping, problem_on, model, interval, start)
    faults = nonfinite_in_solver(
        model, interval, solution._replace(y=solution.y.mean[None]), slopes=True
    )
    mean, flow, noise = (jnp.roll(x, m, 0) for x in solution.result)
    found = Tangent(mean, flow, Factored.of_matrix(jnp.roll(noise, m, 1)))
    return found, [*of_impulse, *faults, *solution.faults()]
