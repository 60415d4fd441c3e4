"""Tapers that are stored sparsely, and states too large for any other."""

import pickle
import tracemalloc

import jax
import numpy as np
import pytest
import scipy.sparse
from cases import KEY, central_difference
from numpy.testing import assert_allclose

import otfpf_jax as fpf

RNG = np.random.default_rng(0)


def bell(z):
    """Equation 4.10 of Gaspari and Cohn (1999)."""
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * np.maximum(z, 1))
    return np.where(z <= 1, near, np.where(z < 2, far, 0))


@pytest.mark.parametrize("period", [None, 7.0, (np.inf, 3.0)])
def test_the_taper_is_the_bell_of_each_distance(period):
    here, there = RNG.uniform(-9, 9, (40, 2)), RNG.uniform(-9, 9, (30, 2))
    here[0], there[0], there[1] = -1e-20, 0, here[1]
    apart = np.abs(here[:, None] - there)
    if period is not None:
        apart = np.minimum(apart % period, period - apart % period)
    taper = fpf.sparse_taper(here, there, 1.2, period=period)
    assert_allclose(taper.toarray(), bell(np.linalg.norm(apart, axis=2) / 1.2), atol=1e-13)
    assert taper.nnz == np.count_nonzero(taper.toarray()) < 40 * 30


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"components": [0, np.nan]}, "`components` must be finite"),
        ({"channels": []}, "`channels` must have a row"),
        ({"channels": np.zeros((2, 2))}, "same number of coordinates"),
        ({"half_width": 0}, "`half_width` must be one positive"),
        ({"half_width": [1, 2]}, "`half_width` must be one positive"),
        ({"period": -1}, "`period` must be"),
        ({"period": [1, 2]}, "`period` must be"),
    ],
)
def test_bad_places_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        fpf.sparse_taper(**{"components": [0, 1], "channels": [0], "half_width": 1} | changes)


def test_it_needs_known_numbers_but_takes_them_under_jit():
    with pytest.raises(TypeError, match="known numbers"):
        jax.jit(lambda width: fpf.sparse_taper([0], [0], width))(1.0)
    assert jax.jit(lambda: fpf.sparse_taper([0, 1], [0], 1).sum())() == pytest.approx(29 / 24)


@pytest.mark.parametrize(
    ("taper", "error", "message"),
    [
        ([[0, 1], [-0.5, 0]], ValueError, "between 0 and 1, but row 1"),
        ([[0, np.nan], [1, 0]], ValueError, "between 0 and 1, but row 0"),
        ([[0, 1j], [1, 0]], TypeError, "real numbers"),
    ],
)
def test_bad_weights_are_named(taper, error, message):
    with pytest.raises(error, match=message):
        fpf.OTFPF(5, localization=scipy.sparse.coo_array(np.array(taper)))


def test_one_full_row_of_a_large_taper_is_refused():
    taper = scipy.sparse.eye_array(20_000, format="lil")
    taper[7] = 1
    with pytest.raises(ValueError, match="row 7 has 20,000 channels"):
        fpf.OTFPF(5, localization=taper)


def test_a_large_taper_is_built_and_stored_in_linear_memory():
    places = np.arange(30_000)
    tracemalloc.start()
    fpf.EnKF(20, localization=fpf.sparse_taper(places, places, 2, period=len(places)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # A dense one of single bytes would take 900 MB.
    assert peak < 100e6


# There are more components than are updated at once, and not a multiple of that.
D, N = 1101, 5
PARTICLES, SAMPLE = RNG.normal(size=(N, D)), RNG.normal(size=(D + 1) // 2)
SAMPLE[::7] = np.nan
WEIGHTS = bell(np.abs(np.arange(D)[:, None] - np.arange(0, D, 2)) / 2.5)
WEIGHTS[40] = 0


def update(filter, R=0.7):
    model = fpf.DiscreteNonlinearModel(
        step=lambda t, x, u: x,
        observe=lambda t, x, u: x[::2],
        Q=0,
        R=R,
        prior=fpf.Gaussian(np.zeros(D), 1.0),
    )
    data, save = fpf.Samples([0], [SAMPLE]), fpf.Save(cov=False)
    return fpf.run(filter, model, data, particles=PARTICLES, key=KEY, save=save)


def kalman(j, R=0.7):
    """Component j's mean and variance, with each channel's variance divided by its weight."""
    near = np.flatnonzero((WEIGHTS[j] > 0) & ~np.isnan(SAMPLE))
    both = PARTICLES[:, [j, *(2 * near)]]
    mean, cov = both.mean(0), np.atleast_2d(np.cov(both.T, bias=True))
    gain = np.linalg.solve(cov[1:, 1:] + np.diag(R / WEIGHTS[j, near]), cov[1:, 0])
    return mean[0] + gain @ (SAMPLE[near] - mean[1:]), cov[0, 0] - gain @ cov[1:, 0]


def test_each_component_gets_kalmans_update_and_the_taper_is_left_as_it_was():
    rows, columns = np.nonzero(WEIGHTS)
    # Repeated entries add up, as everywhere in SciPy.
    halves = np.tile(WEIGHTS[rows, columns] / 2, 2), (np.tile(rows, 2), np.tile(columns, 2))
    taper = scipy.sparse.coo_matrix(halves, WEIGHTS.shape)
    result = update(pickle.loads(pickle.dumps(fpf.OTFPF(N, localization=taper))))
    expected = np.array([kalman(j) for j in range(D)]).T
    assert_allclose([result.mean[0], result.var[0]], expected, atol=1e-11)
    assert taper.nnz == 2 * len(rows)


@pytest.mark.slow
def test_the_gradient_passes_through_the_groups():
    filter = fpf.FPF(N, localization=scipy.sparse.csr_array(WEIGHTS))
    found = jax.jit(jax.grad(lambda R: update(filter, R).mean[0, ::99].sum()))(0.7)
    expected = central_difference(lambda R: sum(kalman(j, R)[0] for j in range(0, D, 99)), 0.7)
    assert_allclose(found, expected, rtol=1e-7)


def test_distances_cannot_be_sparse():
    with pytest.raises(TypeError, match=r"`distances`.*only `localization` takes a sparse array"):
        fpf.gaspari_cohn(scipy.sparse.eye_array(3), 2)


def test_covariances_beyond_the_limit_of_the_process_are_refused(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (10**8, resource.RLIM_INFINITY))
    filter, model = fpf.OTFPF(N, localization=scipy.sparse.eye_array(D)), fpf.problems.lorenz96(D)
    with pytest.raises(ValueError, match=r"limit on this device is 0\.1 GB.*cov=False"):
        fpf.run(filter, model, fpf.Samples(np.arange(20), np.zeros((20, D))), key=KEY)
