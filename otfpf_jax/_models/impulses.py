"""Impulses, such as doses, which move the state just after a row's sample.

x ← x + J u for a matrix J, which may be a `FromInputs`, or x ← x + impulse(t, x, u).
"""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays import RealArrayLike, as_float, as_function, common_dtype
from .._checks import Fault, not_finite
from .._data.inputs import Input, input_at
from .._jax.tracing import is_discontinuous, reads
from .._linalg.kernels import matmul
from .base import AbstractModel, Impulse, dimension
from .coefficients import full_shape
from .from_inputs import FromInputs, check_inputs
from .point import Point
from .transition import Time, Vector

ImpulseLike = RealArrayLike | Impulse


def as_impulse(impulse: ImpulseLike | None, d: int) -> Impulse | None:
    """Reads the argument `impulse`."""
    if impulse is None:
        return None
    return as_function("impulse", impulse) if callable(impulse) else _as_matrix(impulse, d)


def dose(
    model: AbstractModel, t: Time, u: Input, due: Bool[Array, ""]
) -> Callable[[Vector], Vector]:
    """What the row at time t adds, as a function of the state. It is zero unless `due`."""
    return lambda x: jnp.where(due, _added(model, t, x, input_at(t, u)), 0)


def check_impulse(model: AbstractModel, inputs: int | None) -> None:
    """Refuses an impulse that does not fit the model or this many inputs."""
    impulse, d = model.impulse, dimension(model)
    if impulse is None:
        return
    check_inputs("impulse", impulse, inputs)
    if not callable(impulse) and impulse.shape != (d, inputs):
        found = "the data have no `inputs`" if inputs is None else f"it has shape {impulse.shape}"
        raise ValueError(
            f"`impulse` must have shape ({d}, {inputs or 'p'}), a column for each input, but "
            f"{found}."
        )
    if (shape := jax.eval_shape(*_as_function_of_state(model, inputs)).shape) != (d,):
        raise ValueError(f"`impulse` must return shape ({d},), but returns shape {shape}.")


def check_affine_impulse(model: AbstractModel, inputs: int | None) -> None:
    """Refuses an impulse that is not affine in the state."""
    if not callable(model.impulse):
        return
    added, state = _as_function_of_state(model, inputs)
    # A step function has a Jacobian of zero wherever it has one, so it needs a test of its own.
    if reads(jax.jacfwd(added), state) or is_discontinuous(added, state):
        raise ValueError(
            f"The `impulse` of a {type(model).__name__} must be linear in x, but is not. A "
            f"{'Discrete' * model.discrete}NonlinearModel takes any function."
        )


def impulse_faults(model: AbstractModel) -> Iterator[Fault]:
    """What can be wrong with a constant impulse."""
    if model.impulse is not None and not callable(model.impulse):
        yield not_finite("impulse", model.impulse)


def evaluate_impulse(model: AbstractModel, point: Point) -> dict[str, Vector]:
    """What the impulse adds at one point, if it is a function."""
    return {"impulse": _added(model, point.t, point.x, point.u)} if callable(model.impulse) else {}


def _as_function_of_state(
    model: AbstractModel, inputs: int | None
) -> tuple[Callable[[Vector], Vector], jax.ShapeDtypeStruct]:
    """The impulse at t = 0 and u = 0, and the shape of a state to trace it with."""
    dtype = common_dtype(model)

    def added(x: Vector) -> Vector:
        u = None if inputs is None else jnp.zeros(inputs, dtype)
        return _added(model, jnp.zeros((), dtype), x, u)

    return added, jax.ShapeDtypeStruct((dimension(model),), dtype)


def _added(model: AbstractModel, t: Time, x: Vector, u: Float[Array, " p"] | None) -> Vector:
    impulse = model.impulse
    if isinstance(impulse, FromInputs):
        impulse = jnp.asarray(_as_matrix(impulse(u), len(x)), x.dtype)
    elif callable(impulse):
        return jnp.atleast_1d(jnp.asarray(impulse(t, x, u), x.dtype))
    assert impulse is not None and u is not None
    return matmul(impulse, u)


def _as_matrix(value: RealArrayLike, d: int) -> Float[Array, "d p"]:
    """J multiplies the inputs as B does, so a flat array means the same for both."""
    return as_float("impulse", value, partial(full_shape, "B", d))
