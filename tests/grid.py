"""A filter on a grid, for models of one or two components. It shares no code with the package.

Each short step moves the density along the drift's flow, and spreads it by the noise.
"""

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter
from scipy.stats import norm


def simulate(drift, Q, R, spacing, length, rng):
    """Samples of the first component, from the prior N(0, I), by Euler's method in fine steps."""
    x, h, y = rng.normal(size=len(Q)), spacing / 100, []
    for _ in range(length):
        y.append(x[0] + R**0.5 * rng.normal())
        for noise in np.sqrt(h * np.array(Q)) * rng.normal(size=(100, len(Q))):
            x = x + h * drift(x, np) + noise
    return np.array(y)


def _flow(drift, points, span):
    h = span / 8
    for _ in range(8):
        points = points + h * drift(points + 0.5 * h * drift(points, np), np)
    return points


def _transport(drift, axis, d, span):
    """Shares each node's mass among the three nearest on each axis, keeping mean and variance."""
    nodes = np.stack(np.meshgrid(*[axis] * d, indexing="ij")).reshape(d, -1)
    places = (_flow(drift, nodes, span) - axis[0]) / (axis[1] - axis[0])
    places = np.clip(places, 1, len(axis) - 2)
    nearest = np.round(places).astype(int)
    off = places - nearest
    shares = np.stack([off * (off - 1) / 2, 1 - off**2, off * (off + 1) / 2])
    matrix, columns = 0, np.arange(nodes.shape[1])
    for corner in np.ndindex(*[3] * d):
        rows = np.ravel_multi_index(nearest + np.array(corner)[:, None] - 1, [len(axis)] * d)
        weights = np.prod([shares[c, k] for k, c in enumerate(corner)], 0)
        matrix = matrix + sparse.csr_array((weights, (rows, columns)), (len(columns),) * 2)
    return nodes, matrix


def posterior(drift, Q, R, spacing, y, reach=5.0):
    """The filtered means and standard deviations, and the log-likelihood."""
    d, cuts = len(Q), 10
    axis = np.linspace(-reach, reach, 1001 if d == 1 else 121)
    nodes, half = _transport(drift, axis, d, spacing / cuts / 2)
    blur = np.sqrt(np.array(Q) * spacing / cuts) / (axis[1] - axis[0])
    mass = norm.pdf(nodes).prod(0)
    mass, means, deviations, total = mass / mass.sum(), [], [], 0.0
    for value in y:
        mass = mass * norm.pdf(value, nodes[0], R**0.5)
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
        means.append(nodes @ mass)
        deviations.append(np.sqrt((nodes - means[-1][:, None]) ** 2 @ mass))
        for _ in range(cuts):
            spread = gaussian_filter((half @ mass).reshape([len(axis)] * d), blur, truncate=6)
            mass = half @ spread.ravel()
    return np.array(means), np.array(deviations), total
