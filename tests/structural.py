"""Linear models with a diffuse start, each beside statsmodels' exact diffuse filter."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.mlemodel import MLEModel

import otfpf_jax as fpf


class Case(NamedTuple):
    """x′ = F x + w, yₜ = Cₜ x + v. C has a matrix for each row."""

    F: np.ndarray
    Q: np.ndarray
    C: np.ndarray
    R: np.ndarray
    mean: np.ndarray
    variances: np.ndarray
    y: np.ndarray

    def model(self, **changes):
        shape = self.C.shape[1:]
        own = {"F": self.F, "Q": self.Q, "C": fpf.FromInputs(lambda u: jnp.reshape(u, shape))}
        own |= {"prior": fpf.Gaussian(self.mean, self.variances)}
        own |= {} if "sensor" in changes else {"R": self.R}
        return fpf.DiscreteLinearModel(**own | changes)

    def data(self, rows=slice(None)):
        inputs = self.C.reshape(len(self.y), -1)
        return fpf.Samples(np.arange(len(self.y))[rows], self.y[rows], inputs=inputs[rows])

    def single(self):
        return Case(*(np.asarray(x, np.float32) for x in self))

    def by_statsmodels(self):
        d = len(self.F)
        peer = MLEModel(self.y, k_states=d)
        peer["transition"], peer["state_cov"], peer["selection"] = self.F, self.Q, np.eye(d)
        peer["design"], peer["obs_cov"] = self.C.transpose(1, 2, 0).copy(), self.R
        start = Initialization(d)
        for k, (mean, variance) in enumerate(zip(self.mean, self.variances, strict=True)):
            if np.isinf(variance):
                start.set(k, "diffuse")
            else:
                start.set(k, "known", constant=[mean], stationary_cov=[[variance]])
        peer.ssm.initialize(start)
        peer.ssm.filter_univariate, peer.ssm.tolerance = True, 0
        return peer.ssm.smooth()


def drawn(F, Q, C, R, variances, seed):
    """The case, with data from the model."""
    rng, (rows, m, d) = np.random.default_rng(seed), C.shape
    x, y = rng.normal(size=d), np.zeros((rows, m))
    for t in range(rows):
        y[t] = C[t] @ x + rng.multivariate_normal(np.zeros(m), R)
        x = F @ x + rng.multivariate_normal(np.zeros(d), Q)
    return Case(F, Q, C, R, np.zeros(d), np.array(variances, float), y)


def seasonal(rows=60, law_from=40):
    """A trend, a season of four, a regressor, and a law that starts late. Early rows have gaps."""
    season = np.vstack([-np.ones(3), np.eye(2, 3)])
    F = block_diag([[1, 1], [0, 1]], season, np.eye(2))
    C = np.tile([1.0, 0, 1, 0, 0, 0, 0], (rows, 1, 1))
    C[:, 0, 5], C[law_from:, 0, 6] = np.random.default_rng(1).normal(size=rows), 1
    Q = np.diag([0.3, 0.01, 0.05, 0, 0, 0, 0])
    case = drawn(F, Q, C, np.array([[0.5]]), [np.inf] * 7, 2)
    case.y[[0, 1, 4, 20]] = np.nan
    return case


def channels(rows=30):
    """Three correlated channels on two random walks and a stationary component."""
    C = np.tile([[1.0, 0.5, 1], [2, 1, 0], [0, 1, -1]], (rows, 1, 1))
    R = np.array([[1, 0.3, 0], [0.3, 0.5, 0.1], [0, 0.1, 2]])
    case = drawn(np.diag([1, 1, 0.6]), np.diag([0.2, 0.1, 1]), C, R, [np.inf, np.inf, 1.5], 3)
    case.y[0, 2] = case.y[1] = case.y[2, 0] = np.nan
    return case


def many_channels(rows=20):
    """Enough independent channels to be taken a few at a time, with a third missing."""
    rng = np.random.default_rng(5)
    C = np.tile(rng.normal(size=(24, 2)), (rows, 1, 1))
    case = drawn(np.eye(2), 0.1 * np.eye(2), C, np.diag(rng.uniform(0.5, 2, 24)), [np.inf] * 2, 6)
    case.y[rng.uniform(size=case.y.shape) < 1 / 3] = case.y[0, 1:] = np.nan
    return case


def noise_free(rows=30):
    """An integrated random walk that is read exactly."""
    C = np.tile([1.0, 0], (rows, 1, 1))
    return drawn(
        np.array([[1.0, 1], [0, 1]]), np.diag([0, 0.4]), C, np.zeros((1, 1)), [np.inf] * 2, 4
    )


def regression(X, y, R):
    """Constant coefficients, whose posterior is that of least squares."""
    d = X.shape[1]
    zeros, infinite = np.zeros(d), np.full(d, np.inf)
    return Case(
        np.eye(d), np.zeros((d, d)), X[:, None], np.array([[R]]), zeros, infinite, y[:, None]
    )
