"""The public names, which are those that the pages of the API reference list."""

import functools
import inspect
import re
from pathlib import Path

import otfpf_jax as fpf

DOCS = Path(__file__).parents[1] / "docs"
DIRECTIVE = re.compile(r"^::: otfpf_jax\.(\S+)(?:\n +options:\n +members: \[(.*)\])?", re.MULTILINE)
LISTED = [
    entry
    for page in sorted(DOCS.glob("api/*.md"))
    for entry in DIRECTIVE.findall(page.read_text(encoding="utf-8"))
]


def by_name(names):
    items = {name: functools.reduce(getattr, name.split("."), fpf) for name in names}
    return {name: item for name, item in items.items() if not inspect.ismodule(item)}


# Classes also have methods that serve the library alone. These are the ones for users.
MEMBERS = by_name(f"{name}.{x}" for name, members in LISTED for x in re.findall(r"\w+", members))
ENTRIES = by_name(name for name, _ in LISTED) | MEMBERS


class Shown(str):
    __repr__ = str.__str__


def call_form(item):
    """The arguments and their defaults, or nothing for what users never call."""
    returned = inspect.isclass(item) and (
        issubclass(item, Exception) or "Attributes:" in item.__doc__
    )
    if returned or isinstance(item, property):
        return ""
    parameters = []
    for p in inspect.signature(item).parameters.values():
        plain = p.default is p.empty or isinstance(p.default, int | float | str | None)
        default = p.default if plain else Shown(f"{type(p.default).__name__}()")
        if p.name != "self":
            parameters.append(p.replace(annotation=p.empty, default=default))
    return str(inspect.Signature(parameters))
