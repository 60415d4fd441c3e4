"""The faults of a run's arguments that can be found only inside the compiled program."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._checks import Checkable, Fault, Status, first_fault
from .._data.calendars.rows import RowCalendar
from .._data.clock import Clock
from .._data.inputs import degree_of
from .._data.records import AbstractRecord
from .._data.timeline import Steps, rounding_of_start
from .._integration.discretisation import varies_within_rows
from .._integration.whole_steps import MOST_STEPS
from .._jax.members import unvmap_any
from .._linalg.kernels import epsilon
from .._models.base import AbstractModel
from .._models.intervals import Interval
from .._models.linear import is_linear
from .._models.sensors.channels import row_faults


def unvalidated_status(parts: Sequence[Checkable], validated: Sequence[bool]) -> Status:
    """Checks the values of the parts that could not be checked on the host."""
    unchecked = [part for part, done in zip(parts, validated, strict=True) if not done]
    return Status.of([fault for part in unchecked for fault in part.faults()])


def cause_in_record(data: AbstractRecord, failed: Bool[Array, ""]) -> Status:
    """The faults of a traced record that make any run fail. They are looked for if one `failed`.

    Looking through all the observations would add a tenth to the time of a large batch.
    """

    def look() -> Status:
        faults = lax.stop_gradient(data).faults_after_failure()
        return Status.of([x._replace(present=x.present & failed) for x in faults])

    def no_fault() -> Status:
        return Status.none_like(jax.eval_shape(look))

    return lax.cond(unvmap_any(failed), look, no_fault)


def time_faults(
    data: AbstractRecord, model: AbstractModel, since: Clock, steps: Steps
) -> list[Fault]:
    """What can be wrong with the steps from the time `since`: their order, and their lengths."""
    faults = _too_early(data, since, steps)
    if model.discrete:
        faults += _not_whole(model, steps._replace(span=jnp.where(steps.span < 0, 0, steps.span)))
    return faults


def row_faults_at(
    model: AbstractModel, interval: Interval, x: Float[Array, " d"], y: Float[Array, " m"]
) -> list[Fault]:
    """What can be wrong with the model's functions at the state x, and with the sample y."""
    faults = model.faults_at(interval.end, x, interval.held, interval.own, interval.used)
    return [*faults, *row_faults(model.sensor, y, interval.observed, interval.inputs)]


def _too_early(data: AbstractRecord, since: Clock, steps: Steps) -> list[Fault]:
    lead = steps.span[0]
    early = Fault(
        lead < -rounding_of_start(data).astype(lead.dtype),
        "`ts` must not start before the time of `state`, but starts {0:.6g} earlier.",
        (-lead,),
    )
    calendar, label = data._calendar, data._clock.label
    numbered = isinstance(calendar, RowCalendar) and calendar.labels is None
    # Plain numbers may well start again in each frame, as pandas' default index does.
    if since.label is None or label is None or numbered:
        return [early]
    gap = label[0] - since.label
    again = Fault(
        (gap < 0) | ((gap == 0) & (lead > 0)),
        'With `time_unit="row"`, the first date must come after that of `state`, or rows would '
        "be counted twice.",
    )
    return [early, again]


def _not_whole(model: AbstractModel, steps: Steps) -> list[Fault]:
    slack = jnp.minimum(1e-6 + 4 * epsilon(steps.span) * jnp.abs(steps.end), 1e-3)
    faults = [
        first_fault(
            jnp.abs(steps.span - jnp.round(steps.span)) > slack,
            "A discrete model takes one step for each unit of time, so times must be whole numbers "
            "apart, but row {0:.0f} comes {1:.6g} after the time before. Count time in steps, as "
            '`from_frame(..., time_unit="row")` does, or use a model in continuous time.',
            steps.span,
        )
    ]
    if not is_linear(model) or varies_within_rows(model, False, degree_of(steps.held)):
        message = (
            f"This model takes up to {MOST_STEPS:,} steps between two rows, but row {{0:.0f}} "
            "comes after {1:.0f}. Check the unit of time, or add rows of NaN within the gap."
        )
        faults.append(first_fault(steps.span > MOST_STEPS, message, steps.span))
    return faults
