"""Two side effects that work anywhere in a function: taking a new key, and adding to a total.

While the function is traced they are only placeholders. `with_effects` then gives them their
meaning, inside its loops and branches too.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn
from jax.interpreters import batching
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .interpreting import Interpreter, Threaded
from .loops import while_loop
from .primitives import Axes, Tangents, primitive
from .sampling import split
from .threefry import Words
from .tracing import nested_programs

Tree = TypeVar("Tree")
Totals = dict[str, Float[Array, ""]]

_MISPLACED = (
    "`draw` was called where its randomness cannot reach: in the test of a `lax.while_loop`, in a "
    "function with a custom derivative, or after the function that was given it had returned. Draw "
    "in the loop's body or before that call, and pass the value in."
)


class _State(NamedTuple):
    key: Words
    totals: Totals


def fresh_key() -> Words:
    """A key that is independent of every other."""
    return _fresh_key.bind(shape=())[0]


def add_to(name: str, amount: Array) -> None:
    """Adds the sum of an array to the total of this name."""
    _add_to.bind(amount, name=name)


def with_effects(function: Callable[[], Tree], key: Words, dtype: DTypeLike) -> tuple[Tree, Totals]:
    """`function()`, whose fresh keys come from this one, and its totals in this precision."""
    program, like = jax.make_jaxpr(lambda: function(), return_shape=True)()
    equations = (x for part in nested_programs(program) for x in part.eqns)
    totals = {x.params["name"]: jnp.zeros((), dtype) for x in equations if x.primitive is _add_to}
    interpreter = Interpreter({_fresh_key.name: _take_key, _add_to.name: _add}, while_loop)
    state, results = interpreter(program, _State(key, totals), [])
    return jax.tree.unflatten(jax.tree.structure(like), results), state.totals


def _take_key(state: _State, equation: JaxprEqn, operands: Sequence[Array]) -> Threaded:
    rest, taken = split(state.key, (2,))
    shape = equation.params["shape"]
    return state._replace(key=rest), [split(taken, shape) if shape else taken]


def _add(state: _State, equation: JaxprEqn, operands: Sequence[Array]) -> Threaded:
    before = state.totals[name := equation.params["name"]]
    after = before + jnp.sum(operands[0], dtype=before.dtype)
    return state._replace(totals=state.totals | {name: after}), []


def _misplaced(*operands: object, **options: object) -> NoReturn:
    raise ValueError(_MISPLACED)


def _key_types(*, shape: tuple[int, ...]) -> list[ShapedArray]:
    return [ShapedArray((*shape, 2), np.dtype(np.uint32))]


def _key_for_each(axis: Any, *_: Sequence, shape: tuple[int, ...]) -> tuple:
    return _fresh_key.bind(shape=(axis.size, *shape)), [0]


def _add_jvp(primals: Sequence[Array], tangents: Tangents, *, name: str) -> tuple[list, list]:
    return _add_to.bind(*primals, name=name), []


def _add_batch(operands: Sequence[Array], axes: Axes, *, name: str) -> tuple[list, list]:
    return _add_to.bind(*operands, name=name), []


_fresh_key = primitive("otfpf_fresh_key", _misplaced, _key_types, _misplaced, _misplaced)
_add_to = primitive("otfpf_add_to", _misplaced, lambda *_, name: [], _add_jvp, _add_batch)
# Under a `vmap` inside the function, each member needs its own key, though no operand is batched.
batching.fancy_primitive_batchers[_fresh_key] = _key_for_each
