"""The differences between versions of JAX that the rest of the package has to know about."""

import jax

# Whether XLA compiles a small loop into one CPU kernel unasked. If not, the loops that `fusing.py`
# leaves alone make a call for each operation, and a batch's members do better to share those.
FUSES_LOOPS = jax.__version_info__ >= (0, 11)

# Whether XLA takes `xla_cpu_use_fusion_emitters=false`. That selects an older code generator,
# which compiles in half the time, and which later versions have dropped.
HAS_FUSION_EMITTERS_OPTION = jax.__version_info__[:2] == (0, 10)

# Whether XLA is known to compile a call with the attribute `xla_cpu_small_call` into one kernel.
TAKES_FUSED_CALLS = jax.__version_info__ < (0, 13)

# Whether XLA declines to do so for a loop that it judges to be worth several threads.
WEIGHS_FUSED_LOOPS = jax.__version_info__ >= (0, 12, 2)

# Whether such a kernel may hold a scatter.
FUSES_SCATTERS = jax.__version_info__ >= (0, 12, 2)

# Whether a CPU's factorisations are SciPy's. Later versions bring their own, which use one thread.
USES_SCIPYS_LAPACK = jax.__version_info__ < (0, 12, 2)

# Whether XLA vectorises inside such a kernel, so that written-out products can beat a library's.
VECTORISES_FUSED_LOOPS = jax.__version_info__ >= (0, 12, 2)
