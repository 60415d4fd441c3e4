"""The linear Gaussian model."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import as_float, as_function
from .._checks import Fault, not_finite, vet
from .._linalg.kernels import matmul
from . import covariance
from .base import AbstractModel, Input, Time, as_jumps, check_prior, dimension, shared_faults
from .gaussian import Gaussian


class Coefficients(NamedTuple):
    """A linear model's arrays at one time. The optional ones may be `None`."""

    A: Any
    C: Any
    Q: Any
    R: Any
    B: Any
    D: Any
    b: Any
    c: Any


class LinearModel(AbstractModel):
    """dX = (A X + B u + b) dt + dB with Cov(dB) = Q dt, observed through C X + D u + c.

    Each coefficient is an array, or a function of the time t that returns one. Covariances are
    matrices, diagonals or multiples of the identity, and may be singular.

    Args:
        A: Shape (d, d), per unit time.
        C: Shape (m, d). A flat array of length d is one channel.
        prior: The distribution of the first state.
        Q: The process noise's covariance per unit time.
        R: The covariance of one sample's noise, or of the noise in dZ per unit time.
        B: Shape (d, p), for p inputs. A flat array of length d is one input.
        D: Shape (m, p).
        b: Shape (d,).
        c: Shape (m,).
        jumps: Times at which a function of t jumps, shape (k,). A pulse that lasts a fiftieth of
            the time between two rows is found without them.
    """

    A: Any
    C: Any
    prior: Gaussian
    Q: Any
    R: Any
    B: Any
    D: Any
    b: Any
    c: Any
    jumps: Float[Array, " k"] | None

    def __init__(
        self,
        *,
        A: Any,
        C: Any,
        prior: Gaussian,
        Q: Any = 1.0,
        R: Any = 1.0,
        B: Any = None,
        D: Any = None,
        b: Any = None,
        c: Any = None,
        jumps: Any = None,
    ):
        check_prior(prior)
        self.prior, self.jumps = prior, as_jumps(jumps)
        given = Coefficients(A, C, Q, R, B, D, b, c)._asdict()
        arrays = _as_arrays({k: v for k, v in given.items() if not callable(v)}, len(prior.mean))
        for name, value in given.items():
            setattr(self, name, as_function(name, value) if callable(value) else arrays[name])

    def __check_init__(self) -> None:
        _sizes(self)
        vet(self)

    def velocity(self, t: Time, x: Float[Array, " d"], u: Input) -> Float[Array, " d"]:
        """A x + B u + b."""
        now = coefficients(self, t)
        return _affine(now.A, x, now.B, u, now.b)

    def output(self, t: Time, x: Float[Array, " d"], u: Input) -> Float[Array, " m"]:
        """C x + D u + c."""
        now = coefficients(self, t)
        return _affine(now.C, x, now.D, u, now.c)

    def diffusion(self, t: Time, x: Float[Array, " d"], u: Input) -> Array:
        """Q at time t."""
        return coefficients(self, t).Q

    def sensor_noise(self, t: Time) -> Array:
        """R at time t."""
        return coefficients(self, t).R

    def channels(self, inputs: int | None) -> int:
        """Checks all shapes against this many inputs, and returns the number m of channels."""
        check_prior(self.prior)
        m, p = _sizes(self)
        if p is None and inputs is not None:
            raise ValueError("`inputs` were given, but the model has neither `B` nor `D`.")
        if p is not None and inputs != p:
            found = "there are none" if inputs is None else f"they have {inputs}"
            raise ValueError(
                f"The model's `B` or `D` needs `inputs` with {p} column(s), but {found}."
            )
        return m

    def faults(self) -> Iterator[Fault]:
        """What can be wrong with the constant coefficients' values."""
        yield from shared_faults(self)
        for name in Coefficients._fields:
            value = getattr(self, name)
            if value is not None and not callable(value):
                yield from value_faults(name, value)

    def faults_at(self, t: Time, x: Float[Array, " d"], u: Input) -> Iterator[Fault]:
        """What can be wrong with the time-varying coefficients at time t."""
        now = coefficients(self, t)
        for name in sorted(varying(self)):
            yield from value_faults(name, getattr(now, name))


def value_faults(name: str, value: Any) -> Iterator[Fault]:
    """What can be wrong with one coefficient."""
    yield from covariance.faults(name, value) if name in "QR" else [not_finite(name, value)]


def varying(model: LinearModel) -> set[str]:
    """The names of the coefficients that are functions of time."""
    return {name for name in Coefficients._fields if callable(getattr(model, name))}


def varying_values(model: LinearModel, t: Time, names: set[str]) -> Float[Array, " k"]:
    """All the numbers in those of the named coefficients that vary, at time t."""
    now = coefficients(model, t)
    return jnp.hstack([getattr(now, name).ravel() for name in sorted(varying(model) & names)])


def coefficients(model: LinearModel, t: Time) -> Coefficients:
    """The model's arrays at time t. Those that vary come in the precision of t."""
    values = {name: getattr(model, name) for name in Coefficients._fields}
    evaluated = {name: values[name](t) for name in sorted(varying(model))}
    for name, array in _as_arrays(evaluated, dimension(model)).items():
        values[name] = jnp.asarray(array, t.dtype)
    return Coefficients(**values)


def _affine(matrix: Array, x: Array, gain: Array | None, u: Input, offset: Array | None) -> Array:
    value = matmul(matrix, x)
    if gain is not None and u is not None:
        value += matmul(gain, u)
    return value if offset is None else value + offset


def _as_arrays(values: dict[str, Any], d: int) -> dict[str, Any]:
    """Arrays with the missing axes put in, where there is only one way to do that."""

    def with_axes(name: str, shape: tuple) -> tuple:
        if name in "QR":
            return shape
        if name in "bc":
            return shape or (1,)
        if len(shape) != 1:
            return shape or (1, 1)
        is_column = d == 1 if name == "C" else name == "B" and d > 1
        # A flat D of several entries could be a row or a column, so it is left to be refused.
        return shape if name == "D" and shape != (1,) else (*shape, 1) if is_column else (1, *shape)

    return {
        name: None
        if value is None and name in "BDbc"
        else as_float(name, value, lambda shape, name=name: with_axes(name, shape))  # type: ignore[misc]
        for name, value in values.items()
    }


def _sizes(model: LinearModel) -> tuple[int, int | None]:
    """The numbers of channels and of inputs, after checking that all shapes agree."""
    if varying(model):
        now = jax.eval_shape(lambda: coefficients(model, jnp.zeros(())))
    else:
        now = Coefficients(*(getattr(model, name) for name in Coefficients._fields))
    d = dimension(model)
    if now.C.ndim != 2 or now.C.shape[1] != d or not now.C.shape[0]:
        hint = " It may be transposed." if now.C.shape[:1] == (d,) else ""
        raise ValueError(
            f"`C` must have shape (m, {d}), a column for each component of the prior, "
            f"but has shape {now.C.shape}.{hint}"
        )
    m = now.C.shape[0]
    p = next((x.shape[-1] for x in (now.B, now.D) if x is not None), None)
    for name, shape in {"A": (d, d), "B": (d, p), "D": (m, p), "b": (d,), "c": (m,)}.items():
        value = getattr(now, name)
        if value is not None and value.shape != shape:
            wanted = f"({m}, p)" if name == "D" and now.B is None else shape
            raise ValueError(
                f"`{name}` must have shape {wanted} for {d} state(s) and {m} channel(s), "
                f"but has shape {value.shape}."
            )
    covariance.check_shape("Q", now.Q.shape, d)
    covariance.check_shape("R", now.R.shape, m)
    return m, p
