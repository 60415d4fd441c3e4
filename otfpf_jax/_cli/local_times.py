"""From the times on a zone's clocks to instants, through the hour that repeats in autumn."""

import numpy as np
import pandas as pd

from otfpf_jax._cli.layout import cell_error


def localised(times: pd.Series, cells: pd.Series, zone: str) -> pd.Series:
    """One series' times in a zone. The order of the rows tells the two passes of an hour apart."""
    if times.dt.tz is not None:
        return times.dt.tz_convert(zone)
    one, other = (
        times.dt.tz_localize(zone, ambiguous=np.full(len(times), summer), nonexistent="NaT")
        for summer in (True, False)
    )
    if one.isna().any():
        line = one.isna().idxmax()
        raise cell_error(
            cells,
            line,
            f"never showed on the clocks of {zone}, which went forward then. If the logger ignores "
            "summer time, remove data.time_zone.",
        )
    earlier, later = one.where(one < other, other), one.where(one > other, other)
    forwards = times.iloc[-1] >= times.iloc[0]
    twice, second = times[one != other][:: 1 if forwards else -1], []
    for _, night in twice.groupby(twice.dt.normalize()):
        back = np.flatnonzero(night.to_numpy()[1:] <= night.to_numpy()[:-1])
        if len(back) != 1:
            raise cell_error(
                cells,
                night.index[0],
                f"showed twice on the clocks of data.time_zone, {zone}, and the rows do not tell "
                "which is meant. Add offsets such as +01:00, or use --skip-lines "
                f"{night.index[0]}.",
            )
        second += list(night.index[back[0] + 1 :])
    return later.where(times.index.isin(second), earlier)
