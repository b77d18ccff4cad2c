import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import brentq

from sklearn_geee import ExpectileGEERegressor, ExpectileGridRegressor
from sklearn_geee.datasets import make_panel
from sklearn_geee.exceptions import InferenceWarning
from tests.helpers import assert_same_fit, build, coefficients, fit, gappy_panel, paper_defaults

pytestmark = paper_defaults

TAUS = (0.1, 0.3, 0.5, 0.7, 0.9)


def grid(taus=TAUS, weights=None, shared=None, **params):
    return ExpectileGridRegressor(build("single", **params), taus, weights=weights, shared=shared)


def normal_expectile(tau):
    def balance(t):
        above = stats.norm.pdf(t) - t * stats.norm.sf(t)
        return tau * above - (1 - tau) * (above + t)

    return brentq(balance, -4, 4)


def chi2(model, contrast):
    excess = contrast @ coefficients(model).ravel()
    return excess @ np.linalg.solve(contrast @ model.covariance_ @ contrast.T, excess)


@pytest.mark.parametrize("cov_type", ["robust", "bias_reduced", "naive"])
def test_each_member_equals_a_single_fit(data, cov_type):
    model = fit(grid(cov_type=cov_type), data)
    assert model.coef_.shape == (5, 3)
    for tau, member in zip(TAUS, model.estimators_, strict=True):
        single = fit(build("single", tau=tau, cov_type=cov_type), data)
        assert_same_fit(member, single)
        assert member.get_params() == single.get_params()
        assert_allclose(model.coef_table().loc[tau], single.coef_table(), rtol=1e-6)


def test_weights_act_on_predictions_and_criteria_but_not_on_separate_coefficients(data):
    weights = np.array([0, 1, 2, 1, 4]) / 8
    model = fit(grid(weights=8 * weights), data)
    assert_same_fit(model, fit(grid(), data))
    predicted, std = model.predict(data.X, return_std=True)
    assert_allclose(predicted, model.predict_expectiles(data.X) @ weights)
    rows = np.kron(weights, data.design)
    assert_allclose(std**2, np.diag(rows @ model.covariance_ @ rows.T))
    members = np.array(
        [(one.cic_, one.qic_, one.score(data.X, data.y)) for one in model.estimators_]
    )
    assert_allclose(
        [model.asym_cic_ / 5, model.asym_qic_ / 5, model.score(data.X, data.y)], weights @ members
    )


def test_shared_by_name_position_or_all(data, frame):
    X = frame[["arm", "dose", "age"]]
    by_name = fit(grid(shared=["age", "arm"]), data, X=X)
    assert (np.ptp(by_name.coef_, axis=0) == 0).tolist() == [True, False, True]
    assert_same_fit(fit(grid(shared=[0, -1]), data), by_name)
    assert_same_fit(fit(grid(shared="all"), data), fit(grid(shared=[0, 1, 2]), data))
    assert by_name.heteroscedasticity_test().by_term.index.tolist() == ["dose"]
    assert by_name.wald_test("arm").df == 1
    with pytest.raises(ValueError, match="no variance"):
        by_name.heteroscedasticity_test("arm")


@pytest.mark.parametrize("taus", [TAUS, (0.9, 0.1, 0.5)])
def test_monotone_predictions_never_cross(data, taus):
    model, far = fit(grid(taus), data), 1e3 * data.X
    assert (np.diff(model.predict_expectiles(far)[:, np.argsort(taus)]) < 0).any()
    assert (np.diff(model.predict_expectiles(far, monotone=True)[:, np.argsort(taus)]) >= 0).all()
    near = 0.1 * data.X
    assert_array_equal(
        model.predict_expectiles(near, monotone=True), model.predict_expectiles(near)
    )


@pytest.mark.parametrize("cov_type", ["robust", "bias_reduced", "naive"])
def test_the_default_tests_use_the_bias_reduced_covariance(data, cov_type):
    model, reduced = fit(grid(cov_type=cov_type), data), fit(grid(cov_type="bias_reduced"), data)
    positions = np.array([normal_expectile(tau) for tau in TAUS])
    contrast, test = np.kron(positions, np.eye(4)[1:]), model.heteroscedasticity_test()
    assert test.statistic == pytest.approx(chi2(reduced, contrast) / 3)
    assert test.pvalue == pytest.approx(stats.f.sf(test.statistic, 3, 76))
    assert_allclose(test.by_term["statistic"], [chi2(reduced, row[None]) for row in contrast])
    curved = np.kron(positions**2 - np.mean(positions**2), np.eye(4))
    assert model.symmetry_test().statistic == pytest.approx(chi2(reduced, curved) / 4)


def test_skipping_clusters_of_negligible_leverage_hardly_moves_the_test():
    data = gappy_panel(4000)
    robust, reduced = (fit(grid(cov_type=name), data) for name in ("robust", "bias_reduced"))
    expected = reduced.heteroscedasticity_test().statistic
    assert robust.heteroscedasticity_test().statistic == pytest.approx(expected, rel=5e-3)


def test_all_differences(data):
    model = fit(grid(), data)
    with pytest.warns(InferenceWarning, match="rejects too often"):
        test = model.heteroscedasticity_test(method="differences")
        symmetry = model.symmetry_test(method="differences")
    assert (test.df, test.df_denominator) == (12, None)
    assert test.statistic == pytest.approx(
        chi2(model, np.kron(np.eye(5)[1:] - np.eye(5)[0], np.eye(4)[1:]))
    )
    newey_powell = np.kron([[1, 0, -2, 0, 1], [0, 1, -2, 1, 0]], np.eye(4))
    assert symmetry.statistic == pytest.approx(chi2(model, newey_powell))


def test_the_tests_find_what_is_there():
    model = fit(grid(), make_panel(500, errors="chi2", gamma=0.3, random_state=0))
    assert (model.heteroscedasticity_test().by_term["p_value"] < 1e-3).tolist() == [False, True]
    assert model.symmetry_test().pvalue < 1e-3


def test_a_contrast_across_expectiles(data):
    model = fit(grid(), data)
    row = np.kron([-1, 0, 0, 0, 1], [0, 0, 1, 0])
    assert model.wald_test({(0.9, "x1"): 1, (0.1, "x1"): -1}) == model.wald_test(row)
    assert model.wald_test(row).statistic == pytest.approx(chi2(model, row[None]))


@pytest.mark.parametrize("cov_type", ["robust", "bias_reduced", "naive"])
def test_named_terms_are_tested_by_level_and_trend(data, cov_type):
    model, reduced = fit(grid(cov_type=cov_type), data), fit(grid(cov_type="bias_reduced"), data)
    contrast = np.kron([np.ones(5), [normal_expectile(tau) for tau in TAUS]], [0, 1, 0, 0])
    test = model.wald_test("x0")
    assert (test.df, test.df_denominator) == (2, 76)
    assert test.statistic == pytest.approx(chi2(reduced, contrast) / 2)
    shifted = fit(grid(cov_type=cov_type), data, y=data.y + 3 * data.X[:, 0])
    assert shifted.wald_test("x0", 3).statistic == pytest.approx(test.statistic)
    assert model.wald_test().df == 6


def test_a_test_that_asks_too_much_warns(data):
    model, each = fit(grid(), data), np.kron(np.eye(5), [0, 1, 0, 0])
    for arguments, options in (
        (["x0"], {"method": "all"}),
        ([each], {}),
        (["x0", np.zeros(5)], {}),
    ):
        with pytest.warns(InferenceWarning, match="5 restrictions .* rejects too often"):
            test = model.wald_test(*arguments, **options)
        assert test.statistic == pytest.approx(chi2(model, each))
    assert fit(grid(), gappy_panel(400)).wald_test("x0", method="all").df == 5


def test_few_treated_clusters_lower_the_degrees_of_freedom(data):
    data.X[:, 0] = data.groups < 6
    model = fit(grid(), data)
    assert model.wald_test("x0").df_denominator <= 5
    assert model.heteroscedasticity_test("x0").df_denominator <= 5
    assert model.wald_test("x1").df_denominator == 76


def test_optimal_weights_follow_the_errors():
    for errors, side in (("chi2", slice(0, 2)), ("normal", slice(1, 4))):
        panel = make_panel(400, errors=errors, random_state=0)
        model = fit(grid(weights="optimal", shared="all"), panel)
        assert model.weights_.min() >= 0
        assert model.weights_.sum() == pytest.approx(1)
        assert model.weights_[side].sum() > 0.7
        assert_same_fit(model, fit(grid(weights=model.weights_, shared="all"), panel))
        equal = fit(grid(shared="all"), panel)
        assert (model.covariance_.diagonal() < equal.covariance_.diagonal())[1:3].all()
        assert "Test of the sharing" in model.summary().facts


def test_optimal_weights_say_when_the_sharing_is_wrong():
    panel = make_panel(200, gamma=0.3, random_state=0)
    with pytest.warns(InferenceWarning, match="contradicts a common coefficient"):
        model = fit(grid(weights="optimal", shared=[1]), panel)
    assert "contradicts a common coefficient" in " ".join(model.summary().notes)


def test_tests_that_cannot_be_made(data):
    few = fit(grid(correlation="independence"), gappy_panel(12))
    with pytest.raises(ValueError, match=r"12 restrictions, and 12 clusters .* at most 11"):
        few.heteroscedasticity_test(method="differences")
    with pytest.raises(ValueError, match="naive covariance"):
        fit(grid(cov_type="naive"), data).wald_test("x1", method="all")
    with pytest.raises(ValueError, match="at least two"):
        fit(grid([0.3]), data).heteroscedasticity_test()
    with pytest.raises(ValueError, match="needs a pair"):
        fit(grid([0.1, 0.5, 0.8]), data).symmetry_test()
    with pytest.raises(ValueError, match="No term is free"):
        fit(grid(shared="all"), data).heteroscedasticity_test()


def test_predict_difference(frame):
    model = grid(formula="y ~ arm * t", group_column="id", time_column="t").fit(frame)
    visits = pd.DataFrame({"t": [0.0, 3.0]}, index=["start", "end"])
    table = model.predict_difference(visits.assign(arm=1), visits.assign(arm=0))
    assert_allclose(table.xs("start", level="row"), model.coef_table().xs("arm", level="term"))
    test = model.wald_test({(0.7, "arm"): 1, (0.7, "arm:t"): 3})
    assert table.loc[(0.7, "end"), "p_value"] == pytest.approx(test.pvalue)
    against_one = model.estimators_[0].predict_difference(
        visits.assign(arm=0), visits[:1].assign(arm=0)
    )
    assert_allclose(against_one["estimate"], [0, 3 * model.coef_[0, 1]])


def test_simultaneous_bands_hold_the_stated_share_of_draws(data):
    model = fit(grid(), data)
    table = model.coef_table(0.9, interval="simultaneous")
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(20), model.covariance_, 100_000)
    inside = abs(draws) <= (table["upper"] - table["estimate"]).to_numpy()
    assert_allclose(inside.reshape(-1, 5, 4).all(axis=1).mean(axis=0), 0.9, atol=0.005)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"taus": [10, 90]}, "For 10%"),
        ({"taus": [0.1, 0.1]}, "only once"),
        ({"taus": 0.5}, "list of numbers"),
        ({"weights": [1, 2]}, "each of the 9"),
        ({"taus": [0.1, 0.9], "weights": [1, -1]}, "zero or more"),
        ({"weights": "optimal"}, "none is shared"),
        ({"weights": "best"}, "one of 'optimal'"),
        ({"shared": ["x7"]}, "not a term"),
        ({"shared": [True, False, True]}, "not a term"),
        ({"shared": "Intercept"}, "intercept cannot be shared"),
        ({"shared": "all", "estimator__cov_type": "naive"}, "no naive covariance"),
        ({"estimator": "ar1"}, "must be an ExpectileGEERegressor"),
    ],
)
def test_bad_parameters(data, params, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(ExpectileGridRegressor().set_params(**params), data)


def test_the_inner_estimator_is_left_unfitted(data):
    inner = ExpectileGEERegressor()
    fit(ExpectileGridRegressor(inner), data)
    assert vars(inner) == vars(ExpectileGEERegressor())
