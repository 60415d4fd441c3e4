"""Counting the loops and conditionals of a lowered program."""

import re
from typing import NamedTuple

import jax
from jax.extend.mlir import ir


class Loops(NamedTuple):
    """How often a device must ask the host what to do next, and the longest loop of known length.

    Each conditional counts once, and so does each loop of unknown length, times the rounds of the
    loops of known length around it. What lies in a loop of unknown length counts as endless.
    """

    stalls: float
    longest: int


def _known_length(loop):
    """The rounds of a loop that compares a counter with a constant, as a scan does."""
    test = list(loop.regions[0].blocks[0].operations)
    if [op.operation.name for op in test] != [f"stablehlo.{x}" for x in _COUNTING]:
        return None
    return int(re.search(r"dense<(\d+)>", str(test[0].attributes["value"]))[1])


_COUNTING = "constant", "compare", "return"


def _is_constant(index):
    """JAX 0.10 leaves a choice by platform in the program, as a case on a constant."""
    if not isinstance(index, ir.OpResult):
        return False
    source = index.owner.operation
    if source.name == "stablehlo.case":
        return (
            _is_constant(source.operands[0])
            and len(source.results) == 1
            and all(len(r.blocks[0].operations) == 2 for r in source.regions)
        )
    return source.name == "stablehlo.constant"


def loops(function, platform, *arguments):
    lowered = jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,))
    module = lowered.compiler_ir()
    functions = {op.name.value: op for op in module.body.operations if hasattr(op, "entry_block")}
    lengths = [0]

    def stalls(op):
        name = op.operation.name
        if name == "func.call":
            return stalls(functions[op.attributes["callee"].value])
        regions = [
            sum(stalls(x) for block in r.blocks for x in block.operations) for r in op.regions
        ]
        if name == "stablehlo.while":
            if (length := _known_length(op)) is None:
                return float("inf") if sum(regions) else 1
            lengths.append(length)
            return length * sum(regions)
        if name in ("stablehlo.case", "stablehlo.if"):
            return (not _is_constant(op.operands[0])) + max(regions)
        return sum(regions)

    return Loops(stalls(functions["main"]), max(lengths))
