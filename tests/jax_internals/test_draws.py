"""The written-out generator and series, against JAX's generator and NumPy's functions."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from otfpf_jax._jax import series, threefry
from otfpf_jax._jax.draws import standard_normal

data_of = jax.random.key_data


@pytest.mark.parametrize("partitionable", [True, False])
@pytest.mark.parametrize("generator", ["threefry2x32", "rbg"])
def test_the_keys_are_those_of_jax(generator, partitionable):
    key = jax.random.key(2**40 + 7, impl=generator)
    with jax.threefry_partitionable(partitionable):
        for number in (0, 5, np.int32(-3), np.uint32(2**32 - 1)):
            found, expected = (
                x.fold_in(key, jax.device_put(number)) for x in (threefry, jax.random)
            )
            assert_array_equal(data_of(found), data_of(expected))
        assert_array_equal(data_of(threefry.split(key, 3)), data_of(jax.random.split(key, 3)))


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-14), (np.float32, 1e-5)])
@pytest.mark.parametrize("pairs", [3, 50_001])
def test_the_draws_are_box_and_mullers_of_jaxs_bits(pairs, dtype, tolerance):
    key = jax.random.key(1)
    words = np.asarray(jax.random.bits(key, (pairs,), np.uint64)).view(np.uint32).reshape(-1, 2)
    u, v = ((words.T.astype(dtype) + dtype(0.5)) / dtype(2**32)).astype(float)
    points = np.sqrt(-2 * np.log(u)) * np.exp(2j * np.pi * v)
    found = standard_normal(key, (2 * pairs - 1,), dtype)
    assert found.dtype == dtype
    assert_allclose(found, np.hstack([points.real, points.imag])[:-1], atol=tolerance, rtol=0)


def test_the_series_are_exact_at_the_ends_of_their_ranges():
    x = np.array([1e-300, 2.0**-33, 0.5, 0.7071, 0.7072, 1 - 2.0**-33, 1, 1.4142, 1.4143, 1e300])
    assert_allclose(series.log(x), np.log(x), rtol=1e-15)
    turns = np.linspace(0, 1, 101)
    cos, sin = series.on_the_circle(turns)
    assert_allclose(np.array(cos) + 1j * np.array(sin), np.exp(2j * np.pi * turns), atol=2e-15)
