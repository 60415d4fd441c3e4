"""One process of the test in test_batches.py, on four devices. It fails if an answer is wrong."""

import sys
from pathlib import Path

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.path.append(str(Path(__file__).parents[1]))
    from cases import KEY, ORDINARY, TS, Y, central_difference, linear, nonlinear
    from reference import posterior

    import otfpf_jax as fpf

    series, own = np.array([Y + k for k in range(4)]), 0.1 * np.arange(4)

    def exact(shared):
        parts = [ORDINARY | {"A": ORDINARY["A"] + shared + x} for x in own]
        return np.array(
            [posterior(TS, y, **p).log_likelihood for y, p in zip(series, parts, strict=True)]
        )

    def kalman(shared, x, y):
        model = linear(A=ORDINARY["A"] + shared + x)
        return fpf.run(fpf.Kalman(), model, fpf.Samples(TS, y)).log_likelihood

    def transport(shared, x, y):
        """The drift closes over one number that all devices share, and one that they do not."""
        model = nonlinear(drift=lambda t, state, u: (ORDINARY["A"] + shared + x) @ state)
        return fpf.run(
            fpf.OTFPF(4, init="matched"), model, fpf.Samples(TS, y), key=KEY
        ).log_likelihood

    def check(batch, mesh):
        def total(shared, *members):
            values = batch(shared, *members)
            return values.sum(), values

        members = jax.device_put((own, series), NamedSharding(mesh, P("members")))
        slope, values = jax.jit(jax.grad(total, has_aux=True))(0.0, *members)
        assert_allclose(values, exact(0.0), rtol=1e-6)
        assert_allclose(slope, central_difference(exact, 0.0).sum(), rtol=1e-6)

    assert jax.device_count() == 4
    mesh = jax.make_mesh((4,), ("members",), axis_types=(AxisType.Explicit,))
    batch = jax.vmap({"kalman": kalman, "transport": transport}[sys.argv[1]], (None, 0, 0))
    specs = {"in_specs": (P(), P("members"), P("members")), "out_specs": P("members")}
    check(jax.shard_map(batch, mesh=mesh, **specs), mesh)
    with jax.set_mesh(mesh):
        check(batch, mesh)
