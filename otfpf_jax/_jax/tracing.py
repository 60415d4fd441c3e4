"""Looking inside a function by tracing it: what it closes over, reads and computes.

Only this file knows how a jaxpr is tied to its constants. JAX 0.10 wraps the two in a
`ClosedJaxpr`, and in JAX 0.12 a `Jaxpr` holds its own constants and has both names.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.interpreters import partial_eval
from jaxtyping import Array, PyTree

from .draws import fixed_normals
from .primitives import Tangents

Item = TypeVar("Item")
# What `jax.make_jaxpr` returns: a jaxpr together with the values of its constants.
TracedProgram: TypeAlias = ClosedJaxpr

_POLYNOMIAL = {
    *("add", "sub", "mul", "neg", "square", "reduce_sum", "dot_general", "otfpf_small_product"),
    *("slice", "squeeze", "reshape", "transpose", "broadcast_in_dim", "concatenate", "stack"),
    *("convert_element_type", "jit"),
}
_DISCONTINUOUS = {"floor", "ceil", "round", "sign", "rem"}


def jaxpr_of(program: TracedProgram | Jaxpr) -> Jaxpr:
    """The variables and equations of a program."""
    return program if isinstance(program, Jaxpr) else program.jaxpr


def evaluate_with(program: TracedProgram, constants: Sequence, *operands: object) -> list[Array]:
    """Runs a program as ordinary operations, with these constants in place of its own."""
    return jax.core.eval_jaxpr(jaxpr_of(program), constants, *operands)


def evaluate_equation(equation: JaxprEqn, operands: Sequence) -> list[Array]:
    """Runs one equation of a program as an ordinary operation."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def pruned(program: TracedProgram, used: Sequence[bool]) -> TracedProgram:
    """The program with all its inputs, but only the `used` outputs and the work that they need."""
    jaxpr = partial_eval.dce_jaxpr(jaxpr_of(program), used, instantiate=True)[0]
    return jaxpr if isinstance(jaxpr, ClosedJaxpr) else ClosedJaxpr(jaxpr, program.consts)


def type_of(variable: Var | Literal) -> jax.core.ShapedArray:
    """The shape and dtype of a variable in a program."""
    return cast(jax.core.ShapedArray, variable.aval)


def is_program(x: object) -> bool:
    """Whether a parameter of an equation is a program, such as a loop's body."""
    return isinstance(x, Jaxpr | ClosedJaxpr)


def nested_programs(program: TracedProgram | Jaxpr) -> Iterator[TracedProgram | Jaxpr]:
    """The program and all those inside it, each before the ones that its equations hold."""
    yield program
    for equation in program.eqns:
        for inner in programs_of(equation):
            yield from nested_programs(inner)


def programs_of(equation: JaxprEqn) -> list[TracedProgram | Jaxpr]:
    """The programs that an equation holds, such as a loop's body."""
    return list(filter(is_program, jax.tree.leaves(list(equation.params.values()))))


def operations(program: TracedProgram | Jaxpr) -> set[str]:
    """The names of the primitives in a program, at any depth."""
    return {x.primitive.name for part in nested_programs(program) for x in part.eqns}


def closure_converted(function: Callable, *example: PyTree) -> tuple[Callable, list]:
    """Closure conversion: (pure, captured) such that `pure(captured, *x)` is `function(*x)`."""
    program, result = jax.make_jaxpr(function, return_shape=True)(*example)
    # `pure` may outlive this trace in a derivative rule, so it must not hold the traced constants.
    bare = program.with_consts([]) if isinstance(program, Jaxpr) else program.jaxpr
    structure = jax.tree.structure(result)

    def pure(captured: list, *arguments: PyTree) -> PyTree:
        flat = jax.core.eval_jaxpr(bare, captured, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, flat)

    return pure, list(program.consts)


def without_derivatives(function: Callable, *arguments: PyTree) -> PyTree:
    """Calls a function so that nothing in it is differentiated, whatever it closes over."""
    pure, captured = closure_converted(function, *arguments)
    return pure(*jax.lax.stop_gradient((captured, *arguments)))


def reads(function: Callable[[Array], PyTree], example: Array | jax.ShapeDtypeStruct) -> bool:
    """Whether the result of `function` can depend on its one argument."""
    jaxpr = jaxpr_of(jax.make_jaxpr(function)(example))
    _, used_inputs = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))
    return used_inputs[-1]


def is_discontinuous(
    function: Callable[[Array], PyTree], example: Array | jax.ShapeDtypeStruct
) -> bool:
    """Whether `function` compares or rounds anything that depends on its one argument."""
    program = jax.make_jaxpr(function)(example)
    dependent = set(jaxpr_of(program).invars)
    for equation in (x for part in nested_programs(program) for x in part.eqns):
        depends = [not isinstance(x, Literal) and x in dependent for x in equation.invars]
        if not any(depends):
            continue
        floating = all(jnp.issubdtype(type_of(x).dtype, jnp.floating) for x in equation.outvars)
        if not floating or equation.primitive.name in _DISCONTINUOUS:
            return True
        dependent.update(equation.outvars)
        for inner in programs_of(equation):
            # A call, a branch or a loop's body takes the last operands of its equation.
            pairs = zip(jaxpr_of(inner).invars[::-1], depends[::-1], strict=False)
            dependent.update(variable for variable, flag in pairs if flag)
    return False


def is_polynomial(function: Callable[[Array], PyTree], example: Array) -> bool:
    """Whether the function only adds, multiplies and rearranges, so that its slopes are finite."""
    return operations(jax.make_jaxpr(function)(example)) <= _POLYNOMIAL


def with_sensitivity(function: Callable[..., Array], *example: PyTree) -> Callable[..., Array]:
    """A function's flat values, followed by their derivative along a `probing_direction`.

    A term whose amplitude is zero leaves no trace in the values, but it shows in the derivative.
    The direction moves all the traced numbers that `function` closes over. The result is not
    differentiated in turn.
    """
    pure, captured = closure_converted(function, *example)
    direction = probing_direction(
        lambda x: pure(x, *example), captured, list(map(_is_traced_number, captured))
    )

    def both(*arguments: PyTree) -> Array:
        def values(arrays: list) -> Array:
            return pure(arrays, *jax.lax.stop_gradient(arguments)).ravel()

        return jnp.concatenate(jvp_of_some(values, jax.lax.stop_gradient(captured), direction))

    return both


def probing_direction(
    function: Callable[[list], PyTree], parameters: Sequence[Array], chosen: Sequence[bool]
) -> list[Array | None]:
    """Fixed tangents for the chosen parameters, unlike each other so that none cancel.

    All are `None` if the function has no forward mode, as with a callback or `jax.custom_vjp`.
    """
    direction = [
        fixed_normals(x) * (k + 2) ** -0.5 if wanted else None
        for k, (x, wanted) in enumerate(zip(parameters, chosen, strict=True))
    ]
    return direction if _has_jvp(function, parameters, direction) else [None] * len(direction)


def has_forward_mode(function: Callable[[Array], PyTree], example: Array) -> bool:
    """Whether `jax.jvp` takes the function, in its argument and in what it closes over."""
    pure, captured = closure_converted(function, example)
    tangents = [example, *(x if _is_traced_number(x) else None for x in captured)]
    return _has_jvp(lambda x: pure(x[1:], x[0]), [example, *captured], tangents)


def _has_jvp(function: Callable[[list], PyTree], arguments: Sequence, tangents: Tangents) -> bool:
    try:
        program = jax.make_jaxpr(lambda: jvp_of_some(function, arguments, tangents))()
    except (NotImplementedError, TypeError, ValueError):
        return False
    # The tangent of a `custom_vjp` is this placeholder, which raises only when it is compiled.
    return "custom_lin" not in operations(program)


def linearised(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """The value and the Jacobian."""
    jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
    return value, jacobian


def for_each(function: Callable, *rows: PyTree) -> PyTree:
    """`jax.vmap`, or a loop if the function has a callback that cannot be batched."""
    try:
        return jax.vmap(function)(*rows)
    except NotImplementedError:
        return jax.lax.map(lambda row: function(*row), rows)


def jvp_of_some(
    function: Callable[[list], PyTree], arguments: Sequence, tangents: Tangents
) -> tuple[PyTree, PyTree]:
    """`jax.jvp` for a function of one list, in the entries whose tangent is not `None`."""
    places = nonzero_places(tangents)
    return jax.jvp(
        lambda *chosen: function(replaced(arguments, places, chosen)),
        [arguments[k] for k in places],
        [tangents[k] for k in places],
    )


def nonzero_places(tangents: Tangents) -> list[int]:
    """The positions of the tangents that are not `None`."""
    return [k for k, tangent in enumerate(tangents) if tangent is not None]


def float_places(arrays: Sequence[Array]) -> list[int]:
    """The positions of the floating-point arrays, which alone can have tangents."""
    return [k for k, x in enumerate(arrays) if jnp.issubdtype(x.dtype, jnp.floating)]


def replaced(items: Sequence[Item], places: Sequence[int], new: Sequence[Item]) -> list[Item]:
    """The items, with new ones at some places."""
    changes = dict(zip(places, new, strict=True))
    return [changes.get(k, item) for k, item in enumerate(items)]


def _is_traced_number(x: object) -> bool:
    return isinstance(x, jax.core.Tracer) and jnp.issubdtype(x.dtype, jnp.floating)
