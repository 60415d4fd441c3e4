"""Filtering with models that draw their own noise, against exact forward recursions."""

import pickle
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY
from chains import Autoregression, Regimes, exact, moments, samples
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import distributions as laws
from scipy import optimize, stats

import otfpf_jax as fpf

slow = pytest.mark.slow
FILTER, KEYS = fpf.BootstrapFilter(200), jax.random.split(KEY, 200)
GAP = np.array([0, 0, 1, 0, 0, 1, 1, 0, 0, 0], bool)
FLOCK, Y = Autoregression.model(Autoregression.truth), Autoregression.record(10)


def agrees(draws, truth):
    """Whether the mean of some independent draws is within four standard errors of the truth."""
    return (abs(np.asarray(draws).mean(0) - truth) <= 4 * stats.sem(draws) + 1e-12).all()


def simple(step, prior=lambda draw: 3, **options):
    return fpf.SimulatorModel(step=step, prior=prior, **{"observe": lambda t, x, u: x} | options)


class Coin(NamedTuple):
    """A law that is not numpyro's."""

    chance: float

    def sample(self, key):
        return jax.random.uniform(key) < self.chance

    def log_prob(self, value):
        return jnp.log(jnp.where(value, self.chance, 1 - self.chance))


@pytest.mark.parametrize(
    ("case", "double"),
    [
        (Autoregression, True),
        pytest.param(Autoregression, False, marks=slow),
        pytest.param(Regimes, True, marks=slow),
    ],
)
def test_the_likelihood_is_unbiased_and_counts_stay_whole(case, double):
    y = np.where(GAP, np.nan, case.record(10))
    # One gap is a row of NaN, and the other has no rows.
    kept = np.r_[0:5, 7:10]
    with jax.enable_x64(double):
        model, data = case.model(case.truth), fpf.Samples(kept, y[kept])
        results = jax.device_get(jax.vmap(lambda key: fpf.run(FILTER, model, data, key=key))(KEYS))
        particles = np.asarray(results.state.particles)
    laws, total = case.chain(case.truth, y).filtered()
    ratios = np.exp(results.log_likelihood - total)
    assert agrees(ratios, 1) and agrees(
        ratios[:, None] * results.mean[..., 0], moments(laws)[0][kept]
    )
    assert (particles % 1 == 0).all() and (particles >= 0).all()
    assert results.mean.dtype == (np.float64 if double else np.float32)


@pytest.mark.parametrize("case", [pytest.param(Autoregression, marks=slow), Regimes])
def test_the_gradient_is_that_of_the_forward_recursion(case):
    y = case.record(10)

    def log_likelihood(p, key):
        with jax.numpy_dtype_promotion("standard"):
            return fpf.run(
                fpf.BootstrapFilter(2000), case.model(p), samples(y), key=key
            ).log_likelihood

    found = jax.vmap(jax.grad(log_likelihood), (None, 0))(case.truth, KEYS[:30])
    truth = optimize.approx_fprime(list(case.truth.values()), exact(case, y), 1e-7)
    assert agrees(np.transpose(list(found.values())), truth)


@slow
def test_a_chain_that_may_die_out_has_its_gradient():
    """Each member has a Poisson number of offspring, and a share of them is seen."""
    counts, y = np.arange(60), np.array([1.0, 0, 2, 0, 0])

    def truth(x):
        law, total = (counts == 2).astype(float), 0
        for seen in y:
            law = law * stats.poisson.pmf(seen, x[1] * counts)
            total, law = total + np.log(law.sum()), law / law.sum()
            law = law @ stats.poisson.pmf(counts, x[0] * counts[:, None])
        return total

    def log_likelihood(p, key):
        model = simple(
            lambda t, x, u, draw: draw(laws.Poisson(p[0] * x)),
            lambda draw: 2,
            observe=lambda t, x, u: jnp.log(p[1] * x),
            sensor=fpf.sensors.Poisson(),
        )
        return fpf.run(fpf.BootstrapFilter(2000), model, samples(y), key=key).log_likelihood

    at = np.array([0.9, 0.5])
    for derivative in jax.grad, jax.jacfwd:
        found = jax.vmap(derivative(log_likelihood), (None, 0))(at, KEYS[:30])
        assert agrees(found, optimize.approx_fprime(at, truth, 1e-7))


def shifted(law, a):
    return laws.TransformedDistribution(law, laws.transforms.AffineTransform(a, 1.0))


def reading(x):
    return stats.norm.pdf(2.5, x)


def slope_after_one_step(value, a):
    def log_likelihood(a, key):
        model, data = simple(lambda t, x, u, draw: value(a, draw)), fpf.Samples([1], [2.5], t0=0)
        return fpf.run(fpf.BootstrapFilter(5000), model, data, key=key).log_likelihood

    return jax.vmap(jax.grad(log_likelihood), (None, 0))(a, KEYS[:30])


# Each has a draw, and the likelihood that follows from it.
AWKWARD = {
    "uniform": (
        lambda a, draw: draw(laws.Uniform(0, 20 * a)),
        lambda a: stats.uniform(0, 20 * a).expect(reading),
    ),
    "shifted": (
        lambda a, draw: draw(shifted(laws.Exponential(1.0), a)),
        lambda a: stats.expon(a).expect(reading),
    ),
    "point": (lambda a, draw: draw(laws.Delta(a)), reading),
    "no scale": (
        lambda a, draw: draw(laws.Normal(a, 1.0 * draw(laws.Bernoulli(0.5)))),
        lambda a: reading(a) + stats.norm.pdf(2.5, a, 2**0.5),
    ),
    "piled up": (
        lambda a, draw: draw(laws.Beta(a, a / 2)),
        lambda a: reading(stats.beta(a, a / 2).ppf(np.arange(0.5, 20_000) / 20_000)).mean(),
    ),
    "threshold": (
        lambda a, draw: 2.0 * (draw(laws.Normal(a, 1.0)) > 0),
        lambda a: stats.norm.cdf(a) * reading(2) + stats.norm.sf(a) * reading(0),
    ),
}


@slow
@pytest.mark.parametrize("name", AWKWARD)
def test_a_continuous_law_has_its_gradient_by_the_score_or_by_its_value(name):
    value, likelihood = AWKWARD[name]
    truth = np.log(likelihood(0.1 + 1e-5) / likelihood(0.1 - 1e-5)) / 2e-5
    found = slope_after_one_step(value, 0.1)
    assert abs(found.mean() - truth) < 4 * stats.sem(found) + 1e-8


def test_a_mixture_whose_support_moves_has_no_gradient():
    def value(a, draw):
        parts, shares = [laws.Uniform(0, a), laws.Normal()], laws.Categorical(jnp.full(2, 0.5))
        return draw(laws.MixtureGeneral(shares, parts, support=laws.constraints.real))

    with pytest.raises(ValueError, match=r"`MixtureGeneral` has no derivative.*support moves"):
        slope_after_one_step(value, 2.0)


def test_draws_in_loops_and_branches_are_independent():
    def step(t, x, u, draw):
        def toss():
            return draw(Coin(0.5)).astype(float)

        heads = lax.scan(lambda total, _: (total + toss(), None), 0.0, length=6)[0]
        either = lax.cond(draw(Coin(0.25)), toss, lambda: 0.0)
        waited = lax.while_loop(
            lambda now: ~now[1], lambda now: (now[0] + 1, toss() > 0), (0, False)
        )
        return [heads, either, waited[0], jax.vmap(lambda _: toss())(jnp.arange(4)).sum()]

    model = simple(step, lambda draw: np.zeros(4))
    states = np.asarray(fpf.simulate(model, np.arange(4001), kind=fpf.Samples, key=KEY)[0][1:])
    truths = stats.binom(6, 0.5), stats.bernoulli(0.125), stats.geom(0.5), stats.binom(4, 0.5)
    deviations = states - [law.mean() for law in truths]
    assert agrees(deviations, 0)
    assert agrees(deviations[:, None] * deviations[..., None], np.diag([x.var() for x in truths]))


@slow
def test_pieces_a_file_a_pickle_and_a_forecast_go_on_from_a_state(tmp_path):
    model = simple(
        _arrivals, _none_yet, observe=_total, impulse=_reset, sensor=fpf.sensors.Poisson()
    )
    ts, y = np.array([2, 5, 6, 10]), np.array([5, 11, np.nan, 9])
    whole = fpf.run(FILTER, model, fpf.Samples(ts, y, t0=0), key=KEY)
    first = fpf.run(FILTER, model, fpf.Samples(ts[:2], y[:2], t0=0), key=KEY)
    # A particle that is ruled out has no weight, and a file must hold that too.
    once = fpf.run(fpf.BootstrapFilter(200), model, fpf.Samples([1], [3], t0=0), key=KEY).state
    fpf.save_state(tmp_path / "once", once)
    assert (once.weights == 0).any()
    assert_array_equal(fpf.load_state(tmp_path / "once").weights, once.weights)
    fpf.save_state(tmp_path / "state", first.state)
    state, copy = fpf.load_state(tmp_path / "state"), pickle.loads(pickle.dumps(model))
    second = fpf.run(FILTER, copy, fpf.Samples(ts[2:], y[2:]), state=state)
    assert_array_equal(second.state.particles, whole.state.particles)
    assert_allclose(first.log_likelihood + second.log_likelihood, whole.log_likelihood)
    # Each total is that of the steps since the row before.
    ahead = jax.vmap(lambda key: fpf.forecast(FILTER, model, state, [7, 12], key=key))(KEYS[:30])
    assert agrees(ahead.mean[..., 0], [6, 15]) and agrees(ahead.y_mean[..., 0], [6, 15])


def _arrivals(t, x, u, draw):
    return x + draw(laws.Poisson(3.0))


def _none_yet(draw):
    return 0


def _total(t, x, u):
    return jnp.log(x)


def _reset(t, x, u):
    return -x


@slow
def test_jitter_that_is_asked_for_spares_whole_numbers():
    model = simple(
        lambda t, x, u, draw: [draw(laws.Poisson(3.0)) + x[0], x[1]],
        fpf.Gaussian([1, 0], [0, 1]),
        observe=lambda t, x, u: x[1],
    )
    filter = fpf.BootstrapFilter(200, regularization=0.3, threshold=1)
    particles = np.asarray(fpf.run(filter, model, samples(np.zeros(5)), key=KEY).state.particles)
    assert (particles[:, 0] % 1 == 0).all() and len(np.unique(particles[:, 1])) == 200


@slow
def test_the_ensemble_kalman_filter_takes_it_and_differentiates_what_it_can():
    def walk(sd):
        return simple(lambda t, x, u, draw: draw(laws.Normal(0.8 * x, sd)), fpf.Gaussian(0, 1))

    def linear(sd):
        return fpf.DiscreteLinearModel(F=0.8, C=1, Q=sd**2, prior=fpf.Gaussian(0, 1))

    def log_likelihood(sd, key, filter, build):
        return fpf.run(filter, build(sd), samples(Y[:4] / 3), key=key).log_likelihood

    both = jax.value_and_grad(log_likelihood)
    found = jax.vmap(lambda key: both(0.7, key, fpf.EnKF(5000), walk))(KEYS[:20])
    assert agrees(np.transpose(found), np.array(both(0.7, None, fpf.Kalman(), linear)))

    def counts(rate):
        return simple(lambda t, x, u, draw: draw(laws.Poisson(rate)))

    with pytest.raises(ValueError, match="`Poisson` has no derivative of its own"):
        both(0.7, KEY, fpf.EnKF(50), counts)


@pytest.mark.parametrize(
    "filter",
    [
        *(fpf.Kalman(), fpf.EKF(), fpf.UKF(), fpf.Laplace(), fpf.MixtureFilter(16)),
        *(fpf.OTFPF(5), fpf.FPF(5), fpf.ETPF(5), fpf.CustomFilter(5, lambda x, key: x.particles)),
    ],
    ids=lambda filter: type(filter).__name__,
)
def test_any_other_filter_says_which_would_work(filter):
    with pytest.raises(ValueError, match=r"SimulatorModel.*`BootstrapFilter\(n\)`.*`EnKF\(n\)`"):
        fpf.run(filter, FLOCK, samples(Y), key=KEY)


def test_bad_arguments_are_named():
    def run(model, filter=FILTER):
        return fpf.run(filter, model, samples(Y), key=KEY)

    for error, message, call in [
        (TypeError, r"lambda draw: draw\(law\)", lambda: simple(_arrivals, laws.Poisson(1.0))),
        (
            ValueError,
            r"`prior` must return shape \(d,\)",
            lambda: simple(_arrivals, lambda _: [[1]]),
        ),
        (ValueError, "infinite variance", lambda: simple(_arrivals, fpf.Gaussian(0, np.inf))),
        (TypeError, "`draw` takes a law", lambda: run(simple(lambda t, x, u, draw: draw(3)))),
        (ValueError, r"`step` must return shape \(1,\)", lambda: run(simple(lambda *_: [1, 2]))),
        (ValueError, "Gaussian prior", lambda: run(FLOCK, fpf.BootstrapFilter(9, init="matched"))),
        (ValueError, "Give a `horizon`", lambda: fpf.compare(FILTER, FLOCK, samples(Y))),
    ]:
        with pytest.raises(error, match=message):
            call()


EXACTLY = fpf.sensors.Density(lambda y, s, u: jnp.where(y == s, 0, -jnp.inf))


@pytest.mark.parametrize(
    ("y", "options"),
    [
        pytest.param([1, 1, 0.5], {"sensor": EXACTLY}, marks=slow),
        # The particles that are still alive at the last row were ruled out at the one before.
        pytest.param([1, 0, 1], {"sensor": fpf.sensors.Binomial(1)}),
    ],
)
def test_the_row_that_rules_out_every_particle_is_named(y, options):
    if isinstance(options["sensor"], fpf.sensors.Binomial):
        options = options | {"observe": lambda t, x, u: jax.scipy.special.logit(x)}
    model = simple(lambda t, x, u, draw: x * draw(Coin(0.2)).astype(float), lambda _: 1, **options)
    with pytest.raises(fpf.FilterError, match=r"row 2\), every particle is ruled out"):
        fpf.run(FILTER, model, samples(y), key=KEY)
    assert fpf.run(FILTER, model, samples(y), key=KEY, throw=False).log_likelihood == -np.inf


@pytest.mark.parametrize(
    ("law", "name"),
    [
        (lambda x: Coin(x), "Coin"),
        pytest.param(lambda x: laws.Poisson(x), "Poisson", marks=slow),
        pytest.param(lambda x: laws.Poisson(jnp.sqrt(x)).expand((1,)), "Poisson", marks=slow),
        pytest.param(lambda x: laws.Binomial(3, 1 - x), "Binomial", marks=slow),
        pytest.param(lambda x: laws.Normal(0, jnp.sqrt(x)), "Normal", marks=slow),
    ],
)
def test_a_law_that_is_not_defined_is_named_with_the_state(law, name):
    def step(t, x, u, draw):
        value = draw(law(jnp.where((name == "Coin") & (x < 0), jnp.nan, x)))
        return x - 0.5 + 0 * jnp.isnan(value.astype(float)).astype(float)

    with pytest.raises(fpf.FilterError, match=rf"`{name}\w*` in `step`.* t = 3 .*x = \[-0.5\]"):
        fpf.run(FILTER, simple(step, lambda draw: 1), fpf.Samples([0, 5], [0, 0]), key=KEY)


@slow
def test_a_prior_that_is_not_defined_is_named():
    def first_mean(rate):
        model = simple(_arrivals, lambda draw: draw(laws.Poisson(rate)))
        return fpf.run(FILTER, model, samples(Y), key=KEY).mean

    with pytest.raises(Exception, match=r"row 0\), `prior` returned NaN.*`Poisson`"):
        jax.block_until_ready(jax.jit(first_mean)(-1.0))


@slow
def test_a_module_may_be_the_step_and_the_inputs_reach_it():
    class Arrivals(eqx.Module):
        rate: jax.Array

        def __call__(self, t, x, u, draw):
            return draw(laws.Poisson(self.rate * u[0]))

    data = fpf.Samples([0, 1, 2], [np.nan] * 3, inputs=[1, 4, 9])
    models = jax.vmap(lambda rate: simple(Arrivals(rate)))(jnp.array([1.0, 2.0]))
    result = jax.vmap(lambda x: fpf.run(fpf.BootstrapFilter(5000), x, data, key=KEY))(models)
    rates = np.array([[1, 4], [2, 8]])
    assert (abs(np.asarray(result.mean)[:, 1:, 0] - rates) < 4 * (rates / 5000) ** 0.5).all()


@slow
def test_predictions_ahead_and_the_error_of_the_likelihood():
    chain = Autoregression.chain(Autoregression.truth, Y)
    filtered, total = chain.filtered()
    two = jax.vmap(
        lambda key: fpf.compare(fpf.BootstrapFilter(2000), FLOCK, samples(Y), horizon=2, key=key)
    )(KEYS[:20])
    assert agrees(two.y_mean[:, 2:, 0], moments(filtered[:-2] @ chain.step @ chain.step)[0])
    own = fpf.run(FILTER, FLOCK, samples(Y), key=KEY).log_likelihood
    error = fpf.diagnostics.likelihood_error(FILTER, FLOCK, samples(Y), key=KEY)
    assert abs(error.value - (own - total)) < 4 * error.stderr


@slow
def test_the_ensemble_kalman_filter_keeps_counts_whole():
    y, save = Autoregression.record(100), fpf.Save(particles=True)
    result = fpf.run(fpf.EnKF(2000, inflation=1.01), FLOCK, samples(y), key=KEY, save=save)
    assert (result.particles % 1 == 0).all() and (result.particles >= 0).all()
    mean, var = moments(Autoregression.chain(Autoregression.truth, y).filtered()[0])
    # A Gaussian update is not exact, but it should be well within the posterior's own spread.
    assert np.mean((np.asarray(result.mean[:, 0]) - mean) ** 2) < 0.05 * var.mean()


def _jumps(t, x, u, draw):
    return 0.5 * x + draw(laws.Normal(0, jnp.where(draw(Coin(0.03)), 5, 0.1)))


def _few(t, x, u, draw):
    return draw(laws.Binomial(x, 0.5)) + draw(laws.Poisson(0.5))


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"step": _jumps, "observe": lambda t, x, u: x.repeat(2), "R": [[0.5, 0.2], [0.2, 0.3]]},
        {"step": _few, "R": lambda t, x, u: 0.1 + x},
        {
            "step": _few,
            "observe": lambda t, x, u: jnp.append(jnp.log(x), x),
            "sensor": [fpf.sensors.Poisson(), fpf.sensors.Normal(1)],
        },
    ],
    ids=["jumps", "own noise", "counts"],
)
def test_the_innovations_are_independent_and_normal(options):
    model = simple(**options)
    data = fpf.simulate(model, np.arange(1000), kind=fpf.Samples, key=KEYS[0])[1]
    result = fpf.run(fpf.BootstrapFilter(10_000), model, data, key=KEYS[1])
    z = np.asarray(result.innovations)
    assert result.trusted and (stats.kstest(z, "norm").pvalue > 1e-4).all()
    assert agrees(z[:, None] * z[..., None], np.eye(z.shape[1]))
