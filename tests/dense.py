"""All the states and observations of a linear model as one Gaussian, in plain NumPy."""

from typing import NamedTuple

import numpy as np
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.stats import multivariate_normal


class Exact(NamedTuple):
    mean: np.ndarray
    cov: np.ndarray
    y_mean: np.ndarray
    y_var: np.ndarray
    log_likelihoods: np.ndarray
    path_mean: np.ndarray
    path_cov: np.ndarray


def posterior(mean, cov, moves, sensors, y):
    """Row k's state is `flow @ x + shift + noise` by `moves[k]`, seen by `(C, offset, R)`."""
    (rows, m), d = np.shape(y), len(mean)
    means, joint, last = np.asarray(mean, float), np.asarray(cov, float), np.arange(d)
    states, outputs = [], []
    for (flow, shift, noise), (C, offset, R) in zip(moves, sensors, strict=True):
        both = np.vstack([np.eye(d), C])
        added = both @ noise @ both.T
        added[d:, d:] += R
        cross, start = both @ flow @ joint[last], len(means)
        moved = both @ (flow @ means[last] + shift) + np.pad(offset + np.zeros(m), (d, 0))
        means = np.append(means, moved)
        joint = np.block([[joint, cross.T], [cross, cross[:, last] @ (both @ flow).T + added]])
        states.append(last := start + np.arange(d))
        outputs.append(start + d + np.arange(m))
    found = []
    for k in range(rows):
        here, seen = outputs[k], ~np.isnan(y[k])
        predicted, places, term = (means[here], joint[here, here]), here[seen], 0.0
        if seen.any():
            spread = joint[np.ix_(places, places)]
            term = multivariate_normal.logpdf(y[k][seen], means[places], spread)
            gain = np.linalg.solve(spread, joint[places]).T
            means, joint = means + gain @ (y[k][seen] - means[places]), joint - gain @ joint[places]
        found.append((means[states[k]], joint[np.ix_(states[k], states[k])], *predicted, term))
    path = np.concatenate(states)
    return Exact(*map(np.array, zip(*found, strict=True)), means[path], joint[np.ix_(path, path)])


def stepped(ts, system):
    """The moves of x(t + 1) = F x + shift + w, where `system(t, k)` gives those before row k."""
    moves = []
    for k, end in enumerate(ts):
        d = len(system(end, k)[0])
        flow, shift, noise = np.eye(d), np.zeros(d), np.zeros((d, d))
        for t in range(ts[max(k - 1, 0)], end):
            F, b, Q = system(t, k)
            flow, shift, noise = F @ flow, F @ shift + b, F @ noise @ F.T + Q
        moves.append((flow, shift, noise))
    return moves


def integrated(ts, system):
    """The same for dX = (A X + b) dt + dB."""
    d = len(system(ts[0], 0)[0])

    def move(k):
        def rates(t, flat):
            (A, b, Q), (flow, shift, noise) = system(t, k), apart(flat)
            return np.hstack(
                [A @ flow, (A @ shift + b)[:, None], A @ noise + noise @ A.T + Q]
            ).ravel()

        first, span = np.eye(d, 2 * d + 1) * (np.arange(2 * d + 1) < d), (ts[max(k - 1, 0)], ts[k])
        return apart(solve_ivp(rates, span, first.ravel(), rtol=1e-12, atol=1e-14).y[:, -1])

    def apart(flat):
        table = flat.reshape(d, -1)
        return table[:, :d], table[:, d], table[:, d + 1 :]

    return [move(k) for k in range(len(ts))]


def assert_matches(result, exact, tolerance=1e-8):
    for name in ("mean", "cov", "y_mean", "y_var", "log_likelihoods"):
        assert_allclose(getattr(result, name), getattr(exact, name), atol=tolerance, err_msg=name)
    assert_allclose(result.log_likelihood, exact.log_likelihoods.sum(), atol=10 * tolerance)
