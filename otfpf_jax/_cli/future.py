"""The rows of a forecast. Nothing is observed in them, so a filter's estimate is its forecast."""

import numpy as np
import pandas as pd

from otfpf_jax._cli.data_section import DataSection
from otfpf_jax._cli.errors import CommandError, Doubt
from otfpf_jax._cli.input_roles import InputRoles
from otfpf_jax._data.rows import RowCalendar
from otfpf_jax._data.spacing import inferred_frequency


def extended(
    frame: pd.DataFrame, steps: int, data: DataSection, roles: InputRoles, notes: list[str]
) -> pd.DataFrame:
    """The frame with so many more rows."""
    if not steps:
        return frame
    doses = roles.stopping
    if frame.index.nunique() < 2 and data.time:
        raise CommandError("--forecast needs two rows at different times, to find their spacing.")
    held = {name: 0.0 if name in doses else frame[name].iloc[-1] for name in data.inputs}
    if held.keys() - set(doses):
        notes.append("the forecast holds the inputs at their last values.")
    if not roles.stops:
        zeroed = f", with {', '.join(sorted(doses))} at zero" if doses else ""
        notes.append(
            Doubt(
                f"the impulse acts in every row of the forecast{zeroed}, since it has a part that "
                "no input's zero is sure to stop."
            )
        )
    elif doses:
        notes.append(
            f"the forecast gives no further impulse: {', '.join(sorted(doses))} is zero in it."
        )
    if not data.time:
        times = pd.Index(frame.index[-1] + np.arange(1, steps + 1))
    elif data.time_unit == "row" and isinstance(frame.index, pd.DatetimeIndex):
        clock, calendar = RowCalendar.of(frame.index, None)
        times = calendar.to_index(calendar.after(clock[-1], len(frame) + np.arange(steps)))
    else:
        times = _later_times(frame.index.unique(), steps)
    future = pd.DataFrame(held, times.rename(frame.index.name), frame.columns, dtype=float)
    return pd.concat([frame, future])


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
