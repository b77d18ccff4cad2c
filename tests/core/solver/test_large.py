"""The short road of a large panel, and threads, give what the long road gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_geee import CorrelationSelector, DropoutModel, ExpectileGEERegressor
from sklearn_geee._core import blocks
from sklearn_geee._core.panel import MemoryPanel
from sklearn_geee._core.solver import problem
from sklearn_geee.correlation import AR1
from tests.helpers import assert_same_fit, build, family_panel, fit


@pytest.fixture(scope="module")
def large():
    return family_panel("gamma", 11_000)


@pytest.fixture
def passes(monkeypatch):
    """The passes over all rows, as they are made."""
    made, one_pass = [], MemoryPanel._sum

    def counted(panel, job):
        made.extend([job] * (len(panel.blocks) > 1))
        return one_pass(panel, job)

    monkeypatch.setattr(MemoryPanel, "_sum", counted)
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 5000)
    return made


OPTIONS = [
    {},
    {"correlation": "independence"},
    {"correlation": "exchangeable", "alpha": 500.0, "cov_type": "naive"},
    {"correlation": "unstructured", "variance": "loglinear"},
    {"correlation": "stationary", "family": "gamma"},
    {"correlation": AR1(0.4), "family": "poisson", "variance": np.square},
    {"dropout": DropoutModel()},
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("shared", [None, [0]])
def test_a_start_from_a_sample_changes_nothing(large, options, shared, monkeypatch, passes):
    if shared and options.get("cov_type"):
        options = options | {"cov_type": "robust"}

    def run():
        passes.clear()
        grid = build("grid", offset_column=-1, **options).set_params(shared=shared)
        return fit(grid, large, sample_weight=large.w), len(passes)

    short, few = run()
    monkeypatch.setattr(problem, "SUBSAMPLE_ROWS", 10**9)
    long, many = run()
    assert few <= many
    assert_same_fit(short, long)
    assert_allclose(*([one.cic_ for one in grid.estimators_] for grid in (short, long)), rtol=1e-7)


def test_the_passes_are_few(large, passes):
    fit(build("single", tau=0.9), large)
    assert len(passes) <= 11


def test_a_column_that_the_sample_lacks(large, monkeypatch):
    X = np.column_stack([large.X, np.isin(large.groups, [1, 2])])
    short = fit(CorrelationSelector(build("single", family="gamma"), ["ar1"]), large, X=X)
    monkeypatch.setattr(problem, "SUBSAMPLE_ROWS", 10**9)
    assert_same_fit(short, fit(build("single", family="gamma"), large, X=X))


def test_separation_and_an_exact_fit(large):
    X = np.column_stack([large.X, large.groups < 3])
    with pytest.raises(ValueError, match="Separation: the terms 'x4'"):
        fit(build("single", family="poisson"), large, X=X, y=large.y * (large.groups >= 3))
    assert fit(build("single"), large, y=large.X[:, 1] + large.X[:, 2]).scale_ == 0


@pytest.mark.usefixtures("passes")
def test_the_result_does_not_depend_on_the_threads(large):
    one, *others = (fit(build("grid", n_jobs=n_jobs), large) for n_jobs in (None, 2, -1))
    for other in others:
        assert_array_equal(other.coef_, one.coef_)
        assert_array_equal(other.covariance_, one.covariance_)
    with pytest.raises(ValueError, match="n_jobs must be"):
        fit(ExpectileGEERegressor(n_jobs=0), large)
