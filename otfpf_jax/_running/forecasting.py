"""Forecasting, which is filtering through rows in which nothing is observed."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import RealArrayLike
from .._data.clock import in_working_precision
from .._data.records import Samples, dated, input_count
from .._engine.caches import remembered
from .._filters.base import AbstractFilter
from .._models.base import AbstractModel, as_built
from .filtering import EVERYTHING, filtered
from .jobs import check_types, prepare
from .result import Result, Save, deliver
from .state import State


def forecast(
    filter: AbstractFilter,
    model: AbstractModel,
    state: State,
    ts: RealArrayLike | Sequence[object],
    *,
    inputs: RealArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    save: Save = EVERYTHING,
    throw: bool = True,
) -> Result:
    """Carries a state on to later times, at which nothing is observed.

    The result's `y_mean` and `y_var` are those of a sample at each of the times.

    Args:
        filter: The filter that made the state.
        model: The model.
        state: A result's `.state`.
        ts: Shape (T,), none before `state.t`. They may be dates if the data had dates. Under
            `time_unit="row"`, dates are counted at the data's frequency. Where the data had none,
            as with trading days, each date is the next row.
        inputs: A row for each time in `ts`. They go on from the state's last input, held or
            interpolated as the data's were. A spline also goes through the data's last rows.
        key: Replaces the key that the state remembers.
        save: As in `run`.
        throw: As in `run`.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> data = fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> state = fpf.run(fpf.Kalman(), model, data).state
        >>> print(np.array(fpf.forecast(fpf.Kalman(), model, state, [3, 4]).var[:, 0]).round(2))
        [1.62 2.62]
    """
    check_types(model=model, state=state)
    if state._input is not None and inputs is None:
        raise ValueError(
            "`inputs` must have a row for each time in `ts`, as the data did, but is None."
        )
    state = in_working_precision(state)
    times = dated(ts, state._calendar, state._clock)
    # Single precision, so that the blanks never raise the precision of the run.
    blank = np.full((*times.clock.value.shape[:1], 1), np.nan, np.float32)
    count = input_count(Samples(times, blank, inputs=inputs))
    channels = remembered(model, ("channels", count), lambda: as_built(model).channels(count))
    data = Samples(times, blank.repeat(channels, 1), inputs=inputs, interpolate=state._interpolate)
    job = prepare(filter, model, data, state)
    return deliver(*filtered(job, key, None, state, save), throw)
