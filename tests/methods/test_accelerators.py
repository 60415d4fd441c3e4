"""The program that a GPU gets: it seldom waits for the host, and its numbers are right."""

import diffrax
import jax
import numpy as np
import pytest
from cases import KEY, ORDINARY, TS, Y, central_difference, linear, nonlinear, record
from numpy.testing import assert_allclose
from programs import loops
from reference import assert_close, posterior
from scipy.linalg import sqrtm

import otfpf_jax as fpf

pytestmark = pytest.mark.slow

ROWS = 1000
RNG = np.random.default_rng(0)
TIMES = {"even": 0.1 * np.arange(ROWS), "uneven": np.cumsum(RNG.uniform(0.05, 0.15, ROWS))}


def stable(d, m, seed=0):
    rng = np.random.default_rng(seed)
    parts = {"A": rng.normal(size=(d, d)) / d - np.eye(d), "C": rng.normal(size=(m, d))}
    return parts | {"Q": np.eye(d), "R": np.eye(m), "mean": np.zeros(d), "cov": np.eye(d)}


def stalls(filter, model, ts, channels, platform="cuda"):
    """For each step, of a batch whose gaps are not known beforehand."""

    def one(y, key):
        result = fpf.run(filter, model, fpf.Samples(ts, y), key=key, throw=False)
        return result, result.state.particles

    batch = np.zeros((3, ROWS, channels)), jax.random.split(KEY, 3)
    return loops(jax.vmap(one), platform, *batch).stalls / ROWS


@pytest.mark.parametrize(("spacing", "d"), [("even", 4), ("uneven", 4), ("even", 16)])
@pytest.mark.parametrize(
    "filter", [fpf.Kalman(), fpf.OTFPF(40), fpf.EnKF(40)], ids=["Kalman", "OTFPF", "EnKF"]
)
def test_a_linear_model_seldom_waits_for_the_host(filter, spacing, d):
    assert stalls(filter, linear(**stable(d, d // 2)), TIMES[spacing], d // 2) < 0.1


@pytest.mark.parametrize(
    ("kind", "solver", "spacing"),
    [
        (fpf.OTFPF, diffrax.Tsit5, "even"),
        (fpf.EnKF, diffrax.Heun, "uneven"),
        (fpf.BootstrapFilter, diffrax.Euler, "even"),
    ],
)
def test_so_does_a_nonlinear_one_with_fixed_steps(kind, solver, spacing):
    filter = kind(20, solver=solver(), dt=0.02)
    assert stalls(filter, fpf.problems.lorenz63(Q=1.0), TIMES[spacing], 3) < 0.1


def test_the_count_sees_the_choices_that_a_cpu_makes():
    assert stalls(fpf.OTFPF(40), linear(), TIMES["even"], 2, "cpu") >= 1
    assert stalls(fpf.OTFPF(20), nonlinear(), TIMES["even"], 2) >= 1


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Every choice by platform takes the branch for other devices."""
    taken = []

    def elsewhere(*operands, default, **_):
        taken.append(default)
        return default(*operands)

    jax.clear_caches()
    monkeypatch.setattr(jax.lax, "platform_dependent", elsewhere)
    yield
    jax.clear_caches()
    assert taken


def test_there_a_batch_with_its_own_gaps_is_exact_and_moves_by_the_optimal_map(as_on_a_gpu):
    parts, ts = stable(5, 2), 0.5 * np.arange(70)
    series = np.where(RNG.random((2, 70, 2)) < 0.1, np.nan, RNG.normal(size=(2, 70, 2)))
    filter, save = fpf.OTFPF(9, init="matched"), fpf.Save(particles=True)
    batch = jax.vmap(
        lambda y: fpf.run(filter, linear(**parts), fpf.Samples(ts, y), key=KEY, save=save)
    )(series)
    for k, y in enumerate(series):
        exact = posterior(ts[:8], y[:8], **parts)
        assert_close(
            jax.tree.map(lambda x, k=k: x[k, :8] if x.shape[1:2] == (70,) else x, batch),
            exact.mean,
            exact.cov,
            1e-10,
        )
        before, after = (np.asarray(batch.particles[k, row]) - exact.mean[row] for row in (1, 2))
        root = sqrtm(exact.cov[2])
        assert_allclose(
            after,
            before @ root @ np.linalg.inv(sqrtm(root @ exact.cov[1] @ root)) @ root,
            atol=1e-11,
        )


def test_there_many_channels_are_exact_also_from_a_diffuse_prior(as_on_a_gpu):
    parts, y = stable(2, 18), np.where(RNG.random((6, 18)) < 0.2, np.nan, RNG.normal(size=(6, 18)))
    # Independent channels would be taken a few at a time, in the same way on every device.
    parts["R"] = parts["R"] + 0.01
    for cov in (np.eye(2), 1e12 * np.eye(2)):
        exact = posterior(TS, y, **parts | {"cov": cov})
        result = fpf.run(fpf.Kalman(), linear(**parts | {"cov": cov}), fpf.Samples(TS, y))
        assert_close(result, exact.mean, exact.cov)


def test_there_fixed_steps_give_the_linear_answer_and_its_gradient(as_on_a_gpu):
    filter, data = fpf.OTFPF(7, init="matched", solver=diffrax.Tsit5(), dt=0.1), record(False)

    def value(q):
        result = fpf.run(filter, nonlinear(Q=q * ORDINARY["Q"]), data, key=KEY)
        return result.log_likelihood, result

    def exact(q):
        return posterior(TS, Y, **ORDINARY | {"Q": q * ORDINARY["Q"]})

    slope, result = jax.jit(jax.grad(value, has_aux=True))(1.0)
    assert_close(result, exact(1).mean, exact(1).cov)
    assert_allclose(slope, central_difference(lambda q: exact(q).log_likelihood, 1.0), rtol=1e-6)
