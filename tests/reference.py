"""The exact posterior in 150-digit arithmetic. It shares no code or method with the package.

All states are kept in one growing Gaussian, which is conditioned on one number at a time.
"""

from typing import NamedTuple

import mpmath
import numpy as np

mpmath.mp.dps = 150
precise = np.vectorize(lambda x: mpmath.mpf(float(x)), otypes=[object])


class Posterior(NamedTuple):
    mean: np.ndarray
    cov: np.ndarray
    smoothed_mean: np.ndarray
    smoothed_cov: np.ndarray
    innovations: np.ndarray
    log_likelihood: float


def discretise(A, Q, span):
    """Van Loan's exponential over a short step, doubled up to the span."""
    n = len(A)
    halvings = int(mpmath.ceil(mpmath.log(1 + abs(A).sum() * span, 2)))
    block = np.block([[-A, Q], [0 * A, A.T]]) * span / 2**halvings
    block = np.array(mpmath.expm(mpmath.matrix(block.tolist())).tolist())
    flow = block[n:, n:].T
    noise = flow @ block[:n, n:]
    for _ in range(halvings):
        flow, noise = flow @ flow, flow @ noise @ flow.T + noise
    return flow, noise


def posterior(ts, y, *, A, C, Q, R, mean, cov, continuous=False, t0=None, inputs=None, **forcing):
    """All matrices are given in full. `forcing` may hold B, D, b and c."""
    A, C, Q, R, mean, cov, ts = map(precise, (A, C, Q, R, mean, cov, ts))
    (m, d), y = C.shape, np.asarray(y, float)
    y = np.vstack([np.full(m, np.nan), y]) if continuous else y
    u = precise(np.zeros((len(ts), 1)) if inputs is None else inputs)
    shapes = {"B": (d, u.shape[1]), "D": (m, u.shape[1]), "b": d, "c": m}
    B, D, b, c = (precise(forcing.get(name, np.zeros(shape))) for name, shape in shapes.items())
    before, filtered, innovations, total = ts[0] if t0 is None else t0, [], np.zeros(y.shape), 0
    for k, t in enumerate(ts):
        held, span, before = u[max(k - 1, 0)], t - before, t
        # The moving parts are the state, an increment's integral and a constant one.
        generator, diffusion = (precise(np.zeros((d + m * continuous + 1,) * 2)) for _ in range(2))
        generator[:d, :d], generator[:d, -1], diffusion[:d, :d] = A, B @ held + b, Q
        if continuous:
            generator[d:-1, :d], generator[d:-1, -1], diffusion[d:-1, d:-1] = C, D @ held + c, R
        flow, noise = discretise(generator, diffusion, span)
        flow, shift, noise = flow[:-1, :d], flow[:-1, -1], noise[:-1, :-1]
        if not continuous:
            both = np.vstack([precise(np.eye(d)), C])
            flow, shift, noise = both @ flow, both @ shift, both @ noise @ both.T
            shift[d:] += D @ u[k] + c
            noise[d:, d:] += R
        cross = flow @ cov[-d:]
        mean = np.hstack([mean, flow @ mean[-d:] + shift])
        cov = np.block([[cov, cross.T], [cross, cross[:, -d:] @ flow.T + noise]])
        for j in np.flatnonzero(~np.isnan(y[k])):
            variance, miss = cov[j - m, j - m], y[k, j] - mean[j - m]
            if variance > 1e-100:
                gain = cov[j - m] / variance
                mean, cov = mean + gain * miss, cov - np.outer(gain, cov[j - m])
                innovations[k, j] = miss / mpmath.sqrt(variance)
                total -= (mpmath.log(2 * mpmath.pi * variance) + miss**2 / variance) / 2
        mean, cov = mean[:-m], cov[:-m, :-m]
        filtered.append((mean[-d:], cov[-d:, -d:]))
    rows = [slice(k, k + d) for k in range(d, len(mean), d)]
    moments = *zip(*filtered, strict=True), [mean[s] for s in rows], [cov[s, s] for s in rows]
    return Posterior(*(np.array(x, float) for x in moments), innovations, float(total))


def assert_close(result, mean, cov, tolerance=1e-6):
    """Within so many posterior standard deviations, or within rounding where those vanish."""
    spread = np.sqrt(np.abs(np.diagonal(cov, axis1=-2, axis2=-1)))
    spread = spread + 1e-14 / tolerance * np.abs(mean) + 1e-50
    assert np.max(np.abs(np.asarray(result.mean) - mean) / spread) < tolerance
    assert (
        np.max(np.abs(np.asarray(result.cov) - cov) / spread[..., None] / spread[..., None, :])
        < tolerance
    )
