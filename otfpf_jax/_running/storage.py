"""States in files: a NumPy archive of named arrays and a JSON header. Nothing is pickled."""

import dataclasses
import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._beliefs.base import AbstractBelief
from .._beliefs.diffuse import Diffuse
from .._beliefs.ensemble import Ensemble
from .._beliefs.mixture import Mixture
from .._beliefs.moments import Moments, Whitened
from .._data.calendars.calendar import Calendar
from .._data.calendars.offsets import Offset, as_pandas, may_hide_rules
from .._data.calendars.rows import AnyCalendar, RowCalendar
from .._data.calendars.spacing import Caveat
from .._data.clock import Clock
from .._data.inputs import as_interpolation
from .._data.splines import Chords
from .._files import replacing
from .._linalg.factored import Factored
from .._linalg.least_squares import LeastSquares
from .jobs import check_types
from .state import State, Stream

_FORMAT, _VERSION = "otfpf_jax state", 3
# Each array's axes after those of a batch: d components, n particles, m channels, p inputs, the k
# chords of a spline, the w words of a key, and the q components of a diffuse start.
_AXES = {
    "time": "",
    "time_residue": "2",
    "label": "",
    "label_residue": "2",
    "input": "p",
    "chord_spans": "k",
    "chord_slopes": "kp",
    "key": "w",
    "count": "",
    "ok": "",
    "mean": "d",
    "cov": "dd",
    "factor": "dd",
    "basis": "nd",
    "rotation": "dd",
    "particles": "nd",
    "log_weights": "n",
    "kernel_covs": "ndd",
    "kernel_factors": "ndd",
    "lattice_shift": "d",
    "reference": "nd",
    "mean_residue": "d",
    "rounding": "d",
    "inflation_level": "",
    "inflation_levels": "m",
    "diffuse_columns": "dq",
    "diffuse_root": "qq",
    "diffuse_offset": "q",
    "diffuse_squares": "q",
    "diffuse_units": "q",
}
_DIFFUSE = tuple(name for name in _AXES if name.startswith("diffuse_"))
# A file without these is marked as version 1, so that every release reads it.
_SINCE_VERSION_2 = {"reference", "mean_residue", "rounding", "inflation_level"}
_SINCE_VERSION_3 = {"inflation_levels", "chord_spans", "chord_slopes", "kernel_covs", *_DIFFUSE}


def save_state(path: str | os.PathLike, state: State) -> None:
    """Writes a state, or a batch of them, to exactly this path. The file is replaced atomically.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> data = fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> fpf.save_state("state.npz", fpf.run(fpf.Kalman(), model, data).state)
    """
    check_types(state=state)
    belief = state._belief
    arrays: dict[str, Array | None] = {
        "time": state._clock.value,
        "time_residue": state._clock.residue,
        "input": state._input,
    }
    arrays |= {
        "key": None if state._stream is None else state._stream.data,
        "count": state._count,
        "ok": state.ok,
    }
    arrays |= {"rounding": state._rounding}
    if (label := state._clock.label) is not None:
        arrays |= {"label": label.value, "label_residue": label.residue}
    if (chords := state._chords) is not None:
        arrays |= {"chord_spans": chords.spans, "chord_slopes": chords.slopes}
    if isinstance(belief, Diffuse):
        arrays |= zip(_DIFFUSE, (belief.columns, *belief.evidence, belief.units), strict=True)
        belief = belief.gaussian
    if isinstance(belief, Whitened):
        arrays |= {"basis": belief.basis, "rotation": belief.rotation}
        belief = belief.gaussian
    if isinstance(belief, Moments):
        arrays |= {"mean": belief.mean, "cov": belief.cov, "factor": belief.factored.factor}
        arrays |= {"mean_residue": belief.residue}
    elif isinstance(belief, Mixture):
        arrays |= {"particles": belief.particles, "log_weights": belief.log_weights}
        arrays |= {"kernel_covs": belief.kernels.matrix, "kernel_factors": belief.kernels.factor}
        arrays |= {"lattice_shift": belief.shift}
    else:
        arrays |= {"particles": belief.particles, "log_weights": belief.log_weights}
        # A state from version 2 has one level for all the channels, until it has gone on.
        level = belief.inflation_level
        shared = level is None or level.ndim == np.ndim(state.ok)
        arrays |= {"reference": belief.reference}
        arrays |= {"inflation_level" if shared else "inflation_levels": level}
    present: dict[str, Any] = {name: x for name, x in arrays.items() if x is not None}
    version = _oldest_version(state, set(present))
    header = {
        "format": _FORMAT,
        "version": version,
        "arrays": list(present),
        "key_impl": state._stream and state._stream.impl,
        "calendar": state._calendar and _calendar_fields(state._calendar, version),
    } | ({"interpolate": state._interpolate} if state._interpolate else {})
    with replacing(Path(path)) as temporary, temporary.open("wb") as file:
        np.savez(file, header=json.dumps(header), **present)


def load_state(path: str | os.PathLike) -> State:
    """Reads what `save_state` wrote, in this release or an earlier one.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> data = fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> fpf.save_state("state.npz", fpf.run(fpf.Kalman(), model, data).state)
        >>> print(np.array(fpf.load_state("state.npz").mean).round(2))
        [1.19]
    """
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].item())
                if header["format"] != _FORMAT:
                    raise ValueError(f"its format is {header['format']!r}")
                newer = header["version"] > _VERSION
                arrays = {} if newer else _read_arrays(archive, header["arrays"])
            state = None if newer else _assemble(header, arrays)
        except (
            zipfile.BadZipFile,
            zlib.error,
            KeyError,
            ValueError,
            TypeError,
            EOFError,
            OSError,
            RuntimeError,
        ) as error:
            raise ValueError(
                f"{path} is not a state from `save_state`, or is damaged: {error}"
            ) from error
    if state is None:
        raise ValueError(
            f"{path} has format version {header['version']}, but this release reads up to "
            f"{_VERSION}. Upgrade otfpf_jax."
        )
    if any(x.dtype != jnp.result_type(x) for x in arrays.values()):
        raise ValueError(
            f"{path} holds double precision, which JAX would round. "
            'Call `jax.config.update("jax_enable_x64", True)` first.'
        )
    return jax.device_put(state)


def _oldest_version(state: State, arrays: set[str]) -> int:
    """The first version that holds all of the state, so that every release that can reads it."""
    calendar = state._calendar
    if _SINCE_VERSION_3 & arrays:
        return 3
    if not isinstance(calendar, RowCalendar):
        return 2 if state._interpolate or _SINCE_VERSION_2 & arrays else 1
    spacing = calendar.spacing
    # In version 2, a name such as "C" may have stood for any holidays.
    unclear = isinstance(spacing, str) and may_hide_rules(spacing)
    return 3 if unclear or isinstance(spacing, Offset) or calendar.doubt else 2


def _calendar_fields(calendar: AnyCalendar, version: int) -> dict:
    fields = dataclasses.asdict(calendar)
    if version < 3:
        fields.pop("doubt", None)
    elif isinstance(offset := fields.get("spacing"), dict):
        offset["arguments"] = json.loads(offset["arguments"])
    return fields


def _read_arrays(archive: Mapping[str, np.ndarray], names: list[str]) -> dict[str, np.ndarray]:
    arrays = {name: archive[name] for name in names}
    batch, sizes = arrays["ok"].shape, {"2": 2}
    for name, array in arrays.items():
        own = zip(_AXES[name], array.shape[len(batch) :], strict=True)
        if array.shape[: len(batch)] != batch or any(
            sizes.setdefault(axis, n) != n for axis, n in own
        ):
            raise ValueError(f"{name} has shape {array.shape}")
    return arrays


def _assemble(header: dict, arrays: dict[str, Any]) -> State:
    belief: AbstractBelief
    mean = arrays["mean"] if "mean" in arrays else arrays["particles"][..., 0, :]
    if mean.dtype == np.float32:
        # Version 1 kept no rounding errors. With room for them, the state is like those after it.
        arrays = dict.fromkeys(["mean_residue", "rounding"], np.zeros_like(mean)) | arrays
    if "kernel_covs" in arrays:
        kernels = Factored(arrays["kernel_covs"], arrays["kernel_factors"])
        belief = Mixture(
            arrays["particles"], kernels, arrays["log_weights"], arrays["lattice_shift"]
        )
    elif "particles" in arrays:
        level = arrays.get("inflation_levels", arrays.get("inflation_level"))
        log_weights, reference = map(arrays.get, ("log_weights", "reference"))
        belief = Ensemble(arrays["particles"], log_weights, reference, level)
    else:
        cov = Factored(arrays["cov"], arrays["factor"])
        belief = Moments(arrays["mean"], cov, arrays.get("mean_residue"))
        if "basis" in arrays:
            belief = Whitened(belief, arrays["basis"], arrays["rotation"])
        elif arrays.keys() & set(_DIFFUSE):
            columns, *evidence, units = (arrays[name] for name in _DIFFUSE)
            belief = Diffuse(belief, columns, LeastSquares(*evidence), units)
    label = Clock(arrays["label"], arrays["label_residue"]) if "label" in arrays else None
    interpolate = as_interpolation(header.get("interpolate", False))
    spline = interpolate == "spline"
    return State(
        belief,
        Clock(arrays["time"], arrays["time_residue"], label),
        arrays.get("input"),
        header["key_impl"] and Stream(arrays["key"], header["key_impl"]),
        arrays["count"],
        arrays.get("rounding"),
        arrays["ok"],
        header["calendar"] and _calendar(header["calendar"], header["version"]),
        interpolate,
        Chords(arrays["chord_spans"], arrays["chord_slopes"]) if spline else None,
    )


def _calendar(fields: dict, version: int) -> AnyCalendar:
    if "labels" not in fields:
        return Calendar(**fields)
    labels = fields["labels"] and Calendar(**fields["labels"])
    spacing, regular = fields["spacing"], fields["regular"]
    if version < 3:
        return RowCalendar.of_version_2(labels, spacing, regular)
    if isinstance(spacing, dict):
        spacing = Offset.of(**spacing)
        # An offset that cannot be built is reported now, and not by a later forecast.
        as_pandas(spacing)
    if fields["doubt"] not in (None, *get_args(Caveat)):
        raise ValueError(f"its calendar's doubt is {fields['doubt']!r}")
    return RowCalendar(labels, spacing, regular, fields["doubt"])
