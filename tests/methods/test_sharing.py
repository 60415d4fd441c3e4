"""Batches of exact filters: each member gets its own answer, in whatever layout they run."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import ORDINARY, TS, Y, central_difference, linear
from numpy.testing import assert_allclose
from reference import posterior
from scipy.linalg import expm

import otfpf_jax as fpf

SAME_GAPS = np.array([Y, 2 * Y, Y - 1])
OWN_GAPS = np.array([Y, Y[::-1], np.ones((6, 2))])
EVEN = 0.5 * np.arange(6)


def filtered(shift, ts, y):
    return fpf.run(fpf.Kalman(), linear(A=ORDINARY["A"] + shift), fpf.Samples(ts, y))


def exact(shift, ts, y):
    return posterior(ts, y, **ORDINARY | {"A": ORDINARY["A"] + shift})


@pytest.mark.slow
def test_series_get_their_own_answers_whether_or_not_they_share_gaps_and_times():
    batch = jax.jit(jax.vmap(filtered, (None, 0, 0)))
    for times, series in [([TS] * 3, SAME_GAPS), ([TS] * 3, OWN_GAPS), ([TS, EVEN, TS], SAME_GAPS)]:
        result = batch(0.0, np.array(times), series)
        for k, (ts, y) in enumerate(zip(times, series, strict=True)):
            expected = exact(0.0, ts, y)
            assert_allclose(result.mean[k], expected.mean, atol=1e-12)
            assert_allclose(result.cov[k], expected.cov, atol=1e-12)
            assert_allclose(result.log_likelihood[k], expected.log_likelihood, rtol=1e-12)


def likelihood(shift, y):
    return filtered(shift, EVEN, y).log_likelihood


def slope(shift, y):
    return central_difference(lambda x: exact(x, EVEN, y).log_likelihood, shift)


@pytest.mark.slow
def test_gradients_are_each_members_own_in_either_order():
    inside = jax.jit(jax.vmap(jax.grad(likelihood), (None, 0)))
    outside = jax.jit(jax.grad(lambda x, y: jax.vmap(likelihood, (None, 0))(x, y).sum()))
    for series in (SAME_GAPS, OWN_GAPS):
        expected = [slope(0.1, y) for y in series]
        assert_allclose(inside(0.1, series), expected, rtol=1e-7)
        assert_allclose(outside(0.1, series), sum(expected), rtol=1e-7)


def test_models_by_series_in_nested_batches():
    shifts = np.array([-0.1, 0.2])
    table = jax.jit(jax.vmap(jax.vmap(likelihood, (None, 0)), (0, None)))(shifts, OWN_GAPS)
    expected = [[exact(x, EVEN, y).log_likelihood for y in OWN_GAPS] for x in shifts]
    assert_allclose(table, expected, rtol=1e-12)


@pytest.mark.slow
def test_equal_times_keep_derivatives_of_their_own():
    def total(stretches):
        return jax.vmap(lambda s, y: filtered(0.0, s * TS, y).log_likelihood)(stretches, SAME_GAPS)

    expected = [
        central_difference(lambda s, y=y: exact(0, s * TS, y).log_likelihood, 1.0)
        for y in SAME_GAPS
    ]
    assert_allclose(jax.jit(jax.grad(lambda s: total(s).sum()))(jnp.ones(3)), expected, rtol=1e-7)


def test_a_contradiction_marks_its_own_member_alone():
    series = np.array([[[1.0, 2], [1, 2]], [[1, 2], [1, 3]]])
    result = jax.vmap(
        lambda y: fpf.run(fpf.Kalman(), linear(R=0), fpf.Samples([0, 0], y), throw=False)
    )(series)
    assert result.ok.tolist() == [True, False]


def in_numpy(shift, series):
    """The textbook filter's log-likelihoods, for many series half a unit of time apart."""
    A, C, Q, R = (ORDINARY[name] + shift * (name == "A") for name in "ACQR")
    block = expm(0.5 * np.block([[-A, Q], [0 * A, A.T]]))
    flow, totals = block[2:, 2:].T, np.zeros(len(series))
    mean, cov = (
        np.tile(ORDINARY["mean"], (len(series), 1)),
        np.tile(ORDINARY["cov"], (len(series), 1, 1)),
    )
    for y in series.transpose(1, 0, 2):
        seen = ~np.isnan(y[:, 0])
        predicted, miss = C @ cov @ C.T + R, np.nan_to_num(y) - mean @ C.T
        gain = seen[:, None, None] * cov @ C.T @ np.linalg.inv(predicted)
        squares = np.einsum("bi,bij,bj->b", miss, np.linalg.inv(predicted), miss)
        totals -= seen * (squares + np.linalg.slogdet(2 * np.pi * predicted)[1]) / 2
        mean, cov = mean + np.einsum("bij,bj->bi", gain, miss), cov - gain @ C @ cov
        mean, cov = mean @ flow.T, flow @ cov @ flow.T + flow @ block[:2, 2:]
    return totals


def long_likelihood(shift, y):
    return filtered(shift, 0.5 * np.arange(len(y)), y).log_likelihood


@pytest.mark.slow
def test_a_batch_large_enough_to_go_in_groups_has_each_value_and_the_gradient():
    """151 is prime, so the last group is padded. The second batch has one row missing in one."""
    same = np.random.default_rng(0).normal(size=(151, 1000, 2))
    own = same.copy()
    own[150, 700] = np.nan

    def total(shift, series):
        values = jax.vmap(long_likelihood, (None, 0))(shift, series)
        return values.sum(), values

    both = jax.jit(jax.grad(total, has_aux=True))
    for series in (same, own):
        slope, values = both(0.0, series)
        assert_allclose(values, in_numpy(0.0, series), rtol=1e-11)
        assert_allclose(
            slope, central_difference(partial(in_numpy, series=series), 0.0).sum(), rtol=1e-6
        )


def test_many_models_each_settle_to_their_own_answer():
    shifts, y = np.array([-0.3, 0.0, 0.1]), np.random.default_rng(1).normal(size=(200, 2))
    values = jax.vmap(long_likelihood, (0, None))(shifts, y)
    assert_allclose(values, [in_numpy(x, y[None])[0] for x in shifts], rtol=1e-11)


def test_a_failure_in_a_later_block_names_its_own_row():
    y = np.zeros((9000, 2))
    y[8500] = 1e200
    for every in (1, 7):
        with pytest.raises(fpf.FilterError, match=r"t = 8500 \(row 8500\).*overflowed"):
            fpf.run(
                fpf.Kalman(), linear(), fpf.Samples(np.arange(9000), y), save=fpf.Save(every=every)
            )
