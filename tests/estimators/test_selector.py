import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import clone, config_context
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import GridSearchCV

from sklearn_geee import CorrelationSelector, ExpectileGEERegressor, ExpectileGridRegressor
from sklearn_geee.correlation import AR1, Exchangeable, Stationary
from sklearn_geee.datasets import make_panel
from sklearn_geee.exceptions import InferenceWarning
from sklearn_geee.model_selection import AllRows, asym_cic_scorer, asym_qic_scorer
from tests.helpers import STRUCTURES, assert_same_fit, build, fit, paper_defaults

pytestmark = paper_defaults


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("inner", ["single", "grid"])
@pytest.mark.parametrize(
    ("criterion", "scorer"), [("asym_cic", asym_cic_scorer), ("asym_qic", asym_qic_scorer)]
)
def test_it_chooses_as_a_plain_grid_search_does(data, inner, criterion, scorer, routing):
    candidates = [*STRUCTURES, Stationary(max_lag=1), AR1(0.3)]
    with config_context(enable_metadata_routing=routing):
        selector = CorrelationSelector(build(inner), candidates, criterion=criterion, n_jobs=2)
        fit(selector, data, sample_weight=data.w)
    (key,) = selector.best_params_
    with config_context(enable_metadata_routing=True):
        search = GridSearchCV(build(inner), {key: candidates}, scoring=scorer, cv=AllRows())
        fit(search, data, sample_weight=data.w)
    for name in ("mean_test_score", "rank_test_score"):
        assert_allclose(selector.cv_results_[name], search.cv_results_[name], rtol=1e-9)
    assert (selector.best_params_, selector.best_index_) == (
        search.best_params_,
        search.best_index_,
    )
    assert selector.best_score_ == pytest.approx(search.best_score_)
    assert_same_fit(selector.best_estimator_, search.best_estimator_)


def test_it_passes_on_the_best_estimator(data):
    selector = fit(CorrelationSelector(), data)
    best = fit(clone(selector.best_estimator_), data)
    assert best.estimator.correlation == selector.best_correlation_
    assert len(best.taus_) == 9
    assert_same_fit(selector, best)
    for method in ("predict", "predict_expectiles", "transform"):
        assert_allclose(getattr(selector, method)(data.X), getattr(best, method)(data.X))
    for method in ("wald_test", "heteroscedasticity_test", "symmetry_test"):
        assert getattr(selector, method)() == getattr(best, method)()
    assert selector.score(data.X[:50], data.y[:50]) == best.score(data.X[:50], data.y[:50])
    pd.testing.assert_frame_equal(selector.coef_table(), best.coef_table())
    assert pd.DataFrame(selector.cv_results_)[["asym_cic", "asym_qic"]].notna().all(axis=None)
    assert not hasattr(CorrelationSelector(ExpectileGEERegressor()), "heteroscedasticity_test")


def test_a_candidate_that_fails_is_reported_and_cannot_win(data):
    selector = CorrelationSelector(correlations=["ar1", "exchangeable"])
    with pytest.warns(FitFailedWarning, match="ar1: .*more than once"):
        fit(selector, data, time=data.time // 2)
    assert selector.best_correlation_ == "exchangeable"
    assert selector.cv_results_["converged"].tolist() == [False, True]
    assert "Candidate ar1 failed" in str(selector.summary())


def test_a_candidate_that_does_not_converge_cannot_win(data):
    steps = fit(ExpectileGEERegressor(0.8), data).n_iter_
    selector = CorrelationSelector(
        ExpectileGEERegressor(0.8, max_iter=steps + 1), ["ar1", "independence"]
    )
    with pytest.warns(FitFailedWarning, match="did not converge"):
        assert fit(selector, data).best_correlation_ == "independence"
    with pytest.raises(ValueError, match="No candidate"):
        fit(selector.set_params(estimator__max_iter=1), data)


def test_ties_go_to_the_simpler_structure(data):
    panel = make_panel(random_state=0)
    pairs = {name: panel[name][panel.time < 2] for name in ("X", "y", "groups")}
    assert CorrelationSelector(correlations=["ar1", "exchangeable"]).fit(**pairs).best_index_ == 1
    selector = CorrelationSelector(correlations=[AR1(0.0), Exchangeable(0.0), "independence"])
    assert fit(selector, data).cv_results_["rank_test_score"].tolist() == [3, 2, 1]


def test_without_criteria_the_simplest_is_kept(data):
    selector = CorrelationSelector(ExpectileGridRegressor(taus=[0.5]), ["ar1", "independence"])
    with pytest.warns(InferenceWarning, match="cannot be compared"):
        fit(selector, data, groups=data.groups % 2, time=None)
    assert selector.best_correlation_ == "independence"
    assert np.isnan(selector.best_score_)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"correlations": "ar1"}, "must list"),
        ({"correlations": []}, "must list"),
        ({"correlations": ["ar1", "independance"]}, "Did you mean 'independence'"),
        ({"criterion": "asymCIC"}, "Did you mean 'asym_cic'"),
    ],
)
def test_bad_parameters(data, params, message):
    with pytest.raises(ValueError, match=message):
        fit(CorrelationSelector(**params), data)
