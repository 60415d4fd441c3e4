"""The searches for pulses and waves, which only a drift that may have some pays for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import scalar
from numpy.testing import assert_allclose

import otfpf_jax as fpf
from otfpf_jax._integration import pulses


def last_mean(drift, interpolate=True):
    """The state at t = 24, from x = 1 at t = 0, under an input that equals t."""
    data = fpf.Samples([0, 24], [np.nan] * 2, inputs=[0, 24], interpolate=interpolate)
    return fpf.run(fpf.EKF(), scalar(drift), data).mean[1, 0]


@pytest.mark.parametrize(
    ("drift", "interpolate", "searched"),
    [
        (lambda t, x, u: u - x**3, True, False),
        (lambda t, x, u: u - x, "spline", False),
        (lambda t, x, u: u * u - x, "spline", True),
    ],
    ids=["line", "cubic", "sixth degree"],
)
def test_a_polynomial_of_low_degree_is_not_probed(monkeypatch, drift, interpolate, searched):
    probes, probe = [], pulses._probe
    monkeypatch.setattr(pulses, "_probe", lambda *x: probes.append(1) or probe(*x))
    jax.eval_shape(lambda: last_mean(drift, interpolate))
    assert bool(probes) == searched


def test_a_pulse_is_found_where_an_input_passes_through_a_window():
    found = last_mean(lambda t, x, u: jnp.where((u > 12.9) & (u < 13.4), 80.0, 0.0))
    assert_allclose(found, 1 + 80 * 0.5, rtol=1e-8)


def test_a_wave_with_no_amplitude_has_its_derivative():
    """The solver's own error estimate sees nothing of it, and would take one step."""

    def mean(a):
        return last_mean(lambda t, x, u: a * jnp.cos(2 * t) + 0 * x)

    slope = jax.jit(lambda a: jax.jvp(mean, (a,), (1.0,))[1])(0.0)
    assert_allclose(slope, np.sin(48) / 2, rtol=1e-5)
