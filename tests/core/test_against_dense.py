"""Agreement with the plain implementation in `dense`, option by option."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from sklearn_geee import ExpectileGEERegressor, ExpectileGridRegressor
from sklearn_geee._core import blocks
from sklearn_geee.correlation import AR1, Exchangeable, Fixed, Stationary
from sklearn_geee.datasets import make_panel
from tests import dense
from tests.helpers import (
    STRUCTURES,
    assert_matches,
    assert_same_fit,
    build,
    coefficients,
    fit,
    gappy_panel,
)

ALL_STRUCTURES = (*STRUCTURES, "stationary")


def reference(data, taus, correlation, **options):
    return dense.fit(data.design, data.y, data.groups, data.time, taus, correlation, **options)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("tau", [0.15, 0.5, 0.8])
@pytest.mark.parametrize("correlation", ALL_STRUCTURES)
def test_single_fit(data, correlation, tau, weighted):
    w = data.w if weighted else None
    expected = reference(data, tau, correlation, w=w)
    independent = reference(data, tau, "independence", w=w)
    cic = np.trace(np.linalg.solve(independent.naive, expected.robust))
    for cov_type in ("naive", "bias_reduced", "robust"):
        model = ExpectileGEERegressor(tau, correlation=correlation, cov_type=cov_type)
        assert_matches(
            fit(model, data, sample_weight=w), expected.coef, getattr(expected, cov_type)
        )
        assert model.cic_ == pytest.approx(cic, rel=1e-6)
    (at,), visits = expected.at, np.arange(5.0)
    assert model.scale_ == pytest.approx(at.scale, rel=1e-6)
    assert model.qic_ == pytest.approx(
        len(data.y) * np.average(at.r**2, weights=w) + 2 * cic, rel=1e-6
    )
    assert model.share_below_ == pytest.approx(np.average(at.r < 0, weights=w))
    assert_allclose(model.correlation_.matrix(visits), at.R(visits), atol=1e-6)


@pytest.mark.parametrize("weighted", [False, True])
def test_ar1_with_irregular_times(data, weighted):
    data.time = data.time + np.random.default_rng(1).uniform(0, 0.8, len(data.y))
    w = data.w if weighted else None
    expected = reference(data, 0.7, "ar1", w=w)
    model = fit(ExpectileGEERegressor(0.7, correlation="ar1"), data, sample_weight=w)
    assert_matches(model, expected.coef, expected.robust)


def test_negative_ar1_on_whole_steps():
    panel = make_panel(120, rho=-0.5, balanced=False, random_state=0)
    kept = np.random.default_rng(0).random(len(panel.y)) < 0.85
    X, y, groups, time = (panel[name][kept] for name in ("X", "y", "groups", "time"))
    expected = dense.fit(sm.add_constant(X), y, groups, time, 0.7, "ar1")
    model = ExpectileGEERegressor(0.7, correlation="ar1").fit(X, y, groups=groups, time=time)
    assert model.correlation_.alpha < -0.3
    assert_matches(model, expected.coef, expected.robust)


@pytest.mark.parametrize("correlation", ["exchangeable", "ar1"])
def test_long_blocks_take_shortcuts_to_the_same_answer(correlation):
    panel = make_panel(600, gamma=0.3, balanced=False, random_state=0)
    expected = dense.fit(
        sm.add_constant(panel.X), panel.y, panel.groups, panel.time, 0.8, correlation
    )
    for cov_type in ("robust", "naive", "bias_reduced"):
        model = ExpectileGEERegressor(0.8, correlation=correlation, cov_type=cov_type)
        assert_matches(fit(model, panel), expected.coef, getattr(expected, cov_type))


MATRIX = 0.3 + 0.7 * 0.4 ** abs(np.arange(5.0)[:, None] - np.arange(5))


@pytest.mark.parametrize(
    ("structure", "matrix"),
    [
        (Exchangeable(0.3), lambda t: 0.3 + 0.7 * np.eye(len(t))),
        (AR1(0.6), lambda t: 0.6 ** abs(t[:, None] - t)),
        (AR1(0.6, step=2), lambda t: 0.6 ** abs((t[:, None] - t) / 2)),
        (Stationary(alpha=[0.4]), lambda t: np.eye(len(t)) + 0.4 * (abs(t[:, None] - t) == 1)),
        (Fixed(MATRIX), lambda t: MATRIX[np.ix_(t.astype(int), t.astype(int))]),
    ],
)
def test_fixed_structures(data, structure, matrix):
    expected = reference(data, (0.3, 0.8), matrix)
    grid = ExpectileGridRegressor(ExpectileGEERegressor(correlation=structure), (0.3, 0.8))
    assert_matches(fit(grid, data), expected.coef, expected.robust)


def test_m_dependent(data):
    model = fit(ExpectileGEERegressor(0.7, correlation=Stationary(max_lag=2)), data)
    expected = reference(data, 0.7, model.correlation_.matrix)
    assert_matches(model, expected.coef, expected.robust)
    clusters, ones = dense.split(data.groups, data.time), np.ones(len(data.y))
    at = dense.pieces(
        data.design, data.y, clusters, data.time, ones, 0.7, expected.coef[0], "stationary", None
    )
    visits = np.arange(5.0)
    assert_allclose(model.correlation_.matrix(visits)[0], [*at.R(visits)[0, :3], 0, 0], atol=1e-6)


@pytest.mark.parametrize("cov_type", ["robust", "bias_reduced"])
@pytest.mark.parametrize("shared", [(), (1,), (1, 2, 3)])
@pytest.mark.parametrize("correlation", STRUCTURES)
def test_grid(data, correlation, shared, cov_type):
    taus, weights = (0.25, 0.5, 0.8), (1, 2, 4)
    expected = reference(data, taus, correlation, shared=shared, tau_weights=weights, w=data.w)
    regressor = ExpectileGEERegressor(correlation=correlation, cov_type=cov_type)
    grid = ExpectileGridRegressor(regressor, taus, weights=weights, shared=[k - 1 for k in shared])
    assert_matches(
        fit(grid, data, sample_weight=data.w), expected.coef, getattr(expected, cov_type)
    )


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("variance", ["loglinear", np.square])
@pytest.mark.parametrize("correlation", ALL_STRUCTURES)
def test_variance_functions(data, correlation, variance, weighted):
    w = data.w if weighted else np.ones(len(data.y))
    function = variance
    if variance == "loglinear":
        size = abs(sm.WLS(data.y, data.design, w).fit().resid)
        family = sm.families.Gamma(sm.families.links.Log())
        std = (
            sm.GLM(size, data.design, family, var_weights=w)
            .fit(tol=1e-14, tol_criterion="params")
            .mu
        )

        def function(_):
            return std**2

    expected = reference(data, (0.3, 0.75), correlation, variance=function, w=w)
    regressor = ExpectileGEERegressor(
        correlation=correlation, variance=variance, cov_type="bias_reduced"
    )
    grid = fit(
        ExpectileGridRegressor(regressor, (0.3, 0.75)), data, sample_weight=w if weighted else None
    )
    assert_matches(grid, expected.coef, expected.bias_reduced)
    assert_allclose(
        [one.scale_ for one in grid.estimators_], [at.scale for at in expected.at], rtol=1e-6
    )


@pytest.mark.parametrize("cov_type", ["robust", "bias_reduced", "naive"])
def test_penalty_with_a_correlation(data, cov_type):
    expected = reference(data, 0.8, "ar1", ridge=25.0, w=data.w)
    model = ExpectileGEERegressor(0.8, correlation="ar1", alpha=25.0, cov_type=cov_type)
    assert_matches(
        fit(model, data, sample_weight=data.w), expected.coef, getattr(expected, cov_type)
    )


def test_robust_covariance_is_the_effect_of_perturbing_cluster_weights():
    """This tells the transposed sandwich from the one printed in the paper."""
    data = gappy_panel(20)
    model = ExpectileGEERegressor(0.1, correlation=Exchangeable(0.6), tol=1e-10)
    base, covariance = coefficients(fit(model, data))[0], model.covariance_
    changes = np.array(
        [
            coefficients(fit(model, data, sample_weight=1 + 1e-6 * (data.groups == label)))[0]
            - base
            for label in np.unique(data.groups)
        ]
    )
    assert_allclose(
        np.linalg.norm(changes, axis=0) / 1e-6, np.sqrt(covariance.diagonal()), rtol=1e-5
    )


@pytest.mark.parametrize("correlation", ALL_STRUCTURES)
def test_cutting_the_rows_into_blocks_changes_nothing(data, monkeypatch, correlation):
    def run():
        regressor = ExpectileGEERegressor(correlation=correlation, variance="loglinear")
        grid = ExpectileGridRegressor(regressor, (0.3, 0.8), shared=[0])
        return fit(grid, data, sample_weight=data.w)

    whole = run()
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 7)
    cut = run()
    assert_same_fit(cut, whole)
    assert cut.heteroscedasticity_test().pvalue == pytest.approx(
        whole.heteroscedasticity_test().pvalue
    )


@pytest.mark.parametrize("correlation", ["independence", "exchangeable", "ar1"])
@pytest.mark.parametrize("weighted", [False, True])
def test_leaving_out_clusters_that_have_fewer_rows_than_terms(data, correlation, weighted):
    X = np.column_stack([data.X, np.random.default_rng(0).normal(size=(len(data.y), 6))])
    w = data.w if weighted else None
    model = fit(
        build("grid", correlation=correlation, cov_type="bias_reduced"), data, X=X, sample_weight=w
    )
    design = np.column_stack([np.ones(len(X)), X])
    expected = dense.fit(design, data.y, data.groups, data.time, model.taus_, correlation, w=w)
    assert_matches(model, expected.coef, expected.bias_reduced)
