"""Turning what users pass into arrays and pytrees that JAX accepts."""

import datetime
import itertools
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar, Union

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ._checks import backend, is_traced
from ._jax.eager import is_eager

Tree = TypeVar("Tree")

# What users may pass for an array: a number, an array, a pandas column, or nested lists of these.
RealArrayLike: TypeAlias = Union[ArrayLike, "_HasArray", Sequence["RealArrayLike | None"]]


class _HasArray(Protocol):
    def __array__(self) -> np.ndarray: ...


def is_temporal(kind: type) -> bool:
    """Whether this is a type of date, period or time span."""
    pandas = sys.modules.get("pandas")
    kinds = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
    return issubclass(kind, (*kinds, pandas.Period) if pandas else kinds)


def to_host(name: str, x: RealArrayLike | None) -> np.ndarray:
    """A real NumPy array. Masked entries, `None` and pandas' missing values become NaN."""
    array = _numbers(name, x)
    return array if array.dtype.kind == "f" else array.astype(np.float64)


def _numbers(name: str, x: RealArrayLike | None) -> np.ndarray:
    """`to_host`, but whole numbers stay whole."""
    if type(x) is np.ndarray and x.dtype.kind in "fiu":
        return x
    try:
        if (sparse := sys.modules.get("scipy.sparse")) and sparse.issparse(x):
            raise ValueError("only `localization` takes a sparse array, such as `sparse_taper`'s")
        array = np.asarray(_unmasked(x))
        if array.dtype == object and (pandas := sys.modules.get("pandas")):
            array = np.where(pandas.isna(array), np.nan, array)
        if _holds_dates(x, array):
            raise ValueError("these are dates; `from_frame` takes them, with a `time_unit`")
        if array.dtype.kind in "cSU" or x is None:
            raise ValueError(f"found {'None' if x is None else array.dtype}")
        return array if array.dtype.kind in "fiu" else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a rectangular array of real numbers: {error}.") from None


def _holds_dates(x: object, array: np.ndarray) -> bool:
    if array.dtype == object:
        return any(map(is_temporal, set(map(type, array.flat))))
    # A polars frame turns its dates into numbers if it has numbers beside them.
    columns = getattr(x, "dtypes", ()) if hasattr(x, "get_columns") else ()
    return array.dtype.kind in "mM" or any(column.is_temporal() for column in columns)


def _unmasked(x: object) -> object:
    """`x` with NaN for what is masked. NumPy itself drops the masks of arrays inside a list."""
    if isinstance(x, np.ma.MaskedArray):
        return np.where(x.mask, np.nan, x.data) if x.dtype.kind in "biufO" else x.data
    if isinstance(x, Sequence) and not isinstance(x, str | bytes | memoryview):
        nested = any(issubclass(kind, Sequence | np.ma.MaskedArray) for kind in set(map(type, x)))
        return [_unmasked(entry) for entry in x] if nested else x
    return x


def as_parts(name: str, x: RealArrayLike) -> tuple[Any, Any]:
    """Two floating-point arrays that add up to `x` exactly, NumPy's unless `x` is traced.

    Differences of the parts neither wrap round, as those of integers do, nor lose the last digits
    of a large integer.
    """
    traced = is_traced(x)
    array = jnp.asarray(_unmasked(x)) if traced else _numbers(name, x)
    if array.dtype.kind in "iu" and array.dtype.itemsize >= 4:
        # What is left of the integer then fits the significand of a float of its size.
        low = array % (2**8 if array.dtype.itemsize == 4 else 2**11)
        return (array - low).astype(float), low.astype(float)
    if traced:
        array = as_float(name, array)
    elif array.dtype.kind != "f" or array.dtype.itemsize < 4:
        array = array.astype(float)
    return array, backend(array).zeros_like(array)


def owned(tree: Tree) -> Tree:
    """The tree with its own copy of each NumPy array, which the caller may go on to refill."""
    if not any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(tree)):
        return tree
    return jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, tree)


def edited(module: Tree, **fields: object) -> Tree:
    """A copy of a module with other values in some fields. Its `__init__` and checks do not run."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **fields)
    return copy


def to_device(x: PyTree) -> Array:
    """A JAX array with a known value and its own memory, even while a `jit` is tracing."""
    if type(x) is np.ndarray and x.dtype == jax.dtypes.canonicalize_dtype(float) and is_eager():
        # A compiled call takes 60 µs where `device_put` takes 190, which makes a run over one row
        # a fifth slower. It is compiled for each shape, so only single rows use it.
        return (
            _compiled_identity(x.copy())
            if x.ndim == 2 and len(x) == 1
            else jax.device_put(x.copy())
        )
    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
        # On a CPU, JAX takes over a well-aligned array, even under `may_alias=False`.
        return jax.device_put(owned(x))


_compiled_identity = jax.jit(lambda x: x)


def as_float(
    name: str, x: RealArrayLike | None, reshape: Callable[[tuple], tuple] | None = None
) -> Array:
    """A floating-point array of at least single precision; `reshape` maps its shape to a new one.

    Python numbers stay weakly typed, so they take the precision of whatever they meet.
    """
    if is_traced(x):
        array = jnp.asarray(_unmasked(x))
        if jnp.iscomplexobj(array):
            raise TypeError(f"`{name}` must be an array of real numbers: found {array.dtype}.")
        if array.dtype not in (jnp.float32, jnp.float64):
            array = array.astype(float)
        return array.reshape(reshape(array.shape)) if reshape else array
    if type(x) is int or type(x) is float:
        with jax.ensure_compile_time_eval():
            number = to_device(float(x))
            return number.reshape(reshape(())) if reshape else number
    host = to_host(name, x)
    if host.dtype not in (np.float32, np.float64):
        host = host.astype(np.float64)
    return to_device(host.reshape(reshape(host.shape)) if reshape else host)


def as_columns(name: str, x: RealArrayLike) -> Array:
    """`as_float`, with a flat array taken as one column."""
    return as_float(name, x, lambda shape: (*shape, 1) if len(shape) == 1 else shape)


def common_dtype(*trees: PyTree) -> np.dtype:
    """The dtype to which the floating-point leaves are promoted together."""
    leaves = [x for x in jax.tree.leaves(trees) if eqx.is_inexact_array(x)]
    # JAX warns of an array in double precision if that is switched off, though it is no fault.
    allowed = jax.dtypes.canonicalize_dtype
    leaves = [x if allowed(x.dtype) == x.dtype else allowed(x.dtype) for x in leaves]
    # Mixed precisions are welcome here, since the caller casts to the result.
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(float, *leaves)


def cast(tree: Tree, dtype: np.dtype) -> Tree:
    """Every floating-point leaf in the given precision."""
    return jax.tree.map(lambda x: jnp.asarray(x, dtype) if eqx.is_inexact_array(x) else x, tree)


def flattened(tree: PyTree) -> Any:
    """All the entries of a pytree in one vector, which is on the host if they all are."""
    leaves = [leaf.ravel() for leaf in jax.tree.leaves(tree)] or [np.zeros(0)]
    return (np if all(backend(leaf) is np for leaf in leaves) else jnp).concatenate(leaves)


def unflattened(vector: Array | np.ndarray, shapes: Sequence[tuple[int, ...]]) -> list:
    """The inverse of `flattened`, as a list of leaves with these shapes."""
    ends = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
    return [vector[a:b].reshape(shape) for (a, b), shape in zip(ends, shapes, strict=True)]


def as_number(name: str, x: RealArrayLike) -> Array:
    """One floating-point number."""
    number = as_float(name, x)
    if number.ndim:
        raise ValueError(f"`{name}` must be a number, but has shape {number.shape}.")
    return number


def as_count(name: str, x: object, least: int) -> int:
    """A whole number of at least `least`."""
    if isinstance(x, bool) or not isinstance(x, int | np.integer):
        raise TypeError(f"`{name}` must be a whole number of at least {least}, but is {x!r}.")
    if x < least:
        raise ValueError(f"`{name}` must be at least {least}, but is {x}.")
    return int(x)


def as_flag(name: str, x: object) -> bool:
    """The argument as a bool, if it equals True or False."""
    if x not in (True, False):
        raise TypeError(f"`{name}` must be True or False, but is {x!r}.")
    return bool(x)


def _is_dynamic(leaf: object) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, float)


class _Static(NamedTuple):
    """A pytree in a form that can be hashed."""

    leaves: tuple
    structure: jax.tree_util.PyTreeDef

    @staticmethod
    def of(tree: PyTree) -> "_Static":
        leaves, structure = jax.tree.flatten(tree)
        return _Static(tuple(leaves), structure)

    def __reduce__(self) -> tuple:
        # An equinox module survives being pickled or copied, but its bare structure does not.
        return _Static.of, (jax.tree.unflatten(self.structure, self.leaves),)


class _Function(eqx.Module):
    """A callable whose leaves are all numbers. It has the attributes of the module it wraps."""

    _dynamic: PyTree
    _static: _Static = eqx.field(static=True)

    def __call__(self, *args: PyTree) -> PyTree:
        leaves, structure = self._static
        return eqx.combine(self._dynamic, jax.tree.unflatten(structure, leaves))(*args)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._dynamic, name)


def as_function(name: str, function: object) -> Callable:
    """The same function as a pytree that plain `jax.jit` and `jax.grad` accept."""
    if not callable(function):
        raise TypeError(f"`{name}` must be a function, but is a {type(function).__name__}.")
    function = owned(function)
    dynamic, static = eqx.partition(function, _is_dynamic)
    static = _Static.of(static)
    return _Function(dynamic, static) if static.leaves else function
