"""The integral over the effects and its gradient, on integrands that need no filter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

from otfpf_jax._fitting.population.modes import Guess, Integrand, most_probable
from otfpf_jax._fitting.population.quadrature import Rule, integrated

RNG = np.random.default_rng(0)
DESIGN, COUNTS = RNG.normal(size=(3, 5, 3)), RNG.poisson(2, (3, 5))
CENTRE, LOADINGS = np.array([0.3, -0.2, 0.1]), np.array([[0.9, 0], [0, 0], [0.4, 0.7]])


def scores(z):
    """Three members' Poisson regressions, which overflow far from their modes."""
    logs = np.einsum("ntz,pnz->pnt", DESIGN, z)
    return (COUNTS * logs - np.exp(logs)).sum(2), np.einsum(
        "pnt,ntz->pnz", COUNTS - np.exp(logs), DESIGN
    )


def loop(body, state):
    while state.unfinished:
        state = body(state)
    return state


def marginal(rule, centre=CENTRE, loadings=LOADINGS, start=0.0):
    integrand, guess = (
        Integrand(scores, centre, loadings, False, loop),
        Guess.at_centre(3, loadings),
    )
    with np.errstate(all="ignore"):
        modes = most_probable(integrand, guess._replace(u=guess.u + start))
    assert modes.is_mode().all()
    return integrated(integrand, modes, rule)


def test_more_nodes_converge_to_the_integral():
    def density(v, u):
        value = scores(np.tile(CENTRE + LOADINGS @ [u, v], (1, 3, 1)))[0][0, 0]
        return np.exp(value - 0.5 * (u**2 + v**2)) / (2 * np.pi)

    truth = np.log(integrate.dblquad(density, -6, 6, -6, 6)[0])
    errors = [abs(marginal(Rule(n, 2)).value[0] - truth) for n in (1, 5, 23)]
    assert errors[0] > errors[1] > errors[2] and errors[2] < 1e-7


@pytest.mark.parametrize("nodes", [0, 1, 2, 5])
def test_the_gradient_is_that_of_the_rule_itself(nodes):
    rule, h = Rule(nodes, 2), 1e-5
    along_centre, along_loadings = (
        np.array([0.5, -1, 0.3]),
        np.array([[0.2, 1], [0.7, -0.4], [-1, 0.6]]),
    )
    ends = [
        marginal(rule, CENTRE + s * along_centre, LOADINGS + s * along_loadings) for s in (h, -h)
    ]
    found = marginal(rule)
    slope = found.of_centre @ along_centre + (found.of_loadings * along_loadings).sum((1, 2))
    assert_allclose(slope, (ends[0].value - ends[1].value) / (2 * h), atol=1e-5)


@pytest.mark.parametrize("start", [4.0, 1e4])
def test_a_search_recovers_from_a_guess_that_is_far_out_or_fails(start):
    assert_allclose(marginal(Rule(1, 2), start=start).value, marginal(Rule(1, 2)).value, atol=1e-7)
