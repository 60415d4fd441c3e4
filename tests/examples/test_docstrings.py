"""The example in the docstring of each public function and class runs, and prints what it shows."""

import doctest
import inspect

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import public
import pytest

import otfpf_jax as fpf

PUBLIC = {
    name: item
    for name, item in public.ENTRIES.items()
    if name not in public.MEMBERS or ">>>" in item.__doc__
}


@pytest.mark.filterwarnings("error::otfpf_jax.FilterWarning", "error::otfpf_jax.FitWarning")
@pytest.mark.parametrize("name", PUBLIC)
def test_its_example_runs(name, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    imports = {"fpf": fpf, "jax": jax, "jnp": jnp, "np": np}
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(PUBLIC[name]), imports, name, "", 0
    )
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    # A user has JAX's defaults, and not the strict settings of the other tests.
    with (
        jax.enable_x64(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        outcome = runner.run(example)
    plt.close("all")
    assert outcome.attempted > 0
    assert outcome.failed == 0
