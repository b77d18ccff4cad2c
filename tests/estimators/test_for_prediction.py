"""`cov_type=None` gives the full fit's predictions, and refuses what needs a covariance."""

import pickle

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_geee import ExpectileGEERegressor, ExpectileQuantileRegressor, inspection
from sklearn_geee._columns import memory
from sklearn_geee._core import sandwich
from sklearn_geee._core.solver import problem, solve
from sklearn_geee.model_selection import asym_cic_scorer
from sklearn_geee.tables import regression_table
from tests.helpers import build, coefficients, fit, gappy_panel
from tests.variations import OPTIONS, WRAPPERS, study


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("wrapper", [name for name in WRAPPERS if name != "selector"])
@pytest.mark.parametrize("option", [name for name in OPTIONS if "cov_type" not in OPTIONS[name]])
def test_it_predicts_as_the_full_fit_does(option, wrapper):
    def predictions(cov_type):
        model = ExpectileGEERegressor(
            0.7, correlation="ar1", formula="y ~ arm + dose + age", cov_type=cov_type
        )
        model.set_params(group_column="id", time_column="t", **OPTIONS[option])
        try:
            model = WRAPPERS[wrapper](model).fit(table, None)
        except ValueError as refusal:
            return str(refusal)
        return pickle.loads(pickle.dumps(model)).predict(table)

    table = study(0).dropna()
    expected, actual = predictions("robust"), predictions(None)
    if isinstance(expected, str):
        assert actual == expected
    else:
        assert_allclose(actual, expected, rtol=1e-6)


@pytest.mark.parametrize("subsample_rows", [100, 10**9])
def test_it_computes_no_covariance_and_no_independence_fit(subsample_rows, monkeypatch):
    monkeypatch.setattr(problem, "SUBSAMPLE_ROWS", subsample_rows)
    data = gappy_panel(6000)
    full, exact = fit(build("grid"), data), solve._with_exact_matrices

    def only_on_a_subsample(prepared, root):
        assert prepared.statistics.n_clusters < 2000
        return exact(prepared, root)

    monkeypatch.setattr(sandwich.Bread, "__init__", None)
    monkeypatch.setattr(solve, "_with_exact_matrices", only_on_a_subsample)
    quick = fit(build("grid", cov_type=None), data)
    std_errors = np.sqrt(full.covariance_.diagonal())
    assert_allclose((coefficients(quick) - coefficients(full)).ravel() / std_errors, 0, atol=1e-6)
    assert np.isnan(quick.covariance_).all()
    assert quick.covariance_.shape == full.covariance_.shape
    for ours, theirs in zip(quick.estimators_, full.estimators_, strict=True):
        assert ours.correlation_.alpha == pytest.approx(theirs.correlation_.alpha)
        assert (ours.scale_, ours.share_below_) == pytest.approx(
            (theirs.scale_, theirs.share_below_)
        )


def test_on_dask_and_with_an_aliased_column(frame):
    frame = frame.assign(twice=2 * frame["dose"])
    full, quick = (
        build("single", group_column="id", time_column="t", cov_type=cov_type).fit(rows, "y")
        for cov_type, rows in (("robust", frame), (None, dd.from_pandas(frame, 3)))
    )
    assert quick.aliased_ == ["twice"]
    assert_allclose(coefficients(quick), coefficients(full), atol=1e-7)


def test_whatever_needs_a_covariance_says_what_to_set(data):
    grid, X = fit(build("grid", cov_type=None), data), data.X
    chart = fit(ExpectileQuantileRegressor(build("single", cov_type=None), [0.3, 0.7]), data)
    calls = [
        grid.coef_table,
        grid.wald_test,
        grid.heteroscedasticity_test,
        chart.coef_table,
        lambda: grid.contrast_table("x0"),
        lambda: grid.predict_difference(X, X[:1]),
        lambda: grid.predict(X, return_std=True),
        lambda: grid.predict_expectiles(X, return_std=True),
        lambda: chart.predict(X, return_std=True),
        lambda: regression_table(grid),
        lambda: asym_cic_scorer(grid, X),
        lambda: inspection.average_predictions(grid, X),
        lambda: inspection.cluster_influence(grid, X, data.y, groups=data.groups, time=data.time),
        lambda: fit(build("selector", cov_type=None), data),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="cov_type=None, so set cov_type='robust'"):
            call()
    assert "cov_type=None" in " ".join(grid.summary().notes)
    assert np.isfinite(chart.z_score(X, data.y)).all()


def test_its_memory_limit_counts_no_covariance(monkeypatch):
    monkeypatch.setattr(memory, "_machine_memory", lambda: 4e6)
    X = np.random.default_rng(0).normal(size=(600, 101))
    with pytest.raises(ValueError, match="equations of 100 columns"):
        build("grid", correlation="independence").fit(X[:, 1:], X[:, 0])
    assert (
        build("grid", correlation="independence", cov_type=None).fit(X[:, 1:], X[:, 0]).converged_
    )
    with pytest.raises(ValueError, match="memory"):
        grid = build("grid", correlation="independence", cov_type=None)
        grid.set_params(shared=[0]).fit(X[:, 1:], X[:, 0])


@pytest.mark.parametrize("cov_type", [None, "robust"])
def test_a_notebook_shows_it_without_building_a_table(cov_type):
    model = fit(build("single", tau=0.99, cov_type=cov_type), gappy_panel())
    assert "coef_" in dir(model)
    assert "ExpectileGEERegressor" in model._repr_html_()
