"""Every link and picture in the README, the manual and the notebooks leads somewhere."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

ROOT = Path(__file__).parents[1]
FENCED = re.compile(r"^ *(`{3,}|~{3,}).*?^ *\1", re.DOTALL | re.MULTILINE)
CODE = re.compile(r"(`+)(?:(?!\n\n).)+?\1", re.DOTALL)
# A target follows a link's text, a reference's label, or the name of an attribute in HTML.
TARGET = re.compile(
    r"""(?:\]\(\s*|^ *\[[^\]^]+\]: *)(?:<([^>]+)>|([^\s)]+))|\b(?:href|src)=["']([^"']+)""",
    re.MULTILINE,
)


def prose(page):
    text = page.read_text(encoding="utf-8")
    if page.suffix == ".ipynb":
        cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "markdown"]
        text = "\n\n".join("".join(cell["source"]) for cell in cells)
    return FENCED.sub("", text)


def anchors(page):
    """As GitHub makes them from the headings. One that comes again gets a number."""
    found = []
    for heading in re.findall(r"^#{1,6} +(.*?)[ #]*$", prose(page), re.MULTILINE):
        shown = re.sub(r"\]\(.*?\)", "", heading)
        found.append(re.sub(r"[^\w -]", "", shown.lower()).replace(" ", "-"))
    return {f"{x}-{n}" if (n := found[:k].count(x)) else x for k, x in enumerate(found)}


def tracked(root):
    """The files that git knows and their folders, or `None` if this is no checkout."""
    if not (root / ".git").exists() or not shutil.which("git"):
        return None
    listed = subprocess.run(["git", "ls-files", "-z"], cwd=root, capture_output=True, check=True)
    files = [root / os.fsdecode(name) for name in listed.stdout.split(b"\0") if name]
    return {path for file in files for path in (file, *file.parents)}


def broken_links(root):
    root = root.resolve()
    known, broken = tracked(root), []
    for page in [root / "README.md", *root.glob("docs/**/*.md"), *root.glob("notebooks/*.ipynb")]:
        for target in map("".join, TARGET.findall(CODE.sub("", prose(page)))):
            scheme, host, path, _, anchor = map(unquote, urlsplit(target))
            if scheme or host:
                continue
            start = root if path.startswith("/") else page.parent
            file = (start / path.lstrip("/")).resolve() if path else page
            if not file.exists():
                broken.append(f"{page.name}: {target} does not exist")
            elif known is not None and file not in known:
                broken.append(f"{page.name}: {target} is not tracked")
            elif anchor and file.suffix in (".md", ".ipynb") and anchor not in anchors(file):
                broken.append(f"{page.name}: {target} matches no heading")
    return sorted(broken)


def test_every_link_and_picture_leads_somewhere():
    assert broken_links(ROOT) == []


@pytest.fixture
def pages(tmp_path):
    cells = [
        {"cell_type": "markdown", "source": ["[a](../docs/a.md#fit-and-run) ", "[b](b.md)"]},
        {"cell_type": "code", "source": ["calls[0](x)"]},
    ]
    texts = {
        "README.md": "[a](docs/a.md#fit-and-run-1) [b](docs) [c](https://example.org/c) `x[0](y)`\n"
        '![gone](gone.png "A title") [two\nlines](docs/a.md#comment) <img src="lost.png">\n\n'
        "[label]: docs/none.md\n",
        "docs/a.md": "# `fit`, and Run\n```\n# comment\nx[0](y)\n```\n## Fit and run\n"
        "[here](#fit-and-run) [nowhere](#fit)",
        "notebooks/n.ipynb": json.dumps({"cells": cells}),
    }
    for name, text in texts.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    return tmp_path


def test_each_kind_of_broken_link_is_found(pages):
    assert broken_links(pages) == [
        "README.md: docs/a.md#comment matches no heading",
        "README.md: docs/none.md does not exist",
        "README.md: gone.png does not exist",
        "README.md: lost.png does not exist",
        "a.md: #fit matches no heading",
        "n.ipynb: b.md does not exist",
    ]


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_a_picture_that_was_never_added_to_git_is_found(pages, monkeypatch):
    # Inside a hook, git's variables would send these commands to the project's own repository.
    for name in [name for name in os.environ if name.startswith("GIT_")]:
        monkeypatch.delenv(name)
    for command in (["init"], ["add", "."]):
        subprocess.run(["git", *command], cwd=pages, capture_output=True, check=True)
    (pages / "gone.png").touch()
    untracked = [fault for fault in broken_links(pages) if "tracked" in fault]
    assert untracked == ["README.md: gone.png is not tracked"]
