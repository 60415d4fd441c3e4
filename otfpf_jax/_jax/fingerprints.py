"""A digest of what a function computes, with all that it reads from outside its arguments.

`jax.jit` knows a function by its identity, so it keeps the old program when a global variable that
the function reads has changed. Tracing the function again shows the change, and takes far less
time than compiling it. The digest of that trace then serves as a static argument.
"""

import hashlib
import re
import uuid
from collections.abc import Callable, Iterator, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var
from jaxtyping import ArrayLike, PyTree

from .draws import is_key
from .tracing import TracedProgram, is_program, jaxpr_of, nested_programs, operations

_UNIQUE = "unique "
_ADDRESS = re.compile(r"0x[0-9a-f]+")


def fingerprint(function: Callable, *arguments: PyTree) -> str:
    """A text that is the same for two calls only if `function` computes the same in both.

    Only the shapes and types of the arguments count, and not their values.
    """
    digest, program = _digest(function, arguments)
    names = operations(program)
    if any("callback" in name for name in names):
        # A callback is known by its identity, so one that is made anew each time matches nothing.
        # `program` keeps the first callback alive, so that the second cannot take its address.
        digest = digest if digest == _digest(function, arguments)[0] else unique()
    if names & {"custom_jvp_call", "custom_vjp_call"} and not is_unique(digest):
        # A custom derivative rule is not traced until something is differentiated.
        try:
            of_gradient = _digest(lambda *x: _gradient(function, x), arguments)[0]
        except (NotImplementedError, TypeError, ValueError):
            return digest
        return of_gradient if is_unique(of_gradient) else digest + of_gradient
    return digest


def unique() -> str:
    """A fingerprint that equals no other, for a function that cannot be compared."""
    return _UNIQUE + uuid.uuid4().hex


def is_unique(text: str) -> bool:
    """Whether the fingerprint came from `unique`."""
    return text.startswith(_UNIQUE)


def _gradient(function: Callable, arguments: tuple) -> PyTree:
    def total(arguments: tuple) -> jax.Array:
        outputs = filter(eqx.is_inexact_array, jax.tree.leaves(function(*arguments)))
        return sum((x.sum().astype(float) for x in outputs), jnp.zeros(()))

    return eqx.filter_grad(total)(arguments)


def _digest(function: Callable, arguments: tuple) -> tuple[str, TracedProgram]:
    """The digest of one trace, and its program."""
    # JAX would answer from its own cache of traces if it had seen this function object before.
    program, results = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*arguments)
    digest = hashlib.sha256(_ADDRESS.sub("", str(jax.tree.structure(results))).encode())
    for piece in (x for part in nested_programs(program) for x in _pieces(part)):
        if isinstance(piece, jax.core.Tracer):
            return unique(), program
        digest.update(piece.encode() if isinstance(piece, str) else _as_bytes(piece))
    return digest.hexdigest(), program


def _pieces(program: TracedProgram | Jaxpr) -> Iterator[str | ArrayLike]:
    """All that defines a program, apart from those nested in it.

    Its printed form would not do, since that leaves out the values of its constants.
    """
    jaxpr, numbers = jaxpr_of(program), dict[Var, int]()

    def variables(listed: Sequence[Var | Literal]) -> Iterator[str | ArrayLike]:
        for x in listed:
            if isinstance(x, Literal):
                yield from (str(x.aval), x.val)
            else:
                yield f"{numbers.setdefault(x, len(numbers))}: {x.aval}"

    yield "program"
    yield from getattr(program, "consts", ())
    yield from variables([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield (name := equation.primitive.name)
        yield from variables([*equation.invars, *equation.outvars])
        for option, value in equation.params.items():
            yield option
            for part in value if isinstance(value, tuple | list) else [value]:
                if is_program(part):
                    yield "nested"
                elif eqx.is_array(part):
                    yield part
                else:
                    yield repr(part) if "callback" in name else _ADDRESS.sub("", repr(part))
    yield from variables(jaxpr.outvars)


def _as_bytes(array: ArrayLike) -> bytes:
    with jax.ensure_compile_time_eval():
        return np.asarray(jax.random.key_data(array) if is_key(array) else array).tobytes()
