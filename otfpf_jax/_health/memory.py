"""Refusing an output before the machine runs out of memory for it."""

import contextlib
import math
import os
from pathlib import Path

import jax


def memory_limit() -> float:
    """The bytes that the default device can hold, as far as the system tells."""
    limits = [(jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError):
        import resource

        own = (resource.getrlimit(x)[0] for x in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        limits += [x for x in own if x != resource.RLIM_INFINITY]
    return min(limits)


def check_fits(subject: str, size: float, remedy: str) -> None:
    """Raises if `size` bytes exceed the limit."""
    if size > 1e8 and size > (limit := memory_limit()):
        raise ValueError(
            f"{subject} asks for {size / 1e9:,.1f} GB of memory, but the limit on this device is "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )
