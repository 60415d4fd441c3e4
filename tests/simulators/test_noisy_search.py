"""The search on a noisy objective, with functions whose optimum and Hessian are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from otfpf_jax._fitting.searches.curvature import Curvature
from otfpf_jax._fitting.simulated.approach import approach
from otfpf_jax._fitting.simulated.regions import Region
from otfpf_jax._fitting.simulated.runs import Values
from otfpf_jax._fitting.simulated.settling import settle

ROWS, SCATTER = 200, 0.5
REGRESSORS = np.c_[np.ones(ROWS), np.random.default_rng(0).normal(1, 0.5, (ROWS, 2))]
COUNTS = np.random.default_rng(1).poisson(np.exp(REGRESSORS @ [-2, 0.5, 0.3]))


class NoisyRegression:
    """A Poisson regression in the coefficients `mix @ x`, with noise added to each row."""

    def __init__(self, mix, seed, valid=lambda x: True):
        self.regressors, self.rng, self.valid = REGRESSORS @ mix, np.random.default_rng(seed), valid

    def rows(self, x):
        return np.exp(self.regressors @ x) - COUNTS * (self.regressors @ x)

    def at(self, points):
        rows = np.array([self.rows(x) + (0 if self.valid(x) else np.inf) for x in points])
        rows += self.rng.normal(0, SCATTER / ROWS**0.5, rows.shape)
        return Values(rows.sum(1), rows)

    def solve(self, start):
        region = approach(self, Region.about(start, np.ones(len(start), bool)), lambda *_: True)
        found = settle(self, region.region_for(SCATTER), SCATTER, lambda *_: True, self.rng)
        unit, constrained = np.eye(len(start)), np.ones(len(start), bool)
        cov = Curvature.of(found.x, found.hessian).uncertainty(unit, constrained).cov
        return found, self.rows(found.x).sum() - LEAST, cov.diagonal() ** 0.5


def newton():
    x = np.zeros(3)
    for _ in range(30):
        rates = np.exp(REGRESSORS @ x)
        cov = np.linalg.inv(REGRESSORS.T * rates @ REGRESSORS)
        x = x + cov @ REGRESSORS.T @ (COUNTS - rates)
    return x, cov.diagonal() ** 0.5, NoisyRegression(np.eye(3), 0).rows(x).sum()


BEST, ERRORS, LEAST = newton()


@pytest.mark.parametrize("start", [(0, 0, 0), (2, 1, 1), (-6, -1, 2)])
@pytest.mark.parametrize("units", [(1, 1, 1), (1, 100, 0.5)])
def test_it_finds_the_optimum_and_its_errors(start, units):
    for seed in range(5):
        found, loss, errors = NoisyRegression(np.diag(units), seed).solve(np.divide(start, units))
        assert found.converged and loss < 0.3
        assert_allclose(errors * units, ERRORS, rtol=0.25)


@pytest.mark.parametrize(
    ("column", "undetermined"), [((0, 0, 0), [3]), ((0, 0, 1), [2, 3])], ids=["unused", "repeated"]
)
def test_only_what_is_undetermined_has_no_error(column, undetermined):
    for seed in range(5):
        found, loss, errors = NoisyRegression(np.c_[np.eye(3), column], seed).solve(np.zeros(4))
        assert found.converged and loss < 0.3
        assert np.flatnonzero(np.isinf(errors)).tolist() == undetermined
        assert_allclose(errors[:2], ERRORS[:2], rtol=0.25)


def test_it_keeps_away_from_where_the_runs_fail():
    for seed in range(5):
        runs = NoisyRegression(np.eye(3), seed, lambda x: x[1] < BEST[1] + 2 * ERRORS[1])
        found, loss, _ = runs.solve(np.zeros(3))
        assert found.converged and loss < 0.3


class BentRidge(NoisyRegression):
    """Half the rows see a, with a standard error of 1. The others see b − a² / 2 to 0.1."""

    def __init__(self, seed):
        self.rng, self.valid = np.random.default_rng(seed), lambda x: True
        self.noise = np.tile([1, -1], ROWS // 2)

    def rows(self, x):
        seen = np.repeat([x[0], 10 * (x[1] - x[0] ** 2 / 2)], ROWS // 2) * (2 / ROWS) ** 0.5
        return (seen - self.noise) ** 2 / 2


def test_it_follows_a_bent_ridge():
    for seed in range(10):
        runs = BentRidge(seed)
        found, _, errors = runs.solve(np.array([1.5, 0.0]))
        assert found.converged and runs.rows(found.x).sum() < ROWS / 2 + 0.3
        assert 0.6 < errors[0] < 1.5


def test_a_point_that_is_only_judged_stays_and_is_no_optimum():
    runs, start = NoisyRegression(np.eye(3), 0), BEST + np.array([0.3, 0, 0])
    region = approach(runs, Region.about(start, np.ones(3, bool)), None).region
    found = settle(runs, region, SCATTER, None, runs.rng)
    assert not found.converged and (found.x == start).all()


class OfASum(BentRidge):
    def rows(self, x):
        return (5 * (np.exp(x).sum() - 4) / ROWS**0.5 - self.noise) ** 2 / 2


def test_a_bent_ridge_that_is_flat_gives_no_errors():
    for seed in range(10):
        assert np.isinf(OfASum(seed).solve(np.zeros(2))[2]).all()


class Staircase(BentRidge):
    def rows(self, x):
        return (4 * (np.round(np.exp(x[0])) - 6) / ROWS**0.5 - self.noise) ** 2 / 2


def test_it_stops_on_the_lowest_step_of_a_staircase():
    for seed in range(10):
        found = Staircase(seed).solve(np.log([10.0]))[0]
        assert found.converged and np.round(np.exp(found.x)) == 6
