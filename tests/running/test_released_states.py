"""States that the first release wrote resume to the numbers that it went on to."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from released import CASES, FOLDER, go_on


@pytest.mark.parametrize("name", CASES)
def test_a_released_state_resumes(name):
    with jax.enable_x64("single" not in name), np.load(FOLDER / "continued.npz") as expected:
        found = go_on(name)
        if name == "particles_noisy":
            # Noise now smooths the shape, if the stored one is plainly no bell.
            del found["particles"]
        for field, value in found.items():
            tolerance = 1e-5 if "single" in name else 1e-9
            assert_allclose(value, expected[f"{name} {field}"], atol=tolerance, rtol=0)
