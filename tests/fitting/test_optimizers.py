"""`fit` with optax's optimisers, against the closed form for independent normal samples."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from optax import contrib

import otfpf_jax as fpf

DRAWS = np.random.default_rng(0).normal(3, 2, 40)
DATA = fpf.Samples(np.arange(40), DRAWS)
START = {"mean": 2.0, "variance": fpf.Positive(2.0)}
BEST = np.array([DRAWS.mean(), DRAWS.var()])
STDERR = np.array([DRAWS.std() / 40**0.5, DRAWS.var() * (2 / 40) ** 0.5])


def build(p):
    return fpf.LinearModel(A=0, C=0, c=p["mean"], R=p["variance"], prior=fpf.Gaussian(0, 1))


def fit(optimizer, start=START, **options):
    return fpf.fit(build, start, DATA, optimizer=optimizer, **{"stderr": False, **options})


def assert_best(fitted):
    assert np.all(fitted.converged)
    assert np.all(np.abs(fitted.estimates - BEST) < 0.03 * STDERR)


def late(rate):
    return optax.linear_schedule(0.0, rate, 20, transition_begin=150)


OPTIMIZERS = {
    "a long wait": optax.adam(late(0.05)),
    "a pause": optax.sgd(lambda n: jnp.where((n < 2) | (n > 150), 0.01, 0.0)),
    "0 / 0 in a warm-up": contrib.dadapt_adamw(optax.linear_schedule(0.0, 1.0, 20)),
    "lookahead": optax.chain(optax.clip(10.0), optax.lookahead(optax.adam(0.1), 5, 0.5)),
    "sophia": contrib.sophia(0.01, b1=0.5, gamma=1.0, weight_decay=0.0),
    "sam": contrib.sam(optax.sgd(0.01), optax.sgd(0.001), opaque_mode=True),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_an_optimizer_reaches_the_optimum(name):
    assert_best(fit(OPTIMIZERS[name], max_steps=1000))


def test_lbfgs_has_converged_once_it_is_there_and_not_before():
    optimizer = optax.lbfgs()
    assert_best(fit(optimizer, max_steps=20))
    with pytest.warns(fpf.FitWarning, match="not converged after 1 steps.*max_steps"):
        assert not fit(optimizer, max_steps=1).converged


def test_a_schedule_that_ends_early_has_not_converged():
    """The start is so steep that the gradient does fall a thousandfold."""
    optimizer = optax.sign_sgd(lambda n: jnp.where(n < 10, 1.0, 0.0))
    with pytest.warns(fpf.FitWarning, match="not converged"):
        fitted = fit(optimizer, {"mean": 2.0, "variance": fpf.Positive(1e-4)})
    assert not fitted.converged
    assert_allclose(fitted.params["variance"], 1e-4 * np.exp(10))


def test_an_optimizer_that_never_moves_is_named():
    with pytest.warns(fpf.FitWarning, match="No step gained anything"):
        assert not fit(optax.scale(np.nan)).converged


def test_lookahead_takes_its_published_steps_under_jit():
    def gradient(mean):
        return (mean - DRAWS).sum() / 4

    fast = slow = 0.0
    for step in range(1, 8):
        fast -= 0.02 * gradient(fast)
        if step % 3 == 0:
            fast = slow = slow + 0.9 * (fast - slow)

    @jax.jit
    def estimate(mean):
        start = {"mean": mean, "variance": fpf.Fixed(4.0)}
        return fit(optax.lookahead(optax.sgd(0.02), 3, 0.9), start, max_steps=7).params["mean"]

    assert_allclose(estimate(0.0), fast, rtol=1e-12)


@pytest.mark.parametrize(
    "optimizer",
    [contrib.dpsgd(0.1, 1.0, 0.1, 0), optax.lookahead(optax.lbfgs(), 5, 0.5), optax.sm3(0.1)],
    ids=["gradients of examples", "a line search inside lookahead", "no scalars"],
)
def test_an_optimizer_that_cannot_serve_is_refused(optimizer):
    with pytest.raises(TypeError, match="`fit` cannot use this `optimizer`"):
        fit(optimizer)
