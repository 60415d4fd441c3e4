"""Inputs between two rows: held at the first one's value, or joined by a straight line."""

from typing import NamedTuple

from jaxtyping import Array, Float


class Ramp(NamedTuple):
    """Inputs that have this `value` at the time `since`, and change at a constant rate."""

    value: Float[Array, "*T p"]
    slope: Float[Array, "*T p"]
    since: Float[Array, "*T"]


Input = Float[Array, " p"] | Ramp | None


def input_at(t: Float[Array, ""], u: Input) -> Float[Array, " p"] | None:
    """The inputs' value at time t."""
    return u.value + (t - u.since) * u.slope if isinstance(u, Ramp) else u
