"""Calling LAPACK on a CPU, around two faults of the versions of JAX before 0.12.2.

Those versions factorise matrices by SciPy's OpenBLAS. From about 25 rows that wakes a thread on
every core, and waits for each by spinning. If another process holds a core, each call waits for the
scheduler, and a filter takes over ten times as long. Below some hundreds of rows the threads gain
nothing even on an idle machine, so they are limited to one. A compiled program cannot set the
number of threads for its own calls, so the limit holds for the rest of the process.

They also share a batch of matrices among XLA's threads, while the calling thread waits. If as many
such calls start at once as there are threads, none is left to do the work, and the program hangs.
So a batch is factorised one matrix at a time.
"""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import jax
from jaxtyping import Array, Float

from .._jax.in_turn import in_turn
from .._jax.versions import USES_SCIPYS_LAPACK

Tree = TypeVar("Tree")

# OpenBLAS leaves a matrix of fewer entries to one thread. With longer sides, its threads pay.
_FEWEST_ENTRIES, _LONGEST_SIDE = 25**2, 512
_USERS_CHOICE = "OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS", "OMP_NUM_THREADS"


def by_lapack(function: Callable[..., Tree], matrix: Float[Array, "n k"], *others: Array) -> Tree:
    """`function(matrix, *others)`, for a function that factorises the matrix or solves with it."""
    if not _needs_care():
        return function(matrix, *others)
    if matrix.size >= _FEWEST_ENTRIES and min(matrix.shape) <= _LONGEST_SIDE:
        use_one_thread()
    # A loop over a batch that is shared among devices would first gather it on each of them.
    if jax.device_count() > 1:
        return function(matrix, *others)
    return in_turn(function, matrix, *others)


@functools.cache
def use_one_thread() -> None:
    """Sets the limit, unless the user has set one. It does so only once, so a user can lift it."""
    if not _needs_care() or any(os.environ.get(name) for name in _USERS_CHOICE):
        return
    import scipy.linalg  # noqa: F401  (This loads the library.)
    from threadpoolctl import ThreadpoolController

    for library in ThreadpoolController().select(internal_api="openblas").lib_controllers:
        # NumPy's wheels bring a copy of their own, which JAX never calls.
        if not any(part.startswith("numpy") for part in Path(library.filepath).parts[-3:-1]):
            library.set_num_threads(1)


def _needs_care() -> bool:
    return USES_SCIPYS_LAPACK and jax.default_backend() == "cpu"
