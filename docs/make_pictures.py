"""Runs pages of the manual, and saves each figure under the name that its page shows.

    python docs/make_pictures.py [pages]

A picture counts if it directly follows a block of Python. By default all pages with one are run.
"""

import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n!\[.*?\]\((.*?)\))?", re.DOTALL | re.MULTILINE)


def draw(page: Path) -> None:
    """Runs the page's blocks in turn, if any has a picture."""
    blocks, names = BLOCK.findall(page.read_text(encoding="utf-8")), {"__name__": "page"}
    if not any(picture for _, picture in blocks):
        return
    for code, picture in blocks:
        exec(code, names)
        if picture:
            plt.savefig(page.parent / picture, dpi=90)
        plt.close("all")


if __name__ == "__main__":
    plt.switch_backend("agg")
    plt.rcParams["figure.figsize"] = 8, 2.8
    for page in sys.argv[1:] or [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]:
        draw(Path(page))
