"""Maximum likelihood, against published estimates and closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import KEY
from numpy.testing import assert_allclose

import otfpf_jax as fpf

NILE = fpf.Samples.from_frame(fpf.datasets.nile())
BEST, STDERR = {"q": 1469.04, "r": 15098.69}, {"q": 1280.3, "r": 3145.6}
DRAWS = np.random.default_rng(0).normal(3, 2, 40)


def river(p):
    return fpf.LinearModel(A=0, C=1, Q=p["q"], R=p["r"], prior=fpf.Gaussian(1000, 1e7))


def nile_start(q, r):
    return {"q": fpf.Positive(q * BEST["q"]), "r": fpf.Positive(r * BEST["r"])}


def assert_nile(fitted):
    assert np.all(fitted.converged)
    for name in BEST:
        assert_allclose(fitted.params[name], BEST[name], rtol=1e-3)
        assert_allclose(fitted.stderr[name], STDERR[name], rtol=1e-2)


def independent(p):
    """The samples are independent, with the mean a + b and the variance v."""
    return fpf.LinearModel(A=0, C=0, c=p["a"] + p["b"], R=p["v"], prior=fpf.Gaussian(0, 1))


def samples(values):
    return fpf.Samples(np.arange(len(values)), values)


@pytest.mark.parametrize(
    "filter", [fpf.Kalman(), fpf.OTFPF(10, init="matched")], ids=["Kalman", "OTFPF"]
)
def test_the_nile_from_starts_a_hundred_times_off(filter):
    for scales in [(0.01, 0.01), (100, 100), (0.01, 100), (100, 0.01)]:
        fitted = fpf.fit(river, nile_start(*scales), NILE, filter=filter, key=KEY)
        assert_nile(fitted)
    assert_allclose(
        [fitted.aic, fitted.bic], 2 * 641.524436 + np.array([4, 2 * np.log(100)]), rtol=1e-8
    )
    assert np.all(np.diff(fitted.history) >= 0)
    assert "1280.3" in fitted.summary()
    assert_allclose(fpf.plot.history(fitted).lines[0].get_ydata(), fitted.history)


def test_many_starts_at_once_in_single_precision():
    with jax.enable_x64(False):
        data = fpf.Samples.from_frame(fpf.datasets.nile())
        fitted = jax.vmap(lambda s: fpf.fit(river, nile_start(s, s), data))(jnp.array([0.01, 100]))
        assert_nile(fitted)


def test_a_fit_out_of_steps_says_so_and_keeps_its_best_point():
    with pytest.warns(fpf.FitWarning, match=r"not converged after 2 steps.*max_steps"):
        fitted = fpf.fit(river, nile_start(100, 100), NILE, key=KEY, max_steps=2)
    assert not fitted.converged
    assert fitted.log_likelihood == fitted.history.max() > fitted.history[0]


def test_several_series_a_fixed_leaf_and_steps_out_of_the_valid_region():
    """The variance is unconstrained, and the search does try negative ones."""
    start, n = {"a": 0, "b": fpf.Fixed(1.0), "v": 100.0}, len(DRAWS)
    fitted = fpf.fit(independent, start, [samples(part) for part in np.split(DRAWS, 4)])
    assert fitted.converged
    assert_allclose(list(fitted.params.values()), [DRAWS.mean() - 1, 1, DRAWS.var()], rtol=1e-5)
    assert_allclose(
        list(fitted.stderr.values()),
        [DRAWS.std() / n**0.5, 0, DRAWS.var() * (2 / n) ** 0.5],
        rtol=1e-4,
    )


def test_confounded_parameters_and_bounds_are_named():
    start = {"a": 1.0, "b": 1.0, "v": fpf.Bounded(1.0, 0.5, 2)}
    with pytest.warns(fpf.FitWarning) as caught:
        fitted = fpf.fit(independent, start, samples(DRAWS))
    assert "cannot tell apart, or say nothing of, a, b." in str(caught[0].message)
    assert "flat in v" in str(caught[1].message)
    assert_allclose(
        [fitted.params["a"] + fitted.params["b"], fitted.params["v"]], [DRAWS.mean(), 2], rtol=1e-5
    )
    assert np.isinf(list(fitted.stderr.values())).all()


def test_adam_with_a_penalty_finds_the_posterior_mode_of_a_module():
    class Parameters(eqx.Module):
        level: fpf.Bounded
        size: int

    def build(p):
        return independent({"a": p.level, "b": 0, "v": p.size})

    start = Parameters(fpf.Bounded(1.0, 0, np.inf), 4)
    fitted = fpf.fit(
        build, start, samples(DRAWS), optimizer=optax.adam(0.1), penalty=lambda p: p.level**2 / 2
    )
    precision = 1 + len(DRAWS) / 4
    assert fitted.converged
    assert_allclose(
        [fitted.params.level, fitted.stderr.level],
        [DRAWS.sum() / 4 / precision, precision**-0.5],
        rtol=1e-3,
    )
    assert_allclose(
        fitted.log_likelihood, fpf.run(fpf.Kalman(), fitted.model, samples(DRAWS)).log_likelihood
    )


def test_a_covariance_matrix_is_estimated_by_the_sample_one():
    y = np.random.default_rng(1).normal(size=(60, 2)) @ [[30, 0.02], [0, 0.01]]

    def build(R):
        return fpf.LinearModel(A=0, C=[0, 0], R=R, prior=fpf.Gaussian(0, 1))

    fitted, S = fpf.fit(build, fpf.Covariance(np.eye(2)), samples(y)), y.T @ y / 60
    assert_allclose(fitted.params, S, rtol=1e-4)
    assert_allclose(
        fitted.stderr, np.sqrt((S**2 + np.outer(np.diag(S), np.diag(S))) / 60), rtol=1e-3
    )


def test_a_start_without_a_likelihood_is_refused_with_the_reason():
    with pytest.raises(ValueError, match=r"start of the fit.*`R` must be positive semi-definite"):
        fpf.fit(
            independent,
            {"a": 0, "b": fpf.Fixed(1.0), "v": -1.0},
            [samples(part) for part in np.split(DRAWS, 4)],
        )
    with pytest.raises(ValueError, match="`Positive` must start above zero"):
        fpf.Positive(0)


def test_the_profile_likelihood_has_its_closed_form():
    start, means = {"a": 1.0, "b": fpf.Fixed(0.0), "v": fpf.Positive(1.0)}, np.array([2.0, 3.5])
    profile = fpf.profile_likelihood(independent, start, samples(DRAWS), "a", means)
    variances = np.mean((DRAWS - means[:, None]) ** 2, 1)
    assert_allclose(profile, -len(DRAWS) / 2 * (np.log(2 * np.pi * variances) + 1), rtol=1e-9)


def test_seventy_three_channels_stay_finite():
    C = np.random.default_rng(2).normal(size=(73, 2))

    def build(p):
        return fpf.LinearModel(A=-np.eye(2), C=C, Q=p[0], R=p[1], prior=fpf.Gaussian([0, 0], 1))

    data = fpf.simulate(build([2.0, 1e-6]), np.arange(1000), kind=fpf.Samples, key=KEY)[1]
    fitted = fpf.fit(build, fpf.Positive([1.0, 1.0]), data, stderr=False)
    # A variance from n normal values has the relative error √(2 / n).
    assert np.all(
        np.abs(fitted.params / np.array([2, 1e-6]) - 1) < 4 * np.sqrt(2 / np.array([2000, 71_000]))
    )
