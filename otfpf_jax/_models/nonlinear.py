"""The nonlinear model."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import as_float, as_function, common_dtype
from .._checks import Fault, backend, vet
from . import covariance
from .base import AbstractModel, Input, Time, as_jumps, check_prior, dimension, shared_faults
from .gaussian import Gaussian


class NonlinearModel(AbstractModel):
    """The Itô equation dX = drift(t, X, u) dt + dB, observed through observe(t, X, u).

    The functions act on one state of shape (d,), and may be `eqx.Module`s with parameters.
    The input u has shape (p,), and is `None` when the data have no inputs.

    Args:
        drift: Returns shape (d,), per unit time.
        observe: Returns shape (m,), or a scalar for one channel.
        prior: The distribution of the first state.
        Q: Cov(dB) per unit time: a matrix, a diagonal, a scalar, or a function `(t, x, u)`
            that returns one of these.
        R: The covariance of one sample's noise, or of the noise in dZ per unit time.
        jumps: Times at which a function of t jumps, shape (k,). A pulse that lasts a fiftieth of
            the time between two rows is found without them.
    """

    drift: Callable
    observe: Callable
    prior: Gaussian
    Q: Any
    R: Array
    jumps: Float[Array, " k"] | None

    def __init__(
        self,
        *,
        drift: Callable,
        observe: Callable,
        prior: Gaussian,
        Q: Any = 1.0,
        R: Any = 1.0,
        jumps: Any = None,
    ):
        check_prior(prior)
        self.drift = as_function("drift", drift)
        self.observe = as_function("observe", observe)
        self.prior, self.jumps = prior, as_jumps(jumps)
        self.Q = as_function("Q", Q) if callable(Q) else as_float("Q", Q)
        self.R = as_float("R", R)

    def __check_init__(self) -> None:
        # What the functions return is checked with the data, which settle the shape of u.
        if not callable(self.Q):
            covariance.check_shape("Q", self.Q.shape, dimension(self))
        covariance.check_shape("R", self.R.shape, len(self.R) if self.R.ndim else 1)
        vet(self)

    def velocity(self, t: Time, x: Float[Array, " d"], u: Input) -> Float[Array, " d"]:
        """The drift at one state."""
        return jnp.atleast_1d(jnp.asarray(self.drift(t, x, u), x.dtype))

    def output(self, t: Time, x: Float[Array, " d"], u: Input) -> Float[Array, " m"]:
        """The noise-free observation at one state."""
        return jnp.atleast_1d(jnp.asarray(self.observe(t, x, u), x.dtype))

    def diffusion(self, t: Time, x: Float[Array, " d"], u: Input) -> Array:
        """Q at one state."""
        return jnp.asarray(self.Q(t, x, u), x.dtype) if callable(self.Q) else self.Q

    def sensor_noise(self, t: Time) -> Array:
        """R, which is constant."""
        return self.R

    def channels(self, inputs: int | None) -> int:
        """Checks all shapes against this many inputs, and returns the number m of channels."""
        check_prior(self.prior)
        d, dtype = dimension(self), common_dtype(self)
        t, x = jax.ShapeDtypeStruct((), dtype), jax.ShapeDtypeStruct((d,), dtype)
        u = None if inputs is None else jax.ShapeDtypeStruct((inputs,), dtype)
        try:
            drift, output, noise = jax.eval_shape(_evaluate, self, t, x, u)
        except (TypeError, ValueError) as error:
            if inputs is None and "None" in str(error):
                raise ValueError("The model uses `u`, but the data have no `inputs`.") from error
            raise
        if drift.shape != (d,):
            raise ValueError(f"`drift` must return shape ({d},), but returns shape {drift.shape}.")
        if output.ndim != 1:
            raise ValueError(f"`observe` must return shape (m,), but returns shape {output.shape}.")
        covariance.check_shape("Q", noise.shape, d)
        covariance.check_shape("R", self.R.shape, output.size)
        return output.size

    def faults(self) -> Iterator[Fault]:
        """What can be wrong with the prior, the noises and the functions' parameters."""
        yield from shared_faults(self)
        if not callable(self.Q):
            yield from covariance.faults("Q", self.Q)
        yield from covariance.faults("R", self.R)
        for name in ("drift", "observe"):
            for leaf in jax.tree.leaves(getattr(self, name)):
                if eqx.is_inexact_array(leaf):
                    yield Fault(backend(leaf).isnan(leaf).any(), f"A parameter of `{name}` is NaN.")

    def faults_at(self, t: Time, x: Float[Array, " d"], u: Input) -> Iterator[Fault]:
        """What can be wrong with a state-dependent Q at one point."""
        if callable(self.Q):
            yield from covariance.faults("Q", self.diffusion(t, x, u))


def _evaluate(model: NonlinearModel, t: Time, x: Array, u: Input) -> tuple[Array, Array, Array]:
    return model.velocity(t, x, u), model.output(t, x, u), model.diffusion(t, x, u)
