"""Time that is counted in rows, each of which keeps its date as a label."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from .._checks import backend, is_traced
from .calendar import Calendar, listed
from .clock import Clock

# A forecast further ahead than this gets no labels, and none is looked for there.
_MOST_LABELS = 100_000
# The share of rows that must keep a spacing for a longer one to count as a hole.
_MOSTLY = 0.75


@dataclasses.dataclass(frozen=True)
class RowCalendar:
    """What the labels mean, and how they go on after the last row.

    Attributes:
        labels: How their dates became numbers, or `None` if they were numbers.
        spacing: A pandas frequency, a whole number of months, or the step between numbers.
        regular: Whether all the rows kept that spacing.
    """

    labels: Calendar | None
    spacing: str | int | float | None
    regular: bool

    @staticmethod
    def of(dates: Any, numbers: Clock | None) -> tuple[Clock, "RowCalendar"]:
        """The times 0, 1, … with their labels, from a pandas index or else from numbers."""
        labels = None if dates is None else Calendar.of(dates, "day", None)
        label = numbers if labels is None else labels.to_clock(dates)
        assert label is not None
        known = jax.tree.map(np.asarray, label)
        gaps = known[1:] - known[:-1]
        if not (gaps >= 0).all():
            raise ValueError(
                "The times must not decrease or be missing, but do at row "
                f"{np.argmin(gaps >= 0) + 1}. Sort the frame, oldest first."
            )
        spacing: Any = None, False
        if gaps.any():
            usual = float(f"{np.median(gaps[gaps > 0]):.9g}")
            spacing = (usual, False) if dates is None else _frequency(dates)
        clock = Clock.of("time", np.arange(len(known.value)))
        return clock.labelled(label), RowCalendar(labels, *spacing)

    @property
    def durations(self) -> bool:
        """Whether the labels are time spans."""
        return self.labels is not None and self.labels.durations

    def agrees_with(self, other: object) -> bool:
        """Whether rows with the one's labels can follow rows with the other's."""
        if not isinstance(other, RowCalendar):
            return False
        if self.labels is None:
            return other.labels is None
        return self.labels.agrees_with(other.labels)

    def read(self, name: str, times: Any) -> Clock:
        """Numbers of rows."""
        if self.labels is not None and self.labels.dates_in(name, listed(times)) is not None:
            raise ValueError(
                f'With `time_unit="row"`, `{name}` must be a number of rows, such as -1.'
            )
        return Clock.of(name, listed(times))

    def to_index(self, clock: Clock) -> Any:
        """The pandas index of some rows' labels, or of their times if they have none."""
        import pandas as pd

        if clock.label is not None and self.labels is not None:
            return self.labels.to_index(clock.label)
        return pd.Index(np.asarray((clock if clock.label is None else clock.label).read()))

    def after(self, since: Clock, times: Any) -> Clock:
        """The times of a forecast, given as numbers of rows or as dates, with their labels."""
        times = listed(times)
        dates = None if self.labels is None else self.labels.dates_in("ts", times)
        known = since.label is not None and not is_traced(since) and not since.value.ndim
        if self.labels is None or dates is None:
            clock = Clock.of("ts", times)
            return self._with_labels(since, clock) if known and not is_traced(clock) else clock
        steps = np.arange(1, len(dates) + 1)
        if self.regular and not known:
            raise ValueError(
                'With `time_unit="row"`, the rows up to a date can be counted only from one state '
                "whose date is known, and so not under `jit` or `vmap`. Give `ts` as numbers."
            )
        if self.regular:
            steps = self._rows_until(since, dates)
        return rows_after(since, steps).labelled(self.labels.to_clock(dates))

    def _with_labels(self, since: Clock, clock: Clock) -> Clock:
        since, known = jax.tree.map(np.asarray, (since, clock))
        steps = known - since
        whole = (steps == np.round(steps)) & (steps >= 0) & (steps <= _MOST_LABELS)
        if self.spacing is None or steps.ndim != 1 or not steps.size or not whole.all():
            return clock
        if self.labels is None:
            return clock.labelled(Clock.of("ts", float(since.label.read()) + self.spacing * steps))
        following = self._following(since, periods=int(steps.max()))
        return clock.labelled(self.labels.to_clock(following[steps.astype(int)]))

    def _rows_until(self, since: Clock, dates: Any) -> np.ndarray:
        following = self._following(since, end=dates.max())
        steps = following.get_indexer(dates)
        if (steps < 0).any():
            raise ValueError(
                f"`ts` must hold dates that go on as the data's did, after {following[0]}, but "
                f"holds {dates[steps.argmin()]}. The next is "
                f"{self._following(since, periods=1)[1]}."
            )
        return steps

    def _following(self, since: Clock, **extent: Any) -> Any:
        """The last row's label, and those after it."""
        import pandas as pd

        last = self.to_index(since[None])
        months = isinstance(self.spacing, int)
        step = pd.DateOffset(months=self.spacing) if months else _offset(self.spacing)
        make = pd.timedelta_range if self.durations else pd.date_range
        return last.append(make(last[0] + step, freq=step, unit=last.unit, **extent))


AnyCalendar = Calendar | RowCalendar


def rows_after(since: Clock, steps: Any) -> Clock:
    """The times that are so many rows after `since`."""
    if not is_traced((since, steps)):
        since, steps = jax.tree.map(np.asarray, (since, steps))
    xp = backend(since.value if is_traced(since) else steps)
    value = since.value + xp.asarray(steps, since.value.dtype)
    return Clock(value, xp.broadcast_to(since.residue, (*value.shape, 2)))


def first_skip(dates: Any) -> int | None:
    """The first row that follows a hole, in dates that mostly go by whole months or weeks.

    Shorter spacings have holes by design, as where a market closes.
    """
    if not hasattr(dates, "month") or len(dates) < 4:
        return None
    days = np.diff(dates.tz_localize(None).to_numpy("datetime64[D]")).astype(int)
    # Rows four weeks apart are no months, though most of them fall in a new one.
    by_week = not (days % 7).any() and (days == days.min()).mean() >= _MOSTLY
    steps = days if by_week else np.diff(12 * dates.year + dates.month)
    usual = np.median(steps)
    if not usual or (steps == usual).mean() < _MOSTLY or not (steps > usual).any():
        return None
    return int((steps > usual).argmax()) + 1


def inferred_frequency(dates: Any) -> str | None:
    """The name of the frequency that all of an index's dates keep, if there is one."""
    import pandas as pd

    with warnings.catch_warnings():
        # pandas 3.1 warns that it will return an offset in place of its name. Either will do.
        warnings.filterwarnings("ignore", ".*infer_freq")
        found = pd.infer_freq(dates) if len(dates) > 2 else None
    return getattr(found, "freqstr", found)


def _offset(frequency: Any) -> Any:
    import pandas as pd

    return pd.tseries.frequencies.to_offset(frequency)


def _frequency(dates: Any) -> tuple[str | int, bool]:
    """The dates' spacing, and whether all keep it. They are not all equal."""
    import pandas as pd

    if found := dates.freqstr or inferred_frequency(dates):
        return found, True
    dates = dates.unique()
    gaps = dates[1:] - dates[:-1]
    usual = gaps.sort_values()[(len(gaps) - 1) // 2]
    if isinstance(dates, pd.DatetimeIndex):
        months = np.diff(12 * dates.year + dates.month)
        step, even = int(months.min()), len(dates) > 2 and months.min() == months.max()
        if step and dates.is_month_end.all():
            return f"{step}ME", False
        if step and dates.day.nunique() == 1:
            return step, bool(even)
        if usual == pd.Timedelta(days=1) and (dates.day_of_week < 5).all():
            return "B", False
    return _offset(usual).freqstr, False
