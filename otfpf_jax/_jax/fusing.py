"""Asking XLA to compile a loop over small arrays into one CPU kernel.

XLA's CPU runtime calls a kernel for each operation of each iteration, which on tiny arrays takes
ten times as long as the arithmetic. XLA can emit a whole loop as one function, but does so only
below a size that a filter's step soon passes, and a derivative nearly always. It marks such a loop
by an attribute of the call around it, and we set that attribute ourselves.

The emitter takes no library call or sort, and in older versions no scatter. Whether a loop has any
is known only after all transformations, since a gather's transpose is a scatter. So the loop is an
ordinary `jit`, whose arguments and results pass through an identity. When that identity is lowered,
it examines the finished calls before it.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax.extend.mlir import ir
from jax.interpreters import mlir
from jaxtyping import Array, PyTree

from .outlining import annotate, callee_of, define, func, kind_of, outlined, stablehlo, within
from .primitives import Axes, Tangents, primitive
from .tracing import closure_converted
from .versions import FUSES_SCATTERS, TAKES_FUSED_CALLS, WEIGHS_FUSED_LOOPS

Tree = TypeVar("Tree")

# From this many numbers on, XLA hands sums to a library, and may spread the work over threads.
_MANY_NUMBERS = 4096
# It does the same with a product of two matrices that has an axis this long.
_LONG_AXIS = 8
# These only move data, so their arrays may be as long as the record.
_MOVING = {
    *("while", "case", "if", "call", "return", "optimization_barrier", "constant", "iota"),
    *("tuple", "get_tuple_element"),
    *("dynamic_slice", "dynamic_update_slice", "gather", "slice", "concatenate", "pad"),
    *("broadcast_in_dim", "reshape", "transpose", "reverse"),
}
_COMPUTING = {
    *("add", "subtract", "multiply", "divide", "remainder", "negate", "abs", "sign", "square"),
    *("maximum", "minimum", "clamp", "compare", "select", "convert", "bitcast_convert"),
    *("and", "or", "xor", "not", "shift_left", "shift_right_logical", "shift_right_arithmetic"),
    *("floor", "ceil", "round_nearest_afz", "round_nearest_even", "is_finite", "next_after"),
    *("sqrt", "rsqrt", "cbrt", "power", "exponential", "exponential_minus_one", "logistic"),
    *("exp2", "log2", "log", "log_plus_one"),
    *("sine", "cosine", "tan", "tanh", "atan2", "sinh", "cosh"),
    *("asin", "acos", "atan", "asinh", "acosh", "atanh", "erf", "erfc", "erf_inv"),
    *("lgamma", "digamma", "polygamma", "reduce", "reduce_precision", "dot_general"),
}
# These read or write a few rows of an array, which is long from this many numbers on.
_ACCESSES = "dynamic_slice", "dynamic_update_slice", "gather", "scatter"
_LONG_ARRAY = 2**13
_LOOP, _EXAMINED = "otfpf_fused_loop", "otfpf.examined"


def fused(loop: Callable[..., Tree], *arguments: PyTree) -> Tree:
    """`loop(*arguments)`, as one kernel where that is possible. So are its derivatives."""
    if not TAKES_FUSED_CALLS:
        return loop(*arguments)
    pure, captured = closure_converted(loop, *arguments)

    def otfpf_fused_loop(captured: list, *arguments: PyTree) -> Tree:
        return pure(captured, *arguments)

    # The results of the reverse pass are the cotangents of the arguments, and of the parameters
    # that the loop closes over. Often only those parameters have any.
    return _marked(jax.jit(otfpf_fused_loop)(*_marked((captured, *arguments))))


def _marked(tree: Tree) -> Tree:
    # Each leaf has a mark of its own, so that a leaf which nobody reads is not computed.
    return jax.tree.map(lambda x: _mark.bind(x)[0] if isinstance(x, jax.core.Tracer) else x, tree)


def _lower(context: mlir.LoweringRuleContext, value: ir.Value) -> list[ir.Value]:
    module = context.module_context
    # Between devices, XLA may add communication to a loop.
    alone = getattr(module.axis_context, "num_devices", None) == 1
    if alone and tuple(module.platforms) == ("cpu",):
        _fuse_call_of(value, module)
    return [value]


def _fuse_call_of(value: ir.Value, module: mlir.ModuleContext) -> None:
    """Fuses the loop that gave this value, and any that fed it, as a recomputed one does."""
    if isinstance(value.owner, ir.Block) or (call := value.owner.operation).name != "func.call":
        return
    if _LOOP not in callee_of(call) or _EXAMINED in call.attributes:
        return
    call.attributes[_EXAMINED] = ir.UnitAttr.get()
    for operand in call.operands:
        _fuse_call_of(operand, module)
    functions = module.symbol_table
    # Only the loop itself becomes a kernel. The arrays around it may be worth several threads.
    for loop in list(within(call, functions, stop=_is_loop)):
        if _is_loop(loop) and _EXAMINED not in loop.attributes:
            loop.attributes[_EXAMINED] = ir.UnitAttr.get()
            inside = list(within(loop, functions))
            if all(map(_can_fuse, inside)):
                _hide_long_arrays(inside, module)
                _make_kernel(outlined(loop, module), module)


def _hide_long_arrays(operations: list[ir.Operation], module: mlir.ModuleContext) -> None:
    """Puts each access to a row of a long array in a function of its own.

    XLA counts the whole array as that operation's work. If it finds two such in a loop's body, it
    makes no kernel, in the hope of running them side by side. It does not look into functions.
    """
    if not WEIGHS_FUSED_LOOPS:
        return
    for access in operations:
        new = kind_of(access) in _ACCESSES and _EXAMINED not in access.attributes
        if new and _size(access.operands[0]) >= _LONG_ARRAY:
            access.attributes[_EXAMINED] = ir.UnitAttr.get()
            annotate(outlined(access, module), inlineable="false")


def _make_kernel(call: ir.Operation, module: mlir.ModuleContext) -> None:
    """Redirects the call to a function that does the same by a call with the attribute.

    The emitter aborts the process if that call has a parameter that nothing reads, and XLA may
    simplify a loop until one is not read. So the call takes one tuple, and returns a part of it.
    """
    takes, gives = [x.type for x in call.operands], [x.type for x in call.results]
    spare = ir.RankedTensorType.get((), ir.IntegerType.get_signless(1))

    def unpacking(arguments: Sequence) -> list:
        parts = [stablehlo.get_tuple_element(*arguments, k) for k in range(len(takes) + 1)]
        return [*func.CallOp(gives, callee_of(call), parts[:-1]).results, parts[-1]]

    def packing(arguments: Sequence) -> list:
        packed = stablehlo.tuple([*arguments, mlir.ir_constant(np.False_)])
        kernel = func.CallOp([*gives, spare], inner, [packed])
        annotate(kernel, xla_cpu_small_call="true", inlineable="false")
        return list(kernel.results)[:-1]

    inner = define(module, [ir.TupleType.get_tuple([*takes, spare])], [*gives, spare], unpacking)
    call.attributes["callee"] = ir.FlatSymbolRefAttr.get(define(module, takes, gives, packing))


def _is_loop(operation: ir.Operation) -> bool:
    return kind_of(operation) == "while"


def _size(value: ir.Value) -> float:
    array = ir.RankedTensorType(value.type)
    return math.prod(array.shape) if array.has_static_shape else 0


def _can_fuse(operation: ir.Operation) -> bool:
    """Whether the emitter takes this operation."""
    kind = kind_of(operation)
    if kind == "scatter":
        return FUSES_SCATTERS
    return kind in _MOVING or (kind in _COMPUTING and _is_small(kind, operation))


def _is_small(kind: str, operation: ir.Operation) -> bool:
    types = [ir.RankedTensorType(x.type) for x in (*operation.operands, *operation.results)]
    if not all(x.has_static_shape and math.prod(x.shape) < _MANY_NUMBERS for x in types):
        return False
    if kind != "dot_general" or sorted(x.rank for x in types) in ([0, 1, 1], [1, 1, 2]):
        return True
    return all(x.rank <= 2 and max(x.shape, default=0) < _LONG_AXIS for x in types)


def _same(x: Array) -> list[Array]:
    return [x]


def _jvp(primals: Sequence[Array], tangents: Tangents) -> tuple[list, list]:
    return _mark.bind(*primals), _mark.bind(*tangents)


def _batch(operands: Sequence[Array], axes: Axes) -> tuple[list, Axes]:
    return _mark.bind(*operands), axes


def _transpose(cotangents: Tangents, _: None) -> Tangents:
    return cotangents if cotangents[0] is None else _mark.bind(*cotangents)


_mark = primitive("otfpf_mark", _same, _same, _jvp, _batch, _transpose)
mlir.register_lowering(_mark, _lower, cacheable=False)
