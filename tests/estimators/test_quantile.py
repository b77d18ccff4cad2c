import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.metrics import d2_pinball_score

from sklearn_geee import ExpectileGEERegressor, ExpectileQuantileRegressor
from sklearn_geee.datasets import make_panel
from sklearn_geee.exceptions import InferenceWarning
from tests.helpers import assert_same_fit, build, fit


@pytest.mark.parametrize(("errors", "law"), [("normal", stats.norm()), ("chi2", stats.chi2(3))])
def test_held_out_coverage_and_shortfall(errors, law):
    train, test = (make_panel(n, errors=errors, gamma=0.3, random_state=n) for n in (2000, 20_000))
    model = fit(ExpectileQuantileRegressor(build("single"), 0.9), train)
    assert np.mean(test.y < model.predict(test.X)) == pytest.approx(0.9, abs=0.015)
    beyond = law.expect(lb=law.ppf(0.9), conditional=True)
    truth = 0.7 + test.X @ [0.4, 1.2] + (1 + 0.3 * test.X[:, 1]) * beyond
    assert model.predict_shortfall(test.X).mean() == pytest.approx(truth.mean(), rel=0.03)


@pytest.mark.parametrize("quantile", [0.05, 0.3, 0.5, 0.8])
def test_without_predictors_it_gives_the_samples_own_figures(quantile):
    y = np.random.default_rng(0).gamma(3, size=1000)
    X = np.zeros((1000, 1))
    model = ExpectileQuantileRegressor(quantile=quantile).fit(X, y)
    below = y < model.predict(X)
    assert below.mean() == pytest.approx(quantile)
    assert_allclose(model.predict_shortfall(X), y[below if quantile < 0.5 else ~below].mean())


def test_its_estimator_is_an_ordinary_fit(data, frame):
    inner = build("single", formula="y ~ arm + dose + age", group_column="id", time_column="t")
    model = ExpectileQuantileRegressor(inner, 0.75).fit(frame, sample_weight=data.w)
    assert_same_fit(
        model.estimator_, fit(build("single", tau=model.tau_), data, sample_weight=data.w)
    )
    predicted = model.predict(frame)
    assert np.average(data.y < predicted, weights=data.w) == pytest.approx(0.75, abs=0.004)
    assert model.score(frame) == pytest.approx(d2_pinball_score(data.y, predicted, alpha=0.75))


def test_a_share_that_ties_put_out_of_reach():
    y = np.repeat([0.0, 1.0], 50)
    with pytest.warns(InferenceWarning, match="nearest has 50.00%"):
        ExpectileQuantileRegressor(ExpectileGEERegressor(), 0.9).fit(np.zeros((100, 1)), y)
    with pytest.raises(ValueError, match=r"pass 0\.9"):
        ExpectileQuantileRegressor(quantile=90).fit(np.zeros((100, 1)), y)
