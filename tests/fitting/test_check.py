"""`likelihood_error` and the check that `fit` makes of itself, against grids."""

import pickle
import warnings

import hard_starts
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, linear, record
from posteriors import PROBLEMS
from scipy import optimize, stats

import otfpf_jax as fpf
from otfpf_jax._fitting.references import References

Y = hard_starts.outlier_record()
OUTLIER = (
    lambda p: hard_starts.outlier_model(**p),
    {"q": fpf.Positive(0.1), "scale": fpf.Positive(1.0)},
    fpf.Samples(np.arange(60), Y),
)
COUNTS = np.random.default_rng(0).poisson(np.exp(1 + np.sin(np.arange(30) / 4))).astype(float)


def counted(y=COUNTS, **options):
    def build(q):
        sensor, prior = fpf.sensors.Poisson(), fpf.Gaussian(1, 1)
        return fpf.DiscreteLinearModel(F=1, Q=q, C=1, sensor=sensor, prior=prior)

    return fpf.fit(build, fpf.Positive(0.1), fpf.Samples(np.arange(30), y), **options)


def test_an_exact_fit_has_no_error_and_asks_no_reference(monkeypatch):
    monkeypatch.delattr(References, "survey")
    fitted = fpf.fit(lambda q: linear(Q=q), fpf.Positive(1.0), record(False))
    assert fitted.likelihood_error == 0 and "its error" not in fitted.summary()
    assert fpf.diagnostics.likelihood_error(fpf.UKF(), linear(), record(False), key=KEY).value == 0


def test_a_mild_fit_keeps_its_filter_and_knows_its_error():
    fitted, unchecked = counted(), counted(check=False)
    x = np.linspace(-6, 6, 1201)
    mass, truth = 0.01 * stats.norm.pdf(x, 1), 0.0
    moves = 0.01 * stats.norm.pdf(x[:, None], x, float(fitted.params) ** 0.5)
    for fit in stats.poisson.pmf(COUNTS[:, None], np.exp(x)):
        truth, mass = truth + np.log(mass @ fit), moves @ (mass * fit) / (mass @ fit)
    assert isinstance(fitted.filter, fpf.UKF) and fitted.trusted
    assert (
        abs(fitted.log_likelihood - fitted.likelihood_error - truth)
        < 4 * float(fitted._check.stderr)
        < 0.1
    )
    assert "by Laplace(" in fitted.summary() and "not checked" in unchecked.summary()
    assert np.isnan(unchecked.likelihood_error) and unchecked.params == fitted.params
    copy = pickle.loads(pickle.dumps(fitted))
    assert copy.summary() == fitted.summary() == counted().summary()
    both = jax.tree.map(lambda *x: jnp.stack(x), fitted, unchecked)
    assert both.likelihood_error.shape == (2,) and both.doubts() == []


def test_a_filter_of_ones_own_is_checked_too():
    filter = fpf.CustomFilter(4, lambda forecast, key: forecast.particles)
    data = fpf.Samples(np.arange(30), 3 * np.sin(np.arange(30) / 4))

    def build(R):
        return fpf.DiscreteLinearModel(F=1, Q=0.5, C=1, R=R, prior=fpf.Gaussian(0, 1))

    with pytest.warns(fpf.FilterWarning, match=r"too poor.*`filter=Kalman\(\)`"):
        fitted = fpf.fit(build, fpf.Positive(1.0), data, filter=filter, key=KEY)
    truth = fpf.run(fpf.Kalman(), fitted.model, data).log_likelihood
    assert abs(fitted.log_likelihood - fitted.likelihood_error - truth) < 1e-4


def test_the_pickle_of_a_fit_without_a_check_opens_as_unchecked():
    fitted = fpf.fit(lambda q: linear(Q=q), fpf.Positive(1.0), record(False))
    old = {k: x for k, x in vars(fitted).items() if k not in ("likelihood_error", "_check")}
    opened = object.__new__(pickle.loads(b"cotfpf_jax._fitting.fitting\nFit\n."))
    opened.__setstate__(old)
    assert opened.likelihood_error == 0 and opened.summary() == fitted.summary()
    assert jax.tree.structure(opened) == jax.tree.structure(fitted)


@pytest.mark.slow
def test_under_vmap_the_error_is_nan():
    errors = jax.vmap(lambda y: counted(y, stderr=False).likelihood_error)(np.stack([COUNTS] * 2))
    assert np.isnan(errors).all()
    with pytest.raises(TypeError, match="cannot run under `jit`"):
        jax.jit(
            lambda key: fpf.diagnostics.likelihood_error(
                fpf.UKF(), linear(), record(False), key=key
            )
        )(KEY)


@pytest.mark.slow
def test_a_named_filter_is_kept_and_warned_of():
    with pytest.warns(fpf.FilterWarning, match=r"too poor.*`filter=Laplace\(256") as caught:
        fitted = fpf.fit(*OUTLIER, filter=fpf.UKF())
    truth = hard_starts.outlier_answer(Y, **jax.device_get(fitted.params))[0]
    assert isinstance(fitted.filter, fpf.UKF) and not fitted.trusted and len(caught) == 1
    assert abs(fitted.log_likelihood - fitted.likelihood_error - truth) < 0.1


@pytest.mark.slow
def test_the_default_fit_mends_a_first_outlier():
    with warnings.catch_warnings(action="error", category=fpf.FilterWarning):
        fitted = fpf.fit(*OUTLIER)

    def loss(x):
        return -hard_starts.outlier_answer(Y, *np.exp(x))[0]

    x = np.log(fitted.estimates)
    greatest = -optimize.minimize(loss, x, options={"gtol": 1e-2}).fun
    assert fitted.trusted and greatest + loss(x) < 0.01 and "place of UKF()" in fitted.summary()
    again = fpf.smooth(fitted.filter, fitted.model, OUTLIER[2])
    assert abs(again.log_likelihood - greatest) < 0.1 and abs(fitted.likelihood_error) < 0.1


@pytest.mark.slow
def test_the_default_fit_gets_theophylline_right():
    arguments, options = hard_starts.theophylline_problem()
    fitted = fpf.fit(*arguments, **options)
    assert fitted.trusted and abs(fitted.params["ka"] - 0.481) < 0.05
    assert hard_starts.theophylline_answer(jax.device_get(fitted.params)) > -177.741 - 0.2


@pytest.mark.slow
def test_the_default_fit_leaves_a_false_optimum_of_the_growth_model():
    problem = PROBLEMS["growth"]
    y = problem.record(3, 100)
    fitted = fpf.fit(problem.model, [20.0, fpf.Positive(15.0), fpf.Positive(1.5)], problem.data(y))

    def loss(p):
        return -problem.filtered(y, p).log_likelihoods.sum()

    p, root = np.asarray(fitted.estimates), np.linalg.cholesky(fitted.cov)
    least = optimize.minimize(
        lambda z: loss(p + root @ z), np.zeros(3), options={"gtol": 0.03, "eps": 1e-3}
    )
    assert isinstance(fitted.filter, fpf.MixtureFilter) and fitted.trusted
    assert loss(p) - least.fun < 0.2 and loss(p) < loss(problem.truth)


@pytest.mark.slow
def test_a_small_error_that_moves_an_estimate_is_found():
    """Inflation stands in for a part of Q, which biases its estimate at little cost."""
    rng = np.random.default_rng(0)
    data = fpf.Samples(np.arange(200), rng.normal(size=200).cumsum() + rng.normal(size=200))

    def build(q):
        return fpf.DiscreteLinearModel(F=1, Q=q, C=1, R=1, prior=fpf.Gaussian(0, 1))

    exact = fpf.fit(build, fpf.Positive(1.0), data)
    filter = fpf.OTFPF(4, init="matched", inflation=1.2)
    with pytest.warns(fpf.FilterWarning, match=r"would move an estimate.*`filter=Kalman\(\)`"):
        fitted = fpf.fit(build, fpf.Positive(1.0), data, filter=filter, key=KEY)
    assert (
        abs(fitted.likelihood_error) < 2 and abs(fitted.params - exact.params) > 0.5 * exact.stderr
    )


@pytest.mark.slow
def test_the_error_counts_a_mode_that_laplaces_weights_cannot_see():
    model = fpf.DiscreteNonlinearModel(
        step=lambda t, x, u: x, observe=lambda t, x, u: x**2, prior=fpf.Gaussian(1, 25)
    )
    data, x = fpf.Samples([0], [25.0]), np.linspace(-8, 8, 16001)
    truth = np.log(1e-3 * stats.norm.pdf(x, 1, 5) @ stats.norm.pdf(25, x**2))
    own = fpf.run(fpf.Laplace(64), model, data, key=KEY).log_likelihood
    found = fpf.diagnostics.likelihood_error(fpf.Laplace(64), model, data, key=KEY)
    assert own < truth - 0.4 and abs(found.value - (own - truth)) < 4 * found.stderr + 1e-3


@pytest.mark.slow
def test_it_says_when_no_method_can_tell():
    """Twelve states are seen through a fast sine, so there are millions of narrow modes."""
    model = fpf.DiscreteNonlinearModel(
        step=lambda t, x, u: 0.5 * x,
        observe=lambda t, x, u: jnp.sin(5 * x),
        R=1e-3,
        prior=fpf.Gaussian(np.zeros(12), 1),
    )
    data = fpf.simulate(model, np.arange(5), kind=fpf.Samples, key=KEY)[1]
    with pytest.warns(fpf.FilterWarning, match="No method could show"):
        found = fpf.diagnostics.likelihood_error(fpf.UKF(), model, data, key=KEY)
    assert np.isnan(found.value) and np.isnan(found.stderr) and found.reference is None
