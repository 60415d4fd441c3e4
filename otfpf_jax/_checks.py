"""Checks on values that work alike on the host and under `jit`.

A check is written once, for NumPy and JAX, as a `Fault`: a condition and the error to raise if it
holds. Known values are checked at once. Traced values are checked inside the compiled program, and
the first fault leaves it as the arrays of a `Status`.
"""

import contextlib
import contextvars
import dataclasses
import weakref
from collections.abc import Iterable, Iterator, Sequence
from types import ModuleType
from typing import NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ._jax.members import unvmap_any
from ._jax.promotion import usual_promotion
from ._modules import LightModule

Tree = TypeVar("Tree")
# A check is given NumPy's arrays on the host, and JAX's inside a program.
AnyArray = Array | np.ndarray
Flag = Bool[Array, "..."] | Bool[np.ndarray, "..."] | np.bool_ | bool

# The row of a fault that never happens.
NEVER = np.iinfo(np.int32).max

_validated: weakref.WeakValueDictionary[int, object] = weakref.WeakValueDictionary()
_deferring = contextvars.ContextVar("deferring", default=False)


class FilterError(RuntimeError):
    """A run failed numerically. The message says when it happened and what to try.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=0, R=0, prior=fpf.Gaussian(0, 1))
        >>> try:
        ...     fpf.run(fpf.Kalman(), model, fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5]))
        ... except fpf.FilterError as error:
        ...     print(error)
        At t = 1 (row 1), a noise-free channel contradicts a value that was known exactly. ...
    """


class Fault(NamedTuple):
    """A condition, and the error to raise if it is `present`.

    Attributes:
        message: A format string for the `values`.
        conditional: The condition is harmless in itself, and only explains a step that has failed.
    """

    present: Flag
    message: str
    values: tuple = ()
    error: type[Exception] = ValueError
    conditional: bool = False

    def if_failed(self) -> "Fault":
        """The same fault, to count only if the step that it belongs to fails."""
        return self._replace(conditional=True)


class Checkable(Protocol):
    """A model, a filter, a record or a part of one."""

    def faults(self) -> Iterator[Fault]:
        """What can be wrong with its values."""


def resolved(faults: Iterable[Fault], failed: Bool[Array, ""]) -> list[Fault]:
    """A step's faults, once it is known whether the step has `failed`."""
    return [
        x._replace(present=x.present & failed, conditional=False) if x.conditional else x
        for x in faults
    ]


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf has no value yet."""
    if type(tree) is np.ndarray:
        return False
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def is_known_zero(x: AnyArray) -> bool:
    """Whether all the entries are zero. That is never known of a traced array."""
    return not is_traced(x) and not np.asarray(x).any()


def backend(x: ArrayLike) -> ModuleType:
    """NumPy for host arrays, and `jax.numpy` for the rest."""
    return np if isinstance(x, np.ndarray | np.generic) else jnp


def first_fault(bad: AnyArray, message: str, shown: AnyArray) -> Fault:
    """A fault wherever `bad`. The message gets the first such row and the entry of `shown`."""
    if backend(bad) is np and not np.count_nonzero(bad):
        return Fault(np.False_, message, (0, 0))
    index = bad.ravel().argmax()
    row = index // (bad.size // len(bad)) if bad.ndim else 0
    return Fault(bad.ravel()[index], message, (row, shown.ravel()[index]))


def numerical_fault(present: Flag, message: str) -> Fault:
    """A fault of the computation, which is a `FilterError`, and not one of an argument."""
    return Fault(present, message, (), FilterError)


def not_finite(name: str, x: AnyArray) -> Fault:
    """The fault of holding NaN or infinity."""
    return first_fault(~backend(x).isfinite(x), f"`{name}` must be finite, but holds {{1}}.", x)


def not_positive(name: str, x: AnyArray) -> Fault:
    """The fault of a number that must be positive and finite."""
    return _outside(name, x, (x > 0) & (x < np.inf), "positive and finite")


def negative(name: str, x: AnyArray) -> Fault:
    """The fault of a number that must be finite and not negative."""
    return _outside(name, x, (x >= 0) & (x < np.inf), "finite and not negative")


def not_a_share(name: str, x: AnyArray) -> Fault:
    """The fault of a number that must be between 0 and 1."""
    return _outside(name, x, (x >= 0) & (x <= 1), "between 0 and 1")


def _outside(name: str, x: AnyArray, valid: AnyArray, wanted: str) -> Fault:
    return Fault(~valid, f"`{name}` must be {wanted}, but is {{0}}.", (x,))


def raise_first(faults: Iterable[Fault]) -> None:
    """Raises the first fault that is present. The values must be known."""
    for fault in faults:
        if fault.present:
            raise fault.error(fault.message.format(*map(float, fault.values)))


def validate(module: Checkable) -> None:
    """Checks a new module's `faults()` on the host, unless it is traced."""
    leaves, structure = jax.tree.flatten(module)
    if not any(isinstance(x, jax.core.Tracer) for x in leaves) and not _deferring.get():
        with np.errstate(all="ignore"):
            raise_first(type(module).faults(jax.tree.unflatten(structure, map(np.asarray, leaves))))
        _validated[id(module)] = module


@contextlib.contextmanager
def deferred_checks() -> Iterator[None]:
    """Leaves the values of modules made inside it to be checked by the run, which heeds `throw`."""
    token = _deferring.set(True)
    try:
        yield
    finally:
        _deferring.reset(token)


def is_validated(module: object) -> bool:
    """Whether this very object passed `validate`. A transformed or edited copy has not."""
    return _validated.get(id(module)) is module


class Status(LightModule):
    """The first of some faults that is present, as arrays that can leave a compiled program.

    Attributes:
        index: Which of the `reports` applies, or −1 if no fault is present.
        values: The numbers for its message.
        reports: Each fault's message and type of error.
        row: Inside the time loop, the row of the fault, or `NEVER`.
    """

    index: Int[Array, ""]
    values: Float[Array, " fields"]
    reports: tuple[tuple[str, type[Exception]], ...] = eqx.field(static=True)
    row: Int[Array, ""] | None = None

    @staticmethod
    def of(faults: Sequence[Fault]) -> "Status":
        """Collects faults inside a compiled program."""
        fields = max((len(fault.values) for fault in faults), default=0)
        index, values = jnp.asarray(-1, jnp.int32), jnp.zeros(fields)
        for position, fault in reversed(list(enumerate(faults))):
            index = jnp.where(fault.present, position, index)
            if fault.values:
                shown = jnp.array(fault.values + (0,) * (fields - len(fault.values)), values.dtype)
                values = jnp.where(fault.present, lax.stop_gradient(shown), values)
        return Status(index, values, tuple((f.message, f.error) for f in faults))

    @staticmethod
    def at(row: Int[Array, ""], fault: Fault) -> "Status":
        """The status of a fault that is first present in this row, which may be `NEVER`."""
        return dataclasses.replace(Status.of([fault._replace(present=row != NEVER)]), row=row)

    @staticmethod
    def none_like(like: "Status") -> "Status":
        """The status of no fault, with the reports and the shapes of this one."""
        blank = jax.tree.map(jnp.zeros_like, like)
        return dataclasses.replace(blank, index=blank.index - 1)

    def first_of_rows(self) -> "Status":
        """From a stack with a status for each row, the first that has a fault."""
        row = first_row(~self.ok)
        first = jax.tree.map(lambda x: x[jnp.minimum(row, len(x) - 1)], self)
        return dataclasses.replace(first, row=row)

    def earlier(self, other: "Status") -> "Status":
        """The status with the earlier row, and this one if the rows are the same."""
        assert self.row is not None and other.row is not None
        own = dataclasses.replace(self, index=jnp.where(self.row <= other.row, self.index, -1))
        return dataclasses.replace(own.then(other), row=jnp.minimum(self.row, other.row))

    def prefixed(self, prefix: str, *values: ArrayLike) -> "Status":
        """The same, with each message after `prefix`, a %-format for `values`."""
        numbers = range(len(self.values), len(self.values) + len(values))
        prefix %= tuple(f"{{{number}:.12g}}" for number in numbers)
        shown = lax.stop_gradient(jnp.array(values, self.values.dtype))
        reports = tuple((prefix + message, error) for message, error in self.reports)
        return Status(self.index, jnp.hstack([self.values, shown]), reports)

    def then(self, later: "Status") -> "Status":
        """This status's fault if it has one, else the later one's."""
        fields = max(len(self.values), len(later.values))
        first, second = (jnp.pad(v.values, (0, fields - len(v.values))) for v in (self, later))
        index = jnp.where(later.ok, -1, later.index + len(self.reports))
        return Status(
            jnp.where(self.ok, index, self.index),
            jnp.where(self.ok, second, first),
            self.reports + later.reports,
        )

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether no fault is present."""
        return self.index < 0

    def as_faults(self) -> list[Fault]:
        """The inverse of `of`, for a status that has come out of a loop."""
        values = tuple(self.values)
        return [
            Fault(self.index == k, message, values, error)
            for k, (message, error) in enumerate(self.reports)
        ]

    def enforce(self, tree: Tree) -> Tree:
        """Raises if there is a fault. Under `jit` that happens when the returned tree is used."""
        if is_traced(self.index):
            return _enforce_traced(self, tree)
        _raise_on_host(self)
        return tree


def first_row(flags: Bool[ArrayLike, " T"]) -> Int[Array, ""]:
    """The first row whose flag is set, or `NEVER`."""
    flags = jnp.asarray(flags)
    row = lax.argmax(flags, 0, jnp.int32)
    return jnp.where(flags[row], row, NEVER)


def _raise_on_host(status: Status) -> np.ndarray:
    indices = np.asarray(status.index)
    for member in np.flatnonzero(indices >= 0)[:1]:
        message, error = status.reports[indices.flat[member]]
        values = np.asarray(status.values)[np.unravel_index(member, indices.shape)]
        message = message.format(*values.tolist())
        raise error(message + (f" (Member {member} of the batch.)" if indices.ndim else ""))
    return np.zeros(indices.shape, bool)


@jax.jit
@usual_promotion()
def _enforce_traced(status: Status, tree: Tree) -> Tree:
    flag = jax.ShapeDtypeStruct((), bool)
    status = lax.stop_gradient(status)
    failed = lax.cond(
        unvmap_any(~status.ok),
        lambda: jax.pure_callback(_raise_on_host, flag, status, vmap_method="broadcast_all"),
        lambda: jnp.zeros((), bool),
    )

    # Every output depends on the callback, so it cannot be optimised away, whichever is used.
    def tie(x: Array) -> Array:
        if x.dtype == bool:
            return x & ~failed
        return x * (~failed).astype(x.dtype) if eqx.is_inexact_array(x) else x

    return jax.tree.map(tie, tree)
