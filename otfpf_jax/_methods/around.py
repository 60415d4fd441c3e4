"""What is done to a belief after each row with an observation."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.draws import Key, required


@dataclasses.dataclass(frozen=True)
class Around:
    """The options `inflation` and `rotate`."""

    inflation: Float[Array, ""] | None = None
    rotate: bool = False

    def factor(self, observed: Bool[Array, " m"]) -> Float[Array, ""]:
        """What a row multiplies the deviations from the mean by."""
        assert self.inflation is not None
        return jnp.where(observed.any(), self.inflation, 1)

    def rotated(self, belief: Any, key: Key) -> Any:
        """An ensemble, mixed at random if that is asked for."""
        return belief.rotated(required(key, "rotate the ensemble")) if self.rotate else belief

    def inflated(self, value: Any, observed: Bool[Array, " m"]) -> Any:
        """An ensemble, a covariance or a link, after a row's inflation."""
        if self.inflation is None or value is None:
            return value
        return value.inflated(self.factor(observed))
