"""Dosing tables: rows that share a time, and gaps that mean no dose."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import posterior

from otfpf_jax._cli.errors import CommandError, Doubt
from otfpf_jax._cli.model_file.document import read_model_file
from otfpf_jax._cli.model_file.input_roles import input_roles
from otfpf_jax._cli.tables.options import ReadOptions
from otfpf_jax._cli.tables.reader import read_tables

DATA = {"time": "TIME", "observe": ["DV"], "inputs": ["AMT"]}
MODEL = {"A": -0.1, "C": 1, "Q": 0, "impulse": ["AMT"]}
DATED = {"time_unit": "h"}
BERLIN = DATED | {"time_zone": "Europe/Berlin"}
WEIGHED = {"inputs": ["AMT", "WT"]}
TROUGH_AND_PEAK = "0,100,. 2,.,82 12,.,30 12,50,. 12,.,80 14,,66"


def write(rows, data=None, model=None, parameters="", cov=0, more=""):
    """Spaces divide the rows. A key whose value is `None` is left out."""
    data, model = DATA | (data or {}), MODEL | (model or {})
    keys = [
        "".join(f"{key} = {json.dumps(x)}\n" for key, x in part.items() if x is not None)
        for part in (data, model)
    ]
    Path("m.toml").write_text(
        f"[data]\n{keys[0]}[parameters]\n{parameters}\n[model]\n{keys[1]}"
        f"prior = {{ mean = 0, cov = {cov} }}"
    )
    header = ",".join(filter(None, [data.get("series"), "TIME", *data["inputs"], "DV"]))
    Path("d.csv").write_text("\n".join([header + more, *rows.split()]) + "\n")


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Gives the first series, and the warnings as one text."""
    monkeypatch.chdir(tmp_path)

    def read(rows, data=None, model=None, more="", **options):
        write(rows, data, model, "V = { start = 2 }", more=more)
        file, notes = read_model_file(Path("m.toml"), []), []
        tables = read_tables(
            Path("d.csv"), file.data, ReadOptions(**options), notes, input_roles(file)
        )
        return tables[0], "\n".join(note for note in notes if isinstance(note, Doubt))

    return read


@pytest.fixture
def filtered(otfpf):
    def filtered(rows, *flags, **parts):
        write(rows, **parts)
        status, output, errors = otfpf("filter", "m.toml", "d.csv", *flags)
        assert status == 0, errors
        return pd.read_csv(io.StringIO(output)), errors

    return filtered


def level(t, *doses, k=0.1):
    return sum(amount * np.exp(-k * (t - given)) for given, amount in doses)


def test_a_rate_is_fitted_to_troughs_and_peaks_of_two_subjects(otfpf):
    rows = [
        f"{who},0,{amount},. {who},12,.,{level(12, (0, amount))} {who},12,50,. "
        + " ".join(f"{who},{t},.,{level(t, (0, amount), (12, 50))}" for t in (12, 14, 20))
        for who, amount in ((1, 100), (2, 60))
    ]
    write(" ".join(rows), {"series": "ID"}, {"A": "-k"}, "k = { start = 0.2, positive = true }")
    status, output, errors = otfpf("fit", "m.toml", "d.csv", "--json")
    assert status == 0 and json.loads(output)["params"]["k"] == pytest.approx(0.1, rel=1e-5)
    assert "4 row(s) repeat a time, as line 4 does that of line 3" in errors
    assert "8 of 12 cells of 'AMT'" in errors and "warning" not in errors


def test_the_output_has_each_row_and_a_forecast_at_the_spacing_of_the_times(filtered):
    days = ["2021-03-01", "2021-03-02", "2021-03-03"]
    rows = " ".join(f"{day},.,1 {day},1,." for day in days)
    flags = "--forecast", 2, "--predictions", "--plot", "a.png"
    found, _ = filtered(rows, *flags, data={"time_unit": "day"})
    assert found["TIME"].tolist() == [*np.repeat(days, 2), "2021-03-04", "2021-03-05"]
    exact = [level(t, *((s, 1) for s in range(min(t, 3)))) for t in (0, 0, 1, 1, 2, 2, 3, 4)]
    assert_allclose(found["x0"], exact)


@pytest.mark.parametrize(
    "impulse",
    [["AMT/WT"], pytest.param([["1/WT", 0]], marks=pytest.mark.slow)],
    ids=["list", "matrix"],
)
def test_a_forecast_stops_the_dose_and_keeps_the_weight(filtered, impulse):
    found, _ = filtered(
        "0,8,2,. 1,.,2,3.6 1,6,2,.", "--forecast", 2, data=WEIGHED, model={"impulse": impulse}
    )
    assert_allclose(found["x0"][3:], [level(t, (0, 4), (1, 3)) for t in (2, 3)])


@pytest.mark.slow
def test_a_forecast_warns_of_an_impulse_that_no_zero_stops(filtered):
    found, errors = filtered("0,8,. 1,0,8 1,6,.", "--forecast", 2, model={"impulse": ["AMT + 1"]})
    assert_allclose(found["x0"][4], level(3, (0, 9), (1, 8), (2, 1)))
    assert "warning: the impulse acts in every row of the forecast" in errors


def test_a_state_goes_on_at_its_own_time_but_takes_no_row_twice(otfpf, filtered):
    def refusal(rows, state):
        write(rows)
        status, _, errors = otfpf("filter", "m.toml", "d.csv", "--state", state)
        assert status == 1
        return errors

    filtered("0,100,. 12,.,30", "--save-state", "trough")
    found, errors = filtered("12,50,. 14,.,66", "--state", "trough")
    assert_allclose(found["x0"], [level(12, (0, 100)), level(14, (0, 100), (12, 50))])
    assert "note: line 2 has the state's time" in errors and "warning" not in errors
    assert "may count twice" in filtered("12,50,30 14,.,66", "--state", "trough")[1]
    assert "line 2 is not later" in refusal("12,.,30 12,50,. 14,.,66", "trough")
    assert "line 2 is not later" in refusal("0,100,. 14,.,66", "trough")

    filtered("12,50,. 12,25,45", "--state", "trough", "--save-state", "dosed")
    found, _ = filtered("12,.,105 14,.,86", "--state", "dosed")
    assert_allclose(found["x0"], [level(t, (0, 100), (12, 75)) for t in (12, 14)])
    assert "line 3 is not later" in refusal("12,50,. 12,25,45", "dosed")


@pytest.mark.parametrize(
    ("kind", "cells"), [("increments", (".", 1, 0, 3)), ("cumulative", (5, 6, ".", 9))]
)
def test_an_input_switches_between_two_rows_of_increments(filtered, kind, cells):
    rows = "0,1,{} 1,1,{} 1,2,{} 3,2,{}".format(*cells)
    model = {"impulse": None, "B": 1, "Q": 1}
    found, errors = filtered(rows, data={"kind": kind}, model=model, cov=1)
    parts = {"A": [[-0.1]], "B": [[1]], "C": [[1]], "Q": [[1]], "R": [[1]]}
    inputs = np.array([[1], [2], [2]])
    exact = posterior(
        [0, 1, 3], [[1], [3]], **parts, mean=[0], cov=[[1]], inputs=inputs, continuous=True
    )
    assert_allclose(found["x0"], exact.mean[[0, 1, 1, 2], 0], atol=1e-12)
    assert "warning" not in errors


@pytest.mark.slow
def test_increments_that_go_on_without_the_last_dose_get_a_warning(filtered):
    data = {"kind": "increments"}
    filtered("0,.,. 1,.,0 1,5,.", "--save-state", "state", data=data)
    found, errors = filtered("1,5,. 2,.,4.8 3,.,4.3", "--state", "state", data=data)
    assert_allclose(found["x0"], [0, level(2, (1, 5)), level(3, (1, 5))])
    assert "warning" not in errors
    errors = filtered("1,.,. 2,.,0 3,.,0", "--state", "state", data=data)[1]
    assert "warning: line 2 stands for the state's last row" in errors


@pytest.mark.slow
def test_interpolated_inputs_jump_between_two_rows(filtered):
    model = {"A": 0, "impulse": None, "B": 1}
    found, errors = filtered("0,0,0 2,4,. 2,1,4 3,3,6", data={"interpolate": True}, model=model)
    assert_allclose(found["x0"], [0, 4, 4, 6])
    assert "warning" not in errors


@pytest.mark.slow
def test_a_discrete_model_takes_no_step_between_two_rows(filtered):
    model = {"A": None, "F": 0.5, "impulse": None, "B": 1}
    found, errors = filtered("0,8,0 1,8,. 1,0,8 2,0,4", model=model)
    assert_allclose(found["x0"], [0, 8, 8, 4])
    assert "line 3, column 'AMT': 8 never moves the state" in errors


def test_rows_at_one_time_keep_their_order_in_a_sort(read):
    times = np.random.default_rng(0).integers(0, 5, 60)
    rows = " ".join(f"{t},{k + 1},1" for k, t in enumerate(times))
    table, doubts = read(rows, sort=True)
    assert table.frame["AMT"].tolist() == [k + 1 for k in sorted(range(60), key=times.__getitem__)]
    assert "Their order matters" in doubts


def test_a_file_that_is_newest_first_can_be_read_either_way_and_says_so(read):
    rows = "14,.,66 12,50,. 12,.,30 0,100,."
    for sort, lines in ((False, [5, 4, 3, 2]), (True, [5, 3, 4, 2])):
        table, doubts = read(rows, sort=sort)
        assert table.lines.tolist() == lines
        assert f"line {lines[2]}, column 'TIME': '12' was taken after line {lines[1]}" in doubts
    assert not read("14,.,66 12,.,31 12,.,30 0,100,.")[1]
    with pytest.raises(CommandError, match=r"line 6.*out of order after '2'"):
        read("0,1,. 0,.,1 0,.,2 2,.,1 1,.,1 3,.,1")


@pytest.mark.parametrize(
    ("rows", "data", "doubt"),
    [
        (TROUGH_AND_PEAK, {}, ""),
        ("0,9,. 0,.,9 0,9.0, 1,.,8", {}, "as line 4 does line 2"),
        ("a,0,9,. b,0,9,. a,1,.,8 b,1,.,8", {"series": "ID"}, ""),
        ("a,0,9,. .,1,.,8", {"series": "ID"}, "'.' was taken for the name of a series"),
        ("0,9,1 0,.,2 1,.,3 1,.,4 2,.,5 2,.,6", {}, "3 of 3 times have several readings"),
        ("a,0,9,. a,1,.,8 Total,1,9,8", {"series": "ID"}, "sums up the others"),
        ("0,.,1 1,.,2", {}, "'AMT' has no values"),
        ("0,9,0 1,.,8 1,9,0", {}, "line 4, column 'DV': '0' was taken for a reading"),
        ("0,9,0 1,.,8", {}, ""),
        ("0,8,. 1,8,. 1,.,12", {"time_unit": "row"}, "counts each as a step"),
    ],
)
def test_what_may_be_a_slip_gets_a_warning(read, rows, data, doubt):
    doubts = read(rows, data)[1]
    assert doubt in doubts and bool(doubt) == bool(doubts)


def test_no_dose_is_dropped_in_silence(read):
    discrete = {"A": None, "F": 0.5, "impulse": None, "B": 1}
    assert "8 never moves the state" in read("0,8,0 1,8,. 1,0,8", model=discrete)[1]
    assert "the column 'ADDL' is not read" in read("0,100,.,3 14,.,25,.", more=",ADDL")[1]
    with pytest.raises(CommandError, match="Skipping a line drops any dose"):
        read("0,100 14,.,25")


@pytest.mark.parametrize(
    ("rows", "kind", "message"),
    [
        ("0,.,. 1,5,. 1,.,2", "increments", "line 4.*no time.*first row at that time"),
        ("0,.,0 1,5,1 1,.,2", "cumulative", "line 4.*no time.*one value at one time"),
    ],
)
def test_nothing_accumulates_in_no_time(read, rows, kind, message):
    with pytest.raises(CommandError, match=message):
        read(rows, {"kind": kind})


def autumn(*clocks, day="2020-10-25"):
    return " ".join(f"{day}T{clock},{k},1" for k, clock in enumerate(clocks))


def hours(table):
    return ((table.frame.index - table.frame.index[0]) / pd.Timedelta("1h")).tolist()


def test_the_hour_that_repeats_is_not_taken_for_one_time(read):
    hourly = "01:00", "02:00", "02:00", "03:00"
    with pytest.raises(CommandError, match=r"line 4.*data.time_zone"):
        read(autumn(*hourly), DATED)
    with pytest.raises(CommandError, match=r"line 4.*data.time_zone"):
        read(autumn("02:00", "02:30", "02:00", "02:30"), DATED, sort=True)
    for rows, data, elapsed in (
        (autumn(*hourly), BERLIN, [0, 1, 2, 3]),
        (autumn(*hourly), DATED | {"time_zone": "UTC"}, [0, 1, 1, 2]),
        (autumn(*hourly, day="2020-07-15"), DATED, [0, 1, 1, 2]),
        (autumn("01:00", "02:30", "02:30", "02:00", "03:00"), BERLIN, [0, 1.5, 1.5, 2, 3]),
    ):
        table, doubts = read(rows, data)
        assert hours(table) == elapsed and not doubts
    assert "second time" in read(autumn("00:00", "02:30", "02:30", "08:00"), BERLIN)[1]
    shuffled = autumn("00:00", "02:30", "01:00", "02:15", "08:00")
    assert "they are out of order" in read(shuffled, BERLIN, sort=True)[1]


@pytest.mark.parametrize(
    "model",
    [
        {"impulse": [[1, 0]], "C": "1/WT"},
        {"impulse": ["1/V", 0], "D": [0, 1]},
        {"impulse": [["1/WT", 0]], "B": [[0, 1]]},
        *(
            {"impulse": [x]}
            for x in ("AMT/WT", "AMT*WT", "AMT + WT", "V*log(1 + AMT)", "(AMT/V)^V", "min(AMT, 5)")
        ),
    ],
    ids=str,
)
def test_a_gap_in_a_column_of_doses_is_no_dose(read, model):
    table, doubts = read("0,9,70,. 1,.,70,8 2,,70,7", WEIGHED, model)
    assert_array_equal(table.frame["AMT"], [9, 0, 0])
    assert not doubts


@pytest.mark.parametrize(
    ("second", "model", "message"),
    [
        (".,70", {"B": [[1, 0]]}, "'AMT'.*B reads this column"),
        (".,70", {"D": ["V", 1]}, "'AMT'.*D reads this column"),
        (".,70", {"Q": "AMT"}, "'AMT'.*Q reads this column"),
        (".,70", {"impulse": [[0, 1]]}, "'AMT'.*unknown"),
        *(
            (".,70", {"impulse": [x]}, "'AMT'.*a zero there would not mean")
            for x in ("exp(AMT)", "log(AMT)", "AMT - V", "max(AMT, 5)", "WT*(1 + AMT)")
        ),
        ("9,.", {"impulse": ["AMT/WT"]}, "'WT'.*a zero there would not mean"),
        ("9,.", {"impulse": ["AMT*WT"]}, "'WT'.*would cancel the value of 'AMT'"),
        ("9,.", {"impulse": [["WT", 0]]}, "'WT'.*would cancel the value of 'AMT'"),
        ("?,70", {}, "'AMT'.*unknown size"),
    ],
    ids=str,
)
def test_any_other_gap_in_an_input_is_refused(read, second, model, message):
    with pytest.raises(CommandError, match=f"line 3, column {message}") as refusal:
        read(f"0,9,70,. 1,{second},8 2,0,70,7", WEIGHED, model)
    assert "--skip-lines" not in str(refusal.value)


@pytest.mark.slow
def test_a_discrete_model_resets_a_total_after_each_row(otfpf):
    Path("d.csv").write_text("t,y\n0,0\n2,5\n5,7\n")
    Path("m.toml").write_text(
        '[data]\ntime = "t"\nobserve = ["y"]\n[model]\nstates = ["total"]\nstep = ["total + 2"]\n'
        'observe = ["total"]\nQ = 0\nimpulse = ["-total"]\nprior = { mean = [1], cov = 0 }\n'
    )
    status, output, _ = otfpf("filter", "m.toml", "d.csv")
    assert status == 0
    assert_allclose([float(line.split(",")[1]) for line in output.splitlines()[1:]], [1, 4, 6])
