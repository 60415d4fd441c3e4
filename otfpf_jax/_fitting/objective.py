"""The function that `fit` minimises."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._models.base import AbstractModel, as_built
from .likelihood import Likelihood, Score
from .parameters import Space


class Family(eqx.Module):
    """The model and the penalty at each point of the coordinates."""

    build: Callable[..., AbstractModel]
    space: Space
    penalty: Callable[[PyTree], Any] | None

    def model_at(self, x: Float[Array, " k"], *extras: PyTree) -> AbstractModel:
        """What `build` gives, for a record's covariates if there are any."""
        model = self.build(self.space.params(x), *extras)
        if not isinstance(model, AbstractModel):
            raise TypeError(f"`build` must return a model, but returns a {type(model).__name__}.")
        return as_built(model)

    def penalty_at(self, x: Float[Array, " k"]) -> Float[Array, ""]:
        """Zero if there is none."""
        value = 0.0 if self.penalty is None else self.penalty(self.space.params(x))
        if jnp.ndim(value):
            raise ValueError(
                f"`penalty` must return a number, but returns shape {jnp.shape(value)}."
            )
        return jnp.asarray(value, x.dtype)


class Objective(eqx.Module):
    """The negative log-likelihood plus the penalty, or infinity where the filter fails."""

    family: Family
    likelihood: Likelihood

    def __call__(self, x: Float[Array, " k"]) -> Float[Array, ""]:
        return self.scored(x)[0]

    def scored(self, x: Float[Array, " k"]) -> tuple[Float[Array, ""], list[Score]]:
        """The value, and each batch's score."""
        total, scores = self.likelihood(functools.partial(self.family.model_at, x))
        value = self.family.penalty_at(x) - total.astype(x.dtype)
        return jnp.where(jnp.isfinite(value), value, jnp.inf), scores
