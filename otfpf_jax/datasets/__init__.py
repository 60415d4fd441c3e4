"""Two real records, both in the public domain, as distributed with statsmodels."""

from importlib.resources import files
from typing import Any

__all__ = ["co2", "nile"]


def nile() -> Any:
    """The annual flow of the Nile at Aswan in 10⁸ m³, 1871–1970, as a pandas series by year.

    From Cobb, Biometrika 65(2), 1978.
    """
    return _read("nile.csv", dates=False)


def co2() -> Any:
    """Weekly CO₂ at Mauna Loa in ppm, as a pandas series by date. Of 2,284 weeks, 59 are NaN.

    From Keeling and Whorf, Scripps Institution of Oceanography, 2004.
    """
    return _read("co2.csv", dates=True)


def _read(name: str, dates: bool) -> Any:
    import pandas as pd

    with (files(__name__) / name).open() as file:
        return pd.read_csv(file, index_col=0, parse_dates=dates).iloc[:, 0].astype(float)
