"""The checks that are the same for every filter, made on each block after the method has run."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._beliefs.base import AbstractBelief
from .._beliefs.diffuse import Diffuse
from .._checks import Status
from .._data.clock import Clock
from .._data.timeline import Steps
from .._engine.blocks import Block
from .._filters.contract import Contract
from .._jax.scans import shifted
from .._methods.base import Settling, Track
from .._models.base import AbstractModel
from .._models.intervals import Interval
from .._models.linear import is_linear
from .._models.sensors.channels import for_warnings
from .approximations import one_pass_doubt, path_doubts
from .doubts import Doubt
from .inputs import row_faults_at
from .misfit import misfits
from .overinflation import Growth, Tally, growth_doubts, watch_growth
from .rounding import Estimate, Losses, rounding_doubts, watch_rounding


class Monitor(NamedTuple):
    """What is watched from block to block.

    Attributes:
        memory: In single precision, how many steps' rounding errors the belief still holds.
        tally: Under a fixed inflation, how much it has widened each component.
    """

    memory: Float[Array, " d"] | None
    tally: Tally | None


class Notes(NamedTuple):
    """What the monitor noted in each row. A field is `None` if there was nothing to watch."""

    losses: Losses | None
    growth: Growth | None


def watch(
    contract: Contract, monitor: Monitor, block: Block, first: AbstractBelief, track: Track
) -> tuple[Monitor, Notes, Status]:
    """Examines a block that led from the belief `first` along this track."""
    model, after = contract.model, Estimate(track.mean, track.var)
    first = first.gaussian if isinstance(first, Diffuse) else first
    before = shifted(Estimate(first.mean, first.var), after)

    def status_of(interval: Interval, mean: Array, padding: Array | None) -> Status:
        faults = row_faults_at(model, interval, mean, interval.y)
        if padding is not None:
            faults = [fault._replace(present=fault.present & ~padding) for fault in faults]
        return Status.of(faults)

    status = block.map(status_of, before.mean, block.rows.padding).first_of_rows()
    (memory, tally), losses, growth = monitor, None, None
    if memory is not None:
        compensated = first.compensates and is_linear(model)
        memory, losses = watch_rounding(model, block, before, after, memory, compensated)
    if tally is not None and (inflation := contract.filter.fixed_inflation) is not None:
        tally, growth = watch_growth(model, inflation, block.observed, before.var, after.var, tally)
    return Monitor(memory, tally), Notes(losses, growth), status


def doubts_about(
    contract: Contract,
    steps: Steps,
    clock: Clock,
    padding: Bool[Array, " T"] | None,
    resumed: Bool[Array, ""],
    track: Track,
    monitor: Monitor,
    notes: Notes,
) -> dict[str, Doubt]:
    """The doubts about a whole run, by kind. `monitor` is as it stood at the end."""
    model, n = contract.model, contract.capabilities.layout.n
    innovations = for_warnings(model.sensor, track.readings.innovations)
    last_row = len(steps.span) - 1 - (0 if padding is None else padding.sum())
    if track.settling is not None:
        found = misfits(innovations, steps.observed & ~track.settling.readings, None, None)
        found |= _diffuse_doubts(model, track.settling, last_row)
    elif track.unresolved is None:
        found = misfits(innovations, steps.observed, track.ess, n)
    else:
        # A mixture judges its own weights.
        found = misfits(innovations, steps.observed, None, None)
        count, first = track.unresolved.sum(), track.unresolved.argmax()
        explained = found["outlier"].present & (found["outlier"].row <= first)
        found["unresolved"] = Doubt.first(track.unresolved, n or 0, count).unless(explained)
    if track.path is not None:
        found |= path_doubts(track.path, contract.capabilities.draws)
    if track.narrowing is not None and track.ess is None:
        found["one pass"] = one_pass_doubt(model, track.narrowing, innovations, steps.observed)
    return (
        found
        | rounding_doubts(notes.losses, model, steps, clock, resumed, padding)
        | growth_doubts(model, monitor.tally, notes.growth, last_row)
    )


def _diffuse_doubts(
    model: AbstractModel, settling: Settling, last_row: Int[Array, ""] | int
) -> dict[str, Doubt]:
    left, weak, components = settling.left[-1], settling.weak[-1], model.prior._diffuse
    # A state that goes on under another prior no longer says which components its start had.
    if len(components) == len(weak):
        weak = jnp.zeros_like(left).at[jnp.array(components)].set(weak)
    infinite = Doubt.of_components(left, last_row)
    return {
        "diffuse": infinite,
        "weak": Doubt.of_components(weak, last_row).unless(infinite.present),
    }
