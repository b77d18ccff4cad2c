import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks import designs
from sklearn_geee import CorrelationSelector, ExpectileGEERegressor
from sklearn_geee.datasets import make_panel
from sklearn_geee.exceptions import InferenceWarning
from sklearn_geee.inspection import agreement_test
from sklearn_geee.plotting import SelectionDisplay
from tests import dense
from tests.helpers import build, fit


def on(estimator, data):
    return agreement_test(estimator, data.X, data.y, groups=data.groups, time=data.time)


@pytest.fixture
def feedback():
    return designs.feedback(np.random.default_rng(0), 200, "normal", 0.25)[0]


def test_it_follows_its_formula(data):
    first, second = (
        dense.fit(data.design, data.y, data.groups, data.time, (0.2, 0.5, 0.8), name)
        for name in ("independence", "ar1")
    )
    difference = (second.coef - first.coef).mean(axis=0)[1:]
    changes = (second.deleted - first.deleted).reshape(80, 3, 4).mean(axis=1)[:, 1:]
    p_values = 2 * stats.t.sf(abs(difference) / np.linalg.norm(changes, axis=0), 76)
    test = on(build("grid"), data)
    assert_allclose(test.by_term["difference"], difference, rtol=1e-5)
    assert_allclose(test.by_term["p_value"], p_values, rtol=1e-5)
    assert test.pvalue == pytest.approx(min(3 * p_values.min(), 1), rel=1e-5)
    selector = fit(CorrelationSelector(build("grid"), ["ar1", "independence"]), data)
    assert_allclose(selector.cv_results_["agreement_p"], [test.pvalue, 1])


def test_a_term_that_cannot_differ_is_left_out():
    panel = make_panel(random_state=0)
    panel.X = panel.X[:, :1]
    test = on(ExpectileGEERegressor(correlation="exchangeable"), panel)
    assert test.by_term.empty
    assert test.pvalue == 1


def test_the_selector_warns_of_a_biased_winner(feedback):
    message = r"'x0' is [\d.]+ under \w+ and [\d.]+ under independence.*feedback"
    with pytest.warns(InferenceWarning, match=message):
        selector = feedback.fit(CorrelationSelector())
    assert selector.best_correlation_ != "independence"
    assert "disagrees with independence" in selector.summary().notes[0]
    assert "agreement_p" in str(selector.summary())
    display = SelectionDisplay.from_estimator(selector)
    assert "agreement p < 0.001" in [text.get_text() for text in display.ax_[0].texts]


def test_min_agreement(feedback):
    selector = feedback.fit(CorrelationSelector(min_agreement=0.01))
    assert selector.best_correlation_ == "independence"
    with pytest.raises(ValueError, match="Add 'independence'"):
        feedback.fit(selector.set_params(correlations=["ar1"]))
    with pytest.raises(ValueError, match="from 0 to 1"):
        feedback.fit(selector.set_params(min_agreement=5))


def test_penalised_fits_are_not_compared(data):
    with pytest.raises(ValueError, match="penalty shrinks"):
        on(build("single", alpha=1.0), data)
    assert np.isnan(fit(build("selector", alpha=1.0), data).cv_results_["agreement_p"]).all()
