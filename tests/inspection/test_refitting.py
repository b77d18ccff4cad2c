import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_geee import ExpectileGEERegressor
from sklearn_geee.datasets import make_panel
from sklearn_geee.exceptions import InferenceWarning
from sklearn_geee.inspection import calibration_table, cluster_bootstrap, cluster_influence
from sklearn_geee.metrics import expectile
from tests import dense
from tests.helpers import build, coefficients, fit


def on(function, estimator, data, **changes):
    given = {"X": data.X, "y": data.y, "groups": data.groups, "time": data.time}
    return function(estimator, **given | changes)


def test_influence_is_the_one_step_deletion_by_group_label(data):
    expected = dense.fit(data.design, data.y, data.groups, data.time, (0.2, 0.5, 0.8), "ar1")
    labels = np.array([f"id{k:02}" for k in range(80)])
    table = on(cluster_influence, build("grid"), data, groups=labels[data.groups]).sort_index()
    assert_allclose(
        table.filter(like="dfbeta"),
        expected.deleted.reshape(80, 3, 4).swapaxes(0, 1).reshape(-1, 4),
        atol=1e-8,
    )
    assert table.loc[0.5, "size"].tolist() == np.bincount(data.groups).tolist()


def test_influence_of_single_rows_is_that_of_least_squares(data):
    theirs = sm.OLS(data.y, data.design).fit().get_influence()
    table = cluster_influence(ExpectileGEERegressor(), data.X, data.y)
    assert_allclose(table["cooks_distance"], theirs.cooks_distance[0])
    assert_allclose(table.filter(like="dfbeta"), theirs.dfbeta, atol=1e-12)


def test_influence_of_a_cluster_that_alone_determines_a_term(data):
    table = on(
        cluster_influence, build("single"), data, X=np.column_stack([data.X, data.groups == 5])
    )
    assert table.index[np.isinf(table["cooks_distance"])].tolist() == [5]
    assert table.loc[5].isna().tolist() == [False] * 6 + [True]


def test_refitting_needs_the_groups_and_a_converged_fit(data):
    model = fit(ExpectileGEERegressor(), data)
    for function in (cluster_influence, cluster_bootstrap, calibration_table):
        with pytest.raises(ValueError, match="Pass groups="):
            function(model, data.X, data.y)
    with pytest.raises(ValueError, match="needs a converged fit"):
        on(cluster_bootstrap, build("single", max_iter=1), data)


def test_a_replicate_is_a_fit_to_whole_clusters():
    """With three clusters there are ten resamples, which can be fitted by hand."""
    panel = make_panel(3, balanced=False, random_state=1)
    X, model = panel.X[:, 1:], ExpectileGEERegressor(0.7, fit_intercept=False)
    by_hand = []
    for drawn in {tuple(sorted(one)) for one in np.ndindex(3, 3, 3) if len(set(one)) > 1}:
        rows = [np.flatnonzero(panel.groups == label) for label in drawn]
        groups, rows = np.repeat([0, 1, 2], list(map(len, rows))), np.concatenate(rows)
        model.fit(X[rows], panel.y[rows], groups=groups)
        by_hand.append([model.coef_[0], np.sqrt(model.covariance_[0, 0])])
    with pytest.warns(InferenceWarning, match="replicates failed"):
        found = cluster_bootstrap(
            clone(model), X, panel.y, groups=panel.groups, n_resamples=100, random_state=0
        )
    replicates = np.column_stack([found.estimates.ravel(), found.std_errors.ravel()])
    assert (abs(replicates[:, None] - by_hand).max(axis=2).min(axis=1) < 1e-7).all()


def test_bootstrap_is_repeatable_whatever_n_jobs(data, kind, capsys):
    first, second, other = (
        on(
            cluster_bootstrap,
            build(kind),
            data,
            n_resamples=30,
            random_state=seed,
            n_jobs=n_jobs,
            verbose=True,
        )
        for seed, n_jobs in ((0, None), (0, 2), (1, None))
    )
    assert_allclose(first.estimates, second.estimates)
    assert not np.allclose(first.estimates, other.estimates)
    assert "30/30" in capsys.readouterr().err
    with pytest.raises(ValueError, match="too few"):
        first.coef_table(0.95)


def test_studentised_intervals_and_bands(data):
    model = fit(build("grid"), data)
    found = on(cluster_bootstrap, model, data, n_resamples=199, random_state=0)
    estimate, std = coefficients(model), np.sqrt(model.covariance_.diagonal()).reshape(3, 4)
    assert_allclose(found.estimates.std(axis=0), std, rtol=0.25)
    pivots = (found.estimates - estimate) / found.std_errors
    table = found.coef_table(0.9)
    assert table.index.equals(model.coef_table().index)
    assert_allclose(table["lower"], (estimate - np.sort(pivots, axis=0)[189] * std).ravel())
    assert_allclose(table["upper"], (estimate - np.sort(pivots, axis=0)[9] * std).ravel())
    band = found.coef_table(0.9, interval="simultaneous")
    reach = ((band["upper"] - band["estimate"]) / band["std_error"]).to_numpy().reshape(3, 4)
    assert_array_equal((abs(pivots) <= reach + 1e-9).all(axis=1).sum(axis=0), 180)
    for one in (table, band):
        assert_array_equal(one["p_value"] <= 0.1, one["lower"] * one["upper"] > 0)


def test_failed_replicates_are_counted(data):
    X = np.column_stack([data.X, data.groups < 2])
    with pytest.warns(InferenceWarning, match=r"\d+ of 60 replicates failed.*rare levels"):
        found = on(cluster_bootstrap, build("single"), data, X=X, n_resamples=60, random_state=0)
    assert 0 < found.n_failed == 60 - len(found.estimates)


def test_calibration_finds_a_shift(kind):
    train, test = (make_panel(n, gamma=0.3, random_state=n) for n in (5000, 300))
    model = fit(build(kind), train)
    table = calibration_table(model, test.X, test.y - 0.5, groups=test.groups)
    predicted = test.X @ np.atleast_2d(model.coef_).T + model.intercept_
    expected = [
        -expectile(test.y - 0.5 - one, tau)
        for tau, one in zip(table.index, predicted.T, strict=True)
    ]
    assert_allclose(table["bias"], expected)
    assert_allclose(table["bias"], 0.5, atol=4 * table["std_error"].max())
    assert (table["lower"] > 0).all()


def test_calibration_intervals_respect_the_clusters(data, frame):
    X = frame[["arm", "dose", "age", "id"]]
    model = ExpectileGEERegressor(group_column="id").fit(X, data.y)
    table = calibration_table(model, X, data.y)
    theirs = sm.GEE(model.predict(X) - data.y, np.ones(len(X)), data.groups).fit(
        cov_type="bias_reduced"
    )
    assert_allclose(table["std_error"], theirs.bse)
    pipeline = make_pipeline(StandardScaler(), ExpectileGEERegressor()).fit(data.X, data.y)
    pd.testing.assert_frame_equal(
        calibration_table(pipeline, data.X, data.y, groups=data.groups), table
    )
