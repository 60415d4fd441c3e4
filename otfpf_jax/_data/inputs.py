"""Inputs between two rows: held at the first one's value, or a polynomial in time."""

from typing import Literal, NamedTuple

from jaxtyping import Array, Float

from .._arrays import as_flag

# The rows of inputs are held (False), joined by straight lines (True), or by a cubic spline.
Interpolation = bool | Literal["spline"]


class Polynomial(NamedTuple):
    """The inputs u(t) = Σₖ cₖ (t − since)ᵏ, where cₖ is `coefficients[k]`.

    A straight line has two coefficients, and a piece of a cubic spline has four.
    """

    coefficients: tuple[Float[Array, "*T p"], ...]
    since: Float[Array, "*T"]


Input = Float[Array, " p"] | Polynomial | None


def input_at(t: Float[Array, ""], u: Input) -> Float[Array, " p"] | None:
    """The inputs' value at time t, by Horner's rule."""
    if not isinstance(u, Polynomial):
        return u
    elapsed, (*lower, value) = t - u.since, u.coefficients
    for coefficient in reversed(lower):
        value = coefficient + elapsed * value
    return value


def degree_of(u: Input) -> int:
    """The degree of the inputs in time, which is zero if they are held or absent."""
    return len(u.coefficients) - 1 if isinstance(u, Polynomial) else 0


def as_interpolation(x: object) -> Interpolation:
    """Reads the argument `interpolate`."""
    if isinstance(x, str) and x == "spline":
        return "spline"
    try:
        return as_flag("interpolate", x)
    except (TypeError, ValueError):
        error = ValueError if isinstance(x, str) else TypeError
        raise error(
            '`interpolate` must be False (hold the inputs), True (straight lines) or "spline" (a '
            f"cubic spline), but is {x!r}."
        ) from None
