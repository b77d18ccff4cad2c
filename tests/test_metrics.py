import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.dummy import DummyRegressor
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.metrics import mean_squared_error, r2_score

from sklearn_geee.metrics import (
    d2_expectile_score,
    d2_expectile_scorer,
    expectile,
    expectile_loss_scorer,
    mean_expectile_loss,
)


@given(
    st.lists(st.tuples(st.integers(-20, 20), st.integers(0, 5)), min_size=1, max_size=30),
    st.floats(0.001, 0.999),
)
def test_expectile_agrees_with_scipy(pairs, tau):
    y, weights = np.array([*pairs, (3, 1)]).T
    expected = stats.expectile(y.repeat(weights).astype(float), tau)
    assert expectile(y, tau, sample_weight=weights) == pytest.approx(expected, abs=1e-7)


def test_at_the_mean_they_are_the_usual_metrics(data):
    given = {"y_true": data.y, "y_pred": 8 + data.X[:, 1], "sample_weight": data.w}
    assert 2 * mean_expectile_loss(**given) == pytest.approx(mean_squared_error(**given))
    assert d2_expectile_score(**given) == pytest.approx(r2_score(**given))


def test_scorers(data):
    model = DummyRegressor(strategy="constant", constant=expectile(data.y, 0.9)).fit(data.X, data.y)
    residuals = data.y - model.predict(data.X)
    loss = np.mean(np.where(residuals > 0, 0.9, 0.1) * residuals**2)
    assert expectile_loss_scorer(0.9)(model, data.X, data.y) == pytest.approx(-loss)
    assert d2_expectile_scorer(0.9)(model, data.X, data.y) == pytest.approx(0)


def test_degenerate_scores():
    assert [d2_expectile_score([0.1] * 3, [value] * 3, tau=0.3) for value in (0.1, 2)] == [1, 0]
    with pytest.warns(UndefinedMetricWarning):
        assert np.isnan(d2_expectile_score([1], [1]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tau": 90}, "pass 0.9"),
        ({"y_pred": [1]}, "same number of rows"),
        ({"y_pred": [1, np.nan]}, "y_pred has NaN"),
        ({"y_pred": np.ones((2, 3))}, "one value per row"),
        ({"sample_weight": [1, -1]}, "negative"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        mean_expectile_loss(**{"y_true": [1, 2], "y_pred": [1, 2]} | change)
