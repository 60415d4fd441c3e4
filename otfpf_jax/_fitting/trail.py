"""The points that a search visits, and the record that it keeps of them."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from .._checks import backend
from .._linalg.kernels import epsilon


class Point(NamedTuple):
    """Coordinates, with the objective and its gradient there."""

    x: Float[Array, " k"]
    value: Float[Array, ""]
    gradient: Float[Array, " k"]

    @property
    def finite(self) -> Bool[Array, ""]:
        """Whether the point is usable."""
        xp = backend(self.x)
        return xp.isfinite(self.value) & xp.isfinite(self.gradient).all()

    @property
    def noise(self) -> Float[Array, ""]:
        """A change in the value that rounding alone could make."""
        return 16 * epsilon(self.value) * abs(self.value) + 1e-12

    @property
    def slope(self) -> Float[Array, ""]:
        """The length of the gradient."""
        return backend(self.x).linalg.norm(self.gradient)


class Trail(NamedTuple):
    """The best point so far, and the objective after each of the steps taken."""

    best: Point
    steps: Int[Array, ""]
    values: Float[Array, " max_steps+1"]

    @staticmethod
    def at(start: Point, max_steps: int) -> "Trail":
        """Before the first step."""
        xp = backend(start.x)
        return Trail(start, xp.zeros((), xp.int32), xp.full(max_steps + 1, start.value))

    def extended(self, best: Point, value: Float[Array, ""]) -> "Trail":
        """One step on. The value fills all later places too."""
        xp = backend(best.x)
        later = xp.arange(len(self.values), dtype=self.steps.dtype) > self.steps
        return Trail(best, self.steps + 1, xp.where(later, value, self.values))

    @property
    def may_go_on(self) -> Bool[Array, ""]:
        """Whether steps are left, and a point to take them from."""
        return (self.steps < len(self.values) - 1) & self.best.finite
