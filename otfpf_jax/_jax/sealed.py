"""A function as one primitive operation, which chooses for itself how it is batched.

Its derivative in either mode is such an operation too, so the choice holds in whatever order `vmap`
and `grad` are applied. Reverse mode keeps only the operands, and runs the function again.
"""

import abc
import contextlib
import itertools
from collections.abc import Callable, Sequence
from functools import partial

import jax
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn
from jax.interpreters import ad, mlir, partial_eval
from jaxtyping import Array

from .primitives import Axes, Tangents, primitive
from .rules import for_values_only, linear_map
from .tracing import TracedProgram, evaluate_with, float_places, nonzero_places, pruned, replaced


class Seal(abc.ABC):
    """How a sealed function is traced and batched."""

    def trace(self, function: Callable[[list], list], operands: list) -> TracedProgram:
        """The function's program, which closes over nothing that is traced."""
        return jax.make_jaxpr(function)(operands)

    def types(self, program: TracedProgram, operands: Sequence) -> list[ShapedArray]:
        """The abstract values of the results, from those of the operands."""
        return program.out_avals

    def context(self) -> contextlib.AbstractContextManager:
        """What must hold while the program is compiled."""
        return contextlib.nullcontext()

    @abc.abstractmethod
    def batch(self, program: TracedProgram, operands: Sequence, axes: Axes) -> list[Array]:
        """The results for a batch, which is their first axis."""

    def __call__(self, function: Callable[[list], list], operands: Sequence) -> list[Array]:
        """`function(operands)`. A derivative appends its operands, so these keep their places."""
        return self.again(self.trace(function, list(operands)), operands)

    def again(self, program: TracedProgram, operands: Sequence) -> list[Array]:
        """The same, for a program that has been traced already."""
        return _sealed.bind(*operands, program=program, seal=self)


def evaluate(program: TracedProgram, operands: Sequence) -> list[Array]:
    """Runs a program as ordinary operations."""
    return evaluate_with(program, program.consts, *operands)


def _jvp(
    primals: Sequence[Array], tangents: Tangents, *, program: TracedProgram, seal: Seal
) -> tuple[list, list]:
    outputs, count = seal.again(program, primals), len(primals)
    floats, perturbed = float_places(outputs), nonzero_places(tangents)

    def some_outputs(operands: Sequence, wanted: Sequence[int], inputs: Sequence) -> list:
        found = evaluate(program, replaced(operands, perturbed, inputs))
        return [found[k] for k in wanted]

    def forward(_: Sequence, known: Sequence, tangents: Sequence) -> list:
        def jvp(flat: list) -> list:
            inputs = [flat[k] for k in perturbed]
            return jax.jvp(partial(some_outputs, flat[:count], floats), [inputs], [flat[count:]])[1]

        return seal(jvp, [*known, *tangents])

    def backward(_: Sequence, known: Sequence, cotangents: Tangents) -> list:
        wanted = [floats[k] for k in nonzero_places(cotangents)]

        def vjp(flat: list) -> list:
            inputs = [flat[k] for k in perturbed]
            return jax.vjp(partial(some_outputs, flat[:count], wanted), inputs)[1](flat[count:])[0]

        return seal(vjp, [*known, *(x for x in cotangents if x is not None)])

    values, given = [outputs[k] for k in floats], [tangents[k] for k in perturbed]
    zeros: list = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in outputs]
    return outputs, replaced(zeros, floats, linear_map(forward, backward, values, primals, given))


def _lower(
    context: mlir.LoweringRuleContext, *operands: object, program: TracedProgram, seal: Seal
) -> Sequence:
    context = context.replace(avals_in=program.in_avals, avals_out=program.out_avals)
    with seal.context():
        # XLA would drop that work by itself, but not from within a fused loop.
        program = for_values_only(program)
        return mlir.lower_fun(lambda *x: evaluate(program, x), multiple_results=True)(
            context, *operands
        )


def _prune(used: list[bool], *others: JaxprEqn) -> tuple[list[bool], JaxprEqn | None]:
    """The rule for dead-code elimination, which drops the work for outputs that nobody reads."""
    # JAX 0.12 passes one more argument before the equation than JAX 0.10 does.
    equation = others[-1]
    if not any(used) and not equation.effects:
        return [False] * len(equation.invars), None
    params = equation.params | {"program": pruned(equation.params["program"], used)}
    outvars = list(itertools.compress(equation.outvars, used))
    return [True] * len(equation.invars), equation.replace(outvars=outvars, params=params)


_sealed = primitive(
    "otfpf_sealed",
    lambda *operands, program, seal: evaluate(program, operands),
    lambda *operands, program, seal: seal.types(program, operands),
    _jvp,
    lambda operands, axes, program, seal: (
        seal.batch(program, operands, axes),
        [0] * len(program.out_avals),
    ),
)
partial_eval.dce_rules[_sealed] = _prune
mlir.register_lowering(_sealed, _lower)
# A user's function may print or call back.
_sealed.def_effectful_abstract_eval(
    lambda *operands, program, seal: (seal.types(program, operands), program.effects)
)
# JAX would ask for a rule that expands the program's high-level primitives. Lowering expands them.
_sealed.is_high = lambda *_, **__: False  # type: ignore[method-assign]
