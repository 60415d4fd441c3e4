import gc
import os

import jax
import matplotlib
import pytest

# Nearly all of the suite's time is compilation. Set XLA_FLAGS, even to nothing, to test with the
# compiler's own defaults.
_QUICK = "--xla_backend_optimization_level=0"
if jax.__version_info__[:2] == (0, 10):
    _QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _QUICK)

# The command line is to leave the real cache alone.
os.environ["OTFPF_NO_CACHE"] = "1"

jax.config.update("jax_enable_x64", True)
# What passes under the strict rules passes under the usual ones too.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
matplotlib.use("agg")

# Tracing makes millions of objects that JAX keeps. The collector would search them again and again.
gc.set_threshold(100_000, 20, 100)


@pytest.fixture(autouse=True, scope="module")
def _forget_programs():
    """Files share few programs, and a process that kept them all would grow to 4 GB."""
    yield
    jax.clear_caches()
