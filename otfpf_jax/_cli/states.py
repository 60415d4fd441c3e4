"""State files for `otfpf filter`. That of several series is a zip archive of one for each."""

import json
import tempfile
import zipfile
import zlib
from pathlib import Path

import otfpf_jax as fpf
from otfpf_jax._cli import limits
from otfpf_jax._cli.errors import CommandError
from otfpf_jax._cli.output import atomic_write

States = dict[str | None, fpf.State]

_INDEX, _VERSION = "series.json", 1


def read_states(path: Path, several: bool) -> States:
    """Each series' state by its name, which is `None` in a file of one series."""
    try:
        with zipfile.ZipFile(path) as archive:
            if (_INDEX in archive.namelist()) != several:
                held, wanted = ("one", "several") if several else ("several", "one")
                raise CommandError(
                    f"{path} is the state of {held} series, but data.series says that there "
                    f"{'are' if several else 'is'} {wanted}."
                )
            if sum(member.file_size for member in archive.infolist()) > limits.STATE_BYTES:
                raise CommandError(
                    f"{path} unpacks to more than the limit of {limits.STATE_BYTES:,} bytes."
                )
            return _read_each(archive) if several else {None: fpf.load_state(path)}
    except (zipfile.BadZipFile, zlib.error, json.JSONDecodeError, KeyError, TypeError) as error:
        raise CommandError(f"{path} is not a state file, or is damaged: {error}") from None


def write_states(path: Path, states: States) -> None:
    """Write what `read_states` reads."""
    with atomic_write(path) as temporary:
        if None in states:
            fpf.save_state(temporary, states[None])
            return
        with zipfile.ZipFile(temporary, "w") as archive, tempfile.TemporaryDirectory() as folder:
            archive.writestr(_INDEX, json.dumps({"version": _VERSION, "names": list(states)}))
            for k, state in enumerate(states.values()):
                fpf.save_state(one := Path(folder, "state"), state)
                archive.write(one, f"{k}.npz")


def _read_each(archive: zipfile.ZipFile) -> States:
    index, states = json.loads(archive.read(_INDEX)), {}
    if index["version"] > _VERSION:
        raise CommandError(f"{archive.filename} is from a later release. Upgrade otfpf-jax.")
    with tempfile.TemporaryDirectory() as folder:
        for k, name in enumerate(index["names"]):
            (one := Path(folder, "state")).write_bytes(archive.read(f"{k}.npz"))
            states[name] = fpf.load_state(one)
    return states
