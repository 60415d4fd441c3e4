"""Whether a file's rows follow those that a saved state has taken in."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

import otfpf_jax as fpf
from otfpf_jax._cli.assembly import build_data
from otfpf_jax._cli.doses import gives_dose
from otfpf_jax._cli.errors import CommandError, Doubt, quote
from otfpf_jax._cli.input_roles import InputRoles
from otfpf_jax._cli.model_file import ModelFile
from otfpf_jax._cli.series_names import plain_name
from otfpf_jax._cli.states import States
from otfpf_jax._cli.table import Table


def new_series(tables: Sequence[Table], states: States) -> Iterator[str]:
    """Remarks on the series that have no state."""
    known = {plain_name(name): name for name in states if name is not None}
    for name in (table.name for table in tables if states and table.name not in states):
        note = f"the series {quote(name)} is new, so it starts from the prior."
        if (alike := known.get(plain_name(name or ""))) is None:
            yield note
        else:
            yield Doubt(f"{note} If it is the state's {quote(alike)}, spell them alike.")


def following_on(
    table: Table, state: fpf.State, file: ModelFile, roles: InputRoles, notes: list[str]
) -> pd.DataFrame:
    """The table's rows as they go on from the state. Any that it may hold already is refused."""
    frame, data, samples = table.frame, file.data, file.data.kind == "samples"
    counted = not data.time or data.time_unit == "row"
    if not data.time:
        frame = frame.set_axis(frame.index + float(state.t) + samples)
    if counted and samples:
        return frame
    lead = np.zeros(1) if counted else np.asarray(build_data(frame, file).ts) - float(state.t)
    if lead[0] > 0:
        return frame
    # A state keeps its last row's inputs, since they act on what follows.
    last = None
    if state._input is not None and state._input.shape == (len(data.inputs),):
        last = pd.Series(np.asarray(state._input), list(data.inputs))
    if samples and lead[0] < 0:
        raise CommandError(
            f"line {table.lines[0]} is not later than the state, which has taken it in already. "
            "Give the new rows alone, or leave the others out with --skip-lines."
        )
    if samples:
        notes.append(_sharing_a_time(frame[lead == 0], table.lines, last, data.observe))
    elif last is not None and lead[0] == 0:
        notes.extend(_replaced_dose(frame.iloc[0], table.lines[0], last, roles))
    return frame


def _sharing_a_time(
    rows: pd.DataFrame, lines: pd.Index, last: pd.Series | None, observe: Sequence[str]
) -> str:
    """A remark on rows at the state's own time, if they are new.

    Files that overlap both hold the state's last row. So the rows are new if none has its inputs.
    """
    same = np.ones(len(rows), bool) if last is None else (rows[last.index] == last).all(axis=1)
    if (held := np.flatnonzero(same)).size:
        raise CommandError(
            f"line {lines[held[-1]]} is not later than the state, and may be the last row that it "
            "has taken in. Give the new rows alone, or leave the others out with --skip-lines. If "
            "the row is new, keep all the rows of that time in one file."
        )
    note = f"line {lines[0]} has the state's time, and was taken after the state's last row."
    if rows[list(observe)].isna().all(axis=None):
        return note
    return Doubt(f"{note} If the state has a reading of that time already, it may count twice.")


def _replaced_dose(
    first: pd.Series, line: int, last: pd.Series, roles: InputRoles
) -> Iterator[Doubt]:
    """Increments begin with the state's last row again, whose dose is then the one that counts."""
    changed = [name for name in last.index if name in roles.doses and first[name] != last[name]]
    if changed and gives_dose(last.to_frame().T, roles).any():
        yield Doubt(
            f"line {line} stands for the state's last row, so its {first[changed[0]]:g} in "
            f"{quote(changed[0])} replaces the {last[changed[0]]:g} there. To keep that dose, "
            "repeat it."
        )
