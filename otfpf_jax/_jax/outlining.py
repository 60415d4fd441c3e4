"""Walking through a lowered program, and moving its operations into functions of their own."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func as _func
from jax.extend.mlir.dialects import stablehlo as _stablehlo
from jax.interpreters import mlir

# The stubs of these dialects lack the builders that they gain when they are imported.
func: Any = _func
stablehlo: Any = _stablehlo

_NAME = "otfpf_kernel"


def outlined(operation: ir.Operation, module: mlir.ModuleContext) -> ir.Operation:
    """Moves the operation into a new function, and returns the call that takes its place."""
    inside = list(within(operation, None))
    own: set[ir.Value] = {x for op in inside for x in op.results}
    own |= {x for op in inside for r in op.regions for block in r.blocks for x in block.arguments}
    outer = list(dict.fromkeys(x for op in inside for x in op.operands if x not in own))
    # Constants go along, so that XLA can still fold them.
    constants = [x for x in outer if _is_constant(x)]
    takes = [x for x in outer if not _is_constant(x)]

    def body(arguments: Sequence) -> Sequence:
        copies = [cast(ir.OpView, x.owner).operation.clone().result for x in constants]
        renamed = dict(zip([*takes, *constants], [*arguments, *copies], strict=True))
        for op in inside:
            for k, x in enumerate(op.operands):
                op.operands[k] = renamed.get(x, x)
        return results

    # XLA can drop the work for a result that nothing reads, but only if it is not returned.
    results = [x for x in operation.results if any(True for _ in x.uses)]
    gives = [x.type for x in results]
    with ir.InsertionPoint(operation):
        call = func.CallOp(gives, _NAME, takes).operation
    for old, new in zip(results, call.results, strict=True):
        old.replace_all_uses_with(new)
    name = define(module, [x.type for x in takes], gives, body)
    operation.move_before(list(module.symbol_table[name].regions[0].blocks[0].operations)[-1])
    call.attributes["callee"] = ir.FlatSymbolRefAttr.get(name)
    return call


def define(
    module: mlir.ModuleContext, takes: list, gives: list, body: Callable[[Sequence], Sequence]
) -> str:
    """The name of a new function, which returns `body(its arguments)`."""
    with ir.InsertionPoint(module.module.body):
        function = func.FuncOp(_NAME, (takes, gives), visibility="private")
    module.symbol_table.insert(function)
    with ir.InsertionPoint(function.add_entry_block()):
        func.ReturnOp(list(body(function.arguments)))
    return function.name.value


def annotate(call: ir.Operation, **texts: str) -> None:
    """Gives a call these attributes, which XLA reads."""
    attributes: dict = {name: ir.StringAttr.get(text) for name, text in texts.items()}
    call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(attributes)


def within(
    operation: ir.Operation,
    functions: ir.SymbolTable | None,
    stop: Callable[[ir.Operation], bool] = lambda _: False,
) -> Iterator[ir.Operation]:
    """The operation and all that it holds, and with the `functions` all that those call.

    It does not enter an operation at which it is to `stop`.
    """
    waiting, seen = [operation], set()
    while waiting:
        yield (now := waiting.pop())
        regions = [] if stop(now) else now.regions
        if functions is not None and kind_of(now) == "call" and callee_of(now) not in seen:
            seen.add(callee_of(now))
            regions = functions[callee_of(now)].regions
        waiting += [x.operation for r in regions for block in r.blocks for x in block.operations]


def kind_of(operation: ir.Operation) -> str:
    """Its name, without that of its dialect."""
    return operation.name.partition(".")[2]


def _is_constant(value: ir.Value) -> bool:
    return not isinstance(value.owner, ir.Block) and kind_of(value.owner.operation) == "constant"


def callee_of(call: ir.Operation) -> str:
    """The name of the function that is called."""
    return ir.FlatSymbolRefAttr(call.attributes["callee"]).value
