"""Writing a file so that it is either complete or as it was."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a temporary path, which replaces `path` if the block succeeds.

    The temporary has the suffix of `path`, so `figure.savefig(temporary)` picks the right format.
    """
    target = Path(os.path.realpath(path))  # Write through a symbolic link rather than over it.
    temporary = target.with_name(f".otfpf-{uuid.uuid4().hex}{path.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
