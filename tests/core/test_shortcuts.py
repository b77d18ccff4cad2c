"""Each fast kernel gives what its plain form gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_geee._core.blocks import Block
from sklearn_geee._core.cluster_index import ClusterIndex
from sklearn_geee._core.correlation import operations
from sklearn_geee._core.equation import Equation, Parameters, fast_matrices
from sklearn_geee._core.families import Family
from sklearn_geee._core.solver.variance import LogLinearVariance
from sklearn_geee.correlation import AR1, Clusters, Exchangeable, Independence

STRUCTURES = [Independence(), Exchangeable(0.4), Exchangeable(-0.1), AR1(0.7, 2.0), AR1(0.0, 1.0)]


def block_of(n_clusters, is_even, weighted=False):
    rng = np.random.default_rng(0)
    sizes = np.sort(rng.integers(1, 7, n_clusters))
    n_rows = sizes.sum()
    times = np.arange(n_rows) + (0 if is_even else rng.uniform(0, 0.9, n_rows))
    weights = rng.uniform(0.5, 2, n_rows) if weighted else None
    clusters = ClusterIndex(sizes, times.astype(float), weights)
    return Block(rng.normal(size=(3, n_rows)), rng.normal(size=n_rows), clusters)


@pytest.mark.parametrize("structure", STRUCTURES, ids=str)
@pytest.mark.parametrize("is_even", [True, False])
@pytest.mark.parametrize("n_clusters", [20, 900])
def test_solving(structure, is_even, n_clusters):
    block = block_of(n_clusters, is_even)
    clusters = Clusters(block.clusters.sizes, block.clusters.times)
    for values in (block.X, block.y):
        fast = operations.solve(structure, values, block.clusters)
        assert_allclose(fast, structure.solve(values, clusters), atol=1e-12)


@pytest.mark.parametrize("structure", STRUCTURES, ids=str)
@pytest.mark.parametrize("tau", [0.2, 0.5, 0.9])
@pytest.mark.parametrize("is_even", [True, False])
@pytest.mark.parametrize("weighted", [False, True])
def test_bread_and_information(structure, tau, is_even, weighted):
    block, theta = block_of(900, is_even, weighted), np.array([0.3, -0.2, 0.1])
    for spread in (None, LogLinearVariance(np.array([0.1, 0.2, 0.0, -0.3]))):
        equation = Equation(Parameters(tau, theta, structure, spread), block)
        fast = fast_matrices(equation)
        assert_allclose(fast.bread, equation.bread(), atol=1e-8)
        assert_allclose(fast.information, equation.information(), atol=1e-8)


def test_a_subclass_does_not_get_its_parents_shortcut():
    class Doubled(AR1):
        def solve(self, values, clusters):
            return 2 * super().solve(values, clusters)

    block, rows = block_of(900, True), np.arange(5)
    found, plain = (operations.products(one(0.5, 1.0), block, rows) for one in (Doubled, AR1))
    assert_allclose(found, 2 * np.array(plain), atol=1e-9)


@pytest.mark.parametrize("names", [(1.5, "log"), ("binomial", "logit"), ("gaussian", "log")])
def test_the_jacobian_is_the_derivative_of_the_score(names):
    block = block_of(30, False, weighted=True)
    block = Block(block.X, 1 / (1 + np.exp(block.y)), block.clusters)
    theta, family = np.array([0.3, -0.2, 0.1]), Family(*names)

    def at(theta):
        return Equation(Parameters(0.8, theta, AR1(0.6, 1.0), family=family), block)

    numeric = [(at(theta - h).score() - at(theta + h).score()) / 2e-7 for h in 1e-7 * np.eye(3)]
    assert_allclose(at(theta).jacobian(), np.transpose(numeric), atol=1e-5)
