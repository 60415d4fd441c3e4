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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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


def regression(p):
    """The samples are the inputs times the coefficients p, plus noise of unit variance."""
    return fpf.LinearModel(A=0, C=1, Q=0.0, D=p[None], prior=fpf.Gaussian(0.0, 0.0))


def least_squares_errors(inputs):
    norms = np.linalg.norm(inputs, axis=0)
    return np.linalg.norm(np.linalg.pinv(inputs / norms), axis=1) / norms


def regress(inputs, y, start=None, **options):
    data = fpf.Samples(np.arange(len(y)), y, inputs=inputs)
    start = np.zeros(inputs.shape[1]) if start is None else start
    return fpf.fit(regression, start, data, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("double", "shares", "spread", "rtol"),
    [(True, [1, 1e-2, 1e-5, 1e-8], 1e9, 1e-6), (False, [1, 1e-2, 1e-3], 1e4, 1e-3)],
    ids=["double", "single"],
)
def test_each_collinear_input_is_undetermined_and_no_other(double, shares, spread, rtol):
    a, b, c, d, noise = np.random.default_rng(5).normal(size=(5, 200))
    # These two lean on the collinear ones and on each other, but are determined.
    others = np.c_[c + b, c + b + 0.2 * d]
    right = least_squares_errors(np.c_[a, b, others])[2:]
    for share in shares:
        for units in (np.ones(5), spread ** np.array([1, -1, 0, -1, 1.0])):
            inputs = np.c_[a, b, 2 * a - share * b, others] * units
            with jax.enable_x64(double), pytest.warns(fpf.FitWarning, match=r"\[1\], .*\[2\]\."):
                stderr = np.asarray(regress(inputs, a + b + noise).stderr)
            assert np.isposinf(stderr[:3]).all()
            assert_allclose(stderr[3:] * units[3:], right, rtol=rtol)


def test_strong_correlation_is_not_flatness():
    a, b, c, d, e, noise = np.random.default_rng(6).normal(size=(6, 200))
    inputs = np.c_[a, a + 3e-3 * b, c + b, d, e]
    assert_allclose(regress(inputs, a + noise).stderr, least_squares_errors(inputs), rtol=1e-6)
    # Here the first two are as good as collinear, and the rest keep their errors.
    inputs = np.c_[a, a + 1e-4 * b, c + b, d, e]
    with pytest.warns(fpf.FitWarning, match="cannot tell apart"):
        stderr = regress(inputs, a + noise).stderr
    assert np.isposinf(stderr[:2]).all()
    assert_allclose(stderr[2:], least_squares_errors(inputs)[2:], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [None, optax.adam(0.02)], ids=["default", "Adam"])
def test_a_ridge_that_constraints_bend_is_still_flat(optimizer):
    a, b, c, noise = np.random.default_rng(7).normal(size=(4, 200))
    inputs, start = np.c_[a, b, 2 * a + 1e-5 * b, c], fpf.Positive([0.5, 0.7, 0.4, 0.8])
    with pytest.warns(fpf.FitWarning, match="cannot tell apart"):
        fitted = regress(inputs, a + b + c + noise, start, optimizer=optimizer, max_steps=120)
    assert fitted.converged
    assert np.isposinf(fitted.stderr[:3]).all()
    assert_allclose(fitted.stderr[3], least_squares_errors(np.c_[a, b, c])[2], rtol=1e-6)


@pytest.mark.slow
def test_channels_never_seen_together_have_variances_but_no_covariance():
    y = np.where(np.eye(2)[np.arange(40) % 2], DRAWS[:, None], np.nan)

    def build(R):
        return fpf.LinearModel(A=0, C=[0, 0], R=R, prior=fpf.Gaussian(0, 1))

    with pytest.warns(fpf.FitWarning, match=r"of, params\[0, 1\], params\[1, 0\]\."):
        fitted = fpf.fit(build, fpf.Covariance([[2, 1], [1, 2]]), samples(y))
    first, second = np.nanmean(y**2, 0) * (2 / 20) ** 0.5
    assert_allclose(fitted.stderr, [[first, np.inf], [np.inf, second]], rtol=1e-5)


def roots(p):
    """The mean is p[0] and the variance 1 - p[1], for p[0] ≥ 0 ≥ p[1], with no gradient at 0."""
    return independent({"a": jnp.sqrt(p[0]) ** 2, "b": 0.0, "v": 1 + jnp.sqrt(-p[1]) ** 2})


@pytest.mark.slow
@pytest.mark.parametrize("batched", [False, True])
def test_a_start_at_zeros_without_a_gradient_moves_to_their_valid_sides(batched):
    def estimate(start):
        return fpf.fit(roots, start, samples(DRAWS), stderr=False).params

    starts = jnp.array([[0.0, 0.0], [0.0, -1.0], [1.0, 0.0], [1.0, -1.0]])
    for found in jax.vmap(estimate)(starts) if batched else map(estimate, starts):
        assert_allclose(found, [DRAWS.mean(), 1 - DRAWS.var()], rtol=1e-5)


def test_a_start_without_a_gradient_is_refused_if_its_zeros_are_not_the_cause():
    def build(p):
        return roots(p - jnp.array([1.0, 1.0]))

    with pytest.raises(ValueError, match="gradient at the start of the fit is not finite"):
        fpf.fit(build, jnp.array([1.0, 0.0]), samples(DRAWS), stderr=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::otfpf_jax.FilterWarning")
def test_a_false_optimum_warns_and_the_true_one_and_the_nile_do_not():
    def build(p):
        A = p["frequency"] * jnp.array([[0.0, 1], [-1, 0]])
        return fpf.LinearModel(A=A, C=[1, 0], Q=0, R=p["r"], prior=fpf.Gaussian([0, 0], 9))

    wave = samples(3 * np.sin(0.4 * np.arange(200)) + np.random.default_rng(3).normal(size=200))
    assert fpf.fit(build, {"frequency": 0.401, "r": fpf.Positive(1.0)}, wave).trusted
    with pytest.warns(fpf.FilterWarning, match="false optimum.*correlated"):
        stuck = fpf.fit(build, {"frequency": 1.3, "r": fpf.Positive(1.0)}, wave)
    assert stuck.converged
    assert not stuck.trusted
    assert "does not fit the data" in stuck.summary()
    assert fpf.fit(river, nile_start(1, 1), NILE).trusted
