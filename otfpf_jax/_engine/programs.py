"""Functions that are compiled apart when the host calls them, and inlined when JAX does."""

import contextlib
import contextvars
import functools
import inspect
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import TypeVar

import jax
from jaxtyping import PyTree

from .._jax.compiler import compiler_options
from .._jax.devices import on_each_device
from .._jax.eager import is_eager
from .._jax.promotion import usual_promotion
from .store import Store

Value = TypeVar("Value")

_store: contextvars.ContextVar[Store | None] = contextvars.ContextVar("store", default=None)


@contextlib.contextmanager
def keeping_programs(store: Store | None) -> Iterator[None]:
    """Programs are looked for in the store, and put there. Their functions must all be ours."""
    token = _store.set(store)
    try:
        yield
    finally:
        _store.reset(token)


class Program:
    """`jax.jit` of a function whose last so many arguments are static.

    Called from the host, it compiles with our own options, and may come from the store on disk.
    Called inside a transformation, it becomes part of the caller's program.
    """

    def __init__(self, function: Callable, statics: int = 0):
        count = len(inspect.signature(function).parameters)
        self._name, self._dynamic = (function.__module__, function.__name__), count - statics
        self._jit = functools.partial(
            jax.jit, usual_promotion()(function), static_argnums=tuple(range(self._dynamic, count))
        )
        self._inlined = self._jit()

    def __call__(self, *arguments: PyTree) -> PyTree:
        if not is_eager():
            dynamic, static = arguments[: self._dynamic], arguments[self._dynamic :]
            return on_each_device(lambda *arrays: self._inlined(*arrays, *static), *dynamic)
        if _store.get() is None:
            return self._alone(*arguments)
        return self.compiled(*arguments)(*arguments[: self._dynamic])

    def compiled(self, *arguments: PyTree, quickly: bool = False) -> Callable:
        """The program for such arguments, as a function of those that are not static.

        What is compiled `quickly` is ready in about half the time, and runs a few times slower.
        """
        options = compiler_options(quickly)

        def compile_it() -> tuple[jax.stages.Lowered, jax.stages.Compiled]:
            lowered = self._inlined.lower(*arguments)
            return lowered, _interruptibly(functools.partial(lowered.compile, options))

        if (store := _store.get()) is None:
            return compile_it()[1]
        description = self._name, options, arguments[self._dynamic :]
        return store.fetch(description, arguments[: self._dynamic], compile_it)

    @functools.cached_property
    def _alone(self) -> Callable:
        # JAX takes options for the compiler only where nothing is wrapped around the call.
        return self._jit(compiler_options=compiler_options(quickly=False))


def program(statics: int = 0) -> Callable[[Callable], Program]:
    """`Program` as a decorator."""
    return functools.partial(Program, statics=statics)


def _interruptibly(work: Callable[[], Value]) -> Value:
    """`work()` in a thread of its own, since Ctrl-C cannot interrupt the compiler."""
    outcome: Future = Future()

    def attempt() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    worker = threading.Thread(target=attempt, name="otfpf compiler", daemon=True)
    worker.start()
    while worker.is_alive():
        # Windows delivers no signal during an endless wait.
        worker.join(0.1)
    return outcome.result()
