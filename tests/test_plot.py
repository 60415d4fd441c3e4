"""Plots draw the numbers that they are given."""

import numpy as np
import pandas as pd
import pytest
from cases import KEY
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import otfpf_jax as fpf
from otfpf_jax import plot

DATA = fpf.Samples.from_frame(
    pd.Series([1, np.nan, 2, 0], pd.date_range("2020", periods=4)), time_unit="day"
)


@pytest.fixture(scope="module")
def result():
    model = fpf.LinearModel(A=0, C=1, prior=fpf.Gaussian(0, 1))
    return fpf.run(fpf.OTFPF(5), model, DATA, key=KEY, save=fpf.Save(particles=True))


def test_an_estimate_is_drawn_on_dates_with_its_band(result):
    ax = Figure().subplots()
    assert plot.estimate(result, data=DATA, ax=ax) is ax
    assert ax.lines[1].get_xdata()[0] == np.datetime64("2020-01-01")
    assert_allclose(ax.lines[1].get_ydata(), result.mean[:, 0])
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert_allclose(top, np.max(result.mean + 1.96 * np.sqrt(result.var)), rtol=1e-4)
    with pytest.raises(ValueError, match="`component` must be from 0 to 0, but is 1"):
        plot.estimate(result, 1)


def test_particles_residuals_and_profiles(result):
    assert_allclose(
        [line.get_ydata() for line in plot.particles(result).lines], result.particles[:, :, 0].T
    )
    assert_allclose(
        plot.innovations(result).lines[0].get_ydata(), np.asarray(result.innovations)[[0, 2, 3], 0]
    )
    bars = plot.autocorrelation(result, lags=2).containers[0]
    assert_allclose(bars.datavalues, fpf.diagnostics.autocorrelation(result, 2)[:, 0])
    assert_allclose(plot.profile([1, 2], [-5, -3]).lines[1].get_ydata(), -3 - 1.9207, rtol=1e-4)


def test_a_forecasts_band_is_that_of_the_observation():
    model = fpf.DiscreteLinearModel(F=1, C=1, Q=0, R=4.0, prior=fpf.Gaussian(3, 0))
    result = fpf.run(fpf.Kalman(), model, data := fpf.Samples([0, 1], [2.0, 5.0]))
    ahead = fpf.forecast(fpf.Kalman(), model, result.state, [2, 3])
    band = fpf.plot.prediction(result, data=data, forecast=ahead).collections[1].get_paths()[0]
    np.testing.assert_allclose(band.get_extents().extents, [2, 3 - 3.92, 3, 3 + 3.92], atol=1e-3)


@pytest.mark.parametrize(
    ("variances", "top"), [([1e6, 1, 1e6, 1, 1, 1, 1, 1], 1), ([1, 25, 100, 25, 4, 1, 1, 1], 10)]
)
def test_the_scale_leaves_out_a_diffuse_start_but_not_a_peak(variances, top):
    R = fpf.FromInputs(lambda u: u[0])
    model = fpf.DiscreteLinearModel(F=1, C=1, Q=0, R=R, prior=fpf.Gaussian(0, 0))
    data = fpf.Samples(np.arange(8), np.zeros(8), inputs=variances)
    ax = plot.prediction(fpf.run(fpf.Kalman(), model, data), data=data, ax=Figure().subplots())
    assert_allclose(ax.get_ylim()[1], 1.1 * 1.96 * top, rtol=1e-4)


def test_a_density_is_darkest_at_the_mean_and_shows_a_known_state():
    model = fpf.LinearModel(A=0, C=1, prior=fpf.Gaussian(0.5, 0))
    result = fpf.run(fpf.Kalman(), model, DATA)
    mesh = plot.density(result).collections[0]
    edges, shades = mesh.get_coordinates()[:, 0, 1], mesh.get_array()
    assert_allclose(shades.max(0), 1)
    assert_allclose(edges[shades.argmax(0)], result.mean[:, 0], atol=np.diff(edges)[0])
