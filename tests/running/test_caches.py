"""Each cache of docs/architecture.md, against all that its value depends on.

The models here are scalar, so a Kalman filter of five lines gives the right answers.
"""

import gc
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import KEY
from compilations import compilations
from numpy.testing import assert_allclose
from scipy import optimize, stats

import otfpf_jax as fpf
from otfpf_jax._jax.fingerprints import fingerprint

Y = np.array([0.7, -1.1, 2.0, 0.4, -0.3, 1.5])
DATA, PRIOR = fpf.Samples(np.arange(6), Y), fpf.Gaussian(0.0, 1.0)


def exact(C=1.0, Q=1.0, R=1.0, y=Y):
    """The log-likelihood of x' = 0.8 x + noise, seen as C x."""
    mean, var, total = 0.0, 1.0, 0.0
    for value in y:
        spread = C * C * var + R
        total += stats.norm.logpdf(value, C * mean, spread**0.5)
        mean, var = mean + var * C / spread * (value - C * mean), var * R / spread
        mean, var = 0.8 * mean, 0.64 * var + Q
    return total


def decay(t, x, u):
    return 0.8 * x


def reading(setting):
    """A function that builds models from the same functions, one of which reads `setting`."""

    def observe(t, x, u):
        return setting["gain"] * x

    def build(Q=1.0):
        return fpf.DiscreteNonlinearModel(step=decay, observe=observe, Q=Q, prior=PRIOR)

    return build


def score(model, verb=fpf.run):
    return verb(fpf.EKF(), model, DATA).log_likelihood


def test_a_new_model_reads_now_and_shares_the_program_of_one_that_read_the_same():
    build = reading(setting := {"gain": 1.0})
    first = build()
    assert_allclose(score(first), exact(1))
    setting["gain"] = 3.0
    assert_allclose(score(build()), exact(3))
    setting["gain"] = 1.0
    with compilations() as names:
        assert_allclose(score(build(Q=2.0)), exact(1, Q=2))
    assert not names


def test_running_one_model_again_does_not_call_its_functions():
    calls = []

    def observe(t, x, u):
        calls.append(t)
        return x

    # These are more models than the cache of set-ups holds.
    models = [fpf.DiscreteNonlinearModel(step=decay, observe=observe, prior=PRIOR) for _ in "12345"]
    for model in [*models, None, *models]:
        if model is None:
            calls.clear()
        else:
            fpf.forecast(fpf.EKF(), model, fpf.run(fpf.EKF(), model, DATA).state, [6])
    assert not calls


def test_an_old_model_that_needs_a_new_program_does_not_spoil_it_for_later_models():
    build = reading(setting := {"gain": 1.0})
    score(old := build())
    setting["gain"] = 3.0
    score(old, fpf.smooth)
    setting["gain"] = 1.0
    assert_allclose(score(build(), fpf.smooth), exact(1))


@pytest.mark.slow
def test_simulate_and_transformations_without_jit_read_now():
    build = reading(setting := {"gain": 1.0})
    for setting["gain"] in (0.0, 1e6):
        states, data = fpf.simulate(build(), np.arange(6), kind=fpf.Samples, key=KEY)
        assert np.abs(data.y - setting["gain"] * states).max() < 5

    def by_gain(gain):
        setting["gain"] = gain
        return score(build())

    for gains in ([1.0, 2.0], [3.0, 4.0]):
        assert_allclose(jax.vmap(by_gain)(jnp.array(gains)), [exact(gain) for gain in gains])


class Gain(eqx.Module):
    """A module whose leaves are all arrays, and which reads an attribute of its class."""

    offset: jax.Array
    table = np.ones(1)

    def __call__(self, t, x, u):
        return jnp.asarray(Gain.table) * x + self.offset


def test_an_array_changed_in_place_and_a_changed_number_of_channels_are_seen():
    def model():
        return fpf.DiscreteNonlinearModel(step=decay, observe=Gain(jnp.zeros(())), prior=PRIOR)

    Gain.table = np.ones(1)
    assert_allclose(score(model()), exact(1))
    Gain.table[0] = 3
    assert_allclose(score(model()), exact(3))
    Gain.table = np.ones(2)
    with pytest.raises(ValueError, match="2 channel"):
        score(model())


def _with_rule(setting):
    @jax.custom_jvp
    def same(x):
        return x

    same.defjvp(lambda x, change: (x[0], setting["k"] * change[0]))
    return same


def _calling_back(setting):
    functions = {k: lambda x, k=k: k * x for k in (1.0, 1.0 + 1e-15)}
    return lambda x: jax.pure_callback(functions[setting["k"]], x, x)


HIDING_PLACES = {
    "a number": lambda s: lambda x: s["k"] * x,
    "an array in an inner jit": lambda s: lambda x: jax.jit(lambda x: np.full(2, s["k"]) * x)(x),
    "a loop": lambda s: lambda x: jax.lax.fori_loop(0, 2, lambda _, x: s["k"] * x, x),
    "a branch": lambda s: lambda x: jax.lax.cond(x[0] > 0, lambda: s["k"] * x, lambda: x),
    "an exponent": lambda s: lambda x: x ** (2 + (s["k"] > 1)),
    "a key": lambda s: lambda x: x + jax.random.normal(jax.random.key(int(s["k"] > 1))),
    "a derivative rule": _with_rule,
    "a callback": _calling_back,
}


@pytest.mark.parametrize("place", HIDING_PLACES)
def test_a_fingerprint_sees_the_last_digit_wherever_it_is(place):
    function, found = HIDING_PLACES[place](setting := {}), []
    for setting["k"] in (1.0, 1.0 + 1e-15, 1.0):
        found.append(fingerprint(function, jnp.ones(2)))
    assert found[0] == found[2] != found[1]


def _linear(**parts):
    return fpf.DiscreteLinearModel(**({"F": 0.8, "C": 1, "prior": PRIOR} | parts))


def _in_a_coefficient(s):
    def C(t):
        return s["k"]

    return lambda: (fpf.Kalman(), _linear(C=C))


def _in_a_sensor(s):
    def log_prob(y, output, u):
        return jax.scipy.stats.norm.logpdf(y, s["k"] * output)

    return lambda: (fpf.UKF(), _linear(sensor=fpf.sensors.Density(log_prob)))


def _in_an_impulse(s):
    def impulse(t, x, u):
        return s["k"] * x

    return lambda: (fpf.Kalman(), fpf.LinearModel(A=0, C=1, impulse=impulse, prior=PRIOR))


def _in_an_update(s):
    def update(forecast, key):
        return s["k"] * forecast.particles

    return lambda: (fpf.CustomFilter(4, update), _linear())


def _in_a_basis(s):
    def basis(x):
        return jnp.sin(s["k"] * x / 9)

    return lambda: (fpf.FPF(4, gain=fpf.GalerkinGain(basis)), _linear())


@pytest.mark.slow
@pytest.mark.parametrize(
    "maker", [_in_a_coefficient, _in_a_sensor, _in_an_impulse, _in_an_update, _in_a_basis]
)
def test_every_kind_of_function_is_read_anew(maker):
    def total(make):
        return fpf.run(*make(), DATA, key=KEY).log_likelihood

    make = maker(setting := {"k": 1.0})
    before = total(make)
    setting["k"] = 3.0
    assert before != total(make) == total(maker({"k": 3.0}))


def best_q(C):
    found = optimize.minimize_scalar(lambda s: -exact(C, Q=np.exp(s), y=3 * Y), tol=1e-10)
    return np.exp(found.x)


LOUD = fpf.Samples(np.arange(6), 3 * Y)


@pytest.mark.slow
def test_a_second_fit_reads_what_a_function_of_the_model_reads_now():
    model = reading(setting := {})

    def build(q):
        return model(Q=q)

    for setting["gain"] in (1.0, 3.0):
        fitted = fpf.fit(build, fpf.Positive(1.0), LOUD, filter=fpf.EKF())
        assert_allclose(fitted.params, best_q(setting["gain"]), rtol=1e-5)


@pytest.mark.slow
def test_a_second_fit_reads_the_new_regressor():
    def build(beta):
        return _linear(C=0, c=lambda t: beta * regressor[t.astype(int)])

    for regressor in (jnp.sin(jnp.arange(6.0)), jnp.cos(jnp.arange(6.0))):
        assert_allclose(fpf.fit(build, 0.5, DATA).params, regressor @ Y / (regressor @ regressor))


@pytest.mark.slow
def test_a_second_fit_under_vmap_reads_now():
    def build(q):
        return _linear(C=C, Q=q)

    def from_start(q):
        return fpf.fit(build, fpf.Positive(q), LOUD, stderr=False).params

    for C in (1.0, 3.0):
        assert_allclose(jax.vmap(from_start)(jnp.array([1.0, 2.0])), best_q(C), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::otfpf_jax.FitWarning")
def test_a_second_fit_reads_new_shapes_and_a_new_schedule():
    def build(mean):
        return _linear(F=np.eye(d), C=np.zeros(d), c=mean, prior=fpf.Gaussian(np.zeros(d), 1))

    for d in (1, 2):  # noqa: B007
        assert_allclose(fpf.fit(build, 1.0, DATA).params, Y.mean())
    optimizer = optax.sgd(lambda _: rate)
    for rate in (0.01, 0.1):
        fitted = fpf.fit(build, 1.0, DATA, optimizer=optimizer, max_steps=1, stderr=False)
        assert_allclose(fitted.params, 1 + rate * (Y - 1).sum())


def test_replicate_sees_a_new_shape():
    def draw(key):
        return jax.random.normal(key, (size,))

    for size in (1, 2):
        assert fpf.replicate(draw, 3, key=KEY).shape == (3, size)


@pytest.mark.filterwarnings("ignore:Explicitly requested dtype")
def test_the_set_up_of_a_list_of_sensors_keeps_no_tracer_and_no_rounded_number():
    model = _linear(C=[[1.0], [1.0]], sensor=[fpf.sensors.Normal(0.1), fpf.sensors.Normal(0.2)])
    y = np.c_[Y, np.full(6, np.nan)]

    def total(y):
        return fpf.run(fpf.Kalman(), model, fpf.Samples(np.arange(6.0), y)).log_likelihood

    with jax.enable_x64(False):
        jax.eval_shape(total, y)
    with jax.checking_leaks():
        jax.eval_shape(total, y)
    assert_allclose(total(y), exact(R=0.1), rtol=1e-12)


def test_an_edited_model_is_checked_and_set_up_anew():
    model = _linear(Q=0.0)
    assert_allclose(fpf.run(fpf.Kalman(), model, DATA).log_likelihood, exact(Q=0))
    noisy, broken = (eqx.tree_at(lambda m: m.Q, model, jnp.array(Q)) for Q in (1.0, -1.0))
    assert_allclose(fpf.run(fpf.Kalman(), noisy, DATA).log_likelihood, exact(Q=1))
    with pytest.raises(ValueError, match="positive semi-definite"):
        fpf.run(fpf.Kalman(), broken, DATA)


def test_what_is_remembered_of_a_model_does_not_keep_it_alive():
    build = reading({"gain": 1.0})
    models = [build() for _ in range(6)]
    for model in models:
        score(model)
    first = weakref.ref(models.pop(0))
    gc.collect()
    assert first() is None
