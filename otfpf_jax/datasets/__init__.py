"""Two real records, both in the public domain, as distributed with statsmodels."""

from importlib.resources import files
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["co2", "nile"]


def nile() -> "pd.Series":
    """The annual flow of the Nile at Aswan in 10⁸ m³, 1871–1970, as a pandas series by year.

    From Cobb (1978), "The problem of the Nile: conditional solution to a changepoint problem".

    Examples:
        >>> flow = fpf.datasets.nile()
        >>> print(len(flow), flow[1871])
        100 1120.0
    """
    return _read("nile.csv", parse_dates=False)


def co2() -> "pd.Series":
    """Weekly CO₂ at Mauna Loa in ppm, as a pandas series by date. Of 2,284 weeks, 59 are NaN.

    From Keeling and Whorf (2004), of the Scripps Institution of Oceanography.

    Examples:
        >>> data = fpf.Samples.from_frame(fpf.datasets.co2(), time_unit="week")
        >>> data.y.shape
        (2284, 1)
    """
    return _read("co2.csv", parse_dates=True)


def _read(name: str, parse_dates: bool) -> "pd.Series":
    import pandas as pd

    with (files(__name__) / name).open() as file:
        return pd.read_csv(file, index_col=0, parse_dates=parse_dates).iloc[:, 0].astype(float)
