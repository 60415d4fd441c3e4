"""The points that a search visits, and the record that it keeps of them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linalg.kernels import epsilon


class Point(NamedTuple):
    """Coordinates, with the objective and its gradient there."""

    x: Float[Array, " k"]
    value: Float[Array, ""]
    gradient: Float[Array, " k"]

    @property
    def finite(self) -> Bool[Array, ""]:
        """Whether the point is usable."""
        return jnp.isfinite(self.value) & jnp.isfinite(self.gradient).all()

    @property
    def noise(self) -> Float[Array, ""]:
        """A change in the value that rounding alone could make."""
        return 16 * epsilon(self.value) * jnp.abs(self.value) + 1e-12

    @property
    def slope(self) -> Float[Array, ""]:
        """The length of the gradient."""
        return jnp.linalg.norm(self.gradient)


class Trail(NamedTuple):
    """The best point so far, and the objective after each of the steps taken."""

    best: Point
    steps: Int[Array, ""]
    values: Float[Array, " max_steps+1"]

    @staticmethod
    def at(start: Point, max_steps: int) -> "Trail":
        """Before the first step."""
        return Trail(start, jnp.zeros((), jnp.int32), jnp.full(max_steps + 1, start.value))

    def extended(self, best: Point, value: Float[Array, ""]) -> "Trail":
        """One step on. The value fills all later places too."""
        later = jnp.arange(len(self.values), dtype=self.steps.dtype) > self.steps
        return Trail(best, self.steps + 1, jnp.where(later, value, self.values))

    @property
    def may_go_on(self) -> Bool[Array, ""]:
        """Whether steps are left, and a point to take them from."""
        return (self.steps < len(self.values) - 1) & self.best.finite
