import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.metrics import d2_pinball_score

from sklearn_geee import ExpectileGEERegressor, ExpectileQuantileRegressor
from sklearn_geee.datasets import make_panel
from sklearn_geee.exceptions import InferenceWarning
from sklearn_geee.plotting import ExpectileFanDisplay
from tests.helpers import assert_same_fit, build, fit, paper_defaults

pytestmark = paper_defaults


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


def test_a_centile_chart(data):
    shares, regressor = [0.9, 0.03, 0.5, 0.97], ExpectileGEERegressor(correlation="ar1")
    chart = fit(ExpectileQuantileRegressor(regressor, shares), data)
    alone = [fit(ExpectileQuantileRegressor(regressor, share), data) for share in shares]
    near = 0.2 * data.X
    assert_allclose(chart.tau_, [one.tau_ for one in alone], rtol=1e-6)
    assert_allclose(chart.share_below_, shares, atol=0.005)
    for method in ("predict", "predict_shortfall"):
        expected = [getattr(one, method)(near) for one in alone]
        assert_allclose(getattr(chart, method)(near).T, expected, rtol=1e-5)
    y = data.y[: len(near)]
    assert chart.score(near, y) == pytest.approx(np.mean([one.score(near, y) for one in alone]))
    far = 1e3 * data.X
    assert (np.diff(chart.estimator_.predict_expectiles(far)[:, np.argsort(shares)]) < 0).any()
    assert (np.diff(chart.predict(far)[:, np.argsort(shares)]) >= 0).all()
    assert "quantile = 0.9" in str(chart.summary())
    assert "treat tau as known" in " ".join(alone[0].summary().notes)
    display = ExpectileFanDisplay.from_estimator(chart, data.X, data.y, feature=1, level=0.95)
    assert [text.get_text() for text in display.ax_.texts] == ["3%", "50%", "90%", "97%"]
