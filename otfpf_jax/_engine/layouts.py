"""How `vmap` lays out a batch of exact filters.

Left to itself, `vmap` would repeat the covariance pass for every series, since each might have gaps
of its own, and would keep every model stepping until the slowest had settled. So a run is one
primitive, whose batching rule chooses:

| the members differ in | layout |
|---|---|
| their data alone | one covariance pass for all |
| perhaps their gaps or times | the same if they turn out to be equal, and else as below |
| their models | on a CPU one after another (in groups on JAX 0.10), elsewhere all at once |
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from .._data.clock import Clock
from .._data.timeline import Steps
from .._jax.branches import unless_differentiated
from .._jax.members import unvmap_all
from .._jax.primitives import in_front
from .._jax.sealed import Seal, evaluate
from .._jax.tracing import TracedProgram, evaluate_with, replaced
from .._jax.versions import FUSES_LOOPS
from .._methods.base import CovarianceInputs
from .._models.base import AbstractModel
from .._models.linear import inputs_reach_covariances
from .blocks import fold, unfold

Tree = TypeVar("Tree")

# A CPU works on about so many rows of all members at once, which keeps them in its cache.
_ROWS_AT_ONCE = 2**17
# With fewer rows than this, a member is not worth a round of a loop.
_ROWS_ALONE = 64


def with_times(
    inputs: CovarianceInputs, model: AbstractModel, clock: Clock, steps: Steps
) -> CovarianceInputs:
    """A method's inputs, with the record's times and gaps in each form that a run reads."""
    driving = (steps.held, steps.inputs) if inputs_reach_covariances(model) else None
    times = clock, steps.start, steps.end, steps.span, steps.observed, driving
    return inputs._replace(often_equal=(times, inputs.often_equal))


def sharing(run: Callable[[], Tree], rows: int, inputs: CovarianceInputs) -> Tree:
    """`run()`, which goes over so many rows and closes over the `inputs` of its covariances."""
    program, result = jax.make_jaxpr(run, return_shape=True)()

    def places(arrays: PyTree) -> frozenset[int]:
        wanted = set(map(id, jax.tree.leaves(arrays)))
        return frozenset(k for k, x in enumerate(program.consts) if id(x) in wanted)

    if program.effects:
        # A `checkify.check` or a named axis of `vmap` must stay in sight of its transformation.
        outputs = evaluate(program, [])
    else:
        seal = _Layout(rows, places(inputs.often_equal), places(inputs.seldom_equal))
        outputs = seal(partial(evaluate_with, program), program.consts)
    return jax.tree.unflatten(jax.tree.structure(result), outputs)


@final
@dataclasses.dataclass(frozen=True)
class _Layout(Seal):
    """The number of rows, and the places of the operands that the covariances depend on."""

    rows: int
    often_equal: frozenset[int]
    seldom_equal: frozenset[int]

    def batch(self, program: TracedProgram, operands: Sequence, axes: Sequence) -> list[Array]:
        places = [k for k, axis in enumerate(axes) if axis is not None]
        batched = dict(zip(places, in_front(operands, axes, places), strict=True))
        hopeful = {k: x for k, x in batched.items() if k in self.often_equal}
        size = batched[places[0]].shape[0]

        def member(run: Callable, own: dict[int, Array]) -> list:
            return run(program, replaced(operands, list(own), list(own.values())))

        def at_once(shared: dict[int, Array], own: dict[int, Array]) -> list:
            count = next(iter(own.values())).shape[0] if own else size
            return jax.vmap(lambda own: member(evaluate, own | shared), axis_size=count)(own)

        def together(shared: dict[int, Array]) -> list:
            own = {k: x for k, x in batched.items() if k not in shared}
            whole = partial(at_once, shared, own)
            # Under `jax.export` the size may be a symbol, which cannot be cut into groups.
            if not own or jax.export.is_symbolic_dim(size):
                return whole()
            if (groups := min(math.ceil(size * self.rows / _ROWS_AT_ONCE), size)) <= 1:
                return whole()
            in_turn = partial(_in_groups, partial(at_once, shared), own, size, groups)
            return lax.platform_dependent(cpu=in_turn, default=whole)

        def apart() -> list:
            if self.rows < _ROWS_ALONE or not FUSES_LOOPS:
                return together({})
            in_turn = partial(lax.map, partial(member, self.again), batched)
            return lax.platform_dependent(cpu=in_turn, default=partial(at_once, {}, batched))

        if self.seldom_equal & batched.keys():
            return apart()
        if not hopeful or size == 0:
            return together({})
        equal = jnp.stack([_all_equal(x) for x in hopeful.values()]).all()
        firsts = {k: x[0] for k, x in hopeful.items()}
        return lax.cond(unvmap_all(equal), lambda: together(firsts), apart)


def _in_groups(function: Callable, members: PyTree, size: int, groups: int) -> PyTree:
    """`function(members)`, a group at a time. Reverse mode too holds only one group's values."""
    # Groups that divide the batch spare a padded copy of it.
    groups = next((k for k in range(groups, 2 * groups) if size % k == 0), groups)
    if spare := -size % groups:
        members = jax.tree.map(lambda x: jnp.concatenate([x, x[:spare]]), members)
    results = lax.map(jax.checkpoint(function, prevent_cse=False), fold(members, groups))
    return jax.tree.map(lambda x: x[:size], unfold(results))


def _all_equal(members: Array) -> Bool[Array, ""]:
    equal = (members.min(0) == members.max(0)).all()
    # Equal numbers may still have derivatives of their own.
    return unless_differentiated(equal, members) if eqx.is_inexact_array(members) else equal
