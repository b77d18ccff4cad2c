"""The package is laid out as its manual says: the same public names, and imports one way."""

import importlib
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import sklearn_geee
from sklearn_geee import ExpectileQuantileRegressor
from tests.helpers import build, fit

ROOT = Path(__file__).parent.parent
REFERENCE = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
MODULES = ["sklearn_geee"] + [
    f"sklearn_geee.{module.name}"
    for module in pkgutil.iter_modules(sklearn_geee.__path__)
    if not module.name.startswith("_")
]


def documented(module):
    """Every word set as code in the module's section of the reference."""
    section = REFERENCE.split(f"## `{module}`\n")[1].split("\n## ")[0]
    return set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]*)`", section))))


@pytest.mark.parametrize("name", MODULES)
def test_public_names_are_documented(name):
    module = importlib.import_module(name)
    assert set(module.__all__) <= documented(name)
    for public in (getattr(module, one) for one in module.__all__):
        assert public.__doc__
        ours = [base for base in getattr(public, "__mro__", ()) if "geee" in base.__module__]
        members = {member for base in ours for member in vars(base) if member[0] != "_"}
        members -= {"split", "get_n_splits", "set_params", "set_output"}  # scikit-learn's own
        assert {one for one in members if not one.endswith("_request")} <= documented(name)


@pytest.mark.parametrize("kind", ["single", "grid", "selector", "quantile"])
def test_parameters_and_fitted_attributes_are_documented(data, kind):
    model = fit(ExpectileQuantileRegressor() if kind == "quantile" else build(kind), data)
    assert {name for name in vars(model) if name[0] != "_"} <= documented("sklearn_geee")
    parameters = inspect.signature(type(model)).parameters
    assert [name for name in parameters if name not in type(model).__doc__] == []


def test_imports_point_one_way():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    layers = re.findall(r"^\| `(\w+)/`", page, re.M)
    assert len(layers) == 9
    for position, layer in enumerate(layers):
        for path in (ROOT / "sklearn_geee" / layer).glob("*.py"):
            imported = re.findall(r"from sklearn_geee\.(\w+)", path.read_text(encoding="utf-8"))
            assert set(imported).isdisjoint(layers[position + 1 :]), path


def test_importing_needs_no_extra():
    extras = ["matplotlib", "formulaic", "dask", "rdata", "statsmodels"]
    code = f"import sys; sys.modules.update(dict.fromkeys({extras})); import {', '.join(MODULES)}"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0
