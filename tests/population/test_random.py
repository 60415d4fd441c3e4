"""`Random` parameters, against statsmodels, closed forms and dense grids."""

import pickle

import hard_starts
import jax
import jax.numpy as jnp
import mixed_models
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import otfpf_jax as fpf

GROUPS = np.random.default_rng(0).normal(3, 0.7, (20, 4)) + np.random.default_rng(1).normal(
    0, 1.5, (20, 1)
)
START = {"c": fpf.Random(0.0), "R": fpf.Positive(1.0)}


def constant(p):
    return fpf.DiscreteLinearModel(F=0, C=0, c=p["c"], R=p["R"], prior=fpf.Gaussian(0, 1))


def records_of(groups):
    return [fpf.Samples(np.arange(len(y)), y) for y in groups]


def one_way(groups):
    """The analysis of variance: the mean, the sd between groups, R, and their standard errors."""
    (n, rows), means = groups.shape, groups.mean(1)
    R, total = groups.var(1, ddof=1).mean(), means.var()
    sd, of_r = (total - R / rows) ** 0.5, R * (2 / (n * (rows - 1))) ** 0.5
    of_sd = (2 * total**2 / n + of_r**2 / rows**2) ** 0.5 / (2 * sd)
    return [R, means.mean(), sd], [of_r, (total / n) ** 0.5, of_sd]


def one_way_likelihood(groups, R, mean, sd):
    cov = R * np.eye(groups.shape[1]) + sd**2
    return stats.multivariate_normal.logpdf(groups, np.full(len(cov), mean), cov).sum()


def test_one_effect_gives_the_analysis_of_variance():
    fitted, (estimates, errors) = fpf.fit(constant, START, records_of(GROUPS)), one_way(GROUPS)
    assert fitted.trusted and fitted.names == ("R", "c", "sd(c)")
    assert_allclose(fitted.estimates, estimates, rtol=1e-6)
    assert_allclose(np.diag(fitted.cov) ** 0.5, errors, rtol=1e-4)
    value, (R, mean, sd) = one_way_likelihood(GROUPS, *estimates), estimates
    assert_allclose([fitted.log_likelihood, fitted.aic], [value, 6 - 2 * value])
    assert abs(fitted.likelihood_error) < 1e-8
    assert_allclose([fitted.random_sd["c"], fitted.random_sd["R"]], [sd, 0], rtol=1e-6)
    shrunk = mean + (GROUPS.mean(1) - mean) * sd**2 / (sd**2 + R / 4)
    copy = pickle.loads(pickle.dumps(fitted))
    assert_allclose([own["c"] for own in copy.individual], shrunk, rtol=1e-6)
    assert_allclose([model.c[0] for model in copy.model], shrunk, rtol=1e-6)
    assert "sd(c)" in copy.summary() and "20 records are integrated by 9" in copy.summary()


def test_correlated_effects_on_ragged_records_agree_with_mixed_lm():
    found = mixed_models.lines()
    start = {"b": fpf.Random(np.zeros(2), fpf.Covariance(np.eye(2))), "R": fpf.Positive(1.0)}
    fitted, peer = (
        fpf.fit(mixed_models.line, start, mixed_models.line_records(found)),
        mixed_models.mixed_lm(found),
    )
    sd = np.diag(peer.cov_re) ** 0.5
    assert fitted.converged and fitted.names[3:] == ("sd(b[0])", "sd(b[1])", "corr(b[0], b[1])")
    expected = [peer.scale, *peer.fe_params, *sd, peer.cov_re[0, 1] / sd.prod()]
    assert_allclose(fitted.estimates, expected, rtol=1e-5)
    assert_allclose([fitted.log_likelihood, fitted.aic], [peer.llf, peer.aic])
    assert_allclose(fitted.stderr["b"], peer.bse_fe, rtol=1e-3)
    assert_allclose(fitted.random_sd["b"], sd, rtol=1e-5)
    own = [peer.fe_params + np.asarray(x) for x in peer.random_effects.values()]
    assert_allclose([x["b"] for x in fitted.individual], own, atol=1e-5)


def test_a_correlation_that_runs_to_one_leaves_the_deviations_their_errors():
    rng, t = np.random.default_rng(0), np.arange(5.0)
    # The noise has no level and no slope, so that each record's line is exactly its own.
    found = [
        (t, z * (1 + 0.5 * t) + rng.normal() * np.array([2, -1, -2, -1, 2]))
        for z in rng.normal(0, 3, 12)
    ]
    start = {"b": fpf.Random(np.zeros(2), fpf.Covariance(np.eye(2))), "R": fpf.Positive(1.0)}
    with pytest.warns(fpf.FitWarning, match=r"flat in corr\(b\[0\], b\[1\]\), as") as caught:
        fitted = fpf.fit(mixed_models.line, start, mixed_models.line_records(found))
    assert len(caught) == 1 and np.isfinite(np.diag(fitted.cov)[:-1]).all()
    assert_allclose(
        [fitted.estimates[-1], fitted.random_sd["b"][1] / fitted.random_sd["b"][0]],
        [1, 0.5],
        rtol=1e-5,
    )


def test_one_reading_for_each_record_cannot_tell_the_two_spreads_apart():
    with pytest.warns(fpf.FitWarning, match=r"cannot tell apart.* R, sd\(c\)") as caught:
        fpf.fit(constant, START, records_of(GROUPS[:, :1]))
    assert len(caught) == 1


def test_a_standard_deviation_that_runs_to_zero_is_said_to():
    groups = GROUPS - 0.9 * GROUPS.mean(1, keepdims=True)
    with pytest.warns(fpf.FitWarning, match=r"sd\(c\) has run to zero") as caught:
        fitted = fpf.fit(constant, START, records_of(groups))
    assert fitted.converged and len(caught) == 1 and fitted.random_sd["c"] < 1e-3
    assert_allclose(fitted.estimates[:2], [groups.var(), groups.mean()], rtol=1e-5)
    assert_allclose(fitted.stderr["c"], (groups.var() / groups.size) ** 0.5, rtol=1e-3)


@pytest.mark.parametrize(("unit", "origin"), [(1e-6, 0), (100, 500), (1e6, 0), (1, 1e6)])
def test_a_plain_start_serves_data_in_other_units(unit, origin):
    groups = unit * GROUPS + origin
    fitted, (estimates, errors) = (
        fpf.fit(constant, START, records_of(groups)),
        one_way(groups),
    )
    assert_allclose(fitted.estimates, estimates, rtol=1e-5)
    assert_allclose(np.diag(fitted.cov) ** 0.5, errors, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "greatest"), [(None, -177.741), (2.0, -164.165)])
def test_theophylline(limit, greatest):
    arguments, keywords = mixed_models.theophylline_problem(limit)
    fitted = fpf.fit(*arguments, **keywords)
    assert fitted.converged and abs(fitted.log_likelihood - greatest) < 0.05
    if limit is None:
        p = {name: np.log(fitted.params[name]) for name in ("ka", "cl", "ke")}
        p |= {
            "sd": [fitted.random_sd["ka"], fitted.random_sd["cl"]],
            "noise": fitted.params["noise"],
        }
        assert_allclose(
            np.hstack(list(p.values())), [0.481, -3.227, -2.459, 0.659, 0.168, 0.708], atol=0.005
        )
        truth = hard_starts.theophylline_answer(jax.tree.map(float, p))
        assert abs(fitted.log_likelihood - fitted.likelihood_error - truth) < 1e-3


@pytest.mark.slow
def test_a_skewed_integrand_gets_more_nodes():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(rng.normal(-2, 3, (40, 1))), (40, 2))

    def build(rate):
        return fpf.DiscreteLinearModel(
            F=1, Q=0, C=1, sensor=fpf.sensors.Poisson(), prior=fpf.Gaussian(rate, 0)
        )

    fitted = fpf.fit(build, fpf.Random(0.0), records_of(counts))
    best = optimize.minimize(lambda p: -mixed_models.poisson_answer(counts, *p).sum(), [-2, 3])
    assert fitted._integration.nodes > 9 and fitted.converged
    assert (abs(fitted.estimates - best.x) < 0.05 * np.diag(fitted.cov) ** 0.5).all()


@pytest.mark.slow
def test_many_effects_take_laplaces_method():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(30, 1, 7)) + rng.normal(0, 0.5, (30, 3, 7))

    def build(c):
        return fpf.DiscreteLinearModel(
            F=0, C=np.zeros((7, 1)), c=c, R=0.25, prior=fpf.Gaussian(0, 1)
        )

    fitted = fpf.fit(build, fpf.Random(np.zeros(7)), records_of(y))
    assert "Laplace's method" in fitted.summary() and abs(fitted.likelihood_error) < 1e-6
    assert_allclose(fitted.random_sd, (y.mean(1).var(0) - 0.25 / 3) ** 0.5, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["stacked", "single", "jit", "adam", "lbfgs", "particles"])
def test_other_ways_to_fit_agree(way):
    data, (estimates, errors) = records_of(GROUPS), one_way(GROUPS)
    stacked = jax.tree.map(lambda *x: jnp.stack(x), *data)
    if way == "single":
        with jax.enable_x64(False):
            fitted = fpf.fit(
                constant, {"c": fpf.Random(0.0), "R": fpf.Positive(1.0)}, records_of(GROUPS)
            )
        assert fitted.estimates.dtype == np.float32
    elif way == "jit":
        fitted = jax.jit(lambda data: fpf.fit(constant, START, data))(stacked)
    else:
        options = {
            "adam": {"optimizer": optax.adam(0.1)},
            "lbfgs": {"optimizer": optax.lbfgs(), "max_steps": 30},
            "particles": {"filter": fpf.OTFPF(4), "key": jax.random.key(0)},
        }
        fitted = fpf.fit(
            constant, START, stacked if way == "stacked" else data, **options.get(way, {})
        )
    assert fitted.converged and len(fitted.model) == 20
    assert (abs(np.asarray(fitted.estimates) - estimates) < 0.03 * np.array(errors)).all()
    assert_allclose(np.diag(fitted.cov) ** 0.5, errors, rtol=0.02)


@pytest.mark.slow
def test_a_nonlinear_sde_with_doses_and_covariates():
    """The drift is linear in disguise, so SciPy's normal law gives each member's likelihood."""
    rng, t = np.random.default_rng(0), np.arange(6.0)
    doses, weights = np.array([0, 2, 0, 0, 1, 0.0]), rng.uniform(1, 2, 10)

    def law(rate, weight, Q):
        lags = t[:, None] - t
        mean = np.where(lags > 0, np.exp(-rate * lags.clip(0)), 0) @ doses / weight
        cov = Q / (2 * rate) * (np.exp(-rate * abs(lags)) - np.exp(-rate * (t[:, None] + t)))
        return stats.multivariate_normal(mean, cov + 0.01 * np.eye(6))

    y = [law(np.exp(rng.normal(-0.7, 0.6)), w, 0.02).rvs(random_state=rng) for w in weights]

    def build(p, weight):
        return fpf.NonlinearModel(
            drift=lambda t, x, u: -p["rate"] * x, observe=lambda t, x, u: x, Q=p["Q"], R=0.01,
            impulse=lambda t, x, u: u / weight, prior=fpf.Gaussian(0, 0),
        )  # fmt: skip

    start = {"rate": fpf.Random(fpf.Positive(1.0)), "Q": fpf.Positive(0.1)}
    records = [fpf.Samples(t, own, inputs=doses) for own in y]
    fitted = fpf.fit(build, start, records, covariates=list(weights), filter=fpf.EKF())
    (Q, rate, sd), z = np.asarray(fitted.estimates), np.linspace(-5, 5, 101)
    truth = sum(
        np.log(sum(0.1 * stats.norm.pdf(u) * law(rate * np.exp(sd * u), w, Q).pdf(own) for u in z))
        for own, w in zip(y, weights, strict=True)
    )
    assert fitted.trusted and abs(fitted.log_likelihood - truth) < 0.01
    assert abs(fitted.likelihood_error) < 0.3 and fitted._check.against


@pytest.mark.slow
def test_a_random_variance_beside_a_diffuse_level():
    rng = np.random.default_rng(0)
    y = rng.normal(0, 50, (15, 1)) + np.exp(rng.normal(0, 0.6, (15, 1))) * rng.normal(size=(15, 8))

    def build(R):
        return fpf.DiscreteLinearModel(F=1, Q=0, C=1, R=R, prior=fpf.Gaussian(0, np.inf))

    fitted = fpf.fit(build, fpf.Random(fpf.Positive(1.0)), records_of(y))
    z = np.linspace(-7, 7, 1401)
    R = float(fitted.params) * np.exp(float(fitted.random_sd) * z)
    given = (2 * np.pi) ** -4 * 8**-0.5 * R**-3.5 * np.exp(-4 * y.var(1)[:, None] / R)
    truth = np.log(0.01 * given @ stats.norm.pdf(z)).sum()
    assert_allclose([fitted.log_likelihood, fitted.aic], [truth, 2 * 17 - 2 * truth], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "place"), [("c", 1), ("sd(c)", 2)])
def test_a_profile_keeps_the_effects(name, place):
    def loss(p):
        return -one_way_likelihood(GROUPS, *np.insert(np.exp(p), place, 2.0))

    found = fpf.profile_likelihood(constant, START, records_of(GROUPS), name, [2.0])
    assert_allclose(found, [-optimize.minimize(loss, [0, 1]).fun], atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fpf.fit(constant, START, records_of(GROUPS)[0]), "`data` is one record"),
        (lambda: fpf.fit(constant, START, records_of(GROUPS)[:1]), "`data` is one record"),
        (lambda: fpf.Fixed({"a": [fpf.Random(1.0)]}), "cannot be inside `Fixed`"),
        (lambda: fpf.Random(fpf.Fixed(1.0)), "must be a number, an array"),
        (lambda: fpf.Random(1.0, sd=0), "positive and finite"),
        (lambda: fpf.Random(np.zeros(3), sd=[1, 2]), r"have shape \(3,\)"),
        (lambda: fpf.Random(np.zeros(3), fpf.Covariance(np.eye(2))), r"of shape \(3, 3\)"),
        (
            lambda: fpf.fit(constant, START, [], truncate=2, optimizer=optax.sgd(1)),
            "`truncate` biases",
        ),
        (
            lambda: fpf.fit(constant, START | {"R": -1.0}, records_of(GROUPS)),
            r"at the start of the fit is not finite. `R` must be.*Record 0",
        ),
    ],
)
def test_misuse_gets_a_clear_error(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
