"""Coefficients that are computed from the data's inputs."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._arrays import as_function


class FromInputs(eqx.Module):
    """A coefficient, a noise or a sensor's parameter that is computed from a row's inputs.

    The dynamics use the inputs of the row before. `C`, `D`, `c`, `R` and the sensor use the row's
    own. So `C=FromInputs(lambda u: [1, u[0]])` is a regression on the first input.

    Args:
        fn: A JAX function from the inputs, shape (p,), to a value in any form that a constant
            could have in its place.
    """

    fn: Callable

    def __init__(self, fn: Callable):
        self.fn = as_function("fn", fn)

    def __call__(self, u: Float[Array, " p"] | None) -> Any:
        return self.fn(u)


def check_inputs(name: str, value: Any, inputs: int | None) -> None:
    """Refuses a `FromInputs` that needs more inputs than the data have."""
    if not isinstance(value, FromInputs):
        return
    if inputs is None:
        raise ValueError(f"`{name}` is a `FromInputs`, but the data have no `inputs`.")
    try:
        # JAX would answer an index beyond the end with the last entry. NumPy refuses it.
        with np.errstate(all="ignore"):
            jax.eval_shape(lambda: (value(np.zeros(inputs)), None)[1])  # type: ignore[arg-type]
    except IndexError as error:
        if f"with size {inputs}" in str(error):
            raise ValueError(
                f"`{name}` reads an input that is not among the data's {inputs}: {error}."
            ) from None
    except Exception:
        # What only a JAX array can do is no fault, and a real one shows in the next call.
        return
