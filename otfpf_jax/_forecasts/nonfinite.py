"""Faults that name the user's function whose value or derivative was not finite."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._checks import Fault, FilterError, numerical_fault
from .._data.inputs import Input
from .._integration.loop import Solution
from .._jax.draws import fixed_normals
from .._models.base import AbstractModel, dimension, gaussian_form
from .._models.drawn_prior import DrawnPrior
from .._models.intervals import Interval
from .._models.linear import is_linear
from .._models.transition import Time

_SHOWN_COMPONENTS, _MANY_STATES = 6, 4096
States = Float[Array, "n d"]


def nonfinite_in_solver(
    model: AbstractModel, interval: Interval, solution: Solution, slopes: bool
) -> list[Fault]:
    """The faults that may explain why a solver did not reach the end of its interval.

    The functions are evaluated at its last finite point, or an Euler step on from there. With
    `slopes` their derivatives are examined too, since an implicit solver and `EKF` use them.
    """
    if is_linear(model):
        return []
    model, u, t, step, last = lax.stop_gradient(
        (model, interval.held, solution.time, solution.step, solution.y[:, : dimension(model)])
    )
    form = gaussian_form(model)
    velocities = jax.vmap(form.dynamics, (None, 0, None))(t, last, u)
    ahead = jnp.where(jnp.isfinite(velocities).all(), last + step * velocities, last)
    functions = {"drift": form.dynamics}
    functions |= {"observe": model.output} if interval.increments else {}
    later = jnp.where(jnp.isfinite(velocities).all(), t + step, t)
    faults = [
        nonfinite_value(
            model, name, later, ahead, jax.vmap(function, (None, 0, None))(later, ahead, u)
        )
        for name, function in functions.items()
    ]
    if form.may_read_state:
        noises = jax.vmap(form.diffusion, (None, 0, None))(t, last, u)
        faults.append(nonfinite_value(model, "Q", t, last, noises))
    both = jnp.vstack([last, ahead])
    for name, function in functions.items() if slopes else ():
        found = _slopes(function, t, both, u)
        faults.append(nonfinite_derivative(name, t, both, found))
    return [fault._replace(present=fault.present & ~solution.reached) for fault in faults]


def nonfinite_output(
    model: AbstractModel, interval: Interval, particles: States, outputs: Float[Array, "n m"]
) -> list[Fault]:
    """The fault of `observe` at a sample. It counts only if the step fails."""
    if is_linear(model):
        return []
    return [nonfinite_value(model, "observe", interval.end, particles, outputs).if_failed()]


def nonfinite_value(
    model: AbstractModel, name: str, t: Time, states: States, values: Array
) -> Fault:
    """The fault of the named function, which returned these values at these states."""
    unstable = "the model is unstable."
    if not model.discrete:
        unstable = "the model or the solver is unstable: try a smaller `dt`."
    advice = (
        "Particles can go wherever the prior and the noise take them, so define it there too, as "
        "with `jnp.maximum(x, 0)`, or take the logarithm as the state. If that state is absurd, "
    )
    return _not_finite(f"`{name}` returned NaN or infinity", t, states, values, advice + unstable)


def invalid_draw(law: str, t: Time, states: States, invalid: Bool[Array, " n"]) -> Fault:
    """The fault of the named law, which `step` could not draw from at some of these states."""
    subject = f"`{law}` in `step` returned NaN, or had a parameter that is NaN or out of range,"
    advice = (
        "Look for a negative count or rate, or a chance above 1, and clip it, as by "
        "`jnp.maximum(x, 0)`. A draw must be valid even where `jnp.where` drops it, or where it is "
        "in a `lax.cond` under your own `vmap`."
    )
    return _not_finite(subject, t, states, jnp.where(invalid, jnp.nan, 0), advice)


def invalid_prior(model: AbstractModel, states: States) -> list[Fault]:
    """The fault of a drawn prior. Any later state that is not finite has an earlier fault."""
    if not isinstance(model.prior, DrawnPrior):
        return []
    message = "`prior` returned NaN or infinity"
    if laws := " or ".join(f"`{name}`" for name in model.prior.laws):
        message += f", or its {laws} had a parameter that is NaN or out of range"
    return [numerical_fault(~jnp.isfinite(states).all(), message + ".")]


def nonfinite_derivative(name: str, t: Time, states: States, slopes: Array) -> Fault:
    """The fault of the named function, whose derivatives at these states were these."""
    advice = (
        "Automatic differentiation gives that for a norm or a root at zero, even in |v| v, whose "
        "true slope is zero. Write `jnp.sqrt(v @ v + 1e-12)` for the norm, or `jnp.abs(v)` if v is "
        "one number."
    )
    return _not_finite(f"the derivative of `{name}` is NaN or infinite", t, states, slopes, advice)


def _slopes(
    function: Callable[[Time, Array, Input], Array], t: Time, states: States, u: Input
) -> Array:
    """The derivative in one fixed direction, which is finite only if the whole Jacobian is."""
    return jax.vmap(lambda x: jax.jvp(lambda x: function(t, x, u), (x,), (fixed_normals(x),))[1])(
        states
    )


def _not_finite(subject: str, t: Time, states: States, values: Array, advice: str) -> Fault:
    t, states = lax.stop_gradient((t, states))
    values = values.reshape(len(states), -1)
    bad = jnp.isfinite(states).all(1) & ~jnp.isfinite(values).all(1)
    if len(states) > _MANY_STATES:
        # XLA may prove that none is bad, and would then take seconds to fold the search for one.
        bad = lax.optimization_barrier(bad)
    shown = states[jnp.argmax(bad), :_SHOWN_COMPONENTS]
    fields = ", ".join(f"{{{k + 1}:.6g}}" for k in range(len(shown)))
    fields += ", …" * (states.shape[1] > len(shown))
    message = f"{subject} at t = {{0:.6g}} and the state x = [{fields}]. {advice}"
    return Fault(bad.any(), message, (t, *shown), FilterError)
