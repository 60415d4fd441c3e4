"""The two kinds of data: samples at instants, and increments of a continuous observation."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple, cast

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._arrays import RealArrayLike, as_float, as_parts, edited
from .._checks import Fault, backend, first_fault, not_finite, validate
from .._modules import LightModule
from .calendars.dates import DateLike, TimesLike
from .calendars.joining import joined
from .calendars.rows import AnyCalendar, RowCalendar, rows_after
from .calendars.units import SpanLike
from .clock import Clock
from .foreign import Frame
from .frames import Columns, read_frame
from .inputs import Interpolation, as_interpolation


class AbstractRecord(LightModule):
    """Observations with their times and inputs."""

    _clock: eqx.AbstractVar[Clock]
    _calendar: eqx.AbstractVar[AnyCalendar | None]
    inputs: eqx.AbstractVar[Float[Array, "T p"] | None]
    interpolate: eqx.AbstractVar[Interpolation]

    def __check_init__(self) -> None:
        check_shapes(self)
        validate(self)

    @property
    def ts(self) -> Float[Array, " T"]:
        """The times. They are a float64 NumPy array where single precision cannot hold them."""
        return self._clock.read()

    def faults(self) -> Iterator[Fault]:
        """The checks on the values of the times, observations and inputs."""
        yield from self.faults_before_run()
        yield from self.faults_after_failure()

    def faults_after_failure(self) -> Iterator[Fault]:
        """The faults that make any run fail, which need to be checked only after a failure."""
        name, values = observations(self)
        if len(values):
            message = (
                f"`{name}` must be finite or NaN (not observed), but row {{0:.0f}} holds {{1}}."
            )
            yield first_fault(backend(values).isinf(values), message, values)

    def faults_before_run(self) -> Iterator[Fault]:
        """The faults that a run might not notice, which must always be checked."""
        values = observations(self)[1]
        times, xp = self._clock.value, backend(values)
        yield first_fault(
            ~xp.isfinite(times), "`ts` must be finite, but ts[{0:.0f}] is {1}.", times
        )
        gaps = self._clock[1:] - self._clock[:-1] if len(times) > 1 else times[:0]
        if len(gaps):
            message = "`ts` must not decrease, but after ts[{0:.0f}] it falls by {1:.6g}."
            yield first_fault(gaps < 0, message, -gaps)
        if self.inputs is not None:
            message = "`inputs` must be finite, but row {0:.0f} holds {1}."
            yield first_fault(~xp.isfinite(self.inputs), message, self.inputs)
        if self.interpolate == "spline" and len(gaps):
            yield _repeated_knot(self, gaps)
        if isinstance(self, Increments) and len(gaps):
            message = "`dz` must be 0 or NaN between repeated times, but row {0:.0f} holds {1:.6g}."
            yield first_fault((gaps[:, None] == 0) & (xp.abs(values) > 0), message, values)
        if isinstance(self, Samples) and self._start is not None:
            yield not_finite("t0", self._start.value)
            lead = self._clock[0] - self._start
            yield Fault(lead < 0, "`t0` must not be after ts[0], but is {0:.6g} later.", (-lead,))


class Samples(AbstractRecord):
    """Noisy samples of the output at given times: yₖ = h(X(tₖ)) + vₖ, with Cov(vₖ) = R.

    Args:
        ts: Times in the model's unit, shape (T,). They may be uneven or repeated.
        y: Shape (T, m), or (T,) if m = 1. NaN and masked entries are not observed.
        inputs: Shape (T, p), or (T,) if p = 1. A row holds from its time until the next one;
            the first row also holds from `t0`.
        t0: The time at which the prior holds; by default `ts[0]`.
        interpolate: In place of holding the rows of `inputs`, `True` joins them by straight lines,
            and `"spline"` by the not-a-knot cubic spline, whose times must not repeat.

    Examples:
        >>> data = fpf.Samples([0.0, 0.5, 2.0], [1.0, np.nan, 3.0])  # The second is not observed.
        >>> data.y.shape, float(data.t0)
        ((3, 1), 0.0)
    """

    _clock: Clock
    y: Float[Array, "T m"]
    inputs: Float[Array, "T p"] | None
    _start: Clock | None
    _calendar: AnyCalendar | None = eqx.field(static=True)
    interpolate: Interpolation = eqx.field(static=True)

    def __init__(
        self,
        ts: "RealArrayLike | Dated",
        y: RealArrayLike,
        *,
        inputs: "RealArrayLike | None" = None,
        t0: "RealArrayLike | Clock | None" = None,
        interpolate: Interpolation = False,
    ):
        self._clock, self._calendar = _dated_clock(ts)
        self.y = _as_rows("y", y)
        self.inputs = None if inputs is None else _as_rows("inputs", inputs)
        self.interpolate = _interpolation_of(inputs, interpolate)
        self._start = None if t0 is None else Clock.of("t0", t0)

    @property
    def t0(self) -> Float[Array, ""]:
        """The time at which the prior holds."""
        return start_of(self).read()

    @staticmethod
    def from_frame(
        frame: Frame,
        *,
        time: Hashable = None,
        observe: Columns = None,
        inputs: Columns = None,
        time_unit: "SpanLike | None" = None,
        origin: "DateLike | None" = None,
        t0: "float | DateLike | None" = None,
        interpolate: Interpolation = False,
    ) -> "Samples":
        """Reads a frame. Missing values of any dtype are not observed.

        Args:
            frame: A pandas frame or series, a polars frame or an Arrow table, with one row for
                each time, oldest first.
            time: The column of times; by default pandas' index.
            observe: The observed columns; by default all that are not times or inputs.
            inputs: The columns of inputs.
            time_unit: For dates, the unit that the model's rates are per: "s", "min", "h", "day",
                "week", "year" (365.25 days), "month" (a twelfth of that), a time span, or a
                pandas frequency such as "MS". With "row" the rows are one unit apart, and keep
                their dates as labels. They count from 0, or on from a `state`.
            origin: The date of t = 0. The default, 1970-01-01, is the same for every frame, so
                one frame can continue another.
            t0: The date or time at which the prior holds.
            interpolate: As in `Samples`.
        """
        table = read_frame(frame, time, observe, inputs, time_unit, origin)
        start = cast("Clock | float | None", t0)
        if t0 is not None and table.calendar is not None:
            start = table.calendar.read("t0", [t0])[0]
        times = Dated(table.clock, table.calendar)
        return Samples(times, table.values, inputs=table.inputs, t0=start, interpolate=interpolate)


class Increments(AbstractRecord):
    """Increments of a continuous observation, dZ = h(X) dt + dW, with Cov(dW) = R dt.

    The prior holds at `ts[0]`, and a result has a row for each of the T + 1 times.

    Args:
        ts: Times in the model's unit, shape (T + 1,). They may be uneven.
        dz: Z(ts[k + 1]) − Z(ts[k]), shape (T, m), or (T,) if m = 1. NaN is not observed.
        inputs: Shape (T + 1, p), or flat if p = 1. A row holds from its time until the next one.
        interpolate: As in `Samples`.

    Examples:
        >>> data = fpf.Increments.from_path([0.0, 0.5, 1.0], [0.0, 0.25, 1.0])
        >>> print(data.dz[:, 0])
        [0.25 0.75]
    """

    _clock: Clock
    dz: Float[Array, "T m"]
    inputs: Float[Array, "T+1 p"] | None
    _calendar: AnyCalendar | None = eqx.field(static=True)
    interpolate: Interpolation = eqx.field(static=True)

    def __init__(
        self,
        ts: "RealArrayLike | Dated",
        dz: RealArrayLike,
        *,
        inputs: "RealArrayLike | None" = None,
        interpolate: Interpolation = False,
    ):
        self._clock, self._calendar = _dated_clock(ts)
        self.dz = _as_rows("dz", dz)
        self.inputs = None if inputs is None else _as_rows("inputs", inputs)
        self.interpolate = _interpolation_of(inputs, interpolate)

    @staticmethod
    def from_path(
        ts: "RealArrayLike | Dated",
        z: RealArrayLike,
        *,
        inputs: "RealArrayLike | None" = None,
        interpolate: Interpolation = False,
    ) -> "Increments":
        """From the cumulative Z, shape (T + 1, m). A NaN hides the increments on both its sides."""
        # Differences are taken before any rounding to single precision.
        path, rest = as_parts("z", z)
        rows = len(_dated_clock(ts).clock.value)
        if path.shape[:1] != (rows,):
            raise ValueError(f"`z` must have {rows} rows, one a time, but has shape {path.shape}.")
        xp = backend(path)
        infinite = xp.isinf(path[1:]) | xp.isinf(path[:-1])
        dz = (path[1:] - path[:-1]) + (rest[1:] - rest[:-1])
        return Increments(
            ts, xp.where(infinite, xp.inf, dz), inputs=inputs, interpolate=interpolate
        )

    @staticmethod
    def from_frame(
        frame: Frame,
        *,
        time: Hashable = None,
        observe: Columns = None,
        inputs: Columns = None,
        time_unit: "SpanLike | None" = None,
        origin: "DateLike | None" = None,
        interpolate: Interpolation = False,
    ) -> "Increments":
        """Reads the cumulative Z from a frame. The arguments are `Samples.from_frame`'s."""
        table = read_frame(frame, time, observe, inputs, time_unit, origin)
        times = Dated(table.clock, table.calendar)
        return Increments.from_path(
            times, table.values, inputs=table.inputs, interpolate=interpolate
        )


class Dated(NamedTuple):
    """Times that have been converted to numbers, with the calendar that converted them."""

    clock: Clock
    calendar: AnyCalendar | None


def dated(ts: TimesLike, calendar: AnyCalendar | None = None, since: Clock | None = None) -> Dated:
    """Times given as numbers, or as dates of a known calendar that follow the time `since`."""
    if calendar is None:
        return Dated(_dated_clock(cast("RealArrayLike", ts)).clock, None)
    if isinstance(calendar, RowCalendar):
        assert since is not None
        # These times already count on from `since`. With a calendar, the run would do so again.
        return Dated(calendar.after(since, ts), None)
    return Dated(calendar.read("ts", ts), calendar)


def counted_on(data: AbstractRecord, since: Clock, earlier: AnyCalendar | None) -> AbstractRecord:
    """The record, with its rows counted on from the time `since` if its unit is the row."""
    if not isinstance(data._calendar, RowCalendar) or since.value.ndim:
        return data
    # Increments start at the state's own time, and samples one row later.
    steps = np.arange(len(data._clock.value)) + isinstance(data, Samples)
    clock = rows_after(since, steps).labelled(data._clock.label)
    return edited(data, _clock=clock, _calendar=joined(earlier, since, data._calendar, clock))


def observations(data: AbstractRecord) -> tuple[str, Array]:
    """The name and value of what was observed."""
    return ("dz", data.dz) if isinstance(data, Increments) else ("y", data.y)  # type: ignore[attr-defined]


def input_count(data: AbstractRecord) -> int | None:
    """The number p of inputs, or `None` if there are none."""
    return None if data.inputs is None else data.inputs.shape[1]


def start_of(data: AbstractRecord) -> Clock:
    """The time at which the prior holds."""
    if isinstance(data, Samples) and data._start is not None:
        return data._start
    return Clock(data._clock.value[..., 0], data._clock.residue[..., 0, :])


def check_shapes(data: AbstractRecord) -> None:
    """Refuses times, observations and inputs that do not fit each other."""
    shape = data._clock.value.shape
    batch = " Use `jax.vmap` for a batch of series."
    if len(shape) != 1 or not shape[0]:
        hint = batch if len(shape) > 1 else ""
        raise ValueError(f"`ts` must have shape (T,) with T ≥ 1, but has shape {shape}.{hint}")
    name, values = observations(data)
    rows = shape[0] - isinstance(data, Increments)
    if values.ndim != 2 or len(values) != rows or not values.shape[1]:
        raise ValueError(
            f"`{name}` must have shape ({rows}, m) for the {shape[0]} times in `ts`, "
            f"but has shape {values.shape}.{batch if values.ndim > 2 else ''}"
        )
    if data.inputs is not None and (data.inputs.shape[:-1] != shape or not data.inputs.size):
        raise ValueError(
            f"`inputs` must have shape ({shape[0]}, p), a row for each time in `ts`, "
            f"but has shape {data.inputs.shape}."
        )
    if isinstance(data, Samples) and data._start is not None and data._start.value.ndim:
        raise ValueError(f"`t0` must be a number, but has shape {data._start.value.shape}.")


def _interpolation_of(inputs: object, interpolate: object) -> Interpolation:
    checked = as_interpolation(interpolate)
    return False if inputs is None else checked


def _repeated_knot(data: AbstractRecord, gaps: Float[Array, " T-1"]) -> Fault:
    """The fault of a spline through a repeated time.

    Rows at the end that repeat the last time and inputs, and observe nothing, are only padding.
    """
    assert data.inputs is not None
    values, xp = observations(data)[1][-len(gaps) :], backend(gaps)
    blank = (gaps == 0) & (data.inputs[1:] == data.inputs[:-1]).all(1) & xp.isnan(values).all(1)
    rows = xp.arange(len(gaps))
    return first_fault(
        (gaps == 0) & (rows <= xp.where(blank, -1, rows).max()),
        'With `interpolate="spline"`, `ts` must increase, since a spline cannot pass through '
        "repeated times, but ts[{0:.0f}] = {1:.10g} is repeated. Merge those rows, or use "
        "`interpolate=True`.",
        data._clock.value[:-1],
    )


def _dated_clock(ts: "RealArrayLike | Dated") -> Dated:
    if isinstance(ts, Dated):
        return ts
    clock = Clock.of("ts", [ts] if isinstance(ts, float | int) else ts)
    return Dated(clock if clock.value.ndim else Clock.of("ts", [ts]), None)


def _as_rows(name: str, values: RealArrayLike) -> Array:
    return as_float(name, values, lambda shape: (*shape, 1, 1)[: max(2, len(shape))])
