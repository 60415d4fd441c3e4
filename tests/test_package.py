"""The public names, which are kept for good, and the order of the layers."""

import ast
import inspect
import itertools
import re
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import public

import otfpf_jax as fpf

ROOT = Path(fpf.__file__).parent
LAYERS = [
    ["_jax", "_checks", "_arrays", "_files", "_linalg", "_modules"],
    ["_data"],
    ["_models", "sensors"],
    ["_integration", "_beliefs", "problems", "datasets"],
    ["_forecasts", "_updates", "_mixtures"],
    ["_methods"],
    ["_filters"],
    ["_engine"],
    ["_health"],
    ["_running"],
    ["_fitting", "_batches"],
    ["diagnostics", "plot", "_pickles"],
    ["__init__"],
    ["_cli", "__main__"],
]


def test_the_public_names_and_signatures_are_pinned():
    """Lines may be added to the file, and optional arguments to its lines. Nothing may go."""
    found = []
    for name, item in public.ENTRIES.items():
        listed = inspect.getdoc(item).partition("Attributes:")[2].partition("Examples:")[0]
        attributes = re.findall(r"^ {4}(\w+):", listed, re.MULTILINE)
        assert set(attributes) <= set(getattr(item, "__annotations__", ()))
        found += [name + public.call_form(item), *(f"{name}.{x}" for x in attributes)]
    pinned = (Path(__file__).parent / "fixtures" / "public_api.txt").read_text().splitlines()
    assert sorted(found) == sorted(pinned)


def test_the_reference_lists_all_that_is_exported():
    exported = set()
    for name in fpf.__all__:
        item = getattr(fpf, name)
        exported |= {f"{name}.{x}" for x in item.__all__} if inspect.ismodule(item) else {name}
    assert exported == public.ENTRIES.keys() - public.MEMBERS.keys()


def test_the_list_of_sources_has_the_works_that_the_code_cites():
    code = " ".join(path.read_text(encoding="utf-8") for path in ROOT.rglob("*.py"))
    code = re.sub(r"\s*\n\s*(# )?", " ", code)
    page = (public.DOCS / "sources.md").read_text(encoding="utf-8")
    last_author_and_year = re.compile(r"\w[\w.-]* \((?:18|19|20)\d\d\)")
    cited = set(last_author_and_year.findall(code))
    assert "Mehta (2016)" in cited
    assert cited == set(last_author_and_year.findall(page))


def test_importing_changes_no_setting_and_loads_no_plotting_or_frames():
    program = (
        "import sys, jax; before = dict(jax.config.values); import otfpf_jax;"
        "assert before.items() <= jax.config.values.items();"
        "assert not {'matplotlib', 'pandas', 'diffrax', 'optax'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def imported_parts(path):
    package = ["otfpf_jax", *path.relative_to(ROOT).parts[:-1]]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else []
            for alias in node.names:
                parts = [*base, *filter(None, (node.module or "").split(".")), alias.name]
                if parts[0] == "otfpf_jax":
                    yield parts[1]


def part_of(path):
    return path.relative_to(ROOT).parts[0].removesuffix(".py")


def test_imports_point_down_the_layers():
    heights = {part: height for height, parts in enumerate(LAYERS) for part in parts}
    for path in ROOT.rglob("*.py"):
        for imported in imported_parts(path):
            assert heights[imported] <= heights[part_of(path)], (path, imported)


def test_forecasts_and_updates_do_not_know_each_other():
    for one, other in itertools.permutations(["_forecasts", "_updates"]):
        paths = list((ROOT / one).glob("*.py"))
        assert paths
        assert other not in {part for path in paths for part in imported_parts(path)}


def attributes_in(*folders):
    paths = [path for folder in folders for path in (ROOT / folder).rglob("*.py")]
    assert paths
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in paths)
    return {x.attr for tree in trees for x in ast.walk(tree) if isinstance(x, ast.Attribute)}


def test_the_parts_read_no_hint_and_generic_code_no_q():
    assert "most_steps" in attributes_in("_integration") and "Q" in attributes_in("_models")
    assert not {"most_steps", "plan"} & attributes_in("_forecasts", "_updates", "_methods")
    assert "Q" not in attributes_in("_filters", "_engine", "_running", "_updates", "_methods")


def test_each_filter_is_a_final_class_on_the_one_base():
    filters = [x for x in map(vars(fpf).get, fpf.__all__) if hasattr(x, "method")]
    assert len(filters) >= 8
    assert all(x.__final__ and x.__bases__ == fpf.Kalman.__bases__ for x in filters)
    assert fpf.Kalman.__base__.__bases__ == (eqx.Module,)
