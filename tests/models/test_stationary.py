"""Stationary laws where roots cluster, against answers worked out to 80 digits."""

import warnings

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from programs import loops
from scipy import signal

import otfpf_jax as fpf


@pytest.fixture(autouse=True)
def _many_digits():
    with mpmath.workdps(80):
        yield


def companion(polynomial):
    matrix = np.eye(len(polynomial) - 1, k=-1)
    matrix[0] = -np.real(polynomial[1:])
    return matrix


def repeated(root, times):
    return companion(np.poly([root, np.conj(root)] * times if np.imag(root) else [root] * times))


def exact(name, matrix):
    """The mean and covariance when b and Q drive the first state alone, from the linear system."""
    m, d = mpmath.matrix(matrix.tolist()), len(matrix)
    places = {pair: k for k, pair in enumerate(zip(*np.triu_indices(d), strict=True))}
    system = mpmath.eye(len(places)) * int(name == "F")
    for (i, j), row in places.items():
        for k, n in np.ndindex(d, d):
            left, right = m[int(i), k], m[int(j), n]
            weight = left * right if name == "F" else left * int(j == n) + right * int(i == k)
            system[row, places[min(k, n), max(k, n)]] -= weight
    entries = mpmath.lu_solve(system, mpmath.unitvector(len(places), 1))
    cov = [[entries[places[min(i, j), max(i, j)]] for j in range(d)] for i in range(d)]
    mean = mpmath.lu_solve(mpmath.eye(d) * int(name == "F") - m, mpmath.unitvector(d, 1))
    return np.array(list(mean)), np.array(cov)


def law(name, matrix):
    first = np.eye(len(matrix), dtype=matrix.dtype)[0]
    return fpf.stationary(**{name: matrix}, Q=first, b=first)


UNITS = 10.0 ** np.array([0, 9, -9])
HARD = {
    "triple root": ("F", repeated(0.9985, 3)),
    "nearer still": ("F", repeated(1 - 2.0**-17, 3)),
    "negative roots": ("F", repeated(-0.999, 3)),
    "bad units": ("F", UNITS[:, None] * repeated(0.9985, 3) / UNITS),
    "nilpotent": ("F", np.eye(3, k=-1)),
    "single precision": ("F", repeated(0.98, 3).astype(np.float32)),
    "complex roots": ("F", repeated(0.99 * np.exp(0.05j), 3)),
    "Butterworth": ("F", companion(signal.butter(6, 0.01)[1])),
    "slow Chebyshev": ("A", companion(signal.cheby1(4, 1, 1e-4, analog=True)[1])),
    "fast Bessel": ("A", companion(signal.bessel(4, 1e5, analog=True)[1])),
    "resonance": ("A", repeated(-1e-5 + 1j, 2)),
}


@pytest.mark.parametrize(("name", "matrix"), HARD.values(), ids=HARD)
@pytest.mark.filterwarnings("ignore:The stationary covariance is right")
def test_an_ill_conditioned_law_is_right(name, matrix):
    found, (mean, cov) = law(name, matrix), (x.astype(float) for x in exact(name, matrix))
    deviations = np.sqrt(np.diag(cov))
    assert (abs(np.asarray(found.mean) - mean) <= 1e-4 * abs(mean) + 1e-9 * deviations).all()
    assert (abs(np.asarray(found.cov) - cov) <= 1e-4 * np.outer(deviations, deviations)).all()


def test_two_derivatives_are_right_along_a_change_that_keeps_the_cluster():
    """The entries of the gradient nearly cancel in this direction."""
    F, direction = repeated(0.9985, 3), np.outer([1, 0, 0], [1.0, -2, 1])

    def ours(x):
        return fpf.stationary(F=F + x * direction, Q=np.eye(3)[0]).cov[0, 0]

    def theirs(x):
        return exact("F", F + x * direction.astype(object))[1][0, 0]

    found = jax.jit(lambda x: jax.jvp(jax.value_and_grad(ours), (x,), (1.0,)))(0.0)
    value, slope, curve = map(float, mpmath.diffs(theirs, 0, 2))
    assert_allclose(found, [[value, slope], [slope, curve]], rtol=1e-6)


def test_each_member_of_a_batch_is_right_or_nan():
    matrices = np.stack([repeated(0.99, 4), repeated(1.0, 4), repeated(0.9999, 4)])
    found = jax.vmap(lambda F: fpf.stationary(F=F, Q=np.eye(4)[0]).cov)(matrices)
    assert_allclose(found[0], exact("F", matrices[0])[1].astype(float), rtol=1e-6)
    assert jnp.isnan(found[1:]).all()


@pytest.mark.parametrize(
    "matrix", [repeated(0.995, 6), np.diag([1 - 1e-15, 0, 0])], ids=["cluster", "slow"]
)
def test_a_stable_model_is_never_called_unstable(matrix):
    with pytest.raises(ValueError, match=r"ill-conditioned.*`F` is stable"):
        law("F", matrix)


@pytest.mark.parametrize(
    ("name", "matrix"),
    [
        ("F", repeated(1.0, 3)),
        ("F", companion([1, 1, 1, 1])),
        ("F", np.diag([0.5, 0.5, 1])),
        ("F", companion(np.polymul([1, -0.5], [1, -1.5, 1]))),
        ("A", repeated(1j, 2)),
        ("A", companion([1, 1, 3, 1, 2])),
    ],
)
def test_a_root_on_the_edge_is_not_stable(name, matrix):
    with pytest.raises(ValueError, match="not stable"):
        law(name, matrix)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_other_devices_never_wait_for_the_host(platform):
    gradient = jax.grad(lambda A: fpf.stationary(A=A, Q=1.0).cov.sum())
    assert loops(gradient, platform, -np.eye(5)).stalls == 0


def test_solve_lyapunov_allows_for_units_of_unlike_size():
    units = 10.0 ** np.array([-1, -4, 4, 1])
    S = units[:, None] * (np.eye(4) + 1) * units
    expected = exact("A", -S)[1].astype(float)
    found = fpf.solve_lyapunov(S, np.diag([1.0, 0, 0, 0]))
    assert_allclose(found, expected, atol=1e-9 * abs(expected).max())


def test_a_law_whose_rounding_hides_the_noise_gives_a_warning():
    def law(root):
        F = np.eye(4, k=-1)
        F[0] = -np.poly([root] * 4)[1:]
        return fpf.stationary(F=F, Q=np.eye(4)[0])

    with pytest.warns(UserWarning, match="may have a wrong likelihood"):
        law(0.995)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        law(0.99)
