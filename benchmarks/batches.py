"""The batch rows on whatever devices JAX finds: python benchmarks/batches.py [members]

It needs no peer. Each batch is shared among all the devices, checked against the same batch on one
CPU device, and then timed in turn with that. A disagreement ends in an error, after the table.
"""

import functools
import sys

import jax
import numpy as np
from common import SPACING, linear_model, matrices, race, report

import otfpf_jax as fpf

ROWS, TOLERANCE = 1000, 1e-8
(A, C), TS = matrices(4, 2), SPACING * np.arange(ROWS)


def likelihood(A, y):
    return fpf.run(fpf.Kalman(), linear_model(A, C), fpf.Samples(TS, y)).log_likelihood


def path(key):
    model = fpf.problems.double_well()
    return fpf.simulate(model, np.arange(11.0), kind=fpf.Samples, key=key)[0]


def twin_experiment(key):
    """Simulates the oscillator's increments, filters them, and takes the mean squared error."""
    model, ts = fpf.problems.oscillator(), np.linspace(0, 10, ROWS + 1)
    truth_key, filter_key = jax.random.split(key)
    states, data = fpf.simulate(model, ts, kind=fpf.Increments, key=truth_key)
    return ((fpf.run(fpf.OTFPF(80), model, data, key=filter_key).mean - states) ** 2).mean()


def series(count, missing=0.0):
    rng = np.random.default_rng(0)
    shape = count, ROWS, len(C)
    return np.where(rng.random(shape) < missing, np.nan, rng.normal(size=shape))


def models(count):
    return np.stack([matrices(4, 2, seed)[0] for seed in range(count)])


def keys(count):
    return jax.random.split(jax.random.key(0), count)


# For each row, the work of one member, and the members of a batch of a given size.
BATCHES = {
    "series under one model": (functools.partial(likelihood, A), series),
    "the gradient of each": (functools.partial(jax.grad(likelihood), A), series),
    "series with their own gaps": (
        functools.partial(likelihood, A),
        functools.partial(series, missing=0.05),
    ),
    "models of one series": (lambda A: likelihood(A, series(1)[0]), models),
    "nonlinear paths": (path, keys),
    "twin experiments": (twin_experiment, keys),
}


def on(devices, work, members):
    """The compiled batch, of which each device takes an equal share."""
    mesh, shares, batch = jax.sharding.Mesh(devices, "members"), jax.P("members"), jax.vmap(work)
    if len(devices) == 1:
        return functools.partial(jax.jit(batch), jax.device_put(members, devices[0]))
    # With `check_vma`, JAX would add up the devices' gradients in the A that they share.
    batch = jax.shard_map(batch, mesh=mesh, in_specs=shares, out_specs=shares, check_vma=False)
    members = jax.device_put(members, jax.NamedSharding(mesh, shares))
    return functools.partial(jax.jit(batch), members)


def measure(name, count):
    work, members = BATCHES[name][0], BATCHES[name][1](count)
    here, cpu = on(jax.devices(), work, members), on(jax.devices("cpu")[:1], work, members)
    found, expected = np.asarray(here()), np.asarray(cpu())
    own, other = race(here, cpu)
    return {
        "work": name,
        "members": count,
        "devices (ms)": 1e3 * own,
        "one CPU device (ms)": 1e3 * other,
        "speed-up": other / own,
        "relative difference": np.abs(found - expected).max() / np.abs(expected).max(),
    }


def main(count=1000):
    count += -count % jax.device_count()
    rows = [measure(name, count) for name in BATCHES]
    report("batches", rows)
    if wrong := [row["work"] for row in rows if not row["relative difference"] <= TOLERANCE]:
        sys.exit(f"These differ from the CPU's numbers by over {TOLERANCE}: {', '.join(wrong)}.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
