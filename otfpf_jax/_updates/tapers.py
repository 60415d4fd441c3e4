"""Tapers that limit each channel's influence to the state components near it."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import RealArrayLike, as_float, as_number, to_host
from .._checks import Fault, Status, first_fault, is_traced, not_finite, raise_first
from .._jax.promotion import usual_promotion

if TYPE_CHECKING:
    import scipy.sparse


@usual_promotion()
def gaspari_cohn(distances: RealArrayLike, half_width: RealArrayLike) -> Float[Array, "..."]:
    """Gaspari and Cohn's bell-shaped taper: one at no distance, and zero from twice `half_width`.

    With z = distance / half_width, it is

        1 − 5 z²/3 + 5 z³/8 + z⁴/2 − z⁵/4       for z ≤ 1
        (2 − z)⁴ (2 z² + 4 z − 1) / (24 z)      for 1 < z ≤ 2

    Gaspari and Cohn (1999), "Construction of correlation functions in two and three dimensions".

    Args:
        distances: For `localization=`, shape (d, m): from each state component to each channel.
        half_width: In the units of the distances. The taper is 5/24 there.

    Examples:
        >>> taper = fpf.gaspari_cohn([0, 1, 2, 3, 4], half_width=2)
        >>> print(np.round(taper.tolist(), 3))
        [1.    0.685 0.208 0.016 0.   ]
    """
    distances, half_width = as_float("distances", distances), as_number("half_width", half_width)
    faults = [
        first_fault(
            ~(distances >= 0), "`distances` must not be negative or NaN, but hold {1}.", distances
        ),
        Fault(~(half_width > 0), "`half_width` must be positive, but is {0}.", (half_width,)),
    ]
    z = jnp.minimum(distances, 2 * half_width) / half_width
    near = 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    # Factored, the outer piece cannot round to a negative number.
    far = (2 - z) ** 4 * (2 * z**2 + 4 * z - 1) / (24 * jnp.maximum(z, 1))
    return Status.of(faults).enforce(jnp.where(z <= 1, near, far))


def sparse_taper(
    components: RealArrayLike,
    channels: RealArrayLike,
    half_width: float,
    *,
    period: RealArrayLike | None = None,
) -> "scipy.sparse.csr_array":
    """`gaspari_cohn` of the distances between two sets of places, as a sparse (d, m) array.

    A k-d tree finds the pairs that lie within twice `half_width`, and no others are stored. The
    distance is Euclidean, so on a sphere give each place its three Cartesian coordinates.

    Args:
        components: The place of each state component, shape (d,) on a line or (d, k) on k axes.
        channels: The place of each channel, shape (m,) or (m, k).
        half_width: In the unit of the places.
        period: The length after which an axis closes on itself, as on a ring. Give one number for
            all axes or one for each, with `inf` for an open axis.

    Examples:
        >>> taper = fpf.sparse_taper(np.arange(6), [0, 3], half_width=1, period=6)
        >>> print(taper.toarray().T.round(2))
        [[1.   0.21 0.   0.   0.   0.21]
         [0.   0.   0.21 1.   0.21 0.  ]]
    """
    import scipy.sparse
    import scipy.spatial

    if is_traced((components, channels, half_width, period)):
        raise TypeError(
            "`sparse_taper` needs known numbers, since they decide which entries it stores. Call "
            "it outside `jit`, `vmap` and `grad`, or use `gaspari_cohn`, which may be traced."
        )
    places = _places("components", components), _places("channels", channels)
    if (axes := places[0].shape[1]) != places[1].shape[1]:
        raise ValueError(
            "`components` and `channels` must have the same number of coordinates, but have "
            f"{axes} and {places[1].shape[1]}."
        )
    width = to_host("half_width", half_width)
    if width.shape or not 0 < width < np.inf:
        raise ValueError(f"`half_width` must be one positive, finite number, but is {width}.")
    periods = to_host("period", np.inf if period is None else period)
    if periods.shape not in ((), (axes,)) or not (periods > 0).all():
        raise ValueError(
            f"`period` must be one positive number, or one for each of the {axes} axes, but is "
            f"{periods}."
        )
    # To SciPy, a length of zero means an open axis.
    box = np.where(np.isinf(periods), 0, periods) * np.ones(axes)
    rows, columns = (scipy.spatial.KDTree(_wrapped(x, box), boxsize=box) for x in places)
    pairs = rows.sparse_distance_matrix(columns, 2 * width, output_type="ndarray")
    with jax.ensure_compile_time_eval():
        weights = np.asarray(gaspari_cohn(pairs["v"] / width, 1), float)
    taper = scipy.sparse.csr_array((weights, (pairs["i"], pairs["j"])), (rows.n, columns.n))
    taper.eliminate_zeros()
    return taper


def _places(name: str, places: RealArrayLike) -> Float[np.ndarray, "n axes"]:
    array = to_host(name, places).astype(float)
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(
            f"`{name}` must have a row of coordinates for each place, but has shape {array.shape}."
        )
    raise_first([not_finite(name, array)])
    return array.reshape(len(array), -1)


def _wrapped(places: np.ndarray, box: np.ndarray) -> np.ndarray:
    """The places within one period. A tiny negative number rounds to the period at first."""
    lengths = np.where(box > 0, box, 1)
    return np.where(box > 0, places % lengths % lengths, places)
