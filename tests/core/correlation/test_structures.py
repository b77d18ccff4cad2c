"""The structure objects: what they refuse, and the contract for writing one's own."""

import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from sklearn_geee import CorrelationSelector, ExpectileGEERegressor, ExpectileGridRegressor
from sklearn_geee.correlation import (
    AR1,
    Clusters,
    Exchangeable,
    Fixed,
    Independence,
    Stationary,
    Unstructured,
)
from sklearn_geee.exceptions import SafeguardWarning
from tests.helpers import Neighbours, assert_same_fit, build, fit

MATRIX = AR1(0.5).matrix(range(5))
FIXED = [
    Independence(),
    Exchangeable(-0.2),
    AR1(0.7),
    AR1(-0.4),
    Stationary(2, [0.4, 0.1], 1.0),
    Fixed(MATRIX),
]


@pytest.mark.parametrize("structure", FIXED, ids=str)
def test_solve_inverts_each_clusters_matrix(structure):
    times = [[2], [0, 3], [1, 2], [0, 1, 4], [0, 2, 3, 4], [0, 1, 2, 4], [0, 1, 2, 3, 4]]
    clusters = Clusters(np.array(list(map(len, times))), np.concatenate(times).astype(float))
    values = np.random.default_rng(0).normal(size=(3, len(clusters.times)))
    values.flags.writeable = False
    parts = np.split(values, clusters.sizes.cumsum()[:-1], axis=1)
    expected = [
        np.linalg.solve(structure.matrix(t), v.T) for t, v in zip(times, parts, strict=True)
    ]
    assert_allclose(structure.solve(values, clusters), np.vstack(expected).T, atol=1e-12)


@pytest.mark.parametrize("structure", [*FIXED, Unstructured()], ids=lambda one: one.name)
def test_structures_are_immutable_values(structure):
    copy = pickle.loads(pickle.dumps(structure))
    assert copy == structure == clone(ExpectileGEERegressor(correlation=structure)).correlation
    assert hash(copy) == hash(structure)
    assert structure != Exchangeable(0.123)
    with pytest.raises(FrozenInstanceError):
        structure.alpha = 0.1


def test_a_fixed_matrix_is_copied():
    matrix = MATRIX.copy()
    structure = Fixed(matrix)
    matrix[0, 1] = 0
    assert_allclose(structure.matrix(range(5)), MATRIX)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_users_structure_equals_the_built_in_one(data, kind, weighted):
    weights = data.w if weighted else None
    assert_same_fit(
        fit(build(kind, correlation=Neighbours()), data, sample_weight=weights),
        fit(build(kind, correlation=Stationary(1)), data, sample_weight=weights),
    )


def test_a_users_estimate_is_kept_positive_definite(data):
    class Wild(Neighbours):
        def estimate(self, moments):
            return Wild(0.9)

    with pytest.warns(SafeguardWarning, match="shrunk toward independence"):
        model = fit(ExpectileGEERegressor(correlation=Wild()), data)
    assert np.linalg.eigvalsh(model.working_correlation(range(5)))[0] == pytest.approx(1 / 80)


@pytest.mark.parametrize("name", ["exchangeable", "ar1", "stationary", "unstructured"])
def test_a_fitted_structure_can_be_held_fixed(data, name):
    model = fit(ExpectileGEERegressor(0.7, correlation=name), data)
    held = fit(ExpectileGEERegressor(0.7, correlation=model.correlation_), data)
    assert held.correlation_ == model.correlation_
    assert_same_fit(held, model)


def test_objects_as_candidates(data):
    structures = [Stationary(1), "stationary", Fixed(MATRIX), AR1(0.2), Exchangeable(0.3)]
    grid = ExpectileGridRegressor(taus=(0.3, 0.7))
    selector = fit(CorrelationSelector(grid, structures), data)
    alone = [fit(clone(grid).set_params(estimator__correlation=one), data) for one in structures]
    criteria = [one.asym_cic_ for one in alone]
    assert_allclose(selector.cv_results_["asym_cic"], criteria, rtol=1e-7)
    assert selector.best_correlation_ == structures[np.argmin(criteria)]
    assert len(selector.candidates_) == len(structures)


def test_a_fixed_matrix_follows_the_times(data):
    expected = fit(ExpectileGEERegressor(0.7, correlation=AR1(0.5)), data)
    larger = Fixed(AR1(0.5).matrix(range(7)), 30 * np.arange(-1, 6))
    for structure in (Fixed(MATRIX), larger):
        model = ExpectileGEERegressor(0.7, correlation=structure)
        assert_same_fit(fit(model, data, time=30 * data.time), expected)


@pytest.mark.parametrize(
    ("matrix", "times", "message"),
    [
        ([[1, 0.5], [0.4, 1]], None, "symmetric"),
        ([[1, np.nan], [np.nan, 1]], None, "finite"),
        ([[2, 0.5], [0.5, 2]], None, "ones on its diagonal"),
        ([[1, 1.2], [1.2, 1]], None, "positive definite"),
        ([1, 0.5], None, "shape"),
        (0.5, None, "shape"),
        (np.eye(2), [0, 1, 2], "shape"),
        (np.eye(2), [1, 0], "rising order"),
    ],
)
def test_a_bad_matrix_is_refused(matrix, times, message):
    with pytest.raises(ValueError, match=message):
        Fixed(matrix, times)


@pytest.mark.parametrize(
    ("structure", "message"),
    [
        (AR1(1.0), "strictly between -1 and 1"),
        (AR1(step=0), "step must be a positive"),
        (AR1(-0.5, step=2), "whole number of steps"),
        (Exchangeable(-0.3), "between -0.25 and 1"),
        (Stationary(0), "max_lag"),
        (Stationary(101), "limit of 100 lags"),
        (Stationary(step=2), "whole number of steps"),
        (Stationary(2, [0.3]), "one value per lag"),
        (Stationary(alpha=[0.9]), "not positive definite"),
        (Fixed(np.eye(3)), "has 3 visits and the data has 5"),
        (Fixed(np.eye(5), [0, 1, 2, 3, 5]), "no visit at time 4"),
        (AR1, r"write AR1\(\)"),
        (MATRIX, r"Fixed\(matrix\)"),
    ],
)
def test_a_structure_that_does_not_suit_is_refused(data, structure, message):
    with pytest.raises(ValueError, match=message):
        fit(ExpectileGEERegressor(correlation=structure), data)


@pytest.mark.parametrize(
    "structure", [Exchangeable(), AR1(), Stationary(), Unstructured()], ids=str
)
def test_no_matrix_before_a_fit(structure):
    with pytest.raises(ValueError, match="no parameters yet"):
        structure.matrix([0, 1])
