"""Outputs that several problems share."""

from typing import Any

from jaxtyping import Array, Float


def whole_state(t: Any, x: Float[Array, " d"], u: Any) -> Float[Array, " d"]:
    """Observes every component."""
    return x
