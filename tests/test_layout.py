"""The package is laid out as its manual says: the same public names, and imports one way."""

import ast
import importlib
import inspect
import pkgutil
import re
import subprocess
import sys
from collections import defaultdict
from graphlib import TopologicalSorter
from operator import attrgetter
from pathlib import Path

import pytest

import sklearn_geee
from sklearn_geee import ExpectileElasticNetCV, ExpectileQuantileRegressor
from tests.helpers import build, fit

ROOT = Path(__file__).parent.parent
REFERENCE = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
MODULES = ["sklearn_geee"] + [
    f"sklearn_geee.{module.name}"
    for module in pkgutil.iter_modules(sklearn_geee.__path__)
    if not module.name.startswith("_")
]


def test_the_reference_has_every_public_module():
    assert sorted(re.findall(r"^   (sklearn_geee\S*)$", REFERENCE, re.M)) == MODULES


def public_names():
    """Each name in `__all__`, and each member that this package gives to a class there."""
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            public = getattr(module, name)
            yield f"{module.__name__}.{name}", public
            ours = [base for base in getattr(public, "__mro__", ()) if "geee" in base.__module__]
            for member in sorted({member for base in ours for member in vars(base)}):
                if not member.startswith("_") and not member.endswith("_request"):
                    yield f"{module.__name__}.{name}.{member}", getattr(public, member)


def test_nothing_is_public_by_accident_and_nothing_public_goes():
    listed = (ROOT / "tests" / "public_names.txt").read_text(encoding="utf-8").split()
    assert sorted(dict(public_names())) == listed


def test_public_names_have_docstrings():
    assert [name for name, one in public_names() if callable(one) and not inspect.getdoc(one)] == []


@pytest.mark.parametrize("kind", ["single", "grid", "selector", "quantile", "path"])
def test_parameters_and_fitted_attributes_are_documented(data, kind):
    others = {"quantile": ExpectileQuantileRegressor(), "path": ExpectileElasticNetCV(alphas=3)}
    model = fit(others[kind] if kind in others else build(kind), data)
    words = set(re.findall(r"\w+", type(model).__doc__))
    assert {name for name in vars(model) if name[0] != "_"} <= words


PACKAGE = ROOT / "sklearn_geee"
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in PACKAGE.rglob("*.py")
}


def folder_of(module):
    """The folder that holds the module; "" for the package's own."""
    top = [*module.split("."), ""][1]
    return top if top and (PACKAGE / top).is_dir() else ""


def imports_of(module):
    """Each of the package's modules that is imported, even inside a function, with the name."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.module in TREES:
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in TREES else node.module, alias.name


def test_imports_point_one_way():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    layers = re.findall(r"^\| `(\w+)/`", page, re.M)
    assert set(layers) == set(map(folder_of, TREES)) - {""}
    for module in filter(folder_of, TREES):
        later = layers[layers.index(folder_of(module)) + 1 :]
        assert [one for one, _ in imports_of(module) if folder_of(one) in later] == [], module


def test_the_core_imports_no_other_folder():
    core = [module for module in TREES if folder_of(module) == "_core"]
    imported = {folder_of(source) for module in core for source, _ in imports_of(module)}
    assert imported == {"_core", ""}


def test_the_guide_names_functions_that_exist():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\|.*\| (`[\w.`, ]+`) \| `([\w/]+)\.py` \|$", page, re.M)
    assert len(rows) > 20
    for names, path in rows:
        module = importlib.import_module("sklearn_geee." + path.replace("/", "."))
        for name in re.findall(r"[\w.]+", names):
            assert attrgetter(name)(module) is not None


def test_no_test_file_imports_another():
    for path in ROOT.glob("tests/**/*.py"):
        assert not re.search(r"^from tests\S*\.test_", path.read_text(encoding="utf-8"), re.M), path


def test_no_imports_go_in_a_circle():
    graph = {module: {one for one, _ in imports_of(module)} for module in TREES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(TREES)


def test_no_folder_reads_the_private_members_of_another():
    def is_private(name):
        return name.startswith("_") and not name.startswith("__")

    def defined_in(tree):
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                yield node.name
            elif isinstance(getattr(node, "ctx", None), ast.Store):
                yield getattr(node, "attr", getattr(node, "id", ""))

    own = defaultdict(set)
    for module, tree in TREES.items():
        own[folder_of(module)].update(defined_in(tree))
    # Of named tuples, and what Dask documents for its collections and expressions.
    foreign = {"_replace", "_asdict", "_fields", "_meta", "_name"}
    trespasses = []
    for module, tree in TREES.items():
        folder = folder_of(module)
        read = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        trespasses += [(module, one) for one in filter(is_private, read - own[folder] - foreign)]
        for source, name in imports_of(module):
            inside = source.split(".")[2:]
            if folder_of(source) != folder and any(map(is_private, [*inside, name])):
                trespasses.append((module, source, name))
    assert trespasses == []


def test_the_tests_mirror_the_folders():
    folders = {folder.lstrip("_") for folder in map(folder_of, TREES) if folder}
    assert {path.parent.name for path in ROOT.glob("tests/*/test_*.py")} == folders


def test_importing_needs_no_extra():
    extras = ["matplotlib", "formulaic", "dask", "rdata", "statsmodels"]
    code = f"import sys; sys.modules.update(dict.fromkeys({extras})); import {', '.join(MODULES)}"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0
