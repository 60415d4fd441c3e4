"""When `parallel=True` pays: python benchmarks/parallel.py"""

import functools

import jax
import numpy as np
from common import base_case, linear_model, race, report

import otfpf_jax as fpf


def measure(length):
    A, C, data = base_case(length=length, even=False)

    def run(parallel, A, C, data):
        return fpf.run(fpf.Kalman(), linear_model(A, C), data, parallel=parallel).mean

    sides = [
        functools.partial(jax.jit(run, static_argnums=0), p, A, C, data) for p in (False, True)
    ]
    np.testing.assert_allclose(sides[1](), sides[0](), atol=1e-9)
    in_turn, at_once = race(*sides)
    times = {"sequential (ms)": 1e3 * in_turn, "parallel (ms)": 1e3 * at_once}
    return {"rows": length, **times, "times as long": at_once / in_turn}


if __name__ == "__main__":
    report("parallel", [measure(length) for length in (100, 1000, 100_000)])
