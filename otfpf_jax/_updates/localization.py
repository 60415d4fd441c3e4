"""A taper in the form that a filter keeps: the channels near each state component."""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._arrays import RealArrayLike, as_float, to_device, to_host
from .._checks import Fault, first_fault, is_traced
from .._linalg.kernels import safe_sqrt

if TYPE_CHECKING:
    import scipy.sparse

TaperLike: TypeAlias = Union[RealArrayLike, "scipy.sparse.sparray", "scipy.sparse.spmatrix"]

_AT_ONCE, _MOST_ENTRIES = 1024, 10**8


class Localization(eqx.Module):
    """A (d, m) taper, stored as each component's k nearest channels and their weights."""

    channels: Int[Array, "d k"]
    weights: Float[Array, "d k"]
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, taper: TaperLike):
        import scipy.sparse

        given: Any = taper if scipy.sparse.issparse(taper) else as_float("localization", taper)
        if given.ndim != 2:
            raise ValueError(
                "`localization` must be a taper of shape (d, m), such as `gaspari_cohn(distances, "
                f"half_width)`, but has shape {given.shape}."
            )
        self.shape = tuple(map(int, given.shape))
        if is_traced(given):
            self.channels, self.weights = jnp.indices(given.shape)[1], given
            return
        rows = scipy.sparse.csr_array(given if given is taper else np.asarray(given), copy=True)
        rows.sum_duplicates()
        rows.eliminate_zeros()
        counts = np.diff(rows.indptr)
        if scipy.sparse.issparse(given):
            _check_even(counts)
        # Shorter rows are filled up with the first channel, at a weight of zero.
        filled = np.arange(counts.max(initial=1)) < counts[:, None]
        channels, weights = np.zeros(filled.shape, np.int32), np.zeros(filled.shape)
        channels[filled], weights[filled] = rows.indices, to_host("localization", rows.data)
        weights = weights.astype(np.float32) if rows.dtype == np.float32 else weights
        self.channels, self.weights = to_device((channels, weights))

    def each(self, function: Callable[..., Array], *own: Array) -> Float[Array, "n d"]:
        """The columns `function(its channels, their roots, its row of each of own)`.

        The components go a group at a time, since each works with a matrix of its own.
        """
        rows = self.channels, self.roots(), *own
        if len(self.channels) <= _AT_ONCE:
            return jax.vmap(function)(*rows).T
        # The groups are filled up to one size. A shorter one would be factorised beside the others,
        # and two batches of factorisations at once can hang JAX 0.10.
        d = len(self.channels)
        groups = math.ceil(d / _AT_ONCE)
        members = np.minimum(np.arange(d + -d % groups), d - 1).reshape(groups, -1)

        def group(places: Array) -> Array:
            return jax.vmap(function)(*(x[places] for x in rows))

        columns = lax.map(jax.checkpoint(group, prevent_cse=False), members)
        return columns.reshape(members.size, -1)[:d].T

    def roots(self) -> Float[Array, "d k"]:
        """The square roots of the weights, which multiply the whitened channels."""
        return safe_sqrt(self.weights)

    def faults(self) -> Iterator[Fault]:
        """What can be wrong with the weights."""
        yield first_fault(
            ~((self.weights >= 0) & (self.weights <= 1 + 1e-6)),
            "`localization` must be a taper between 0 and 1, but row {0:.0f} holds {1:.6g}. "
            "`gaspari_cohn` makes one from distances.",
            self.weights,
        )


def _check_even(counts: Int[np.ndarray, " d"]) -> None:
    """Refuses a sparse taper whose longest row would make it as large as a dense one."""
    longest = int(counts.max(initial=0))
    if len(counts) * longest > max(_MOST_ENTRIES, 10 * counts.sum()):
        raise ValueError(
            f"Every row of `localization` costs as much as the longest, and row {counts.argmax()} "
            f"has {longest:,} channels where the average has {counts.mean():,.0f}. Give that "
            "component fewer channels."
        )
