"""Compiling a fit's programs on the host, as well as the work that they do deserves.

Code that is compiled quickly is ready in about half the time, and runs a few times slower. A fit
that looks short starts in such code. What a row costs depends on the solver's steps, though, and
the number of passes on the search. So each program is timed, and compiled again if it proves slow.
"""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, PyTree
from tqdm import tqdm

from .._engine.programs import program
from .likelihood import ParametricModel

Output = TypeVar("Output")

# Optimising is worthwhile if the calls to come would take so many times as long as compiling did.
_PAYBACK = 2.0
# A program that came from a cache took no time, but optimising it would take so many seconds.
_LEAST_COMPILING = 1.5


class Compiler:
    """Compiles for one fit, and says so on its bar.

    Attributes:
        fingerprint: That of `build`, which forces new programs when something it reads has changed.
        expected: Roughly how often each program will be called.
        quickly: Whether a new program starts in quickly compiled code.
    """

    def __init__(self, fingerprint: str, expected: int, bar: tqdm):
        self.fingerprint, self.expected, self.quickly, self._bar = fingerprint, expected, True, bar

    def __call__(self, function: Callable, constants: tuple, examples: tuple) -> Callable:
        """`function(*constants, *others)` as a function of others that are like the examples."""
        arrays, static = _partition(constants)
        # A program that never calls `build` needs no fingerprint, and so is shared between fits.
        calls_build = any(map(_is_parametric, jax.tree.leaves(constants, _is_parametric)))
        arguments = arrays, examples, function, static, self.fingerprint if calls_build else None
        timed, on_device = self._timed(arguments), jax.device_put(arrays)
        return lambda *others: timed(on_device, others)

    def of_pytrees(self, function: Callable, examples: tuple) -> Callable:
        """The function, for arguments that differ from the examples only in their numbers."""
        arrays, static = _partition(examples)
        timed = self._timed((arrays, (), function, static, self.fingerprint))
        return lambda *arguments: timed(_partition(arguments)[0], ())

    def _timed(self, arguments: tuple) -> Callable:
        def compile_it(quickly: bool) -> Callable:
            with self._compiling():
                return _apply.compiled(*arguments, quickly=quickly)

        return Upgrading(compile_it, self.expected) if self.quickly else compile_it(False)

    @contextlib.contextmanager
    def _compiling(self) -> Iterator[None]:
        self._bar.set_description_str("fit, compiling")
        yield
        self._bar.set_description_str("fit")


class Upgrading:
    """A quickly compiled program, which is replaced by an optimised one once that is worthwhile.

    Args:
        compile_it: Takes whether to compile quickly, and returns the program.
        expected: Roughly how many calls there will be.
        clock: Gives the time in seconds.
    """

    def __init__(
        self,
        compile_it: Callable[[bool], Callable],
        expected: int,
        clock: Callable[[], float] = time.perf_counter,
    ):
        self._compile, self._expected, self._clock = compile_it, expected, clock
        start = clock()
        self._program = compile_it(True)
        self._patience = _PAYBACK * max(clock() - start, _LEAST_COMPILING)
        self._optimised, self._calls, self._seconds = False, 0, 0.0

    def __call__(self, *arguments: PyTree) -> PyTree:
        if not self._optimised and self._calls and self._seconds_to_come() > self._patience:
            self._program, self._optimised = self._compile(False), True
        start = self._clock()
        result = jax.block_until_ready(self._program(*arguments))
        self._calls, self._seconds = self._calls + 1, self._seconds + self._clock() - start
        return result

    def _seconds_to_come(self) -> float:
        """A search that has outlasted the estimate is taken to last as long again."""
        return self._seconds / self._calls * max(self._expected - self._calls, self._calls)


def _is_parametric(node: object) -> bool:
    return isinstance(node, ParametricModel)


class _Static(NamedTuple):
    """All of a pytree but its arrays, in a form that can be hashed.

    Each leaf is paired with its type, since 1 equals 1.0 and True, which `build` may tell apart.
    """

    structure: jax.tree_util.PyTreeDef
    leaves: tuple[tuple[object, type] | None, ...]


def _partition(tree: PyTree) -> tuple[list[Array | None], _Static]:
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if eqx.is_array(x) else (x, type(x)) for x in leaves)
    return [x if eqx.is_array(x) else None for x in leaves], _Static(structure, others)


@program(statics=3)
def _apply(
    arrays: list[Array | None],
    others: tuple,
    function: Callable[..., Output],
    static: _Static,
    fingerprint: str | None,
) -> Output:
    """`fingerprint` forces a new program when something that `build` reads has changed."""
    leaves = [x if leaf is None else leaf[0] for x, leaf in zip(arrays, static.leaves, strict=True)]
    return function(*jax.tree.unflatten(static.structure, leaves), *others)
