"""The runs behind `fixtures/states_v1`, which release 85867e3 wrote. Never write them again.

Each case has a state file, and `continued.npz` holds what that release went on to from there.
"""

from pathlib import Path

import diffrax
import jax
import numpy as np
from cases import KEY, TS, Y, linear, nonlinear

import otfpf_jax as fpf

FOLDER = Path(__file__).parent / "fixtures" / "states_v1"


def _cubic(t, x, u):
    return -(x**3)


CASES = {
    "moments": (fpf.Kalman, linear),
    "moments_single": (fpf.Kalman, linear),
    "moments_by_solver": (lambda: fpf.Kalman(solver=diffrax.Heun(), dt=0.05), linear),
    "whitened": (lambda: fpf.OTFPF(7, inflation=1.1), linear),
    "whitened_batch": (lambda: fpf.OTFPF(7), linear),
    "whitened_rotated": (lambda: fpf.OTFPF(7, rotate=True), linear),
    "whitened_skew": (lambda: fpf.DeterministicFPF(7, [[0, 0.7], [-0.7, 0]]), linear),
    "particles_by_sde": (lambda: fpf.OTFPF(7, solver=diffrax.Heun(), dt=0.05), linear),
    "particles_noiseless": (lambda: fpf.OTFPF(7), lambda: nonlinear(drift=_cubic, Q=0)),
    "particles_noisy": (lambda: fpf.OTFPF(7), nonlinear),
    "particles_few": (lambda: fpf.OTFPF(2), linear),
    "particles_fpf": (lambda: fpf.FPF(7), linear),
    "particles_enkf": (lambda: fpf.EnKF(7), linear),
    "particles_etpf": (lambda: fpf.ETPF(7), linear),
    "weighted": (lambda: fpf.BootstrapFilter(7), linear),
}


def _run(name, rows, **start):
    filter, model = (make() for make in CASES[name])

    def one(start):
        return fpf.run(filter, model, fpf.Samples(TS[rows], Y[rows]), **start)

    return (jax.vmap(one) if "batch" in name else one)(start)


def first_state(name):
    return _run(name, slice(3), key=jax.random.split(KEY) if "batch" in name else KEY).state


def go_on(name):
    result = _run(name, slice(3, 6), state=fpf.load_state(FOLDER / f"{name}.npz"))
    found = {"mean": result.mean, "cov": result.cov, "log_likelihood": result.log_likelihood}
    particles = result.state.particles
    return found if particles is None else found | {"particles": np.asarray(particles)}
