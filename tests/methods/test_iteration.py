"""Iterated transport, and inflation that is estimated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import KEY, ORDINARY, TS, Y, linear, nonlinear
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import norm, poisson

import otfpf_jax as fpf

ITERATED = fpf.OTFPF(6, init="matched", iterations=8)


@pytest.mark.slow
def test_on_a_linear_drift_it_smooths_as_kalman_does_with_noise_and_gaps():
    result, exact = (
        fpf.smooth(ITERATED, nonlinear(), fpf.Samples(TS, Y), key=KEY),
        reference.posterior(TS, Y, **ORDINARY),
    )
    reference.assert_close(result, exact.smoothed_mean, exact.smoothed_cov, 1e-5)
    assert_allclose(result.log_likelihood, exact.log_likelihood, rtol=1e-6)


def cubic(**options):
    return fpf.DiscreteNonlinearModel(
        step=lambda t, x, u: x + x**3 / 3,
        observe=lambda t, x, u: x,
        Q=0,
        prior=fpf.Gaussian(1, 1),
        **options,
    )


@pytest.mark.parametrize(
    ("options", "y", "likelihood"),
    [
        ({"R": 0.01}, 5.0, lambda s: norm.pdf(5, s, 0.1)),
        ({"sensor": fpf.sensors.Poisson()}, 150.0, lambda s: poisson.pmf(150, np.exp(s))),
    ],
    ids=["normal", "Poisson"],
)
@pytest.mark.slow
def test_it_finds_a_posterior_that_one_round_misses(options, y, likelihood):
    mass, first = (
        quad(
            lambda x, k=k: (x + x**3 / 3) ** k * norm.pdf(x, 1) * likelihood(x + x**3 / 3), 1.6, 2.2
        )[0]
        for k in (0, 1)
    )
    data = fpf.Samples([1], [y], t0=0)
    once, often = (
        fpf.run(fpf.OTFPF(50, init="matched", iterations=k), cubic(**options), data, key=KEY)
        for k in (1, 10)
    )
    assert abs(often.mean[0, 0] - first / mass) < 0.02 * often.var[0, 0] ** 0.5
    assert (
        abs(often.log_likelihood - np.log(mass))
        < 0.01
        < abs(once.log_likelihood - np.log(mass)) / 5
    )
    assert_allclose(often.y_mean, once.y_mean)


def test_a_round_that_leaves_the_models_domain_is_dropped():
    model = fpf.DiscreteNonlinearModel(
        step=lambda t, x, u: jnp.log(x),
        observe=lambda t, x, u: x,
        Q=0,
        R=1e-4,
        prior=fpf.Gaussian(1, 0.01),
    )
    result = fpf.run(ITERATED, model, fpf.Samples([1], [-3.0], t0=0), key=KEY)
    assert result.ok and abs(result.mean[0, 0] + 3) < 0.05


@pytest.mark.slow
def test_the_gradient_passes_through_rounds_and_an_adaptive_inflation_under_vmap():
    filter = fpf.OTFPF(6, iterations=4, inflation="adaptive")

    def total(x):
        model = fpf.DiscreteNonlinearModel(
            step=lambda t, state, u: x * jnp.sin(state[::-1]) + 0.1 * u[0],
            observe=lambda t, state, u: state + 0.3 * state**2,
            Q=0.02 * x,
            R=0.1,
            prior=linear().prior,
        )
        return fpf.run(
            filter, model, fpf.Samples(np.arange(6), Y, inputs=TS), key=KEY
        ).log_likelihood

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(1 + np.array([-1e-6, 0, 1e-6]))
    assert_allclose(slopes[1], (values[2] - values[0]) / 2e-6, rtol=1e-5)


@pytest.mark.slow
def test_it_tracks_lorenz_63_far_better_than_one_round():
    model, ts = fpf.problems.lorenz63(), 0.25 * np.arange(400)
    states, data = fpf.simulate(model, ts, kind=fpf.Samples, key=KEY)
    result = fpf.run(
        fpf.OTFPF(10, iterations=10, inflation=1.02, rotate=True), model, data, key=KEY
    )
    # DAPPER publishes 0.60 for one round, and 0.31 for ten.
    assert np.sqrt(np.mean((result.mean - states) ** 2, 1))[64:].mean() < 0.42


@pytest.mark.parametrize("kind", [fpf.OTFPF, fpf.EnKF, fpf.DeterministicFPF])
def test_adaptive_inflation_makes_up_for_a_noise_that_was_left_out(kind, tmp_path):
    def level(Q):
        return fpf.DiscreteLinearModel(F=1, C=1, Q=Q, prior=fpf.Gaussian(0, 1))

    states, data = fpf.simulate(level(0.05), np.arange(4000), kind=fpf.Samples, key=KEY)
    filter, best = kind(20, inflation="adaptive"), fpf.run(fpf.Kalman(), level(0.05), data)
    result = fpf.run(filter, level(0), data, key=KEY)
    errors = [np.mean((x.mean - states)[2000:] ** 2) for x in (result, best)]
    assert errors[0] < 1.3 * errors[1] and result.inflation.min() >= 1 and best.inflation is None

    first = fpf.run(filter, level(0), fpf.Samples(data.ts[:3990], data.y[:3990]), key=KEY)
    fpf.save_state(tmp_path / "state", first.state)
    rest = fpf.Samples(data.ts[3990:], data.y[3990:])
    later = fpf.run(filter, level(0), rest, state=fpf.load_state(tmp_path / "state"))
    assert_allclose(later.inflation, result.inflation[3990:])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fpf.OTFPF(6, iterations=0), "at least 1"),
        (lambda: fpf.OTFPF(6, iterations=2, localization=np.eye(2)), "cannot be used with"),
        (lambda: fpf.EnKF(6, inflation="auto"), 'a number or "adaptive"'),
        (lambda: fpf.run(ITERATED, nonlinear(), fpf.Increments(TS, Y[1:]), key=KEY), "for Samples"),
    ],
)
def test_options_with_no_meaning_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
