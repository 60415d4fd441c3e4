"""Rows of one series that share a time. They are taken one after another, with no time between."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from otfpf_jax._cli.errors import Doubt, cell_error, describe_cell, quote
from otfpf_jax._cli.model_file.data_section import DataSection
from otfpf_jax._cli.model_file.input_roles import InputRoles
from otfpf_jax._cli.tables.doses import gives_dose

# This many times with several readings may be true replicates, and raise no warning.
_TOLERATED_REPLICATES = 2


def _series_hint(data: DataSection) -> str:
    return "" if data.series else " If the file holds several series, set data.series."


class Ties:
    """The checks on rows that share a time. All its series are indexed by line.

    Args:
        frame: The file's values.
        times: Each series' times, in the order in which its rows are filtered.
        written: The times as they are written in the file.
    """

    def __init__(self, frame: pd.DataFrame, times: Sequence[pd.Series], written: pd.Series):
        self.repeats = pd.concat([own.duplicated() for own in times])
        self.rows, self.written = frame.loc[self.repeats.index], written
        self.reordered = not all(own.index.is_monotonic_increasing for own in times)
        # The rows of one series at one time form a group, and share its number.
        self.group = (~self.repeats).cumsum()
        self.previous_line = pd.Series(np.roll(self.rows.index, 1), self.rows.index)
        self.first_lines = [own.index[0] for own in times]

    def checked_values(self, cells: dict[str, pd.Series], data: DataSection) -> pd.DataFrame:
        """The values in filtering order. A spline or an increment within a tie is refused."""
        if data.interpolate == "spline" and data.time_unit != "row" and self.repeats.any():
            line = self.repeats.idxmax()
            raise cell_error(
                self.written,
                line,
                f"repeats the time of line {self.previous_line[line]}, but a spline cannot pass "
                "through repeated times. Merge the two rows, or set data.interpolate = true for "
                f"straight lines.{_series_hint(data)}",
            )
        if data.kind == "samples" or data.time_unit == "row":
            return self.rows
        rows = self.rows.copy()
        for name in data.observe:
            if data.kind == "cumulative":
                # A gap in a dose's row would hide the increments on both sides of a known total.
                total = rows[name].groupby(self.group).transform("first")
                rows[name] = rows[name].fillna(total)
                change, advice = rows[name] - total, "A running total has one value at one time."
            else:
                change = rows[name].where(self.repeats)
                advice = "Give the whole increment in the first row at that time."
            if (grown := change.abs() > 0).any():
                line = grown.idxmax()
                raise cell_error(
                    cells[name],
                    line,
                    f"is a change in no time, since line {self.previous_line[line]} has the same "
                    f"time. {advice}",
                )
        return rows

    def notes(self, data: DataSection, roles: InputRoles) -> Iterator[str]:
        """Notes on how the tied rows were taken, and warnings where that may be wrong."""
        if not self.repeats.any():
            return
        shared = (
            f"{self.repeats.sum()} row(s) repeat a time, as line {self.repeats.idxmax()} does that "
            f"of line {self.previous_line[self.repeats.idxmax()]}"
        )
        series_hint = _series_hint(data)
        if data.time_unit == "row":
            yield Doubt(f'{shared}, but data.time_unit = "row" counts each as a step.{series_hint}')
        else:
            order = "one after another" if self.reordered else "in the file's order"
            dosing = ", each row's reading before its dose" if roles.impulse else ""
            yield f"{shared}. They were taken {order}{dosing}."
            yield from self._many_replicates(data, series_hint)
            yield from self._overridden_inputs(data, roles)
        yield from self._duplicate_rows()
        yield from self._doubtful_order(data, roles)

    def _duplicate_rows(self) -> Iterator[Doubt]:
        groups = self.rows.groupby([self.group, *self.rows], dropna=False, sort=False).ngroup()
        if (again := groups.duplicated()).any():
            line = again.idxmax()
            yield Doubt(
                f"{again.sum()} row(s) repeat another in every column that is read, as line {line} "
                f"does line {(groups == groups[line]).idxmax()}. Each was counted. If that is a "
                f"slip, use --skip-lines {line}."
            )

    def _many_replicates(self, data: DataSection, series_hint: str) -> Iterator[Doubt]:
        """Warn if most times have replicates, which suggests mixed series or truncated times."""
        if data.kind != "samples":
            return
        readings = self.rows[list(data.observe)].groupby(self.group).count().max(axis="columns")
        crowded, read = (readings > 1).sum(), (readings > 0).sum()
        if crowded > _TOLERATED_REPLICATES and 2 * crowded > read:
            yield Doubt(
                f"{crowded} of {read} times have several readings in one column, which were taken "
                f"for readings of one state. Check that the times have all their digits."
                + series_hint
            )

    def _overridden_inputs(self, data: DataSection, roles: InputRoles) -> Iterator[Doubt]:
        """Warn of inputs that never act, since only the last row at a time drives the state."""
        for name in (name for name in data.inputs if name in roles.driving):
            values = self.rows[name]
            lost = (values != 0) & (values != values.groupby(self.group).transform("last"))
            # An earlier row may restate the level that ends there, or end a ramp.
            arriving = ~self.repeats & ~self.rows.index.isin(self.first_lines)
            if data.interpolate:
                ending = values.where(arriving)
            else:
                ending = values.shift().where(arriving & (not roles.discrete))
            lost &= values != ending.groupby(self.group).transform("first")
            if lost.any():
                yield Doubt(
                    f"line {lost.idxmax()}, column {quote(name)}: {values[lost.idxmax()]:g} never "
                    "moves the state, since the last row at a time sets the inputs that follow. If "
                    "it should, put it in that row."
                )

    def _doubtful_order(self, data: DataSection, roles: InputRoles) -> Iterator[Doubt]:
        """Warn if the order of tied rows matters, and the file was not oldest first.

        A log that grows at the top has tied rows backwards, but a sheet sorted by time does not.
        """
        if not self.reordered:
            return
        changed, dosed = self.rows != self.rows.shift(), gives_dose(self.rows, roles)
        matters = (
            changed[list(data.inputs)].any(axis="columns") | dosed | (not roles.impulse_can_stop)
        )
        matters = self.repeats & (matters | (data.time_unit == "row"))
        if matters.any():
            line = matters.idxmax()
            yield Doubt(
                f"{describe_cell(self.written, line)} was taken after line "
                f"{self.previous_line[line]}, which has the same time. Their order matters, and is "
                "in doubt where a file is not oldest first: --sort keeps such rows as they stand, "
                "and without it they are reversed with the rest. Put the rows in the order in "
                "which they happened."
            )
