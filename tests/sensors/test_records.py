"""Whole records under sensors that are not normal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sensor_grid
from cases import KEY
from scipy.optimize import minimize

import otfpf_jax as fpf
from otfpf_jax import sensors

pytestmark = pytest.mark.filterwarnings("error::otfpf_jax.FitWarning")
RECORDS = {
    "Volatility": (sensor_grid.pound, [0.97, 0.16, -0.76]),
    "Poisson": (sensor_grid.van_drivers, [0.99, 0.03, 2.1]),
}


@pytest.mark.parametrize("filter", [None, fpf.OTFPF(20, init="matched")], ids=["default", "OTFPF"])
@pytest.mark.parametrize("law", RECORDS)
@pytest.mark.slow
def test_a_default_fit_ends_at_the_exact_optimum(law, filter):
    (read, near), log_density = RECORDS[law], sensor_grid.LOG_DENSITIES[law]
    y = read()

    def build(p):
        F, Q, sensor = p["phi"], p["sigma"] ** 2, getattr(sensors, law)()
        prior = fpf.stationary(F=F, Q=Q)
        return fpf.DiscreteLinearModel(F=F, Q=Q, C=1, c=p["mean"], sensor=sensor, prior=prior)

    def loss(x):
        return -sensor_grid.log_likelihood(log_density, y, np.tanh(x[0]), *x[1:], points=200)

    start = {"phi": 0.5, "sigma": fpf.Positive(0.5), "mean": 0.0}
    fitted = fpf.fit(build, start, fpf.Samples(np.arange(len(y)), y), filter=filter, key=KEY)
    # Beyond these bounds the grid is too coarse for a step's noise.
    bounds = [(1, 3.2), (0.01, 0.5), (-3, 3)]
    best = -minimize(loss, [np.arctanh(near[0]), *near[1:]], method="SLSQP", bounds=bounds).fun
    ours = [np.arctanh(fitted.params["phi"]), fitted.params["sigma"], fitted.params["mean"]]
    assert abs(fitted.log_likelihood - best) < 0.1 and best + loss(np.array(ours)) < 0.1
    assert fitted.trusted
    assert f"{'OTFPF' if filter else 'UKF'}, whose likelihood is approximate" in fitted.summary()


def range_and_bearing(t, x, u):
    return jnp.array([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])


def coast(t, x, u):
    return jnp.hstack([x[:2] + x[2:], x[2:]])


@pytest.mark.parametrize("filter", [fpf.EKF(), fpf.UKF(), fpf.OTFPF(30, init="matched")])
def test_a_target_that_crosses_the_cut_is_tracked_as_well_as_any(filter):
    rng, ts = np.random.default_rng(0), np.arange(80)
    path, noise = 50 + 0.25j * (ts - 40), rng.normal(size=(80, 2)) * [0.5, 0.03]

    def error(turn):
        places, speed = turn * path, turn * 0.25j
        model = fpf.DiscreteNonlinearModel(
            step=coast,
            observe=range_and_bearing,
            Q=[0, 0, 1e-3, 1e-3],
            sensor=[sensors.Normal(0.25), sensors.Angle(0.03**2)],
            prior=fpf.Gaussian(
                [places[0].real, places[0].imag, speed.real, speed.imag], [4, 4, 0.1, 0.1]
            ),
        )
        y = np.c_[np.abs(places) + noise[:, 0], np.angle(places * np.exp(1j * noise[:, 1]))]
        result = fpf.run(filter, model, fpf.Samples(ts, y), key=KEY)
        assert result.trusted
        return np.mean(np.abs(np.asarray(result.mean[:, :2]) @ [1, 1j] - places) ** 2) ** 0.5

    across, away = error(-1 + 0j), error(1j)
    assert abs(across / away - 1) < 0.05 and away < 1


def test_jumps_of_fifty_deviations_neither_move_a_robust_track_nor_warn():
    def track(sensor):
        return fpf.LinearModel(A=0, C=1, Q=0.1, sensor=sensor, prior=fpf.Gaussian(0, 1))

    states, data = fpf.simulate(track(sensors.Normal(1)), np.arange(200), kind=fpf.Samples, key=KEY)
    data = fpf.Samples(data.ts, data.y.at[jnp.array([30, 31, 90, 150])].add(50.0))
    robust, plain = (
        fpf.run(fpf.UKF(), track(x), data) for x in (sensors.StudentT(20, 1), sensors.Normal(1))
    )
    worst = [np.abs((x.mean - states) / x.var**0.5).max() for x in (robust, plain)]
    assert worst[0] < 4 and worst[1] > 20
    assert robust.trusted and not plain.trusted


def test_a_long_run_of_zeros_and_a_million_in_single_precision():
    with jax.enable_x64(False):
        y = np.append(np.zeros(500), [1e6] * 3)
        Q = fpf.FromInputs(lambda u: u[0])
        model = fpf.DiscreteLinearModel(
            F=1, C=1, Q=Q, sensor=sensors.Poisson(), prior=fpf.Gaussian(0, 4)
        )
        noise = np.where(np.arange(503) == 499, 1e3, 0)
        result = fpf.run(fpf.UKF(), model, fpf.Samples(np.arange(503), y, inputs=noise))
        mean, var = np.asarray(result.mean[:, 0]), np.asarray(result.var[:, 0])
    (z, weights), centre, spread = np.polynomial.hermite_e.hermegauss(150), 0, 2
    for _ in range(500):
        s = centre + spread * z
        masses = weights * np.exp(-np.exp(s))
        centre = np.average(s, weights=masses)
        spread = np.average((s - centre) ** 2, weights=masses) ** 0.5
    assert abs(mean[499] - centre) < 0.005 * spread and abs(var[499] / spread**2 - 1) < 0.005
    assert abs(mean[-1] - np.log(1e6)) < 1e-5 and abs(var[-1] * 3e6 - 1) < 0.01
