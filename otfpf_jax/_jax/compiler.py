"""The options that programs are compiled with."""

import os
from typing import Any

import jax

from .versions import HAS_FUSION_EMITTERS_OPTION


def compiler_options(quickly: bool) -> dict[str, Any]:
    """Options for a CPU's compiler, unless the user has chosen them."""
    options: dict[str, Any] = {"xla_backend_optimization_level": 0} if quickly else {}
    if HAS_FUSION_EMITTERS_OPTION:
        # This version's older code generator compiles in half the time. Later ones have dropped it.
        options["xla_cpu_use_fusion_emitters"] = False
    chosen, on_cpu = os.environ.get("XLA_FLAGS", ""), jax.default_backend() == "cpu"
    return {name: value for name, value in options.items() if on_cpu and name not in chosen}
