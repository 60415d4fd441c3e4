"""Running a traced program with rules of our own for some operations, and a state that they share.

A Python variable cannot carry a state through `lax.scan` or `lax.cond`, whose bodies are traced
once and apart. So the program is traced first. It is then run again, with each loop and branch
rebuilt so that it carries the state too.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TypeAlias

from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, PyTree

from .tracing import (
    TracedProgram,
    evaluate_equation,
    evaluate_with,
    jaxpr_of,
    operations,
    programs_of,
    type_of,
)

# The state, and the results of an operation or a program.
Threaded: TypeAlias = tuple[PyTree, Sequence[Array]]
Rule: TypeAlias = Callable[[PyTree, JaxprEqn, Sequence[Array]], Threaded]

_CALLS = {"jit", "closed_call", "checkpoint", "remat", "remat2"}


@dataclasses.dataclass(frozen=True)
class Interpreter:
    """It does not look inside a function with a custom derivative, or in a loop's test.

    Attributes:
        rules: For the name of an operation, a function of the state, the equation and its operands.
        while_loop: It rebuilds a `lax.while_loop`, and takes the same arguments.
    """

    rules: Mapping[str, Rule]
    while_loop: Callable = lax.while_loop

    def __call__(
        self, program: TracedProgram | Jaxpr, state: PyTree, operands: Sequence[Array]
    ) -> Threaded:
        """The last state, and the program's results."""
        jaxpr = jaxpr_of(program)
        given = *getattr(program, "consts", ()), *operands
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))

        def read(variables: Sequence[Var | Literal]) -> list:
            return [x.val if isinstance(x, Literal) else values[x] for x in variables]

        for equation in jaxpr.eqns:
            state, results = self._rule_for(equation)(state, equation, read(equation.invars))
            values.update(zip(equation.outvars, results, strict=True))
        return state, read(jaxpr.outvars)

    def _rule_for(self, equation: JaxprEqn) -> Rule:
        name = equation.primitive.name
        if not any(operations(inner) & self.rules.keys() for inner in programs_of(equation)):
            return self.rules.get(name, _unchanged)
        control_flow = {"scan": self._scan, "while": self._while, "cond": self._cond}
        return self._call if name in _CALLS else control_flow.get(name, _unchanged)

    def _call(self, state: PyTree, equation: JaxprEqn, operands: Sequence[Array]) -> Threaded:
        return self(programs_of(equation)[0], state, operands)

    def _cond(self, state: PyTree, equation: JaxprEqn, operands: Sequence[Array]) -> Threaded:
        branches = [partial(self, branch) for branch in equation.params["branches"]]
        return lax.switch(operands[0], branches, state, operands[1:])

    def _while(self, state: PyTree, equation: JaxprEqn, operands: Sequence[Array]) -> Threaded:
        options = equation.params
        first, second = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]

        def unfinished(now: Threaded) -> Array:
            test = options["cond_jaxpr"]
            return evaluate_with(test, test.consts, *operands[:first], *now[1])[0]

        def body(now: Threaded) -> Threaded:
            return self(options["body_jaxpr"], now[0], [*operands[first:second], *now[1]])

        return self.while_loop(unfinished, body, (state, list(operands[second:])))

    def _scan(self, state: PyTree, equation: JaxprEqn, operands: Sequence[Array]) -> Threaded:
        options, inner = equation.params, jaxpr_of(equation.params["jaxpr"])
        # JAX's versions record these counts differently, but the shapes show them in all.
        whole = _count_unstacked(equation.invars, inner.invars)
        carried = _count_unstacked(equation.outvars, inner.outvars)
        constants, first = operands[: whole - carried], list(operands[whole - carried : whole])

        def body(now: Threaded, row: list[Array]) -> tuple[Threaded, Sequence[Array]]:
            state, results = self(options["jaxpr"], now[0], [*constants, *now[1], *row])
            return (state, results[:carried]), results[carried:]

        start: Threaded = state, first
        (state, last), stacked = lax.scan(
            body, start, list(operands[whole:]), options["length"], options["reverse"]
        )
        return state, [*last, *stacked]


def _unchanged(state: PyTree, equation: JaxprEqn, operands: Sequence[Array]) -> Threaded:
    return state, evaluate_equation(equation, operands)


def _count_unstacked(outer: Sequence[Var | Literal], inner: Sequence[Var | Literal]) -> int:
    """How many of a scan's operands or results have no more axes than its body sees."""
    return sum(type_of(x).ndim == type_of(y).ndim for x, y in zip(outer, inner, strict=True))
