"""Naming the user's function that returned NaN or infinity at a finite state."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._checks import Fault, FilterError
from .._models.base import AbstractModel, Time, dimension
from .._models.intervals import Interval
from .._models.linear import is_linear
from .integration import Solution

_SHOWN_COMPONENTS = 6


def solver_culprits(model: AbstractModel, interval: Interval, solution: Solution) -> list[Fault]:
    """What failed at the solver's last finite point, or an Euler step on from there."""
    if is_linear(model):
        return []
    model, u, t, step, last = lax.stop_gradient(
        (model, interval.held, solution.time, solution.step, solution.y[:, : dimension(model)])
    )
    velocities = jax.vmap(model.dynamics, (None, 0, None))(t, last, u)
    ahead = jnp.where(jnp.isfinite(velocities).all(), last + step * velocities, last)
    functions = {"drift": model.dynamics}
    functions |= {"observe": model.output} if interval.plan.continuous else {}
    later = jnp.where(jnp.isfinite(velocities).all(), t + step, t)
    faults = [
        culprit(name, later, ahead, jax.vmap(function, (None, 0, None))(later, ahead, u))
        for name, function in functions.items()
    ]
    if callable(model.Q):
        noises = jax.vmap(model.diffusion, (None, 0, None))(t, last, u)
        faults.append(culprit("Q", t, last, noises))
    return [fault._replace(present=fault.present & ~solution.reached) for fault in faults]


def output_culprits(
    model: AbstractModel, interval: Interval, particles: Array, outputs: Array
) -> list[Fault]:
    """The fault of `observe` at a sample. It may be harmless in a channel that is missing."""
    if is_linear(model):
        return []
    return [culprit("observe", interval.end, particles, outputs)]


def culprit(name: str, t: Time, states: Float[Array, "n d"], values: Array) -> Fault:
    """The fault of the named function, which returned these values at these states."""
    t, states = lax.stop_gradient((t, states))
    values = values.reshape(len(states), -1)
    bad = jnp.isfinite(states).all(1) & ~jnp.isfinite(values).all(1)
    shown = states[jnp.argmax(bad), :_SHOWN_COMPONENTS]
    fields = ", ".join(f"{{{k + 1}:.6g}}" for k in range(len(shown)))
    message = (
        f"`{name}` returned NaN or infinity at t = {{0:.6g}} and the state "
        f"x = [{fields}{', …' * (states.shape[1] > len(shown))}]. Particles can go wherever the "
        "prior and the noise take them, so define it there too, as with `jnp.maximum(x, 0)`, or "
        "take the logarithm as the state. If that state is absurd, the model or the solver is "
        "unstable: try a smaller `dt`."
    )
    return Fault(bad.any(), message, (t, *shown), FilterError)
