"""Writing a file so that it is either complete or as it was."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a temporary path, which replaces `path` if the block succeeds.

    The temporary has the suffix of `path`, so `figure.savefig(temporary)` picks the right format.
    Errors name `path`, since the caller has never heard of the temporary.
    """
    target = Path(os.path.realpath(path))  # Write through a symbolic link rather than over it.
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(path))
    temporary = target.with_name(f".otfpf-{uuid.uuid4().hex}{path.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        if str(error.filename) != str(temporary):
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        # Where the temporary could not be made, removing it fails too, and would hide why.
        with suppress(OSError):
            temporary.unlink()
