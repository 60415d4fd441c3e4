"""Fewer particles than components: the ensemble's own space, and localisation."""

import re

import jax
import numpy as np
import pytest
from cases import KEY, moments
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import otfpf_jax as fpf

D, N = 20, 6
RNG = np.random.default_rng(0)
PARTICLES, C, R = RNG.normal(size=(N, D)), RNG.normal(size=(D, D)), RNG.uniform(0.5, 2, D)
SAMPLE = np.where(np.arange(D) % 5, RNG.normal(size=D), np.nan)
PRIOR = fpf.Gaussian(np.zeros(D), 1.0)


def kalman_update(particles, variances, y):
    (mean, cov), seen = moments(particles), ~np.isnan(y) & np.isfinite(variances)
    predicted = C[seen] @ cov @ C[seen].T + np.diag(variances[seen])
    gain = np.linalg.solve(predicted, C[seen] @ cov).T
    density = multivariate_normal(C[seen] @ mean, predicted).logpdf(y[seen])
    return mean + gain @ (y[seen] - C[seen] @ mean), cov - gain @ predicted @ gain.T, density


def update(filter):
    model = fpf.LinearModel(A=np.zeros((D, D)), C=C, Q=0, R=R, prior=PRIOR)
    return fpf.run(filter, model, fpf.Samples([0], [SAMPLE]), particles=PARTICLES)


@pytest.mark.parametrize("filter", [fpf.OTFPF(N), fpf.FPF(N)], ids=["OTFPF", "FPF"])
def test_the_update_is_kalmans_on_the_ensembles_moments(filter):
    result, expected = update(filter), kalman_update(PARTICLES, R, SAMPLE)
    for found, exact in zip(
        (result.mean[0], result.cov[0], result.log_likelihood), expected, strict=True
    ):
        assert_allclose(found, exact, atol=1e-10)


def test_a_local_update_is_kalmans_with_tapered_precisions():
    taper = np.asarray(fpf.gaspari_cohn(fpf.problems.ring_distances(D), 2.5))
    result = update(fpf.OTFPF(N, localization=taper))
    for j in (0, 7):
        with np.errstate(divide="ignore"):
            mean, cov, _ = kalman_update(PARTICLES, R / taper[j], SAMPLE)
        assert_allclose([result.mean[0, j], result.var[0, j]], [mean[j], cov[j, j]], atol=1e-10)


def test_the_taper_has_gaspari_and_cohns_values():
    assert_allclose(
        fpf.gaspari_cohn([0, 1, 2, 3, 4, np.inf], 2),
        [1, 263 / 384, 5 / 24, 19 / 1152, 0, 0],
        atol=1e-15,
    )


def test_no_process_noise_is_lost_outside_the_span():
    runs, Q, particles = 4000, np.array([1.0, 2, 3, 4, 5]), PARTICLES[:3, :5]
    model = fpf.LinearModel(
        A=np.zeros((5, 5)), C=np.ones(5), Q=Q, prior=fpf.Gaussian(np.zeros(5), 1)
    )
    data = fpf.Samples([1], [np.nan], t0=0)
    result = fpf.replicate(
        lambda key: fpf.run(fpf.OTFPF(3), model, data, key=key, particles=particles), runs, key=KEY
    )
    mean, cov = moments(particles)
    assert_allclose(np.asarray(result.mean[:, 0]) - mean, 0, atol=1e-12)
    covs = np.asarray(result.cov[:, 0])
    assert np.all(np.abs(covs.mean(0) - cov - np.diag(Q)) < 4 * covs.std(0) / np.sqrt(runs))


def test_without_noise_the_smoother_is_kalmans_on_the_ensembles_moments():
    particles, rng = PARTICLES[:3, :5], np.random.default_rng(1)
    parts = {"A": rng.normal(size=(5, 5)) / 2, "C": rng.normal(size=(2, 5)), "Q": 0}
    model = fpf.LinearModel(**parts, prior=fpf.Gaussian(*moments(particles)))
    data = fpf.Increments([0, 0.5, 0.7, 1.5], rng.normal(size=(3, 2)))
    exact, result = (
        fpf.smooth(fpf.Kalman(), model, data),
        fpf.smooth(fpf.OTFPF(3), model, data, particles=particles),
    )
    assert_allclose(result.mean, exact.mean, atol=1e-7)
    assert_allclose(result.cov, exact.cov, atol=1e-7)


@pytest.mark.parametrize("filter", [fpf.OTFPF(50), fpf.EnKF(50)], ids=["OTFPF", "EnKF"])
@pytest.mark.parametrize("kind", [fpf.Samples, fpf.Increments])
def test_nothing_of_size_a_thousand_squared_is_factorised(filter, kind):
    unit = np.eye(1000)
    model = fpf.LinearModel(
        A=-unit, C=unit, Q=np.ones(1000), R=unit, prior=fpf.Gaussian(unit[0], 1.0)
    )
    data = kind(np.arange(4.0), np.zeros((4 if kind is fpf.Samples else 3, 1000)))
    program = jax.jit(
        lambda key: fpf.run(filter, model, data, key=key, save=fpf.Save(cov=False)).mean
    )
    calls = re.findall(r"custom_call @lapack.*", program.lower(KEY).as_text())
    assert calls
    assert not [call for call in calls if re.search(r"<(\d+x)*\d{4}x\d{4}x", call)]
