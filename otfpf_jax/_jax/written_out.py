"""Replacing a function's matrix products by element-wise sums, which a fused loop can hold."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, PyTree

from .interpreting import Interpreter, Threaded
from .products import sum_of_terms
from .tracing import evaluate_equation

Tree = TypeVar("Tree")

# The `dimension_numbers` of `dot_general` in `a @ b`.
_PLAIN_PRODUCT = (((1,), (0,)), ((), ()))


def with_products_written_out(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """The function, with a sum of terms in place of each product of two matrices."""

    def rule(state: None, equation: JaxprEqn, operands: Sequence[Array]) -> Threaded:
        plain = equation.params["dimension_numbers"] == _PLAIN_PRODUCT
        if plain and all(x.ndim == 2 for x in operands):
            return state, [_product(*operands)]
        return state, evaluate_equation(equation, operands)

    def rewritten(*arguments: PyTree) -> Tree:
        program, like = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
        results = Interpreter({"dot_general": rule})(program, None, [])[1]
        return jax.tree.unflatten(jax.tree.structure(like), results)

    return rewritten


def _product(a: Array, b: Array) -> Array:
    # The barriers make XLA store b by rows, which it can vectorise, and compute the product once.
    by_rows = lax.optimization_barrier(b.ravel()).reshape(b.shape)
    return lax.optimization_barrier(sum_of_terms(a, by_rows))
