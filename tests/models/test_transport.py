"""The Lyapunov solve, the optimal map and the distance, against SciPy and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from cases import KEY
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import otfpf_jax as fpf


def random_gaussian(rng, d):
    root = rng.normal(size=(d, d + 1))
    return rng.normal(size=d), root @ root.T


@pytest.mark.parametrize("d", [1, 3, 10])
def test_values_match_scipy(d):
    rng = np.random.default_rng(d)
    (a, S), (b, T), M = random_gaussian(rng, d), random_gaussian(rng, d), rng.normal(size=(d, d))
    assert_allclose(fpf.solve_lyapunov(S, M), scipy.linalg.solve_sylvester(S, S, M), atol=1e-10)
    root = scipy.linalg.sqrtm(S)
    middle = scipy.linalg.sqrtm(root @ T @ root)
    matrix = np.linalg.solve(root, np.linalg.solve(root, middle).T)
    pair = fpf.Gaussian(a, S), fpf.Gaussian(b, T)
    points = rng.normal(size=(5, d))
    assert_allclose(fpf.transport_map(*pair).matrix, matrix, atol=1e-8)
    assert_allclose(fpf.transport_map(*pair)(points), b + (points - a) @ matrix, atol=1e-8)
    squared = np.sum((a - b) ** 2) + np.trace(S + T - 2 * middle)
    assert_allclose(fpf.wasserstein_distance(*pair), np.sqrt(squared), rtol=1e-9)


@pytest.mark.slow
def test_derivatives_hold_to_second_order_at_repeated_eigenvalues():
    @jax.jit
    def everything(S, T):
        S, T = (S + S.T) / 2, (T + T.T) / 2
        pair = fpf.Gaussian(jnp.zeros(2), S), fpf.Gaussian(jnp.ones(2), T)
        parts = fpf.solve_lyapunov(S, T), fpf.transport_map(*pair).matrix
        return jnp.hstack([*map(jnp.ravel, parts), fpf.wasserstein_distance(*pair)])

    check_grads(everything, (np.eye(2), 2 * np.eye(2)), order=2, modes=("fwd", "rev"))


def test_distance_between_nearby_gaussians_does_not_cancel():
    distance = fpf.wasserstein_distance(fpf.Gaussian(0, 1), fpf.Gaussian(0, (1 + 1e-10) ** 2))
    assert_allclose(distance, 1e-10, rtol=1e-5)


def test_a_singular_source_is_refused():
    with pytest.raises(ValueError, match="`S` must be positive definite"):
        fpf.solve_lyapunov(0.0, 1.0)
    with pytest.raises(ValueError, match=r"`source\.cov` must be positive definite"):
        fpf.transport_map(fpf.Gaussian(0, 0), fpf.Gaussian(0, 1))


def test_a_gaussian_has_scipys_density_and_the_right_draws():
    mean, cov = random_gaussian(np.random.default_rng(0), 3)
    n, gaussian = 20_000, fpf.Gaussian(mean, cov)
    draws = np.asarray(gaussian.sample(KEY, n))
    expected = scipy.stats.multivariate_normal(mean, cov).logpdf(draws[:9])
    assert_allclose(gaussian.log_prob(draws[:9]), expected, rtol=1e-11)
    error = np.sqrt((cov**2 + np.outer(np.diag(cov), np.diag(cov))) / n)
    assert np.all(np.abs(np.cov(draws.T) - cov) < 4 * error)
