"""Data are taken as they were meant: dates, units, zones, masks, integers, frames and paths."""

import collections
import datetime as dt
import subprocess
import sys
import time
import zoneinfo

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dateutil import tz
from numpy.testing import assert_allclose, assert_array_equal

import otfpf_jax as fpf

# Its variance grows by one in each unit of time.
WALK = fpf.LinearModel(A=0, C=1, prior=fpf.Gaussian(0, 1))
DAY = 86_400
YEAR = 365.25 * DAY
DAYS = [dt.datetime(2020, 1, 1), dt.datetime(2020, 1, 2), dt.datetime(2020, 1, 4)]
SPANS = [day - dt.datetime(1970, 1, 1) for day in DAYS]
COUNTS = [18_262, 18_263, 18_265]
ZONED = [day.replace(tzinfo=dt.UTC).astimezone(zoneinfo.ZoneInfo("Asia/Tokyo")) for day in DAYS]


def record(times, **options):
    frame = pd.DataFrame({"t": times, "y": np.nan})
    return fpf.Samples.from_frame(frame, time="t", **options)


def state_at(stamp, **options):
    return fpf.run(fpf.Kalman(), WALK, record([stamp], **options)).state


def ahead(state, times):
    return fpf.forecast(fpf.Kalman(), WALK, state, times)


def arrow(values, kind):
    return pd.Series(pa.array(values, kind), dtype=pd.ArrowDtype(kind))


def columns(values, kind):
    """The same values in each container that can hold them."""
    array = pa.array(values, kind)
    return {
        "list": values,
        "index": pd.Index(values),
        "series": pd.Series(values),
        "objects": pd.Series(values, dtype=object),
        "categories": pd.Series(values, dtype="category"),
        "arrow series": arrow(values, kind),
        "arrow array": array,
        "arrow chunks": pa.chunked_array([array[:1], array[1:]]),
        "arrow scalars": list(array),
        "polars": pl.Series(values),
    }


FAMILIES = {
    "naive": columns(DAYS, pa.timestamp("ms"))
    | {unit: np.array(DAYS, f"M8[{unit}]") for unit in ("D", "h", "15m", "s", "ns")}
    | {
        "periods": pd.PeriodIndex(DAYS, freq="D"),
        "period list": [pd.Period(day, "D") for day in DAYS],
        "period objects": pd.Series([pd.Period(day, "h") for day in DAYS], dtype=object),
        "mixed": [DAYS[0].date(), np.datetime64(DAYS[1]), pd.Timestamp(DAYS[2])],
    },
    "days": columns([day.date() for day in DAYS], pa.date32())
    | {"date64": arrow([day.date() for day in DAYS], pa.date64())},
    "zoned": columns(ZONED, pa.timestamp("us", "Asia/Tokyo"))
    | {"several zones": [ZONED[0].astimezone(dt.UTC), *ZONED[1:]]},
    "spans": columns(SPANS, pa.duration("s"))
    | {unit: np.array(SPANS, f"m8[{unit}]") for unit in ("D", "6h", "m", "ns")},
}
KINDS = [(family, name) for family, kinds in FAMILIES.items() for name in kinds]


@pytest.mark.parametrize(("family", "name"), KINDS)
def test_every_kind_of_date_is_counted_or_refused(family, name):
    times = FAMILIES[family][name]
    if isinstance(times, pd.Series | pd.Index):
        assert_array_equal(record(times, time_unit="day").ts, COUNTS)
    state = state_at(FAMILIES[family]["list"][0], time_unit="day")
    assert_array_equal(ahead(state, times).ts, COUNTS)
    for arguments in ((times, np.zeros(3)), (np.arange(3), times)):
        with pytest.raises(TypeError, match="real numbers" if "scalars" in name else "are dates"):
            fpf.Samples(*arguments)


@pytest.mark.parametrize("library", [pd, pl])
def test_dates_beside_numbers_are_not_taken_for_numbers(library):
    with pytest.raises(TypeError, match="are dates"):
        fpf.Samples(np.arange(3), library.DataFrame({"t": ZONED, "y": [1.0, 2.0, 3.0]}))


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([DAYS[0], ZONED[1]], "cannot be mixed"),
        ([ZONED[0], DAYS[1]], "cannot be mixed"),
        ([DAYS[0], SPANS[1]], "cannot be mixed"),
        ([DAYS[0], 5.0], "5.0 is not a date"),
        ([None, DAYS[0]], "row 0 is missing"),
        (np.ma.array(np.array(DAYS, "M8[s]"), mask=[0, 1, 0]), "row 1 is missing"),
        (arrow([DAYS[0], None], pa.timestamp("s")), "row 1 is missing"),
        (np.array([1500], "M8[ps]"), "finer than a nanosecond"),
        (SPANS, "must hold dates"),
        (["soon"], "`ts` cannot be read as a date"),
    ],
)
def test_times_that_have_no_one_meaning_are_refused(times, message):
    with pytest.raises(ValueError, match=message):
        ahead(state_at(DAYS[0], time_unit="day"), times)


def test_numpys_months_are_twelfths_of_a_year():
    state = state_at(dt.timedelta(0), time_unit="month")
    assert_array_equal(ahead(state, np.array([1, 2, 12], "m8[M]")).ts, [1, 2, 12])
    with pytest.raises(ValueError, match="must hold time spans"):
        ahead(state, DAYS)


def seconds_in(unit):
    return DAY / record([dt.timedelta(days=1)], time_unit=unit).ts[0]


FREQUENCIES = """
    ns us ms 250ms s min 90min h D 2D W 2W-MON SMS SME MS 3MS ME BMS BME CBMS CBME WOM-2TUE LWOM-FRI
    QS QE-NOV BQS BQE YS YE-JUN BYS BYE RE-N-DEC-FRI REQ-N-DEC-FRI-1
"""


@pytest.mark.parametrize("frequency", FREQUENCIES.split())
def test_a_frequency_is_the_mean_spacing_of_its_dates(frequency):
    index = pd.date_range("1980", periods=97, freq=frequency)
    spacing = (index[-1] - index[0]).value / 96e9
    for unit in (frequency, index.freqstr, index.freq):
        assert_allclose(seconds_in(unit), spacing, rtol=2e-3)


@pytest.mark.parametrize(
    ("seconds", "units"),
    [
        (1e-3, ["ms", "Milliseconds", "1ms", np.timedelta64(10**9, "ps")]),
        (60, ["MIN", "1m", "PT1M", np.timedelta64(1, "m"), pa.scalar(60, pa.duration("s"))]),
        (5400, ["1.5h", "1h30min", "01:30:00", pd.DateOffset(hours=1, minutes=30)]),
        (14 * DAY, ["2 weeks", "P14D", dt.timedelta(14), np.timedelta64(2, "7D")]),
        (YEAR / 12, ["M", "MS", "1mo", "P1M", np.timedelta64(1, "M"), pd.DateOffset(months=1)]),
        (YEAR / 4, ["quarter", "3 months", "3M", "Q-DEC", pd.Period("2020Q1").freq]),
        (YEAR / 2, ["HYS", "0.5 years"]),
        (YEAR, ["Y", "years", "Y-DEC", "P1Y", np.timedelta64(1, "Y")]),
    ],
)
def test_the_ways_to_name_a_unit_agree(seconds, units):
    assert_allclose([seconds_in(unit) for unit in units], seconds, rtol=1e-14)


@pytest.mark.parametrize(
    "unit",
    [
        *["B", "2C", "bh", "cbh", "m", "-1MS", "0D", "5", "", "P1M2D", "fortnight", 5, 0.5],
        *[np.timedelta64(5), pd.NaT, pd.offsets.BDay(), pd.DateOffset(day=1)],
    ],
    ids=repr,
)
def test_a_unit_without_a_length_is_refused(unit):
    with pytest.raises(ValueError, match="`time_unit` must be"):
        record(DAYS, time_unit=unit)


@pytest.mark.parametrize(
    "date",
    ["2020", dt.date(2020, 1, 1), np.datetime64("2020"), pd.Period("2020"), pa.scalar(DAYS[0])],
)
def test_any_date_serves_as_origin_t0_or_forecast(date):
    assert_array_equal(record(DAYS, time_unit="day", origin=date).ts, [0, 1, 3])
    assert record(DAYS, time_unit="day", t0=date).t0 == COUNTS[0]
    assert_array_equal(ahead(state_at(DAYS[0], time_unit="day"), date).ts, COUNTS[:1])


@pytest.mark.parametrize(
    ("times", "origin"),
    [(DAYS, x) for x in (2020, 2020.0, np.int64(2020), pd.NaT, "", "then", SPANS[0])]
    + [(SPANS, x) for x in (5, "5", np.timedelta64(5), DAYS[0])],
)
def test_an_origin_of_the_wrong_kind_is_refused(times, origin):
    with pytest.raises(ValueError, match="`origin`"):
        record(times, time_unit="day", origin=origin)


def test_an_origin_with_a_zone_takes_dates_without_one_as_utc_and_says_so():
    with pytest.warns(UserWarning, match="taken as UTC"):
        data = record(DAYS, time_unit="h", origin="2020-01-01 00:00+09:00")
    assert_array_equal(data.ts, [9, 33, 81])


def test_numbers_keep_their_meaning_beside_dates():
    for times in (DAYS, SPANS):
        data = record(times, time_unit="day", origin=0, t0=18_000)
        assert_array_equal([data.t0, *data.ts], [18_000, *COUNTS])
    state = state_at(DAYS[0], time_unit="day")
    assert_allclose(jax.jit(lambda t: ahead(state, t).var)(COUNTS[0] + 2.0), [[3]])
    assert_allclose(record(SPANS, time_unit="h", origin="-1 days", t0="90min").t0, 25.5)


@pytest.fixture
def in_new_york(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "America/New_York")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("make_zone", "summer", "winter"),
    [
        (tz.tzlocal, -4, -5),
        (tz.gettz, -4, -5),
        (lambda: tz.gettz("Europe/Paris"), 2, 1),
        (lambda: zoneinfo.ZoneInfo("Europe/Paris"), 2, 1),
        (lambda: tz.tzoffset("here", -12_600), -3.5, -3.5),
        (lambda: dt.timezone(dt.timedelta(minutes=-30)), -0.5, -0.5),
        (tz.tzutc, 0, 0),
    ],
)
def test_text_is_read_in_the_datas_zone(make_zone, summer, winter, in_new_york, tmp_path):
    noon = pd.DatetimeIndex(["2020-07-01 12:00"]).tz_localize(make_zone())
    data = record(noon, time_unit="h", origin="2020-07-01", t0="2020-07-01 09:00")
    assert (data.t0, data.ts[0]) == (9, 12)
    fpf.save_state(tmp_path / "state", fpf.run(fpf.Kalman(), WALK, data).state)
    for text in (["2020-12-01"], np.array(["2020-12-01"]), pd.Series(["2020-12-01"])):
        later = ahead(fpf.load_state(tmp_path / "state"), text)
        assert later.ts[0] == 153 * 24 + summer - winter
        assert later.to_frame().index[0].strftime("%F %R") == "2020-12-01 00:00"


def test_a_zone_without_a_name_needs_an_offset():
    zone = dt.timezone(dt.timedelta(seconds=3630))
    noon = pd.DatetimeIndex(["2020-07-01 12:00"]).tz_localize(zone)
    with pytest.raises(ValueError, match=r"`t0`.*give the offset"):
        record(noon, time_unit="s", t0="2020-07-01")
    data = record(noon, time_unit="s", t0="2020-07-01 10:00Z")
    assert data.ts[0] - data.t0 == 7200 - 3630
    assert fpf.run(fpf.Kalman(), WALK, data).to_frame().index[0] == noon[0]


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize(
    ("unit", "step"),
    [("s", "250ms"), ("s", "1ns"), ("day", "1us"), ("year", "100ms"), ("year", "1s")],
)
def test_a_forecast_keeps_its_dates(unit, step, double):
    start = pd.Timestamp("2024-05-06 07:08:09").as_unit("s")
    dates = pd.DatetimeIndex([start + k * pd.Timedelta(step) for k in (1, 2, 3)])
    with jax.enable_x64(double):
        walk = fpf.LinearModel(A=0, C=1, prior=fpf.Gaussian(0, 1))
        state = fpf.run(fpf.Kalman(), walk, record(pd.Index([start]), time_unit=unit)).state
        index = fpf.forecast(fpf.Kalman(), walk, state, dates).to_frame().index
    assert list(index) == list(dates)
    assert (index.unit == "s") == (step == "1s")


def test_a_forecast_at_numbers_shows_no_rounding_noise():
    state = state_at(np.datetime64("2024-01-01", "s"), time_unit="s")
    index = ahead(state, float(state.t) + np.array([0.1, 0.25, 0.7])).to_frame().index
    assert list(index.microsecond) == [100_000, 250_000, 700_000]


def test_a_forecast_may_pass_the_last_date_of_its_resolution():
    state = state_at(np.datetime64("2024-01-01", "ns"), time_unit="year")
    assert ahead(state, np.array(["2500"], "M8[s]")).to_frame().index[0].year == 2500


@pytest.mark.filterwarnings("error")
def test_masks_hold_at_any_depth():
    rows = [np.ma.masked_equal(row, -999) for row in ([1, -999], [2, 3])]
    expected = [[1, np.nan], [2, 3]]
    entries = [list(row) for row in rows]
    for y in (rows, tuple(rows), collections.deque(rows), entries, [[1, pd.NA], [2, 3]]):
        assert_array_equal(fpf.Samples([0, 1], y).y, expected)
        assert_array_equal(fpf.Increments.from_path([0, 1], y).dz, [[1, np.nan]])
    traced = jax.jit(lambda row: fpf.Samples([0, 1], [rows[0], row]).y)
    assert_array_equal(traced(jnp.array([2.0, 3.0])), expected)
    with pytest.raises(ValueError, match="`inputs` must be finite"):
        fpf.Samples([0, 1], [0, 0], inputs=rows)


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("sign", ["int", "uint"])
@pytest.mark.parametrize("bits", [8, 16, 32, 64])
def test_integers_neither_wrap_nor_lose_their_spacing(bits, sign, double):
    limits = np.iinfo(f"{sign}{bits}")
    z = [limits.max - 1, limits.max, limits.max - 3, limits.min, limits.min + 1, limits.max]
    expected = [float(z[k + 1] - z[k]) for k in range(5)]
    times = np.array([limits.max - k for k in (7, 6, 3, 0)], limits.dtype)

    def increments(z):
        return fpf.Increments.from_path(np.arange(6), z).dz[:, 0]

    def variances(ts):
        walk = fpf.LinearModel(A=0, C=1, prior=fpf.Gaussian(0, 1))
        return fpf.run(fpf.Kalman(), walk, fpf.Samples(ts, np.full(4, np.nan))).var[:, 0]

    with jax.enable_x64(double):
        # In single precision, `jit` itself cuts integers to 32 bits.
        for wrap in [lambda f: f] + [jax.jit] * (double or bits < 64):
            assert_allclose(wrap(increments)(np.array(z, limits.dtype)), expected, rtol=1e-7)
            if bits >= 32:
                assert_allclose(wrap(variances)(times), [1, 2, 5, 8], rtol=1e-6)


@pytest.mark.parametrize("z", [np.array([True, False]), np.array([6e4, -6e4], np.float16)])
def test_a_path_of_a_narrow_type_is_widened_first(z):
    def increments(z):
        return fpf.Increments.from_path([0, 1], z).dz[0, 0]

    assert increments(z) == jax.jit(increments)(z) == float(z[1]) - float(z[0])


def test_unix_nanoseconds_in_a_frame_keep_their_spacing():
    data = record(1_700_000_000_000_000_000 + np.array([0, 1, 4]))
    assert_allclose(fpf.run(fpf.Kalman(), WALK, data).var[:, 0], [1, 2, 5])


class Scale(eqx.Module):
    factors: np.ndarray

    def __call__(self, *args):
        return self.factors


class ScaleBy(Scale):
    function: object = jnp.tanh


def aligned_ones(*shape):
    """Ones at an address from which JAX would take the memory over."""
    size = int(np.prod(shape))
    room = np.ones(size + 8)
    return room[-room.ctypes.data % 64 // 8 :][:size].reshape(shape)


KEEPERS = {
    "samples": lambda new: fpf.Samples(new(4), new(4, 2), inputs=new(4, 1), t0=new()),
    "increments": lambda new: fpf.Increments(np.arange(5), new(4), inputs=new(5)),
    "path": lambda new: fpf.Increments.from_path(new(4), new(4), inputs=new(4)),
    "frame": lambda new: fpf.Samples.from_frame(pd.DataFrame(new(4, 2), copy=False), inputs=1),
    "gaussian": lambda new: fpf.Gaussian(new(2), new(2, 2)),
    "linear": lambda new: fpf.LinearModel(
        **{name: new(2, 2) for name in "ACQRBD"},
        b=new(2),
        c=Scale(new(2)),
        prior=fpf.Gaussian(new(2), new(2)),
    ),
    "nonlinear": lambda new: fpf.NonlinearModel(
        drift=ScaleBy(new(2)),
        observe=jax.tree_util.Partial(lambda w, t, x, u: w * x, new(2)),
        Q=new(2),
        R=new(2),
        prior=fpf.Gaussian(new(2), 1),
    ),
    "taper": lambda new: fpf.EnKF(4, localization=new(2, 2), inflation=new()),
    "params": lambda new: [
        fpf.Positive(new(2)),
        fpf.Fixed(new(2)),
        fpf.Bounded(np.full(2, 2.0), new(2), 3),
        fpf.Covariance(new(2)),
    ],
    "particles": lambda new: fpf.run(
        fpf.OTFPF(2), WALK, fpf.Samples([0], [np.nan]), particles=new(2, 1), throw=False
    ),
}


@pytest.mark.parametrize("name", KEEPERS)
def test_what_is_kept_does_not_change_with_the_callers_array(name):
    buffers = []

    def new(*shape):
        buffers.append(aligned_ones(*shape))
        return buffers[-1]

    leaves = jax.tree.leaves(jax.block_until_ready(KEEPERS[name](new)))
    before = [np.array(leaf) for leaf in leaves]
    for buffer in buffers:
        buffer[...] = 7
    for leaf, expected in zip(leaves, before, strict=True):
        assert_array_equal(leaf, expected)


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table])
@pytest.mark.parametrize("times", [DAYS, [day.date() for day in DAYS], ZONED, SPANS, COUNTS])
def test_frames_of_polars_and_arrow_are_read(make, times):
    others = {"y": [1, None, 3], "on": [True, False, True], "note": [[1], [2, 3], None]}
    frame = make({"t": times} | others)
    unit = None if times is COUNTS else "day"
    data = fpf.Samples.from_frame(frame, time="t", observe="y", inputs="on", time_unit=unit)
    assert_array_equal(data.ts, COUNTS)
    assert_array_equal(np.c_[data.y, data.inputs], [[1, 1], [np.nan, 0], [3, 1]])
    with pytest.raises(ValueError, match="has no index, so `time` must name"):
        fpf.Samples.from_frame(frame)
    with pytest.raises(TypeError, match="'note' must hold numbers"):
        fpf.Samples.from_frame(frame, time="t", time_unit=unit)


def test_other_frames_are_named_in_full():
    with pytest.raises(TypeError, match=r"polars\.LazyFrame\. Call its `collect`"):
        fpf.Samples.from_frame(pl.LazyFrame({"t": [0]}), time="t")


def test_polars_is_read_without_pyarrow_and_the_import_loads_neither():
    program = """
import datetime, sys
import otfpf_jax as fpf
assert fpf.Samples([0, 1], [1, None]).y.shape == (2, 1)
assert not {"pandas", "polars", "pyarrow"} & set(sys.modules)
sys.modules["pyarrow"] = None
import polars as pl
frame = pl.DataFrame({"t": [datetime.datetime(1970, 1, 3, tzinfo=datetime.UTC)], "y": [1.0]})
assert fpf.Samples.from_frame(frame, time="t", time_unit="day").ts[0] == 2
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("levels", [True, False])
def test_a_tuple_names_one_column_if_there_is_one(levels):
    names = pd.Index([("a", "t"), ("a", "y"), ("b", "u")], tupleize_cols=levels)
    frame = pd.DataFrame([[0, 1, 2], [3, 4, 5]], columns=names)
    for observe in (("a", "y"), [("a", "y")], (("a", "y"),), None):
        data = fpf.Samples.from_frame(frame, time=("a", "t"), observe=observe, inputs=("b", "u"))
        assert_array_equal(np.c_[data.ts, data.y, data.inputs], frame)
    plain = frame.set_axis(["t", "y", "u"], axis=1)
    assert_array_equal(fpf.Samples.from_frame(plain, observe=("u", "y")).y, [[2, 1], [5, 4]])
    with pytest.raises(ValueError, match="`time` must name one column"):
        fpf.Samples.from_frame(plain, time=("t", "u"))


@pytest.mark.parametrize(
    ("path", "error"),
    [
        ("missing/state.npz", FileNotFoundError),
        ("folder", IsADirectoryError),
        ("file/state.npz", NotADirectoryError),
    ],
)
def test_a_state_that_cannot_be_saved_names_its_path(path, error, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "folder").mkdir()
    (tmp_path / "file").touch()
    with pytest.raises(error) as caught:
        fpf.save_state(path, state_at(0.0))
    assert str(caught.value).endswith(f": '{path}'")
    assert sorted(entry.name for entry in tmp_path.rglob("*")) == ["file", "folder"]
