"""The rows of a forecast. Nothing is observed in them, so a filter's estimate is its forecast."""

import numpy as np
import pandas as pd

from otfpf_jax._cli.entries import names_in
from otfpf_jax._cli.errors import CommandError
from otfpf_jax._cli.expressions import Expression
from otfpf_jax._cli.model_file import ModelFile
from otfpf_jax._data.rows import RowCalendar, inferred_frequency


def extended(frame: pd.DataFrame, steps: int, file: ModelFile, notes: list[str]) -> pd.DataFrame:
    """The frame with so many more rows."""
    if not steps:
        return frame
    data, doses = file.data, _doses(file)
    if len(frame) < 2 and data.time:
        raise CommandError("--forecast needs two rows of data, to find their spacing.")
    held = {name: 0.0 if name in doses else frame[name].iloc[-1] for name in data.inputs}
    if held.keys() - doses:
        notes.append("the forecast holds the inputs at their last values.")
    if doses:
        notes.append(
            f"the forecast gives no further impulse: {', '.join(sorted(doses))} is zero in it."
        )
    if not data.time:
        times = pd.Index(frame.index[-1] + np.arange(1, steps + 1))
    elif data.time_unit == "row" and isinstance(frame.index, pd.DatetimeIndex):
        clock, calendar = RowCalendar.of(frame.index, None)
        times = calendar.to_index(calendar.after(clock[-1], len(frame) + np.arange(steps)))
    else:
        times = _later_times(frame.index, steps)
    future = pd.DataFrame(held, times.rename(frame.index.name), frame.columns, dtype=float)
    return pd.concat([frame, future])


def _doses(file: ModelFile) -> set[str]:
    """The inputs that the impulse uses."""
    impulse, inputs = file.model.coefficients.get("impulse"), file.data.inputs
    if impulse is None:
        return set()
    spelt = zip(inputs, file.model.inputs, strict=True)
    if named := {column for column, name in spelt if name in names_in(impulse)}:
        return named
    # It is a matrix with a column for each input, some of which may be zero.
    entries = np.array(impulse, object).reshape(-1, len(inputs) or 1)
    used = (entries != Expression((0.0,))).any(0)
    return {name for name, flag in zip(inputs, used, strict=False) if flag}


def _later_times(times: pd.Index, steps: int) -> pd.Index:
    gaps = (times[1:] - times[:-1]).sort_values()
    usual = gaps[(len(gaps) - 1) // 2]
    if isinstance(times, pd.DatetimeIndex):
        # Months and working days are regular on the calendar, though their gaps differ.
        frequency = inferred_frequency(times)
        return pd.date_range(times[-1], periods=steps + 1, freq=frequency or usual, unit="us")[1:]
    # Rounding a little above the times' own error gives 0.3 in place of 0.30000000000000004.
    digits = -int(np.ceil(np.log10(np.spacing(np.abs(times).max())))) - 1
    step = round(usual, digits) or usual
    later = times[-1] + step * np.arange(1, steps + 1)
    return pd.Index(later.round(digits) if round(usual, digits) else later)
