"""Noise by transport keeps a nonlinear model's ensemble in shape, against a grid filter."""

import grid
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, nonlinear, record
from numpy.testing import assert_allclose
from scipy.stats import kurtosis

import otfpf_jax as fpf
from otfpf_jax._beliefs.shape import widen_and_smooth
from otfpf_jax._jax.promotion import usual_promotion
from otfpf_jax._linalg.factored import Factored

SPACING, LENGTH = 0.5, 200
TS = SPACING * np.arange(LENGTH)
# The coefficients of x, x³, tanh x and 1 − eˣ in the drift; then Q and R.
DRIFTS = {
    "cubic": ([0, -1, 0, 0], 1.0, 1.0),
    "exponential": ([0, 0, 0, 1], 0.5, 0.5),
    "saturating": ([0, 0, -2, 0], 1.0, 2.0),
    "double well": ([1, -1, 0, 0], 0.3, 0.5),
}


def mixed(weights):
    def drift(x, xp):
        a, b, c, d = weights
        return a * x + b * x * x * x + c * xp.tanh(x) + d * (1 - xp.exp(x))

    return drift


@jax.jit
def runs(filter, weights, Q, R, records):
    """One program serves all the drifts. Each record is filtered with its own key."""
    model = fpf.NonlinearModel(
        drift=lambda t, x, u: mixed(weights)(x, jnp),
        observe=lambda t, x, u: x,
        Q=Q,
        R=R,
        prior=fpf.Gaussian(0, 1),
    )
    return jax.lax.map(
        lambda both: fpf.run(filter, model, fpf.Samples(TS, both[0]), key=both[1]),
        (records, jax.random.split(KEY, len(records))),
    )


def compare(name):
    """The transported particles, and each record's errors for `OTFPF` and `EnKF`."""
    weights, Q, R = DRIFTS[name]
    problem, rng = (mixed(weights), [Q], R, SPACING), np.random.default_rng(0)
    records = np.array([grid.simulate(*problem, LENGTH, rng) for _ in range(6)])
    exact = [grid.posterior(*problem, y) for y in records]
    mean, deviation, total = map(np.array, zip(*exact, strict=True))
    results = [runs(f(100), np.array(weights, float), Q, R, records) for f in (fpf.OTFPF, fpf.EnKF)]
    errors = [np.sqrt(np.mean(((r.mean - mean) / deviation) ** 2, (1, 2))) for r in results]
    misses = [np.abs(r.log_likelihood - total) for r in results]
    return np.asarray(results[0].state.particles)[:, :, 0], np.array(errors), np.array(misses)


@pytest.mark.parametrize("name", ["cubic", "exponential", "saturating"])
@pytest.mark.slow
def test_with_one_mode_the_ensemble_stays_a_bell_and_beats_the_enkf(name):
    particles, errors, _ = compare(name)
    assert errors[0].mean() <= 0.75 * errors[1].mean()
    assert 2 < np.median(kurtosis(particles, 1, fisher=False)) < 4


@pytest.mark.slow
def test_on_the_double_well_it_is_no_worse_than_the_enkf():
    for ours, theirs in compare("double well")[1:]:
        excess = ours - theirs
        assert excess.mean() < 2 * excess.std(ddof=1) / np.sqrt(len(excess))


def test_a_linear_drift_keeps_the_ensemble_an_affine_image_of_its_start():
    start = np.random.default_rng(0).normal(size=(30, 2))
    end = fpf.run(fpf.OTFPF(30), nonlinear(), record(False), particles=start).state.particles
    design = np.c_[start, np.ones(30)]
    assert_allclose(design @ np.linalg.lstsq(design, end)[0], end, atol=1e-10)


def test_noise_turns_two_given_clusters_into_a_bell():
    start = np.repeat([[-1.0, 0], [1, 0]], 15, 0)
    state = fpf.run(fpf.OTFPF(30), nonlinear(), record(False), particles=start).state
    assert np.all(kurtosis(np.asarray(state.particles), fisher=False) > 2)


@pytest.mark.slow
def test_a_resumed_state_keeps_its_reference(tmp_path):
    filter, whole = fpf.OTFPF(30), record(False)
    model = nonlinear(drift=lambda t, x, u: -(x**3))
    pieces = [fpf.Samples(whole.ts[rows], whole.y[rows]) for rows in (slice(3), slice(3, 6))]
    fpf.save_state(tmp_path / "state", fpf.run(filter, model, pieces[0], key=KEY).state)
    later = fpf.run(filter, model, pieces[1], state=fpf.load_state(tmp_path / "state"))
    expected = fpf.run(filter, model, whole, key=KEY).state.particles
    assert_allclose(later.state.particles, expected, atol=1e-11)


@pytest.mark.parametrize("d", [1, 2])
def test_the_likelihood_is_smooth_where_an_exact_sensor_collapses_the_ensemble(d):
    y = 5 * np.exp(0.05 * np.random.default_rng(1).normal(size=60).cumsum())

    @jax.jit
    def value(power):
        model = fpf.NonlinearModel(
            drift=lambda t, x, u: 1 - 0.2 * x if d == 1 else jnp.array([x[1], -jnp.sin(x[0])]),
            observe=lambda t, x, u: x[0],
            R=0.0,
            Q=lambda t, x, u: (0.01 if d == 1 else np.array([0, 9.0])) * jnp.abs(x[0]) ** power,
            prior=fpf.Gaussian([y[0], 0][:d], 0.0),
        )
        data = fpf.Samples(np.arange(1, 60) / 12, y[1:], t0=0.0)
        return fpf.run(fpf.OTFPF(20), model, data, key=KEY).log_likelihood

    assert np.ptp([value(2.7 + 1e-13 * k) for k in range(10)]) < 1e-8


@pytest.mark.parametrize("d", [2, 3])
@usual_promotion()
def test_noise_adds_its_covariance_to_an_ensemble_that_has_lost_its_reference(d):
    # A relaxation oscillator folds an ensemble until nothing in it is linear in the reference.
    n, noise = 40, np.diag([0.0] * (d - 1) + [0.02])
    draws = np.random.default_rng(0).normal(size=(100, n, 2 * d))
    white = np.linalg.qr(draws - draws.mean(1, keepdims=True))[0] * n**0.5
    references, particles = white[..., :d], white[..., d:]
    widened = jax.jit(
        jax.vmap(lambda *x: widen_and_smooth(*x, Factored.of_matrix(noise))[0].points)
    )(particles, references)
    for points in np.asarray(widened):
        assert_allclose(np.cov(points.T, bias=True), np.eye(d) + noise, atol=1e-10)
