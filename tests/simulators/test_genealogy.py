"""Smoothing along the particles' ancestors, against exact backward recursions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY
from chains import Autoregression, Chain, Regimes, moments, samples
from numpyro import distributions as laws
from scipy import optimize, stats

import otfpf_jax as fpf

slow = pytest.mark.slow


def decline(chance=0.9):
    """Each of 30 members survives a step with this chance, and none is born."""
    return fpf.SimulatorModel(
        step=lambda t, x, u, draw: draw(laws.Binomial(x, chance)),
        observe=lambda t, x, u: x,
        R=9,
        prior=lambda draw: 30,
    )


def declining_chain(y, chance=0.9):
    counts = np.arange(31)
    readings = stats.norm.pdf(y[:, None], counts, 3)
    return Chain(1.0 * (counts == 30), stats.binom.pmf(counts, counts[:, None], chance), readings)


DECLINE = np.array([29, 31, 22, np.nan, 24, 13, 17, 12, 15, 8, 9])


def test_smoothed_particles_are_paths_that_the_model_took():
    filter, save = fpf.BootstrapFilter(4000), fpf.Save(particles=True, every=2)
    result = jax.device_get(fpf.smooth(filter, decline(), samples(DECLINE), key=KEY, save=save))
    assert (np.diff(result.particles, axis=0) <= 0).all() and (result.particles % 1 == 0).all()
    mean, var = (x[::2] for x in moments(declining_chain(DECLINE).smoothed()))
    errors = 4 * (np.maximum(var, 0) / result.ess) ** 0.5 + 1e-9
    assert (abs(result.mean[:, 0] - mean) < errors).all()
    assert (abs((result.weights * result.particles[..., 0]).sum(1) - mean) < errors).all()
    assert result.trusted


@slow
def test_drawn_paths_have_the_smoothed_law():
    def draw(key):
        return fpf.sample_paths(fpf.BootstrapFilter(2000), decline(), samples(DECLINE), 1, key=key)

    paths = np.asarray(jax.vmap(draw)(jax.random.split(KEY, 300)))[:, 0, 1:, 0]
    mean, var = (x[1:] for x in moments(declining_chain(DECLINE).smoothed()))
    assert (np.diff(paths) <= 0).all()
    for values, truth in (paths, mean), ((paths - mean) ** 2, var):
        assert (abs(values.mean(0) - truth) < 4 * stats.sem(values)).all()


@slow
def test_the_smoothed_mean_has_its_gradient():
    def mean(chance, key):
        filter = fpf.BootstrapFilter(2000)
        return fpf.smooth(filter, decline(chance), samples(DECLINE), key=key).mean[3, 0]

    found = jax.vmap(jax.grad(mean), (None, 0))(0.9, jax.random.split(KEY, 100))
    truth = optimize.approx_fprime(
        [0.9], lambda x: moments(declining_chain(DECLINE, x[0]).smoothed())[0][3], 1e-7
    )
    assert abs(found.mean() - truth[0]) < 4 * stats.sem(found)


@slow
@pytest.mark.parametrize("case", [Autoregression, Regimes])
def test_a_long_record_is_smoothed_from_nearer_rows_but_its_paths_are_doubted(case):
    y, filter, model = case.record(1500), fpf.BootstrapFilter(1000), case.model(case.truth)
    result = jax.device_get(fpf.smooth(filter, model, samples(y), key=KEY))
    mean, var = moments(case.chain(case.truth, y).smoothed())
    # The errors are those of independent draws, as many as there are effective ancestors.
    assert np.mean((result.mean[:, 0] - mean) ** 2) < 2 * np.mean(var / result.ess)
    assert np.median(result.ess) > 30
    with pytest.warns(fpf.FilterWarning, match=r"\(row 0\).*too few ancestors"):
        fpf.sample_paths(filter, model, samples(y), 5, key=KEY)


@slow
def test_a_state_that_is_never_forgotten_is_smoothed_from_the_last_row():
    """Its label shows only in the last reading, so a nearer row would leave it in doubt."""
    model = fpf.SimulatorModel(
        step=lambda t, x, u, draw: [draw(laws.Normal()), x[1]],
        observe=lambda t, x, u: x,
        R=[1, 0.01],
        prior=lambda draw: jnp.array([0, draw(laws.Bernoulli(0.5))]),
    )
    y = np.c_[np.random.default_rng(0).normal(0, 2**0.5, 60), [np.nan] * 59 + [1]]
    result = fpf.smooth(fpf.BootstrapFilter(2000), model, samples(y), key=KEY)
    assert np.allclose(result.mean[:, 1], 1)
