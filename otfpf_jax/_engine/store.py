"""A cache of compiled programs on disk, for later processes.

JAX's own cache is asked only after a function has been traced, which takes longer than compiling
it without optimisation. Here a program's key is what it was made from, so a later process skips
both steps. Whatever goes wrong with the folder, the program is compiled as if there were none.
"""

import contextlib
import dataclasses
import functools
import hashlib
import io
import os
import pickle
import platform
import stat
import sys
import zlib
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import jax
import jax.numpy as jnp
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from .._files import replacing
from .._linalg.lapack import use_one_thread

_SUFFIX, _CHECKSUM_BYTES = ".otfpf-program", hashlib.sha256().digest_size
_LIBRARIES = "jax", "jaxlib", "numpy", "equinox", "diffrax"


@dataclasses.dataclass(frozen=True)
class Store:
    """A folder of programs. Beyond `most_bytes`, the least recently used ones are removed."""

    folder: Path
    most_bytes: int

    def fetch(
        self,
        description: object,
        arguments: tuple,
        compile_it: Callable[[], tuple[Lowered, Compiled]],
    ) -> Callable:
        """The program with this description, for arguments of these types.

        If the folder lacks it, `compile_it` lowers and compiles it, and the result is stored.
        """
        path = None
        with contextlib.suppress(Exception):
            leaves, structure = jax.tree.flatten((arguments, {}))
            types = [repr(jax.typeof(leaf)) for leaf in leaves]
            described = _by_value((description, structure, types))
            name = hashlib.sha256(described + _environment()).hexdigest()
            path = self._private_folder() / (name + _SUFFIX)
            return _read(path, structure)
        lowered, compiled = compile_it()
        if path is not None:
            with contextlib.suppress(Exception):
                _write(path, compiled, uses_lapack="lapack_" in lowered.as_text())
            with contextlib.suppress(OSError):
                self._trim()
        return compiled

    def _private_folder(self) -> Path:
        """The folder. Its files are machine code, so it is refused if others can write to it."""
        self.folder.mkdir(0o700, parents=True, exist_ok=True)
        _require_own(self.folder, self.folder.stat())
        return self.folder

    def _trim(self) -> None:
        # The pattern also matches the temporary files that a killed process has left behind.
        files = [(path.lstat(), path) for path in self.folder.glob("*" + _SUFFIX)]
        total = 0
        for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
            if (total := total + status.st_size) > self.most_bytes:
                path.unlink(missing_ok=True)


def _require_own(path: Path, status: os.stat_result) -> None:
    """Refuses what another user owns or may write. Windows keeps the cache private itself."""
    others_may_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    if os.name == "posix" and (status.st_uid != os.getuid() or others_may_write):
        raise PermissionError(path)


def _trusted_content(path: Path) -> bytes:
    """The bytes of an ordinary file that only this user can have written."""
    # A link could lead out of the private folder, and opening a pipe would wait for ever.
    careful = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)
    with open(path, "rb", opener=lambda name, flags: os.open(name, flags | careful)) as file:
        # The open file is examined, and not its name, which could be given to another meanwhile.
        _require_own(path, status := os.fstat(file.fileno()))
        if not stat.S_ISREG(status.st_mode):
            raise PermissionError(path)
        return file.read()


def _by_value(thing: object) -> bytes:
    """A pickle that depends on values alone.

    A usual one also records which equal strings are one object, and that varies between processes.
    """
    pickler = pickle.Pickler(buffer := io.BytesIO())
    pickler.fast = True
    pickler.dump(thing)
    return buffer.getvalue()


def _write(path: Path, compiled: Compiled, uses_lapack: bool) -> None:
    code, _, structure = serialize(compiled)
    # An equinox module survives pickling, but its bare structure does not.
    results = structure.unflatten(range(structure.num_leaves))
    packed = zlib.compress(pickle.dumps((uses_lapack, code, results)), 1)
    # Any file at this path has just been refused, so neither its mode nor its link may be kept.
    path.unlink(missing_ok=True)
    with replacing(path) as temporary:
        temporary.touch(0o600, exist_ok=False)
        temporary.write_bytes(_checksum(path, packed) + packed)


def _read(path: Path, arguments: PyTreeDef) -> Callable:
    content = _trusted_content(path)
    if content[:_CHECKSUM_BYTES] != _checksum(path, content[_CHECKSUM_BYTES:]):
        raise ValueError(f"{path} is damaged.")
    uses_lapack, code, results = pickle.loads(zlib.decompress(content[_CHECKSUM_BYTES:]))
    if uses_lapack:
        # JAX finds LAPACK's routines when it first lowers a call to one of them.
        jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))
        use_one_thread()
    with contextlib.suppress(OSError):
        os.utime(path)
    return deserialize_and_load(
        code, arguments, jax.tree.structure(results), execution_devices=jax.local_devices()[:1]
    )


def _checksum(path: Path, packed: bytes) -> bytes:
    """A digest of the content and the name, so that one program cannot pass for another."""
    return hashlib.sha256(path.name.encode() + packed).digest()


def _environment() -> bytes:
    """What a program depends on besides its description: software, settings and hardware."""
    settings = sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS")
    return _installation() + repr((settings, jax.local_devices()[0].device_kind)).encode()


@functools.cache
def _installation() -> bytes:
    digest = hashlib.sha256(repr((sys.version, *map(version, _LIBRARIES), _processor())).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.digest()


def _processor() -> str:
    """The CPU's instruction sets, which may differ between machines that share a home folder."""
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node() + platform.machine()
