"""Singular covariances and redundant exact channels, where rounding must not pass for information.

A pivot that should be zero comes out as ε times the condition of the rows above it. Only a few
draws in a hundred make that large, so each test takes many.
"""

import jax
import numpy as np
import pytest
from cases import KEY
from numpy.testing import assert_allclose

import otfpf_jax as fpf

# The first size is factorised by our own loops, and the second by LAPACK.
sizes = pytest.mark.parametrize(("m", "rank"), [(8, 5), (24, 9)])


def draws(m, rank, count=200):
    """Factors F of shape (m, rank), with standard normal z and the points F z."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        F, z = rng.normal(size=(m, rank)) * np.logspace(0, -2, rank), rng.normal(size=rank)
        yield F, z, F @ z


def log_density(F, z):
    """That of the first components of F z, which determine the others."""
    return -(z @ z + len(z) * np.log(2 * np.pi)) / 2 - np.linalg.slogdet(F[: len(z)])[1]


def constant(C, R, cov):
    d = C.shape[1]
    return fpf.LinearModel(A=np.zeros((d, d)), C=C, Q=0, R=R, prior=fpf.Gaussian(np.zeros(d), cov))


def only_noise(F):
    return constant(np.zeros((len(F), 1)), F @ F.T, 1)


@pytest.mark.parametrize(("m", "rank"), [(8, 5), (24, 9), (74, 10)])
def test_exact_readings_of_a_known_state_add_nothing_to_the_likelihood(m, rank):
    for F, z, y in draws(m, rank):
        result = fpf.run(fpf.Kalman(), constant(F, 0, 1), fpf.Samples([0, 1], [y, y]))
        assert_allclose(result.log_likelihoods, [log_density(F, z), 0], atol=1e-6)


@sizes
def test_a_singular_noise_has_the_density_of_its_free_channels(m, rank):
    for F, z, y in draws(m, rank):
        result = fpf.run(fpf.Kalman(), only_noise(F), fpf.Samples([0], [y]))
        assert_allclose(result.log_likelihood, log_density(F, z), atol=1e-3)


@sizes
def test_a_singular_gaussian_has_the_density_of_its_free_components(m, rank):
    for F, z, x in draws(m, rank):
        found = fpf.Gaussian(np.zeros(m), F @ F.T).log_prob(x)
        assert_allclose(found, log_density(F, z), atol=1e-3)


def test_weights_refuse_a_noise_that_lacks_one_direction():
    for F, _, y in draws(8, 7):
        with pytest.raises(fpf.FilterError, match="`R` is singular"):
            fpf.run(fpf.BootstrapFilter(10), only_noise(F), fpf.Samples([0], [y]), key=KEY)


@sizes
def test_the_nees_leaves_out_the_components_that_others_determine(m, rank):
    unread = fpf.Samples([0], [np.nan])
    for F, z, x in draws(m, rank):
        result = fpf.run(fpf.Kalman(), constant(np.ones((1, m)), 1, F @ F.T), unread)
        assert_allclose(fpf.diagnostics.nees(result, [x]), [z @ z], rtol=1e-3)


def test_the_nees_warns_of_an_ensemble_that_cannot_span_the_state():
    model, data = constant(np.ones((1, 3)), 1, 1), fpf.Samples([0], [0.5])
    small, large = (fpf.run(fpf.EnKF(n), model, data, key=KEY) for n in (3, 4))
    with pytest.warns(fpf.FilterWarning, match="3 particles in 3 dimensions"):
        fpf.diagnostics.nees(small, np.zeros((1, 3)))
    expected = large.mean[0] @ np.linalg.solve(large.cov[0], large.mean[0])
    assert_allclose(jax.jit(fpf.diagnostics.nees)(large, np.zeros((1, 3))), [expected])
