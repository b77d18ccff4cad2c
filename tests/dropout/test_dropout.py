"""Dropout weights against statsmodels' logistic regression and the dense implementation."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn import clone
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate

from sklearn_geee import DropoutModel, ExpectileGEERegressor
from sklearn_geee._core import blocks
from sklearn_geee.correlation import Stationary
from sklearn_geee.exceptions import InferenceWarning
from sklearn_geee.inspection import cluster_bootstrap
from sklearn_geee.plotting import DropoutDisplay
from tests import dense
from tests.helpers import STRUCTURES, VARIANCES, Neighbours, assert_matches, assert_same_fit, build

IDS = {"group_column": "id", "time_column": "t"}
DEFAULT = "0 + C(t) + y + arm + x"


def planned(leaves=lambda table: expit(table["y"] - 8.5)):
    """Every planned row, with `seen` false after dropout and at some gaps."""
    rng, (group, t) = np.random.default_rng(0), np.divmod(np.arange(750), 5)
    table = pd.DataFrame({"id": group, "t": t, "arm": group % 2, "x": rng.normal(size=750)})
    table["y"] = 6 + 0.3 * t + 0.5 * table["x"] + 0.6 * rng.normal(size=150)[group]
    table["y"] += 0.7 * rng.normal(size=750)
    table["w"] = rng.uniform(0.5, 2, 750)
    left = pd.Series(rng.random(750) < leaves(table))
    table["seen"] = left.groupby(group).cumsum() - left == 0
    table.loc[(t == 2) & (group % 10 == 0), "seen"] = False
    return table


@pytest.fixture
def seen():
    return planned().query("seen").sample(frac=1, random_state=0)


def weights_by_statsmodels(table, formula=DEFAULT, weights=None, visits=range(4)):
    table = table.sort_values(["id", "t"])
    table = table.assign(back=table["id"].duplicated(keep="last").astype(int))
    at_risk = table[table["t"].isin(visits)]
    options = {} if weights is None else {"var_weights": at_risk[weights] / at_risk[weights].mean()}
    logistic = smf.glm(f"back ~ {formula}", at_risk, family=sm.families.Binomial(), **options)
    logistic = logistic.fit(tol=1e-13)
    chances = logistic.fittedvalues.reindex(table.index, fill_value=1.0)
    return chances / chances.groupby(table["id"]).cumprod(), logistic


def model(kind="single", dropout=None, **params):
    params = {"formula": "y ~ arm + x + t", "dropout": dropout or DropoutModel()} | IDS | params
    return build(kind, **params)


def reference(table, taus, correlation, ipw, **options):
    design = sm.add_constant(table[["arm", "x", "t"]].to_numpy())
    given = design, *(table[name].to_numpy() for name in ("y", "id", "t"))
    return dense.fit(*given, taus, correlation, ipw=ipw[table.index].to_numpy(), **options)


@pytest.mark.parametrize("formula", [None, "y + I(y**2) + t", "0 + y", "1"])
def test_under_independence_it_is_a_weighted_fit(seen, formula):
    ipw, logistic = weights_by_statsmodels(seen, formula or DEFAULT)
    fitted = model(dropout=DropoutModel(formula), correlation="independence").fit(seen)
    weighted = model(correlation="independence").set_params(dropout=None)
    assert_same_fit(fitted, weighted.fit(seen, sample_weight=ipw[seen.index]))
    table = fitted.dropout_.coef_table().dropna()
    assert_allclose(table[["estimate", "std_error"]].T, [logistic.params, logistic.bse], rtol=1e-6)
    assert_allclose(fitted.dropout_.weight_range_, [1, ipw.max()])
    assert fitted.dropout_.share_complete_ == (seen["t"] == 4).sum() / 150
    assert "weighted by sample_weight" in str(weighted.summary())


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("correlation", [*STRUCTURES, "stationary"])
def test_weighted_innovations(seen, correlation, weights, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 100)
    ipw, w = weights_by_statsmodels(seen, weights=weights)[0], weights and seen["w"].to_numpy()
    expected = reference(seen, 0.8, correlation, ipw, w=w)
    for cov_type in ("robust", "bias_reduced", "naive"):
        fitted = model(correlation=correlation, cov_type=cov_type).fit(seen, sample_weight=weights)
        assert_matches(fitted, expected.coef, getattr(expected, cov_type))


@pytest.mark.parametrize("kind", ["grid", "selector"])
@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_with_a_family(seen, kind, family):
    ipw = weights_by_statsmodels(seen)[0]
    expected = reference(seen, (0.2, 0.5, 0.8), "ar1", ipw, link="log", variance=VARIANCES[family])
    fitted = model(kind, family=family).fit(seen)
    assert_matches(fitted, expected.coef, expected.robust)
    restored = pickle.loads(pickle.dumps(fitted))
    pd.testing.assert_frame_equal(restored.dropout_.coef_table(), fitted.dropout_.coef_table())


def test_a_users_structure(seen):
    assert_same_fit(*(model(correlation=one).fit(seen) for one in (Neighbours(), Stationary(1))))


@pytest.mark.parametrize("formula", [None, "center(y) + C(t)"])
def test_rows_with_a_missing_response_change_nothing(seen, formula):
    table = planned()
    table["y"] = table["y"].where(table["seen"])
    fitted = model(dropout=DropoutModel(formula), missing="drop").fit(table)
    assert_same_fit(fitted, model(dropout=DropoutModel(formula)).fit(seen))


def test_a_formula_sees_a_response_that_is_not_in_x(seen):
    expected = model(dropout=DropoutModel("y + t")).fit(seen)
    fitted = ExpectileGEERegressor(0.8, correlation="ar1", dropout=DropoutModel("y + time"))
    fitted.fit(seen[["arm", "x", "t"]], seen["y"].to_numpy(), groups=seen["id"], time=seen["t"])
    assert_same_fit(fitted, expected)


@pytest.mark.parametrize("formula", [None, DEFAULT])
def test_a_visit_at_which_nobody_leaves(formula):
    table = planned(lambda table: expit(table["y"] - 8.5) * (table["t"] > 0)).query("seen")
    ipw = weights_by_statsmodels(table, visits=[1, 2, 3])[0]
    expected = reference(table, 0.8, "ar1", ipw)
    assert_matches(
        model(dropout=DropoutModel(formula)).fit(table), expected.coef, expected.robust, 1e-3
    )


def test_nobody_leaves_at_all():
    table = planned(lambda table: 0).query("seen")
    assert_same_fit(model().fit(table), model().set_params(dropout=None).fit(table))
    assert "100% of subjects complete" in str(model().fit(table).summary())


def test_separation():
    spared = planned(lambda table: expit(table["y"] - 8.5) * table["arm"]).query("seen")
    fitted = model().fit(spared)
    ipw = weights_by_statsmodels(spared.query("arm == 1"), "0 + C(t) + y + x")[0]
    expected = reference(spared, 0.8, "ar1", ipw.reindex(spared.index, fill_value=1.0))
    assert_matches(fitted, expected.coef, expected.robust, 1e-3)
    assert np.isnan(fitted.dropout_.coef_table()["estimate"]["arm"])
    by_rule = planned(lambda table: table["y"] > 8).query("seen and id % 10 > 0")
    with pytest.warns(InferenceWarning, match="sure to leave"):
        assert model().fit(by_rule).converged_


def test_extreme_weights_warn_and_can_be_capped():
    table = planned(lambda table: expit(table["y"] - 6.3)).query("seen")
    with pytest.warns(InferenceWarning, match="dropout weights reach"):
        model().fit(table)
    capped = model().set_params(dropout__max_weight=5).fit(table)
    expected = reference(table, 0.8, "ar1", weights_by_statsmodels(table)[0].clip(upper=5))
    assert_matches(capped, expected.coef, expected.robust)
    assert "to 5 (" in capped.summary().facts["Dropout"]
    assert "Dropout model" in str(capped.summary())


def test_it_is_refitted_in_each_fold_and_replicate(seen):
    folds = {"cv": GroupKFold(3), "groups": seen["id"]}
    found = cross_validate(model(), seen, **folds, return_estimator=True, return_indices=True)
    for fitted, train in zip(found["estimator"], found["indices"]["train"], strict=True):
        assert_same_fit(fitted, clone(fitted).fit(seen.iloc[train]))
    search = GridSearchCV(model(), {"dropout__max_weight": [1, 3]}, cv=GroupKFold(3))
    assert np.ptp(search.fit(seen, groups=seen["id"]).cv_results_["mean_test_score"]) > 0

    # With one intercept the weights depend on the draw alone, and make each visit count n.
    complete = seen.query("id % 10 > 0").assign(y=lambda table: table["t"].astype(float))
    by_visit = model(
        dropout=DropoutModel("C(t)"), formula="y ~ 1", tau=0.5, correlation="independence"
    )
    replicates = cluster_bootstrap(by_visit, complete, n_resamples=10, random_state=0).estimates
    assert_allclose(replicates, 2, atol=1e-5)


def test_what_it_needs(seen):
    with pytest.raises(ValueError, match="needs planned visits that the subjects share"):
        model().fit(seen.assign(t=np.random.default_rng(0).uniform(0, 5, len(seen))))
    with pytest.raises(ValueError, match="one row each"):
        model(correlation="exchangeable").fit(seen.assign(t=seen["t"] // 2))
    with pytest.raises(ValueError, match="needs the subjects"):
        model(group_column=None, time_column=None).fit(seen)
    for dropout, message in (
        (DropoutModel("seen ~ y"), "only a right side"),
        (DropoutModel(max_weight=0.5), "1 or more"),
        (True, "must be None or a DropoutModel"),
    ):
        with pytest.raises(ValueError, match=message):
            model(dropout=dropout).fit(seen)


def test_the_display(seen):
    display = DropoutDisplay.from_estimator(model(), seen)
    last = seen.groupby("id")["t"].transform("max")
    assert_allclose(display.retention, [seen["id"][last >= t].nunique() / 150 for t in range(5)])
    leavers = seen[(seen["t"] == last) & (last < 4)].groupby("t")["y"].median()
    assert_allclose(display.ax_[1].lines[1].get_ydata(), leavers)
