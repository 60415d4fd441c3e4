"""Dates as numbers of a stated unit, and back. pandas is imported only when dates appear."""

import dataclasses
import datetime
from typing import Any

import numpy as np

from .clock import Clock

_SECOND = 10**9
_DAY = 86_400 * _SECOND
_YEAR = 36_525 * _DAY // 100
_UNITS = {
    name: length
    for length, names in {
        1: "ns nanosecond",
        10**3: "us microsecond",
        10**6: "ms millisecond",
        _SECOND: "s sec second",
        60 * _SECOND: "min minute",
        3600 * _SECOND: "h hr hour",
        _DAY: "d day",
        7 * _DAY: "w week",
        _YEAR // 12: "month",
        _YEAR: "y yr year",
    }.items()
    for name in names.split()
}


@dataclasses.dataclass(frozen=True)
class Calendar:
    """How dates became times: `unit` and `origin` are in nanoseconds, the second since 1970 UTC.

    `zone` names the dates' time zone, if they had one. `durations` marks an index of time spans.
    """

    unit: int
    origin: int
    zone: str | None
    resolution: str
    durations: bool

    @staticmethod
    def of(dates: Any, time_unit: Any, origin: Any) -> "Calendar":
        """The calendar of a pandas index of dates or time spans."""
        import pandas as pd

        durations = isinstance(dates, pd.TimedeltaIndex)
        zone = None if durations else dates.tz
        start = 0
        if origin is not None:
            stamp = pd.Timedelta(origin) if durations else pd.Timestamp(origin)
            if zone is not None and stamp.tz is None:
                stamp = stamp.tz_localize(zone)
            start = int(stamp.asm8.astype(np.int64)) * _UNITS[stamp.unit]
        return Calendar(
            _unit_length(time_unit), start, zone and _zone_name(zone), dates.unit, durations
        )

    def agrees_with(self, other: "Calendar") -> bool:
        """Whether the two give every date the same time."""
        mine, theirs = ((c.unit, c.origin, c.zone is None, c.durations) for c in (self, other))
        return mine == theirs

    def to_clock(self, dates: Any) -> Clock:
        """The times of a pandas index."""
        if dates.hasnans:
            raise ValueError(f"The time in row {dates.isna().argmax()} is missing (NaT).")
        if (getattr(dates, "tz", None) is None) != (self.zone is None):
            raise ValueError("Dates with a time zone cannot be mixed with dates without one.")
        # Python's integers do not overflow, whatever the century and the resolution.
        elapsed = dates.asi8.astype(object) * _UNITS[dates.unit] - self.origin
        whole, part = elapsed // self.unit, elapsed % self.unit / self.unit
        rounded = whole.astype(float)
        lost = whole - np.array([int(x) for x in rounded], object)
        return Clock.of_sum(rounded, (part + lost).astype(float))

    def to_index(self, clock: Clock) -> Any:
        """The pandas index of some times."""
        import pandas as pd

        value = np.asarray(clock.value, np.float64)
        whole = np.floor(value)
        part = (value - whole) + np.asarray(clock.residue, np.float64).sum(-1)
        tick = _UNITS[self.resolution]
        # A fraction of a month or a year does not resolve nanoseconds in double precision.
        grain = max(tick, 1000 if self.unit > 7 * _DAY else 1)
        ticks = [
            (int(w) * self.unit + round(p * self.unit) + self.origin + grain // 2) // grain
            for w, p in zip(whole.tolist(), part.tolist(), strict=True)
        ]
        counts = np.array(ticks, np.int64) * (grain // tick)
        if self.durations:
            return pd.TimedeltaIndex(counts.astype(f"m8[{self.resolution}]"))
        dates = pd.DatetimeIndex(counts.astype(f"M8[{self.resolution}]"))
        return dates if self.zone is None else dates.tz_localize("UTC").tz_convert(self.zone)


def as_dates(times: Any) -> Any:
    """`times` as a pandas index if they are dates, periods or time spans, else `None`."""
    first = times[0] if isinstance(times, list | tuple) and times else None
    kind = getattr(getattr(times, "dtype", None), "kind", "f")
    if kind not in "mMO" and not isinstance(
        first, datetime.date | datetime.timedelta | np.datetime64
    ):
        return None
    import pandas as pd

    index = pd.Index(times)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.inferred_type in ("date", "datetime", "datetime64"):
        mixed_zones = index.dtype == object and getattr(index[0], "tzinfo", None) is not None
        return pd.to_datetime(index, utc=mixed_zones)
    return index if isinstance(index, pd.TimedeltaIndex) else None


def _zone_name(zone: Any) -> str:
    """A name that pandas reads back. A zone that has none is shown as UTC."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    return str(datetime.timezone(zone.utcoffset(None) or datetime.timedelta()))


def _unit_length(time_unit: Any) -> int:
    import pandas as pd

    choices = '"s", "min", "h", "day", "week", "month" or "year", or a time span such as "15min"'
    if time_unit is None:
        raise ValueError(
            "The times are dates, so `time_unit` must say what the model's rates are "
            f"per: {choices}."
        )
    if isinstance(time_unit, str):
        name = time_unit.strip().lower()
        for spelling in (name, name.removesuffix("s")):
            if spelling in _UNITS:
                return _UNITS[spelling]
    try:
        # A bare number would be read as nanoseconds, which nobody means.
        bare = isinstance(time_unit, int | float) or str(time_unit).replace(".", "").isdigit()
        length = 0 if bare else pd.Timedelta(time_unit).value
    except (TypeError, ValueError):
        length = 0
    if length <= 0:
        raise ValueError(f"`time_unit` must be {choices}, but is {time_unit!r}.")
    return length
