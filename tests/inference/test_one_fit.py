"""Tables, tests and summaries of one fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_geee import ExpectileGEERegressor
from sklearn_geee.exceptions import InferenceWarning
from tests.helpers import assert_close_covariance, build, coefficients, fit, gappy_panel


@pytest.mark.parametrize(
    ("cov_type", "law"), [("robust", stats.norm()), ("bias_reduced", stats.t(76))]
)
def test_coef_table(data, cov_type, law):
    model = fit(build("single", cov_type=cov_type), data)
    estimate, std = coefficients(model)[0], np.sqrt(model.covariance_.diagonal())
    margin = law.ppf(0.95) * std
    expected = {
        "estimate": estimate,
        "std_error": std,
        "statistic": estimate / std,
        "p_value": 2 * law.sf(abs(estimate / std)),
        "lower": estimate - margin,
        "upper": estimate + margin,
    }
    index = pd.Index(["Intercept", "x0", "x1", "x2"], name="term")
    pd.testing.assert_frame_equal(
        model.coef_table(0.9), pd.DataFrame(expected, index), rtol=1e-8, atol=0
    )


@pytest.mark.parametrize("cov_type", ["robust", "bias_reduced"])
def test_wald_test(data, cov_type):
    model = fit(build("single", cov_type=cov_type), data)
    contrast, value = np.array([[1, 0, 2, 0], [0, 1, 0, -1]]), np.array([11, 0.5])
    excess = contrast @ coefficients(model)[0] - value
    chi2 = excess @ np.linalg.solve(contrast @ model.covariance_ @ contrast.T, excess)
    expected = (chi2, 2, stats.chi2.sf(chi2, 2))
    if cov_type == "bias_reduced":
        expected = (chi2 / 2, 2, stats.f.sf(chi2 / 2, 2, 76))
    named = [{"Intercept": 1, "x1": 2}, {"x0": 1, "x2": -1}]
    repeated = np.vstack([contrast, contrast.sum(axis=0)]), [*value, value.sum()]
    for hypothesis in ((contrast, value), (named, value), repeated):
        test = model.wald_test(*hypothesis)
        assert_allclose((test.statistic, test.df, test.pvalue), expected)
    assert model.wald_test("x2").pvalue == pytest.approx(model.coef_table().loc["x2", "p_value"])
    assert model.wald_test() == model.wald_test(["x0", "x1", "x2"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["x9"], "not a term"),
        ([[1, 0]], "needs 4 columns"),
        ([[]], "nothing to test"),
        ([[0, 0, 0, 0]], "nothing to test"),
        (["x0", [1, 2]], "one for each"),
        ([[[0, 1, 0, 0], [0, 2, 0, 0]], [1, 1]], "contradict"),
    ],
)
def test_bad_hypotheses(data, arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(build("single"), data).wald_test(*arguments)


def test_predictions_and_their_standard_errors(data):
    model = fit(build("single"), data)
    predicted, std = model.predict(data.X, data.groups, return_std=True)
    assert_allclose(predicted, data.design @ coefficients(model)[0])
    assert_allclose(std**2, np.diag(data.design @ model.covariance_ @ data.design.T))


def test_skew_corrected_intervals_of_a_large_fit_take_a_shortcut(kind):
    data = gappy_panel(3000)
    data.X[:, 0] = data.groups < 8  # these keep their bias reduction
    found, expected = (
        fit(build(kind, cov_type=name), data).coef_table(interval="skew_corrected")
        for name in ("robust", "bias_reduced")
    )
    gaps = (found - expected)[["lower", "upper"]].div(expected["std_error"], axis=0)
    assert_allclose(gaps, 0, atol=0.02)


@pytest.mark.parametrize("rows", [1, 4])
def test_a_cluster_that_alone_determines_a_term(data, kind, rows):
    lone = np.bincount(data.groups).argmax()
    X = np.column_stack([data.X, (data.groups == lone) & (data.time < rows)])
    with pytest.warns(InferenceWarning, match="One cluster alone determines 'x3'"):
        model = fit(build(kind, cov_type="bias_reduced"), data, X=X)
    std = model.coef_table()["std_error"]
    assert (
        std.isna().tolist() == [False] * 4 + [True] if kind == "single" else std.isna().sum() == 3
    )
    assert np.isnan(model.predict(X, return_std=True)[1]).tolist() == (X[:, 3] == 1).tolist()
    assert "One cluster alone" in str(fit(build(kind), data, X=X).summary())
    with pytest.raises(ValueError, match="one cluster alone"):
        model.wald_test("x3")


@pytest.mark.filterwarnings("ignore:One cluster alone")
def test_the_other_terms_keep_their_bias_reduced_covariance(data):
    """A row with a dummy of its own is as good as absent."""
    model, expected = (ExpectileGEERegressor(0.8, cov_type="bias_reduced") for _ in range(2))
    fit(model, data, X=np.column_stack([data.X, np.arange(len(data.y)) == 0]))
    fit(expected, data, sample_weight=np.arange(len(data.y)) > 0)
    assert_close_covariance(model.covariance_[:4, :4], expected.covariance_)
