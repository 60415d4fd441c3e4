"""Problems whose posteriors are far from Gaussian, with their answers on a grid.

Each problem is written once for NumPy and JAX. Its record and its grid filter use NumPy and SciPy
alone, and share no code with the package.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import ndimage, sparse, stats

import otfpf_jax as fpf


def normal(variance):
    """A law is given as SciPy's for an output s, and as the package's argument."""
    return (lambda p, s: stats.norm(s, variance(p) ** 0.5)), lambda p: {"R": variance(p)}


class Answer(NamedTuple):
    log_likelihoods: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    masses: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """x′ = move(p, t, x) + noise, or with a `spacing` dx = move dt + noise. Axis 0 of x is d."""

    truth: tuple
    move: Callable
    Q: Callable
    observe: Callable
    law: tuple
    prior: tuple
    reach: tuple
    nodes: int = 1501
    spacing: float | None = None

    def model(self, p):
        def move(t, x, u):
            return jnp.stack(self.move(p, t, x, jnp))

        shared = {
            "observe": lambda t, x, u: self.observe(x, jnp),
            "Q": jnp.stack([jnp.asarray(q, float) for q in self.Q(p)]),
            "prior": fpf.Gaussian(*map(np.array, self.prior)),
        } | self.law[1](p)
        if self.spacing:
            return fpf.NonlinearModel(drift=move, **shared)
        return fpf.DiscreteNonlinearModel(step=move, **shared)

    def data(self, y):
        return fpf.Samples((self.spacing or 1) * np.arange(len(y)), y)

    def record(self, seed, rows=100):
        rng, p, y = np.random.default_rng(seed), self.truth, []
        x, cuts = rng.normal(self.prior[0], np.sqrt(self.prior[1])), 200 if self.spacing else 1
        h = (self.spacing or 1) / cuts
        for t in range(rows):
            y.append(self.law[0](p, self.observe(x, np)).rvs(random_state=rng))
            for noise in np.sqrt(h * np.array(self.Q(p))) * rng.normal(size=(cuts, len(x))):
                moved = np.array(self.move(p, t, x, np))
                x = (x + h * moved if self.spacing else moved) + noise
        return np.array(y, float)

    @functools.cached_property
    def axes(self):
        return [np.linspace(-r, r, self.nodes) for r in self.reach]

    @functools.cached_property
    def points(self):
        return np.stack(np.meshgrid(*self.axes, indexing="ij")).reshape(len(self.axes), -1)

    def _spreading(self, targets):
        """Shares each node's mass among six nodes on each axis, which keeps five moments."""
        rows, weights, offsets = 0, 1, np.arange(-2, 4)
        for axis, target in zip(self.axes, targets, strict=True):
            place = ((target - axis[0]) / (axis[1] - axis[0])).clip(2, self.nodes - 4)
            off = place - np.floor(place)
            own = [np.prod([(off - j) / (k - j) for j in offsets if j != k], 0) for k in offsets]
            index = np.floor(place).astype(int) + offsets[:, None]
            rows = (np.atleast_2d(rows)[:, None] * self.nodes + index).reshape(-1, len(off))
            weights = (np.atleast_2d(weights)[:, None] * own).reshape(-1, len(off))
        columns = np.broadcast_to(np.arange(len(off)), rows.shape)
        return sparse.csr_array((weights.ravel(), (rows.ravel(), columns.ravel())), (len(off),) * 2)

    def transitions(self, p):
        """From t to the operators of one row, in the order in which they act."""
        x, cuts, shape = self.points, 16 if self.spacing else 1, [self.nodes] * len(self.axes)
        h, cells = (self.spacing or 1) / cuts, np.array([a[1] - a[0] for a in self.axes])

        def blur(mass):
            sigma = np.sqrt(h * np.array(self.Q(p))) / cells
            return ndimage.gaussian_filter(
                mass.reshape(shape), sigma, mode="constant", truncate=9
            ).ravel()

        noise = sparse.linalg.LinearOperator((x.shape[1],) * 2, blur, blur, dtype=float)
        if self.spacing:
            for _ in range(8):
                x = x + h / 16 * np.array(
                    self.move(p, 0, x + h / 32 * np.array(self.move(p, 0, x, np)), np)
                )
            half = self._spreading(x)
            return lambda t: [half, noise, half] * cuts
        moves = lambda t: np.array(self.move(p, t, x, np))  # noqa: E731
        if (moves(0) == moves(1)).all():
            steady = self._spreading(moves(0))
            return lambda t: [steady, noise]
        return lambda t: [self._spreading(moves(t)), noise]

    def _likelihood(self, p, value):
        if np.isnan(value):
            return 1.0
        law = self.law[0](p, self.observe(self.points, np))
        return law.pmf(value) if hasattr(law, "pmf") else law.pdf(value)

    def _answer(self, terms, masses):
        mean = masses @ self.points.T
        return Answer(np.array(terms), mean, np.sqrt(masses @ self.points.T**2 - mean**2), masses)

    def filtered(self, y, p=None):
        p = self.truth if p is None else p
        mass = stats.norm.pdf(self.points.T, self.prior[0], np.sqrt(self.prior[1])).prod(1)
        mass, operators, terms, masses = mass / mass.sum(), self.transitions(p), [], []
        for t, value in enumerate(y):
            for operator in operators(t - 1) if t else ():
                mass = operator @ mass
            mass = mass * self._likelihood(p, value)
            terms.append(np.log(mass.sum()))
            masses.append(mass := mass / mass.sum())
        return self._answer(terms, np.array(masses))

    def smoothed(self, y):
        forward, operators = self.filtered(y), self.transitions(self.truth)
        masses, later = forward.masses.copy(), np.ones(self.points.shape[1])
        for t in range(len(y) - 1, 0, -1):
            later = later * self._likelihood(self.truth, y[t])
            for operator in operators(t - 1)[::-1]:
                later = operator.T @ later
            later /= later @ masses[t - 1]
            masses[t - 1] *= later
        return self._answer(forward.log_likelihoods, masses)

    def scores(self, y):
        """Each row's gradient at the truth, by central differences. Shape (T, parameters)."""
        p, steps = np.array(self.truth), 1e-4 * np.diag(np.abs(self.truth))
        changes = [self.filtered(y, p + s)[0] - self.filtered(y, p - s)[0] for s in steps]
        return np.transpose(changes) / (2 * steps.diagonal())


def in_standard_errors(error, scores):
    """How far an error in the gradient would move the estimates, by the rows' outer products."""
    return float(np.sqrt(error @ np.linalg.solve(scores.T @ scores, error)))


def _first(x, xp):
    return x[0]


def _reverting(p, t, x, xp):
    return [p[0] * x[0]]


def _duffing(p, t, x, xp):
    speed = x[1] + 0.25 * (x[0] - x[0] ** 3 - p[0] * x[1])
    return [x[0] + 0.25 * speed, speed]


def _growth(p, t, x, xp):
    return [x[0] / 2 + p[0] * x[0] / (1 + x[0] ** 2) + 8 * xp.cos(1.2 * (t + 1))]


def _noise(p):
    return [p[1]]


_NORMAL = normal(lambda p: p[2])
PROBLEMS = {
    "volatility": Problem(
        (0.95, 0.06),
        _reverting,
        _noise,
        _first,
        (lambda p, s: stats.norm(0, np.exp(s / 2)), lambda p: {"sensor": fpf.sensors.Volatility()}),
        ([0.0], [0.6]),
        (7,),
    ),
    "Student's t": Problem(
        (0.9, 0.3, 0.5),
        _reverting,
        _noise,
        _first,
        (lambda p, s: stats.t(3, s, p[2]), lambda p: {"sensor": fpf.sensors.StudentT(3, p[2])}),
        ([0.0], [1.5]),
        (12,),
    ),
    "counts": Problem(
        (2.0, 0.09),
        lambda p, t, x, xp: [x[0] + p[0] - xp.exp(x[0])],
        _noise,
        lambda x, xp: x[0] + 1.5,
        (lambda p, s: stats.poisson(np.exp(s)), lambda p: {"sensor": fpf.sensors.Poisson()}),
        ([0.5], [0.2]),
        (10,),
    ),
    "double well": Problem(
        (0.25, 0.1, 1.0),
        lambda p, t, x, xp: [x[0] + p[0] * (x[0] - x[0] ** 3)],
        _noise,
        _first,
        _NORMAL,
        ([0.0], [0.5]),
        (6,),
    ),
    "growth": Problem(
        (25.0, 10.0, 1.0),
        _growth,
        _noise,
        lambda x, xp: x[0] ** 2 / 20,
        _NORMAL,
        ([0.0], [5.0]),
        (45,),
        3001,
    ),
    "absolute value": Problem(
        (0.9, 1.0, 0.1),
        lambda p, t, x, xp: [p[0] * x[0] + 0.3 * xp.cos(0.3 * t)],
        _noise,
        lambda x, xp: xp.abs(x[0]),
        _NORMAL,
        ([0.5], [4.0]),
        (16,),
        3001,
    ),
    "double well, SDE": Problem(
        (1.0, 0.5, 0.5),
        lambda p, t, x, xp: [p[0] * (x[0] - x[0] ** 3)],
        _noise,
        _first,
        _NORMAL,
        ([0.0], [1.0]),
        (5,),
        501,
        spacing=0.5,
    ),
    "Duffing": Problem(
        (0.4, 0.05, 1.0),
        _duffing,
        lambda p: [0, p[1]],
        _first,
        _NORMAL,
        ([0.0, 0.0], [0.5, 0.3]),
        (4, 4),
        161,
    ),
    "parabola": Problem(
        (0.9, 0.2, 0.2),
        lambda p, t, x, xp: [p[0] * x[0] + 0.1 * x[1] + 0.05, 0.8 * x[1] - 0.1 * x[0]],
        lambda p: [p[1], p[1]],
        lambda x, xp: x[0] ** 2 + 0.5 * x[1],
        _NORMAL,
        ([0.2, 0.0], [1.0, 1.0]),
        (6, 5),
        241,
    ),
}
