"""The filters by associative scans, against 150-digit arithmetic and the sequential run."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, ORDINARY, TS, central_difference, linear, nonlinear, record, values
from numpy.testing import assert_allclose
from programs import loops
from reference import assert_close, posterior

import otfpf_jax as fpf

RNG = np.random.default_rng(0)
LONG_TS, LONG_INPUTS = np.cumsum(RNG.exponential(0.2, 300)), RNG.normal(size=(300, 1))
LONG_Y = np.where(RNG.random((300, 2)) < 0.3, np.nan, RNG.normal(size=(300, 2)))
FORCING = {"B": np.array([[1.0], [-0.5]]), "D": np.array([[0.3], [0.2]])}
UNIT = np.eye(2)
AWKWARD = [
    {},
    {"cov": 1e12 * UNIT},
    {"cov": 0 * UNIT},
    {"Q": 0 * UNIT},
    {"R": 0 * UNIT},
    {"R": 1e-10 * UNIT},
    {"A": np.array([[-1.0, 1.0], [0.0, -50.0]])},
]


@pytest.mark.parametrize("continuous", [False, True])
def test_the_filter_and_the_smoother_match_the_reference(continuous):
    inputs = np.cos(TS)[:, None]
    data = record(continuous, inputs=inputs)
    for changes in AWKWARD:
        parts = ORDINARY | FORCING | changes
        exact = posterior(TS, values(data), **parts, continuous=continuous, inputs=inputs)
        smoothed = fpf.smooth(fpf.Kalman(), linear(**parts), data, parallel=True)
        assert_close(smoothed, exact.smoothed_mean, exact.smoothed_cov, 1e-7)
        assert_close(smoothed.state, exact.mean[-1], exact.cov[-1], 1e-7)
        assert_allclose(smoothed.log_likelihood, exact.log_likelihood, rtol=1e-7)


def long_run(x, parallel, **options):
    model = linear(
        **FORCING, **{name: ORDINARY[name] + x * UNIT for name in ("A", "Q", "R", "cov")}
    )
    data = fpf.Samples(LONG_TS, LONG_Y, inputs=LONG_INPUTS)
    filter = fpf.OTFPF(6, inflation=1.02 + x)
    return fpf.run(filter, model, data, key=KEY, parallel=parallel, **options)


@pytest.mark.slow
def test_transported_particles_and_the_gradient_agree_with_the_sequential_run():
    def outputs(x, parallel):
        result = long_run(x, parallel, save=fpf.Save(particles=True, every=7))
        total = result.log_likelihood + result.particles[:, 0].sum() + result.cov.sum()
        return total, (result.mean, result.cov, result.particles, result.state.particles)

    both = jax.jit(jax.value_and_grad(outputs, has_aux=True), static_argnums=1)
    for found, expected in zip(
        *(jax.tree.leaves(both(0.0, p)) for p in (True, False)), strict=True
    ):
        assert_allclose(found, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.slow
def test_the_second_derivative_is_right():
    def value(x):
        model = linear(A=ORDINARY["A"] + x, Q=ORDINARY["Q"] * jnp.exp(x))
        return fpf.run(fpf.Kalman(), model, record(False), parallel=True).log_likelihood

    def slope(x):
        return jax.jvp(value, (x,), (1.0,))[1]

    both = jax.jit(lambda x: jax.jvp(slope, (x,), (1.0,)))
    assert_allclose(both(0.0)[1], central_difference(lambda x: both(x)[0], 0.0), rtol=1e-6)


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_no_loop_is_as_long_as_the_record(platform):
    def longest(task, parallel):
        data = fpf.Samples(np.arange(2000.0) ** 1.1, np.zeros((2000, 2)))
        found = loops(
            lambda: task(fpf.OTFPF(6), linear(), data, key=KEY, throw=False, parallel=parallel),
            platform,
        )
        return found.longest

    assert longest(fpf.run, False) == 2000
    assert longest(fpf.smooth, True) < 30


@pytest.mark.parametrize(
    ("filter", "model"),
    [
        (fpf.EnKF(9), linear),
        (fpf.OTFPF(2), linear),
        (fpf.OTFPF(9), nonlinear),
        (fpf.DeterministicFPF(9), linear),
        (fpf.Kalman(solver=diffrax.Heun()), linear),
    ],
)
def test_other_filters_and_models_are_told_what_would_work(filter, model):
    with pytest.raises(ValueError, match=r"`parallel=True` needs a LinearModel, and `Kalman\(\)`"):
        fpf.run(filter, model(), record(False), key=KEY, parallel=True)


def test_a_channel_with_no_noise_at_all_is_refused():
    data = fpf.Samples([0, 1], [[1, np.nan], [np.nan, 2]])
    with pytest.raises(fpf.FilterError, match=r"row 1.*`parallel=False` takes it"):
        fpf.run(fpf.Kalman(), linear(Q=0, R=0), data, parallel=True)
