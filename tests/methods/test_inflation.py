"""Inflation beside components that the rows do not observe."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, TS, Y, linear
from numpy.testing import assert_allclose

import otfpf_jax as fpf

ROWS, SLOW_Q, R = 600, 0.0025, 0.25
FIXTURES = Path(__file__).parents[1] / "fixtures"


def two_rates(every=None, excess=1.0, F=0.9, turn=0.0):
    """A fast component, with `excess` times the Q of its model, and a slow one that is seldom read.

    Also gives the slow one's exact standard deviations. The state is `turn`ed by an angle.
    """
    rng, fast = np.random.default_rng(0), np.zeros(ROWS)
    for k in range(1, ROWS):
        fast[k] = F * fast[k - 1] + excess**0.5 * rng.normal()
    slow = np.cumsum(SLOW_Q**0.5 * rng.normal(size=ROWS))
    y = np.c_[fast, slow] + R**0.5 * rng.normal(size=(ROWS, 2))
    read = np.arange(ROWS) % every == 0 if every else np.zeros(ROWS, bool)
    y[~read, 1] = np.nan
    variances = [1 - SLOW_Q]
    for seen in read:
        var = variances[-1] + SLOW_Q
        variances.append(var * R / (var + R) if seen else var)
    U = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    F, Q = (U @ np.diag(x) @ U.T for x in ([F, 1], [1, SLOW_Q]))
    model = fpf.DiscreteLinearModel(F=F, Q=Q, C=U.T, R=R, prior=fpf.Gaussian([0, 0], 1))
    return model, fpf.Samples(np.arange(ROWS), y), np.sqrt(variances[1:])


def slow_sd(model, result):
    return np.sqrt(np.einsum("i,tij,j->t", model.C[1], result.cov, model.C[1]))


@pytest.mark.parametrize("turn", [0.0, 0.7])
@pytest.mark.parametrize("excess", [1.0, 4.0])
def test_transport_leaves_what_is_never_read_exactly_as_it_was(excess, turn):
    model, data, right = two_rates(excess=excess, turn=turn)
    result = fpf.run(fpf.OTFPF(20, init="matched", inflation="adaptive"), model, data, key=KEY)
    assert result.inflation.prod() > 1e3
    assert_allclose(slow_sd(model, result), right, rtol=1e-8)


def test_a_rare_channel_does_not_inherit_the_inflation_of_a_frequent_one():
    model, data, right = two_rates(every=30, excess=4.0)
    result = fpf.run(fpf.OTFPF(20, init="matched", inflation="adaptive"), model, data, key=KEY)
    # One row's own step can widen it by √e, and the level that it remembers by a little more.
    ratios = slow_sd(model, result) / right
    assert ratios.min() > 1 - 1e-8 and ratios.max() < 2
    plain = fpf.run(fpf.Kalman(), model, data)
    assert result.log_likelihood > plain.log_likelihood + 100


@pytest.mark.slow
@pytest.mark.parametrize(("F", "excess"), [(0.9, 1.0), (0.9, 4.0), (0.5, 9.0)])
@pytest.mark.parametrize(
    "make",
    [fpf.EnKF, fpf.FPF, fpf.ETPF, lambda n, **x: fpf.EnKF(n, localization=np.ones((2, 2)), **x)],
    ids=["EnKF", "FPF", "ETPF", "localised"],
)
def test_chance_correlations_are_not_inflated(make, F, excess):
    model, data, right = two_rates(excess=excess, F=F)
    filter = make(20, inflation="adaptive")
    spread = slow_sd(model, fpf.run(filter, model, data, key=KEY))
    # The relative standard error of an ensemble's standard deviation is 1 / √(2 N).
    # Weights make it wander from row to row as well, so for those the median row is judged.
    assert (np.median if make is fpf.ETPF else np.max)(spread / right) < 1 + 4 / 40**0.5


@pytest.mark.slow
@pytest.mark.parametrize(("d", "Q"), [(2, 0.01), (3, 1e-4)])
def test_hidden_rates_are_inflated_with_the_position_when_their_noise_was_left_out(d, Q):
    def model(Q):
        unit, prior = np.eye(d), fpf.Gaussian(np.zeros(d), 1)
        return fpf.LinearModel(A=np.eye(d, k=1), C=unit[0], Q=Q * unit[-1], prior=prior)

    states, data = fpf.simulate(model(Q), np.arange(3000), kind=fpf.Samples, key=KEY)
    best = fpf.run(fpf.Kalman(), model(Q), data)
    result = fpf.run(fpf.OTFPF(20, inflation="adaptive"), model(0), data, key=KEY)
    errors = [np.mean((x.mean - states)[1000:, :2] ** 2, 0) ** 0.5 for x in (result, best)]
    assert (errors[0] < 1.5 * errors[1]).all()


@pytest.mark.parametrize("weight", [1e-2, 1e-3])
@pytest.mark.parametrize("where", ["F", "C"])
def test_a_component_that_the_output_barely_feels_keeps_its_spread(where, weight):
    model, data, _ = two_rates()
    F, C = ([[a, weight * (where == name)], [0, 1]] for name, a in (("F", 0.9), ("C", 1)))
    model = fpf.DiscreteLinearModel(F=F, C=C, Q=model.Q, R=R, prior=model.prior)
    result = fpf.run(fpf.OTFPF(20, init="matched", inflation="adaptive"), model, data, key=KEY)
    assert_allclose(result.var[:, 1], fpf.run(fpf.Kalman(), model, data).var[:, 1], rtol=0.1)


@pytest.mark.slow
def test_the_smoother_counts_the_inflation_as_noise():
    """Rauch, Tung and Striebel's recursion on the filter's own moments."""
    F, Q = np.array([[0.9, 0.4], [0, 0.8]]), np.diag([0.1, 0.2])
    model = fpf.DiscreteLinearModel(F=F, Q=Q, C=[1, 0], R=R, prior=fpf.Gaussian([0, 0], 1))
    y = np.array([3.0, -2, 4, 0, -3])
    filter, data = fpf.OTFPF(20, init="matched", inflation="adaptive"), fpf.Samples(range(5), y)
    filtered, smoothed = (verb(filter, model, data, key=KEY) for verb in (fpf.run, fpf.smooth))
    assert filtered.inflation.min() > 1.1
    means, covs = np.asarray(filtered.mean), np.asarray(filtered.cov)
    mean, cov = means[-1], covs[-1]
    for k in range(3, -1, -1):
        ahead = F @ covs[k] @ F.T + Q
        updated = ahead - np.outer(ahead[0], ahead[0]) / (ahead[0, 0] + R)
        # First back through the noise that took `updated` to the inflated covariance.
        back = updated @ np.linalg.inv(covs[k + 1])
        mean = means[k + 1] + back @ (mean - means[k + 1])
        cov = updated + back @ (cov - covs[k + 1]) @ back.T
        gain = covs[k] @ F.T @ np.linalg.inv(ahead)
        mean = means[k] + gain @ (mean - F @ means[k])
        cov = covs[k] + gain @ (cov - ahead) @ gain.T
        assert_allclose(smoothed.mean[k], mean, atol=1e-8)
        assert_allclose(smoothed.cov[k], cov, atol=1e-8)


def test_a_state_file_of_version_3_goes_on_with_each_channels_level(tmp_path):
    model, data, _ = two_rates(every=30, excess=4.0)
    filter = fpf.OTFPF(20, init="matched", inflation="adaptive")
    whole = fpf.run(filter, model, data, key=KEY)
    state = fpf.load_state(FIXTURES / "states_v3" / "inflation_levels.npz")
    fpf.save_state(tmp_path / "again", state)
    rest = fpf.Samples(np.arange(300, 300 + ROWS), np.r_[data.y[300:], data.y[300:]])
    later = fpf.run(filter, model, rest, state=fpf.load_state(tmp_path / "again"))
    assert_allclose(later.cov[:300], whole.cov[300:], atol=1e-9)


def test_a_state_with_one_level_can_be_the_carry_of_a_loop():
    filter, model = fpf.EnKF(7, inflation="adaptive"), linear(mean=[4, 4])
    state = fpf.load_state(FIXTURES / "states_v2" / "adaptive.npz")

    def step(state, row):
        data = fpf.Samples(row[0][None], row[1][None])
        return fpf.run(filter, model, data, state=state, throw=False).state, None

    end = jax.eval_shape(lambda: jax.lax.scan(step, state, (jnp.asarray(TS[3:]), Y[3:]))[0])
    assert jax.tree.structure(end) == jax.tree.structure(state)


@pytest.mark.parametrize(("every", "row"), [(None, ROWS - 1), (30, 30)])
def test_a_fixed_inflation_keeps_its_numbers_and_warns(every, row):
    model, data, _ = two_rates(every)
    with pytest.warns(fpf.FilterWarning, match=rf"\(row {row}\), `inflation`.*component 1"):
        result = fpf.run(fpf.OTFPF(20, init="matched", inflation=1.05), model, data, key=KEY)
    var = 1 if every is None else R / (1 + R)
    growth = 1.05 ** (2 * np.arange(1, 31))
    assert_allclose(result.var[29, 1], var * growth[-1] + SLOW_Q * growth[:-1].sum())
    assert not result.trusted


def test_a_fixed_inflation_of_what_is_read_is_trusted_even_from_a_narrow_prior():
    model, data, _ = two_rates(every=1)
    narrow = fpf.DiscreteLinearModel(
        F=model.F, Q=model.Q, C=model.C, R=R, prior=fpf.Gaussian([0, 0], 1e-8)
    )
    for inflation in (1.01, 1.05, 1.2):
        filter = fpf.OTFPF(20, init="matched", inflation=inflation)
        assert fpf.run(filter, narrow, data, key=KEY).trusted


@pytest.mark.slow
@pytest.mark.parametrize(
    ("filter", "cause"), [(fpf.EnKF(20, inflation=1.05), "inflation"), (fpf.ETPF(100), "jitter")]
)
def test_a_variance_that_scatters_from_row_to_row_gets_the_warning_too(filter, cause):
    with pytest.warns(fpf.FilterWarning, match=rf"\), `{cause}`.*component 1"):
        fpf.run(filter, *two_rates()[:2], key=KEY)
