"""Runs cases.md, and saves the figure that each case draws under the name that the page shows."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

PAGE = Path(__file__).with_name("cases.md")
CASE = re.compile(r"^```python\n(.*?)^```\n\n(?:!\[.*?\]\((.*?)\))?", re.DOTALL | re.MULTILINE)

if __name__ == "__main__":
    plt.switch_backend("agg")
    plt.rcParams["figure.figsize"], names = (8, 2.8), {}
    for code, picture in CASE.findall(PAGE.read_text(encoding="utf-8")):
        exec(code, names)
        if picture:
            plt.savefig(PAGE.parent / picture, dpi=90)
            plt.close()
