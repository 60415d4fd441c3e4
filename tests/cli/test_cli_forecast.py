"""The times of the rows that `--forecast` adds."""

import io
from pathlib import Path

import pandas as pd
import pytest

MODEL = """
[data]
time = "t"
observe = ["y"]
{}

[model]
A = -1
C = 1
Q = 1
R = 1
prior = "stationary"
"""
BERLIN = 'time_unit = "day"\ntime_zone = "Europe/Berlin"'


@pytest.fixture
def filtered(otfpf):
    def call(data, times, *flags):
        Path("model.toml").write_text(MODEL.format(data))
        Path("log.csv").write_text("t,y\n" + "".join(f"{time},1\n" for time in times))
        status, text, errors = otfpf("filter", "model.toml", "log.csv", *flags)
        return errors if status else list(pd.read_csv(io.StringIO(text), dtype=str)["t"])

    return call


@pytest.mark.parametrize("days", [(26, 27, 28, 29), (24, 27, 28, 29)])
def test_days_go_by_the_clocks(filtered, days):
    found = filtered(BERLIN, [f"2024-03-{day} 02:30" for day in days], "--forecast", 3)
    wanted = ["2024-03-30 02:30+01:00", "2024-03-31 03:00+02:00", "2024-04-01 02:30+02:00"]
    assert list(map(pd.Timestamp, found[4:])) == list(map(pd.Timestamp, wanted))


def test_a_state_gives_a_short_file_its_spacing(filtered):
    rows, times = 'time_unit = "row"', [f"2024-0{month}-01" for month in range(1, 7)]
    filtered(rows, times[:3], "--save-state", "state")
    for new in times[3:4], times[3:5]:
        found = filtered(rows, new, "--state", "state", "--forecast", 3 - len(new))
        assert found == times[3:]
    assert "needs two rows" in filtered(rows, times[3:4], "--forecast", 1)
