"""What filters may ask of any model."""

import abc
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._checks import Fault, is_traced
from .._linalg.kernels import SMALL
from .gaussian import Gaussian, compact_cov

Time = Float[Array, ""]
Input = Float[Array, " p"] | None


class AbstractModel(eqx.Module):
    """dX = f(t, X, u) dt + dB with Cov(dB) = Q dt, observed through h(t, X, u)."""

    prior: eqx.AbstractVar[Gaussian]
    Q: eqx.AbstractVar[Any]
    R: eqx.AbstractVar[Any]

    @abc.abstractmethod
    def velocity(self, t: Time, x: Float[Array, " d"], u: Input) -> Float[Array, " d"]:
        """The drift f at one state."""

    @abc.abstractmethod
    def output(self, t: Time, x: Float[Array, " d"], u: Input) -> Float[Array, " m"]:
        """The noise-free observation h at one state."""

    @abc.abstractmethod
    def diffusion(self, t: Time, x: Float[Array, " d"], u: Input) -> Array:
        """Q at one state, as a matrix, a diagonal or a scalar."""

    @abc.abstractmethod
    def sensor_noise(self, t: Time) -> Array:
        """R at one time, as a matrix, a diagonal or a scalar."""

    @abc.abstractmethod
    def channels(self, inputs: int | None) -> int:
        """Checks all shapes against this many inputs, and returns the number m of channels."""

    @abc.abstractmethod
    def faults(self) -> Iterator[Fault]:
        """What can be wrong with the values."""

    @abc.abstractmethod
    def faults_at(self, t: Time, x: Float[Array, " d"], u: Input) -> Iterator[Fault]:
        """What can be wrong with the coefficients that are functions, at one point."""


def dimension(model: AbstractModel) -> int:
    """The number d of state components."""
    return len(model.prior.mean)


def is_noiseless(model: AbstractModel) -> bool:
    """Whether Q is known to be zero before the run starts."""
    return not callable(model.Q) and not is_traced(model.Q) and not np.asarray(model.Q).any()


def with_compact_covariances(model: AbstractModel) -> AbstractModel:
    """The same model, with each large diagonal matrix of known value stored as its diagonal."""
    for where in (lambda m: m.Q, lambda m: m.R, lambda m: compact_cov(m.prior)):
        cov = where(model)
        if getattr(cov, "ndim", 0) == 2 and min(cov.shape) > SMALL and not is_traced(cov):
            host = np.asarray(cov)
            if np.count_nonzero(host) == np.count_nonzero(host.diagonal()):
                model = eqx.tree_at(where, model, host.diagonal().copy())
    return model


def check_prior(prior: Any) -> None:
    """Refuses a prior that is not one Gaussian."""
    if not isinstance(prior, Gaussian):
        raise TypeError(
            f"`prior` must be a Gaussian, but is a {type(prior).__name__}. "
            "To start from another distribution, pass `particles=` to `run`."
        )
    if prior.mean.ndim > 1:
        raise ValueError(
            f"`prior.mean` must have shape (d,), but has shape {prior.mean.shape}. "
            "Use `jax.vmap` for a batch of models."
        )
    prior.check_shapes()


def prior_faults(model: AbstractModel) -> Iterator[Fault]:
    """The prior's faults, under the name that it has in the model."""
    for fault in model.prior.faults():
        yield fault._replace(message=fault.message.replace("`", "`prior.", 1))
