"""Coefficients that are computed from the data's inputs."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._arrays import RealArrayLike, as_function


class FromInputs(eqx.Module):
    """A coefficient, a noise or a sensor's parameter that is computed from a row's inputs.

    The dynamics use the inputs of the row before. `C`, `D`, `c`, `R` and the sensor use the row's
    own. So `C=FromInputs(lambda u: [1, u[0]])` is a regression on the first input.

    Args:
        fn: A JAX function from the inputs, shape (p,), to a value in any form that a constant
            could have in its place.

    Examples:
        >>> C = fpf.FromInputs(lambda u: [u[0]])  # y = u x + v, for an unknown slope x
        >>> model = fpf.DiscreteLinearModel(F=1, C=C, Q=0, R=1, prior=fpf.Gaussian(0, 100))
        >>> data = fpf.Samples([0, 1, 2], [2.0, 4.0, 6.0], inputs=[1.0, 2.0, 3.0])
        >>> print(f"{fpf.run(fpf.Kalman(), model, data).mean[-1, 0]:.2f}")
        2.00
    """

    fn: Callable[..., RealArrayLike]

    def __init__(self, fn: Callable[[Float[Array, " p"]], RealArrayLike]):
        self.fn = as_function("fn", fn)

    def __call__(self, u: Float[ArrayLike, " p"] | None) -> Any:
        return self.fn(u)


def check_inputs(name: str, value: object, inputs: int | None) -> None:
    """Refuses a `FromInputs` that needs more inputs than the data have."""
    if not isinstance(value, FromInputs):
        return
    if inputs is None:
        raise ValueError(f"`{name}` is a `FromInputs`, but the data have no `inputs`.")
    try:
        # JAX would answer an index beyond the end with the last entry. NumPy refuses it.
        with np.errstate(all="ignore"):
            jax.eval_shape(lambda: (value(np.zeros(inputs)), None)[1])
    except IndexError as error:
        if f"with size {inputs}" in str(error):
            raise ValueError(
                f"`{name}` reads an input that is not among the data's {inputs}: {error}."
            ) from None
    except Exception:
        # The function may need a JAX array. A real error will show when it is called with one.
        return
