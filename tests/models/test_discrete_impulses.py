"""A discrete model with a dose and a running total, against a Kalman filter written out."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY
from numpy.testing import assert_allclose
from scipy import stats

import otfpf_jax as fpf
from otfpf_jax._arrays import edited

slow = pytest.mark.slow
F, Q, C = np.array([[0.8, 0], [1, 1]]), np.array([0.5, 0.1]), np.array([0.0, 1.0])
PRIOR = {"mean": np.array([1.0, 0.5]), "cov": np.array([1.0, 0.3])}
TS, Y, U = np.array([0, 3, 4, 4, 6, 9]), [0.2, 5.0, np.nan, 0.3, 4.1, 7.0], [1.0, 0, 2, -1, 1, 5]
DATA = fpf.Samples(TS, Y, inputs=U)


def dose_and_reset(t, x, u):
    return jnp.array([u[0], -x[1]])


def step(t, x, u):
    return F @ x


def observe(t, x, u):
    return x[1]


def model(linear):
    shared = {"Q": Q, "prior": fpf.Gaussian(**PRIOR), "impulse": dose_and_reset}
    if linear:
        return fpf.DiscreteLinearModel(F=F, C=C, **shared)
    return fpf.DiscreteNonlinearModel(step=step, observe=observe, **shared)


def by_hand():
    """The filtered means, the smoothed means and the log-likelihood."""
    mean, cov, total, rows = PRIOR["mean"], np.diag(PRIOR["cov"]), 0, []
    for k, y in enumerate(Y):
        flow, before = np.diag([1.0, 0 if k else 1]), cov
        mean, cov = flow @ mean + [U[k - 1] * (k > 0), 0], flow @ cov @ flow
        for _ in range(np.diff(TS, prepend=0)[k]):
            mean, cov, flow = F @ mean, F @ cov @ F.T + np.diag(Q), F @ flow
        back, ahead = before @ flow.T @ np.linalg.pinv(cov), mean
        if not np.isnan(y):
            var = C @ cov @ C + 1
            total += stats.norm.logpdf(y, C @ mean, var**0.5)
            mean, cov = (
                mean + cov @ C * (y - C @ mean) / var,
                cov - np.outer(cov @ C, cov @ C) / var,
            )
        rows.append((mean, ahead, back))
    smoothed = [mean]
    for (mean, *_), (_, ahead, back) in zip(rows[-2::-1], rows[:0:-1], strict=True):
        smoothed.append(mean + back @ (smoothed[-1] - ahead))
    return np.array([row[0] for row in rows]), np.array(smoothed[::-1]), total


FILTERED, SMOOTHED, TOTAL = by_hand()


@pytest.mark.parametrize(
    ("filter", "linear", "options"),
    [
        (fpf.Kalman(), True, {}),
        (fpf.EKF(), False, {}),
        pytest.param(fpf.Kalman(), True, {"parallel": True}, marks=slow),
        pytest.param(fpf.OTFPF(6, init="matched"), True, {}, marks=slow),
        pytest.param(fpf.OTFPF(6, init="matched"), False, {}, marks=slow),
        pytest.param(fpf.UKF(), False, {}, marks=slow),
        pytest.param(fpf.Laplace(), False, {}, marks=slow),
    ],
)
def test_a_total_is_reset_and_a_dose_given_once_for_each_row(filter, linear, options):
    result = fpf.smooth(filter, model(linear), DATA, key=KEY, **options)
    assert_allclose(result.mean, SMOOTHED, atol=1e-6)
    assert_allclose(result.log_likelihood, TOTAL, atol=1e-6)


@slow
def test_the_impulse_of_a_state_is_still_to_come():
    state = None
    for k in range(len(TS)):
        row = fpf.Samples(TS[k : k + 1], Y[k : k + 1], inputs=U[k : k + 1])
        state = fpf.run(fpf.Kalman(), model(True), row, state=state).state
        assert_allclose(state.mean, FILTERED[k], atol=1e-9)


@pytest.mark.parametrize("linear", [True, False])
def test_a_pickle_from_before_the_field_opens(linear):
    old = edited(model(linear))
    del vars(old)["impulse"]
    assert pickle.loads(pickle.dumps(old)).impulse is None


@slow
@pytest.mark.parametrize("filter", [fpf.EnKF(50_000), fpf.BootstrapFilter(50_000)])
def test_what_a_total_is_reset_to_says_nothing_of_what_it_was(filter):
    def smoothed(filter, value):
        model = fpf.DiscreteNonlinearModel(
            step=step,
            observe=lambda t, x, u: x[0],
            prior=fpf.Gaussian([3, 0], 1),
            impulse=lambda t, x, u: jnp.array([0, 1]) * (u - x),
        )
        data = fpf.Samples([0, 3, 3, 4], [3, np.nan, np.nan, 3], inputs=[0, value, 0, 0])
        result = fpf.smooth(filter, model, data, key=KEY)
        return result.mean[1, 1], result.var[1, 1]

    # `UKF` is exact here, and at least a quarter of the particles are effective.
    mean, var = smoothed(fpf.UKF(), 0.0)
    for value in 0.1, 0.264, 0.7:
        assert abs(smoothed(filter, value)[0] - mean) < 4 * (4 * var / filter.n) ** 0.5
