"""Batches of exact filters: each member gets its own answer, in whatever layout they run."""

import jax
import jax.numpy as jnp
import numpy as np
from cases import ORDINARY, TS, Y, central_difference, linear
from numpy.testing import assert_allclose
from reference import posterior

import otfpf_jax as fpf

SAME_GAPS = np.array([Y, 2 * Y, Y - 1])
OWN_GAPS = np.array([Y, Y[::-1], np.ones((6, 2))])
EVEN = 0.5 * np.arange(6)


def filtered(shift, ts, y):
    return fpf.run(fpf.Kalman(), linear(A=ORDINARY["A"] + shift), fpf.Samples(ts, y))


def exact(shift, ts, y):
    return posterior(ts, y, **ORDINARY | {"A": ORDINARY["A"] + shift})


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
