"""Keeping LAPACK to one thread on matrices of a middling size.

Before version 0.12.2, JAX factorises matrices by SciPy's OpenBLAS. From about 25 rows that wakes a
thread on every core, and waits for each by spinning. If another process holds a core, each call
waits for the scheduler, and a filter takes over ten times as long. Below some hundreds of rows the
threads gain nothing even on an idle machine.

A compiled program cannot set the number of threads for its own calls, so the limit holds for the
rest of the process.
"""

import functools
import os
from pathlib import Path

import jax
from jaxtyping import Array, Float

from .._jax.versions import USES_SCIPYS_LAPACK

# OpenBLAS leaves a matrix of fewer entries to one thread. With longer sides, its threads pay.
_FEWEST_ENTRIES, _LONGEST_SIDE = 25**2, 512
_USERS_CHOICE = "OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS", "OMP_NUM_THREADS"


def for_lapack(matrix: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """The matrix itself, which is about to be factorised."""
    if matrix.size >= _FEWEST_ENTRIES and min(matrix.shape) <= _LONGEST_SIDE:
        use_one_thread()
    return matrix


@functools.cache
def use_one_thread() -> None:
    """Sets the limit, unless the user has set one. It does so only once, so a user can lift it."""
    chosen = any(os.environ.get(name) for name in _USERS_CHOICE)
    if chosen or not USES_SCIPYS_LAPACK or jax.default_backend() != "cpu":
        return
    import scipy.linalg  # noqa: F401  (This loads the library.)
    from threadpoolctl import ThreadpoolController

    for library in ThreadpoolController().select(internal_api="openblas").lib_controllers:
        # NumPy's wheels bring a copy of their own, which JAX never calls.
        if not any(part.startswith("numpy") for part in Path(library.filepath).parts[-3:-1]):
            library.set_num_threads(1)
