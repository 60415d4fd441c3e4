"""Times that keep their spacing however far they are from zero."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import as_parts, to_device
from .._checks import is_traced


class Clock(eqx.Module):
    """Times as `value + residue.sum(-1)`.

    Single precision resolves only 128 s at a Unix time of 1.8e9. The two residues hold what
    rounding took from `value`, so differences of times are exact to the working precision.
    """

    value: Float[Array, "*shape"]
    residue: Float[Array, "*shape 2"]

    @staticmethod
    def of(name: str, times: Any) -> "Clock":
        """From anything that holds numbers."""
        if isinstance(times, Clock):
            return times
        whole, part = as_parts(name, times)
        if not is_traced(times):
            keep = isinstance(times, jax.Array) and whole.dtype == np.float32
            return Clock.of_sum(whole, part, whole.dtype if keep else None)
        value, lost = whole, part
        if jnp.issubdtype(jnp.asarray(times).dtype, jnp.integer):
            # Made from the integers, so that the compiler cannot cancel it against `whole`.
            value = jnp.asarray(times).astype(whole.dtype)
            lost = (whole - value) + part
        return Clock(value, jnp.stack([lost, jnp.zeros_like(lost)], -1))

    @staticmethod
    def of_sum(whole: np.ndarray, part: np.ndarray, dtype: np.dtype | None = None) -> "Clock":
        """From host arrays whose sum is finer than double precision can hold."""
        dtype = dtype or jnp.result_type(float)
        with np.errstate(all="ignore"):
            value = np.asarray(whole + part, dtype)
            rest = np.nan_to_num((whole - value) + part, posinf=0, neginf=0)
        first = rest.astype(dtype)
        residue = np.stack([first, (rest - first).astype(dtype)], -1)
        return Clock(to_device(value), to_device(residue))

    def __getitem__(self, index: Any) -> "Clock":
        return Clock(self.value[index], self.residue[index])

    def __sub__(self, earlier: "Clock") -> Array:
        residue = self.residue - earlier.residue
        return (self.value - earlier.value) + residue[..., 0] + residue[..., 1]

    def read(self) -> Any:
        """The times: the JAX array where it holds them in full, else a float64 NumPy array."""
        if not eqx.is_array(self.value) or is_traced(self) or self.value.dtype == np.float64:
            return self.value
        residue = np.asarray(self.residue, np.float64)
        return np.asarray(self.value) + residue.sum(-1) if residue.any() else self.value
