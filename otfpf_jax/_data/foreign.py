"""Frames and columns of polars and Arrow as those of pandas. Neither library is imported."""

from typing import Any


def library_of(x: Any) -> str:
    """The name of the package that defines the type of `x`."""
    return type(x).__module__.partition(".")[0]


def foreign_frame(frame: Any) -> Any:
    """A polars frame or an Arrow table as a pandas frame, else `None`."""
    import pandas as pd

    if library_of(frame) == "polars" and hasattr(frame, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in frame.get_columns()})
    if library_of(frame) == "pyarrow" and hasattr(frame, "column_names"):
        return frame.to_pandas(ignore_metadata=True)
    return None


def native_column(column: Any) -> Any:
    """A polars series or an Arrow array as a pandas series, and anything else as it is."""
    if library_of(column) == "polars" and hasattr(column, "dtype"):
        return _from_polars(column)
    if library_of(column) == "pyarrow" and hasattr(column, "to_pandas"):
        return column.to_pandas()
    return column


def _from_polars(column: Any) -> Any:
    import pandas as pd

    # polars' own `to_pandas` needs pyarrow, which its users need not have.
    direct = column.dtype.is_float() or column.dtype.is_temporal()
    series = pd.Series(column.to_numpy() if direct else column.to_list())
    zone = getattr(column.dtype, "time_zone", None)
    return series.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else series
