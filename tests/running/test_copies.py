"""What reaches a worker by `pickle` or `deepcopy` gives the same answers there."""

import copy
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import KEY
from numpy.testing import assert_allclose, assert_array_equal

import otfpf_jax as fpf

COPIES = pytest.mark.parametrize(
    "copied", [lambda x: pickle.loads(pickle.dumps(x)), copy.deepcopy], ids=["pickle", "deepcopy"]
)


def squash(x):
    return jnp.tanh(x)


def positive(x):
    return jnp.cosh(x)


class Network(eqx.Module):
    """It serves as a function of the state, of the inputs, or of a forecast's particles."""

    layers: eqx.nn.MLP

    def __call__(self, *arguments):
        if hasattr(arguments[0], "particles"):
            return jax.vmap(self.layers)(arguments[0].particles)
        return self.layers(arguments[min(1, len(arguments) - 1)])


NETWORK = Network(eqx.nn.MLP(1, 1, 4, 1, squash, squash, key=KEY))


@COPIES
def test_networks_in_a_model_and_a_filter_survive_and_need_no_new_program(copied):
    noise = fpf.FromInputs(Network(eqx.nn.MLP(1, 1, 4, 1, squash, positive, key=KEY)))
    model = fpf.DiscreteNonlinearModel(
        step=NETWORK, observe=NETWORK, R=noise, prior=fpf.Gaussian(0, 1)
    )
    parts = fpf.CustomFilter(4, NETWORK), model, fpf.Samples([0, 1], [0.3, 1], inputs=[1, 2])
    again = copied(parts)
    assert jax.tree.structure(again) == jax.tree.structure(parts)
    assert_array_equal(fpf.run(*again, key=KEY).mean, fpf.run(*parts, key=KEY).mean)


def walk():
    return fpf.LinearModel(A=0, C=1, Q=0.3, R=1, prior=fpf.Gaussian(0, 1))


@pytest.mark.filterwarnings("ignore:Explicitly requested dtype")
@pytest.mark.parametrize("way", ["pickled", "on the host", "as it is"])
def test_times_from_double_precision_stay_whole_in_single_precision(way):
    data = fpf.Samples(1.8e9 + np.arange(3.0), np.full(3, np.nan), t0=1.8e9 - 2)
    made = fpf.run(fpf.Kalman(), walk(), data).state, data
    sent = pickle.dumps(made)
    with jax.enable_x64(False):
        ways = {"pickled": pickle.loads(sent), "on the host": jax.device_get(made)}
        state, data = ways.get(way, made)
        ahead = fpf.forecast(fpf.Kalman(), walk(), state, [1.8e9 + 3])
        assert ahead.trusted and state.t == 1.8e9 + 2
        assert_allclose(ahead.var[0], 1 + 0.3 * 5, rtol=1e-6)
        assert_allclose(fpf.run(fpf.Kalman(), walk(), data).var[-1], 1 + 0.3 * 4, rtol=1e-6)


def test_the_dates_of_rows_stay_whole_too():
    dates = pd.date_range("2024-01-01 00:00:01", periods=5, freq="s")
    data = fpf.Samples.from_frame(pd.Series(np.zeros(4), dates[:4]), time_unit="row")
    sent = pickle.dumps(fpf.run(fpf.Kalman(), walk(), data).state)
    with jax.enable_x64(False):
        ahead = fpf.forecast(fpf.Kalman(), walk(), pickle.loads(sent), dates[4:])
    assert ahead.ts[0] == 4 and ahead.to_frame().index[0] == dates[4]
