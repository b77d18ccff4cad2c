"""The elastic net against scikit-learn, and against its optimality conditions with a dense R."""

import pickle
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import ElasticNet, ElasticNetCV, Ridge
from sklearn.model_selection import GroupKFold, KFold

from benchmarks import designs
from sklearn_geee import ExpectileElasticNetCV, ExpectileGEERegressor, ExpectileGridRegressor
from sklearn_geee.metrics import mean_expectile_loss
from tests import dense
from tests.helpers import (
    STRUCTURES,
    VARIANCES,
    assert_same_fit,
    build,
    coefficients,
    family_panel,
    fit,
)


def sparse_panel(n_rows, n_columns):
    rng = np.random.default_rng(0)
    X = 1 + rng.normal(size=(n_rows, n_columns)) + 0.5 * rng.normal(size=(n_rows, 1))
    y = X[:, :5] @ [2, -1.5, 1, 0.7, 0.4] + designs.ar1_noise(rng, (n_rows // 5, 5), 0.8).ravel()
    groups, time = np.divmod(np.arange(n_rows), 5)
    return SimpleNamespace(X=X, y=y, groups=groups, time=time, w=rng.uniform(0.5, 2, n_rows))


def assert_is_optimal(model, data, X=None, w=None, free=(), **family):
    X, beta = data.X if X is None else X, coefficients(model)[0]
    w, design = np.ones(len(X)) if w is None else w, np.column_stack([np.ones(len(X)), X])
    clusters, matrix = dense.split(data.groups, data.time), model.correlation_.matrix
    family = {"variance": None} | family
    at = dense.pieces(design, data.y, clusters, data.time, w, model.tau, beta, matrix, **family)
    halves = np.full(len(beta), model.alpha / 2)
    halves[[0, *free]] = 0
    force = at.s.sum(axis=0) * at.scale - halves * (1 - model.l1_ratio) * beta
    limits, is_zero = halves * model.l1_ratio, beta == 0
    assert_allclose(force[~is_zero], (limits * np.sign(beta))[~is_zero], atol=1e-5)
    assert (abs(force) <= limits + 1e-5)[is_zero].all()


@pytest.mark.parametrize("shape", [(300, 20), (200, 60), (80, 400)])
@pytest.mark.parametrize(("l1_ratio", "intercept"), [(1.0, True), (0.4, True), (0.7, False)])
def test_the_mean_under_independence_is_scikit_learns(shape, l1_ratio, intercept):
    data, both = sparse_panel(*shape), {"l1_ratio": l1_ratio, "fit_intercept": intercept}
    theirs = ElasticNet(0.1, **both, tol=1e-13, max_iter=100_000).fit(data.X, data.y, data.w)
    model = ExpectileGEERegressor(alpha=0.1 * data.w.sum(), **both).fit(data.X, data.y, data.w)
    assert_allclose(coefficients(model), coefficients(theirs), atol=1e-6)
    assert np.array_equal(model.coef_ == 0, theirs.coef_ == 0)
    assert (model.coef_ == 0).any()


@pytest.mark.parametrize("alpha", [0.01, 300.0])
def test_a_ridge_with_more_columns_than_rows(alpha):
    data = sparse_panel(80, 400)
    model = ExpectileGEERegressor(alpha=alpha).fit(data.X, data.y)
    assert_allclose(coefficients(model), coefficients(Ridge(alpha).fit(data.X, data.y)), atol=1e-6)
    assert_is_optimal(fit(build("single", alpha=alpha), data), data)


@pytest.mark.filterwarnings("ignore::sklearn_geee.exceptions.SafeguardWarning")
@pytest.mark.parametrize("correlation", [*STRUCTURES, "stationary"])
@pytest.mark.parametrize("shape", [(300, 20), (300, 100), (100, 300)])
@pytest.mark.parametrize(("alpha", "l1_ratio"), [(20.0, 1.0), (3.0, 0.5)])
def test_optimality_with_a_dense_correlation(correlation, shape, alpha, l1_ratio):
    data, penalty = sparse_panel(*shape), {"alpha": alpha, "l1_ratio": l1_ratio, "unpenalized": [7]}
    regressor = ExpectileGEERegressor(correlation=correlation, **penalty)
    grid = fit(ExpectileGridRegressor(regressor, (0.05, 0.5, 0.95)), data, sample_weight=data.w)
    assert grid.converged_
    for model in grid.estimators_:
        assert_is_optimal(model, data, w=data.w, free=[8])


@pytest.mark.parametrize("n_noise", [5, 400])
@pytest.mark.parametrize("tau", [0.05, 0.95])
@pytest.mark.parametrize("family", ["poisson", "gamma", 1.5, "binomial"])
def test_families(family, tau, n_noise):
    data, link = family_panel(family), "logit" if family == "binomial" else "log"
    X = np.column_stack(
        [data.X[:, :3], np.random.default_rng(2).normal(size=(len(data.y), n_noise))]
    )
    penalty = {"alpha": 1.0 if family == "binomial" else 6.0, "l1_ratio": 0.9}
    model = build("single", tau=tau, family=family, offset_column=-1, **penalty)
    fit(model, data, X=np.column_stack([X, data.offset]))
    assert_is_optimal(model, data, X, variance=VARIANCES[family], link=link, offset=data.offset)
    assert 0 < np.count_nonzero(model.coef_) < X.shape[1]


def test_it_meets_the_ridge_as_the_lassos_share_vanishes(data):
    ridge, net = (
        fit(build("single", alpha=9.0, l1_ratio=share, unpenalized=0), data) for share in (0, 1e-9)
    )
    assert_allclose(coefficients(net), coefficients(ridge), atol=1e-6)
    everything = build("single", alpha=9.0, unpenalized=[0, 1, 2])
    assert_same_fit(fit(everything, data), fit(build("single"), data))


def test_no_p_values_and_the_table_says_why(data):
    model = fit(build("grid", alpha=30.0, l1_ratio=1.0), data)
    assert (
        model.coef_table(interval="skew_corrected").drop(columns="estimate").isna().all(axis=None)
    )
    assert "no p-values: terms selected by the penalty" in str(model.coef_table())
    assert "the penalty selected the terms" in " ".join(model.summary().notes)
    assert "predictors kept" in str(model.summary())
    assert np.isnan(model.predict(data.X, return_std=True)[1]).all()
    with pytest.raises(ValueError, match="would bias p-values"):
        model.wald_test()


@pytest.mark.parametrize("l1_ratio", [0.0, 0.5])
def test_nothing_grows_with_the_square_of_the_columns(l1_ratio):
    data = sparse_panel(100, 6000)
    tracemalloc.start()
    model = fit(build("grid", alpha=30.0, l1_ratio=l1_ratio), data)
    stored = pickle.dumps(model)
    restored = pickle.loads(stored)
    assert "Expectile GEE" in restored.summary().title
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6000**2 * 8 / 4
    assert len(stored) < 2_000_000
    assert restored.covariance_.shape == (18_003, 18_003)
    assert_allclose(restored.predict(data.X), model.predict(data.X))


def test_the_path_is_that_of_scikit_learn():
    data = sparse_panel(150, 200)
    folds = list(GroupKFold(5).split(data.X, groups=data.groups))
    theirs = ElasticNetCV(l1_ratio=0.8, eps=0.02, cv=folds, tol=1e-12, max_iter=100_000)
    theirs.set_params(alphas=np.geomspace(2, 0.04, 8)).fit(data.X, data.y)
    model = fit(ExpectileElasticNetCV(l1_ratio=0.8, alphas=150 * theirs.alphas_, cv=folds), data)
    assert_allclose(2 * model.loss_path_, theirs.mse_path_, rtol=1e-6)
    assert model.alpha_ == pytest.approx(150 * theirs.alpha_)
    assert_allclose(model.coef_, theirs.coef_, atol=1e-6)


def test_a_correlated_path_is_the_fits_one_by_one(capsys):
    data = sparse_panel(150, 40)
    search = ExpectileElasticNetCV(
        build("single"), alphas=5, cv=GroupKFold(3), n_jobs=2, verbose=True
    )
    fit(search, data)
    assert "20/20" in capsys.readouterr().err
    assert not search.coef_path_[0].any()
    assert search.coef_path_[1].any()
    for alpha, coef in zip(search.alphas_, search.coef_path_, strict=True):
        assert_allclose(fit(build("single", alpha=alpha, l1_ratio=1), data).coef_, coef, atol=1e-6)
    train, test = next(GroupKFold(3).split(data.X, groups=data.groups))
    alone = build("single", alpha=search.alphas_[2] * 2 / 3, l1_ratio=1)
    predicted = alone.fit(data.X[train], data.y[train], groups=data.groups[train]).predict(
        data.X[test]
    )
    assert search.loss_path_[2, 0] == pytest.approx(
        mean_expectile_loss(data.y[test], predicted, tau=0.8)
    )
    grid = fit(ExpectileElasticNetCV(build("grid"), alphas=3), data)
    assert grid.coef_path_.shape == (len(grid.alphas_), 3, 40)
    with pytest.raises(ValueError, match="whole subjects on each side"):
        fit(search.set_params(cv=KFold(4)), data)
