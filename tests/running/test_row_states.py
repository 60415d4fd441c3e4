"""The frequencies of rows in state files of versions 2 and 3."""

import json

import numpy as np
import pytest
from row_walks import (
    FOLDER,
    SAVED,
    SEEN,
    assert_counts,
    assert_next_is,
    forecast,
    state_after,
)

import otfpf_jax as fpf

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::otfpf_jax.FilterWarning")


def header_of(path):
    with np.load(path) as archive:
        return json.loads(archive["header"].item())


@pytest.mark.parametrize("name", SAVED)
def test_version_3_holds_the_whole_offset(name):
    assert_next_is(fpf.load_state(FOLDER / f"{name}_v3.npz"), SAVED[name][SEEN:])


@pytest.mark.parametrize("name", ["months", "third_fridays", "easter"])
def test_version_2_gives_back_an_offset_that_its_name_spells_out(name):
    assert_next_is(fpf.load_state(FOLDER / f"{name}_v2.npz"), SAVED[name][SEEN:])


@pytest.mark.parametrize("name", ["holidays", "hours", "drifting"])
def test_version_2_warns_of_lost_rules_even_if_saved_again(name, tmp_path):
    fpf.save_state(tmp_path / "state", fpf.load_state(FOLDER / f"{name}_v2.npz"))
    for path in FOLDER / f"{name}_v2.npz", tmp_path / "state":
        with pytest.raises(UserWarning, match="saved by an earlier release"):
            forecast(fpf.load_state(path), SAVED[name][SEEN:])


def test_version_2_counts_numbers_and_gets_its_rules_back_from_a_row():
    index, state = SAVED["holidays"], fpf.load_state(FOLDER / "holidays_v2.npz")
    with pytest.warns(UserWarning, match="dates may be wrong"):
        assert_counts(state, state.t + np.array([1.0, 3, 6]), [1, 3, 6])
    assert_next_is(state_after(index[SEEN:][:1], state=state), index[SEEN + 1 :])


def test_the_oldest_version_that_holds_the_state_is_written(tmp_path):
    plain = FOLDER.parent / "states_v2" / "months.npz"
    fpf.save_state(tmp_path / "plain", fpf.load_state(plain))
    assert header_of(tmp_path / "plain") == header_of(plain)
    fpf.save_state(tmp_path / "offset", state_after(SAVED["third_fridays"][:1]))
    header, kept = header_of(tmp_path / "offset"), header_of(FOLDER / "third_fridays_v3.npz")
    assert header["version"] == 3
    assert header["calendar"]["spacing"] == kept["calendar"]["spacing"]


def test_a_file_can_name_only_an_offset(tmp_path):
    header = header_of(FOLDER / "holidays_v3.npz")
    header["calendar"]["spacing"]["kind"] = "__class__"
    with np.load(FOLDER / "holidays_v3.npz") as archive:
        np.savez(tmp_path / "state.npz", **{**archive, "header": json.dumps(header)})
    with pytest.raises(ValueError, match=r"damaged: pandas .* has no offset named"):
        fpf.load_state(tmp_path / "state.npz")
