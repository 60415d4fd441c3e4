"""Every filter under jit, vmap, grad and jvp, and on the way to other devices."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY, ORDINARY, TS, Y, central_difference, linear, nonlinear, record
from numpy.testing import assert_allclose

import otfpf_jax as fpf

WEIGHTS = np.random.default_rng(0).normal(size=(6, 2))
FILTERS = {
    "Kalman": fpf.Kalman(),
    "OTFPF": fpf.OTFPF(6, init="matched"),
    "FPF": fpf.FPF(6),
    "DeterministicFPF": fpf.DeterministicFPF(6),
    "EnKF": fpf.EnKF(6),
    "BootstrapFilter": fpf.BootstrapFilter(6, threshold=0),
    "ETPF": fpf.ETPF(6),
    "EKF": fpf.EKF(),
    "UKF": fpf.UKF(),
    "MixtureFilter": fpf.MixtureFilter(6),
}


def summary(filter, model, data, **options):
    result = fpf.run(filter, model, data, key=KEY, **options)
    particles = result.state.particles
    return result.log_likelihood + (
        result.cov.sum() if particles is None else jnp.sum(particles * WEIGHTS[: len(particles)])
    )


def perturbed(x):
    """At x = 0 the prior's covariance is the identity, whose eigenvalues repeat."""
    bump = x * np.array([[1.0, 0.4], [0.4, -0.5]])
    return linear(
        cov=np.eye(2) + bump, mean=ORDINARY["mean"] + x, **{k: ORDINARY[k] + bump for k in "ACQR"}
    )


def assert_gradient(function, x=0.0, rtol=1e-6):
    """One program under vmap gives the gradient, and the values for its finite difference."""
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(function)))(x + np.array([-1e-6, 0, 1e-6]))
    assert_allclose(slopes[1], (values[2] - values[0]) / 2e-6, rtol=rtol)
    return slopes[1]


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.slow
def test_gradients_match_finite_differences_from_the_identity(name):
    def function(x):
        return summary(FILTERS[name], perturbed(x), record(name in ("OTFPF", "FPF")))

    slope = assert_gradient(function)
    assert_allclose(jax.jit(lambda x: jax.jvp(function, (x,), (1.0,))[1])(0.0), slope, rtol=1e-9)


@pytest.mark.slow
def test_gradients_pass_through_the_lyapunov_solve_of_the_sde():
    filter = fpf.OTFPF(6, init="matched", solver=diffrax.Heun(), dt=0.05)
    assert_gradient(lambda x: summary(filter, perturbed(x), record(True)))


@pytest.mark.slow
def test_gradients_pass_through_a_nonlinear_flow():
    def function(x):
        model = nonlinear(drift=lambda t, state, u: (1 + x) * jnp.sin(state[::-1]), Q=0.3 + x)
        return summary(fpf.OTFPF(6, dt=0.1, solver=diffrax.Midpoint()), model, record(False))

    assert_gradient(function)


def test_gradients_hold_with_exact_channels_and_singular_noise():
    def function(x):
        model = linear(A=ORDINARY["A"] + x, R=jnp.array([0, 0.3 + x]), Q=jnp.array([0, 1 + x]))
        return fpf.run(fpf.Kalman(), model, record(False)).log_likelihood

    assert_gradient(function)


@pytest.mark.slow
def test_a_filters_own_settings_and_the_times_have_gradients():
    def function(x):
        ts = np.arange(6.0) + x * np.arange(6.0) ** 2
        result = fpf.smooth(fpf.OTFPF(6, inflation=1.1 + x), linear(), fpf.Samples(ts, Y), key=KEY)
        return result.log_likelihood + result.mean.sum() + result.var.sum()

    assert_gradient(function)


@pytest.mark.slow
def test_the_hessian_through_the_time_loop_is_right():
    def function(x):
        return summary(FILTERS["OTFPF"], perturbed(x), record(False), throw=False)

    both = jax.jit(lambda x: jax.jvp(jax.grad(function), (x,), (1.0,)))
    assert_allclose(both(0.0)[1], central_difference(lambda x: both(x)[0], 0.0), rtol=1e-6)


def test_truncation_keeps_values_and_cuts_gradients():
    def last_mean(y, truncate):
        return fpf.run(fpf.Kalman(), linear(), fpf.Samples(TS, y), truncate=truncate).mean[-1, 0]

    value, slopes = jax.jit(jax.value_and_grad(lambda y: last_mean(y, 4)))(np.ones((6, 2)))
    assert_allclose(value, last_mean(np.ones((6, 2)), None), rtol=1e-12)
    assert np.all(slopes[:4] == 0)
    assert np.all(slopes[4:] != 0)


@pytest.mark.slow
def test_truncation_cuts_the_particles_as_resuming_from_a_constant_state_does():
    def last_particle(x, in_pieces):
        filter, model = fpf.OTFPF(6), linear(A=ORDINARY["A"] + x)
        if not in_pieces:
            return fpf.run(filter, model, record(False), key=KEY, truncate=4).state.particles[0, 0]
        state = jax.lax.stop_gradient(
            fpf.run(filter, model, record(False, TS[:4], Y[:4]), key=KEY).state
        )
        return fpf.run(filter, model, record(False, TS[4:], Y[4:]), state=state).state.particles[
            0, 0
        ]

    slope = jax.jit(jax.jacfwd(last_particle), static_argnums=1)
    assert_allclose(slope(0.0, False), slope(0.0, True), rtol=1e-9)


def test_a_gradient_over_a_million_samples_needs_little_memory():
    def function(A, y):
        model = fpf.LinearModel(A=A, C=np.eye(2, 4), prior=fpf.Gaussian(np.zeros(4), 1.0))
        return fpf.run(fpf.Kalman(), model, fpf.Samples(np.arange(1e6) ** 1.01, y)).log_likelihood

    program = jax.jit(jax.grad(function)).lower(-np.eye(4), jax.ShapeDtypeStruct((10**6, 2), float))
    assert program.compile().memory_analysis().temp_size_in_bytes < 3e8


def test_a_nonlinear_model_with_a_network_passes_through_plain_jit():
    class Drift(eqx.Module):
        net: eqx.nn.MLP

        def __call__(self, t, x, u):
            return self.net(x)

    model = nonlinear(drift=Drift(eqx.nn.MLP(2, 2, 4, 1, key=KEY)))
    assert jax.jit(lambda model: model)(model).drift.net.layers[0].weight.shape == (4, 2)


def chaotic(x):
    return fpf.problems.lorenz63(Q=1 + x), fpf.Samples(TS, np.ones((6, 3)))


def counted(x):
    model = linear(Q=1 + x, R=None, sensor=fpf.sensors.NegativeBinomial(3 + x))
    return model, fpf.Samples(TS, np.ones((6, 2)))


LOWERED = {name: (x, lambda x: (perturbed(x), record(False))) for name, x in FILTERS.items()} | {
    "nonlinear": (fpf.OTFPF(6), chaotic),
    "iterated": (fpf.OTFPF(6, iterations=3, inflation="adaptive"), chaotic),
    "tangent": (fpf.EKF(), chaotic),
    "sigma points": (fpf.UKF(), chaotic),
    "sensor": (fpf.UKF(), counted),
    "points": (fpf.MixtureFilter(16), counted),
    "whole path": (fpf.Laplace(4), counted),
}


@pytest.mark.parametrize("name", LOWERED)
@pytest.mark.slow
def test_gradients_under_vmap_lower_for_gpu_and_tpu_without_callbacks(name):
    filter, problem = LOWERED[name]

    def function(x):
        result = fpf.run(filter, *problem(x), key=KEY, throw=False)
        return result.log_likelihood + sum(map(jnp.sum, jax.tree.leaves(result.state.particles)))

    traced = jax.jit(jax.vmap(jax.value_and_grad(function))).trace(np.zeros(3))
    for platform in ("cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "callback" not in text
        assert "precision = [DEFAULT" not in text
