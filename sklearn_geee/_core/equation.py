"""The estimating equation at one expectile τ, on one block of clusters.

A residual r = y − μ has the weight ψ = τ if it is positive, and else 1 − τ. The tilted residual is
u = ψ·r. With μ = g⁻¹(Xθ + offset), D = ∂μ/∂θ, the working covariance V = A^½ R A^½ and the case
weights W, `Equation` gives a block's part of each sum over the clusters:

    score         S = Dᵀ V⁻¹ W u              (rank,)       `score`
    bread         B = Dᵀ V⁻¹ W diag(ψ) D      (rank, rank)  `bread`
    information   G = Dᵀ W^½ V⁻¹ W^½ D        (rank, rank)  `information`
    for σ²        Σ w·u² / A                                `squares`
    for α in R    products of u / √A within clusters        `moments`

The estimate solves S = 0 (Barry, Oualkacha and Charpentier 2022). B is the expected value of
−∂S/∂θ, and σ²G is the model-based variance of S. `solver/working_covariance.py` turns the last two
sums into σ² and α, and `sandwich.py` turns B and the clusters' scores into the covariance of θ.

The code differs from docs/method.md in three ways. V leaves out the scale σ², which is applied
where it matters. The coefficients are θ, those of the orthonormal columns of `basis.py`, and not β.
And arrays have the rows on their last axis, so `block.X` is Xᵀ, of shape (rank, rows).
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from sklearn_geee._core.blocks import Block
from sklearn_geee._core.correlation import operations
from sklearn_geee._core.correlation.base import Independence, WorkingCorrelation
from sklearn_geee._core.expectiles import tilt
from sklearn_geee._core.families import Family
from sklearn_geee._typing import Array


class Matrices(NamedTuple):
    """B and G at one expectile, each of shape (rank, rank)."""

    bread: Array  # B
    information: Array  # G


class VarianceFunction(Protocol):
    """The diagonal matrix A of the working covariance, where it is not the family's variance."""

    def std(self, block: Block) -> Array:
        """Return the diagonal of A^½, of shape (rows,)."""

    def at(self, theta: Array) -> "VarianceFunction":
        """Return the same function, evaluated at the coefficients `theta`."""


class Parameters(NamedTuple):
    """The coefficients θ at one expectile, and their working covariance σ² A^½ R A^½."""

    tau: float
    theta: Array  # (rank,)
    correlation: WorkingCorrelation  # R, which holds its parameters α
    variance_function: VarianceFunction | None = None  # A, or None for the family's variance
    scale: float = 1.0  # σ²
    floor: float | None = None  # the least eigenvalue allowed to R, if R had to be shrunk to it
    family: Family = Family()
    penalty: Array | None = None  # P, of shape (rank, rank); the root then solves S = Pθ

    def moved(self, step: Array) -> "Parameters":
        return self._replace(theta=self.theta + step)

    def penalized_score(self, score: Array) -> Array:
        """Return S − Pθ."""
        return score if self.penalty is None else score - self.penalty @ self.theta

    def penalized_bread(self, bread: Array) -> Array:
        """Return B + P."""
        return bread if self.penalty is None else bread + self.penalty

    def penalized(self, matrices: Matrices) -> Matrices:
        """Return B + P and G + 2P. G takes P twice because it lacks ψ, which is ½ at τ = 0.5."""
        if self.penalty is None:
            return matrices
        return Matrices(matrices.bread + self.penalty, matrices.information + 2 * self.penalty)


class Equation:
    """The estimating equation on one block, evaluated at `parameters`.

    D and u are divided by A^½ at the outset, which leaves R in the place of V in every formula.
    No method includes the penalty.

    Attributes
    ----------
    fitted, residuals : ndarray of shape (rows,)
        μ and y − μ.
    tilted : ndarray of shape (rows,)
        u / √A.
    mean_derivative : ndarray of shape (rows,) or None
        (dμ/dη) / √A, so that A^-½·D is X times this. It is None where it would be all ones.
    """

    def __init__(self, parameters: Parameters, block: Block) -> None:
        self.tau, self.correlation = parameters.tau, parameters.correlation
        self.block, self.clusters = block, block.clusters
        self.family, variance_function = parameters.family, parameters.variance_function
        self.fitted = self.family.link.inverse(block.predictor(parameters.theta))
        self.residuals = block.y - self.fitted
        self.tilted = tilt(self.residuals, self.tau)
        self._has_family_variance = variance_function is None
        if variance_function is None:
            std = self.family.distribution.std(self.fitted)
        else:
            std = variance_function.std(block)
        derivative = self.family.link.derivative(self.fitted)
        if std is not None:
            self.tilted /= std
            derivative = 1 / std if derivative is None else derivative / std
        self.mean_derivative = derivative

    def score(self) -> Array:
        """Return S = Dᵀ V⁻¹ W u, of shape (rank,)."""
        return np.dot(self.block.X, self.row_scores())

    def cluster_scores(self) -> Array:
        """Return each cluster's part sᵢ of S, as (rank, clusters)."""
        return self.clusters.dot(self.block.X, self.row_scores())

    def row_scores(self) -> Array:
        """Return the vector e, of shape (rows,), for which S = Xᵀe."""
        return self.times_derivative(self.decorrelate(self.clusters.case_weigh(self.tilted)))

    def bread(self) -> Array:
        """Return B = Dᵀ V⁻¹ W diag(ψ) D. In general it is not symmetric."""
        left, right = self.factors()
        return np.dot(left, right.T)

    def factors(self) -> tuple[Array, Array]:
        """Return `left` and `right`, each (rank, rows), with B = left·rightᵀ.

        The rows of cluster i give its Bᵢ in the same way. Also, S = left·W·`tilted`.
        """
        X = self.times_derivative(self.block.X)
        return self.decorrelate(X), X * self.clusters.case_weigh(self.psi())

    def information(self) -> Array:
        """Return G = Dᵀ W^½ V⁻¹ W^½ D.

        Weighting both sides alike keeps G symmetric when the weights vary within a cluster.
        Sequential weights enter squared, as they do in the variance of S.
        """
        weighted = self.clusters.as_earlier(self.times_derivative(self.block.X))
        sequential = self.clusters.sequential_weights
        squared = None if sequential is None else sequential * sequential
        solved = operations.solve(self.correlation, weighted, self.clusters, squared)
        return np.dot(solved, weighted.T)

    def squares(self) -> float:
        """Return Σ w·u² / A. Its total over the blocks, divided by N − p, is σ²."""
        return float(np.dot(self.clusters.weigh(self.tilted), self.tilted))

    def moments(self, structure: WorkingCorrelation) -> tuple[float, Array | None]:
        """Return `squares`, and the sums from which `structure` estimates its α, if it has any."""
        if not structure.n_parameters:
            return self.squares(), None
        return self.squares(), operations.sums(structure, self.tilted, self.clusters)

    def jacobian(self) -> Array:
        """Return −∂S/∂θ at a fixed R, of shape (rank, rank).

        It is B plus the terms from differentiating D and A, which have mean zero at the true θ.
        """
        return np.dot(self.jacobian_factor(self.block.X), self.block.X.T)

    def jacobian_factor(self, X: Array) -> Array:
        """Return X·H, where H is the (rows, rows) matrix with −∂S/∂θ = block.X·H·block.Xᵀ."""
        link = self.family.link
        log_std_derivative: Array | float = 0.0  # d log √A / dη; any other A is held fixed
        if self._has_family_variance:
            log_std_derivative = self.family.distribution.log_std_derivative(self.fitted)
        if (derivative := link.derivative(self.fitted)) is not None:
            log_std_derivative = log_std_derivative * derivative
        # S is the product of A^-½·D and u / √A. The first term differentiates u / √A.
        factor = self.decorrelate(self.times_derivative(X))
        factor = factor * self.clusters.case_weigh(
            self.times_derivative(self.psi()) + self.tilted * log_std_derivative
        )
        # The second term differentiates A^-½·D.
        log_derivative = link.derivative_ratio(self.fitted) - log_std_derivative
        factor -= X * (self.row_scores() * log_derivative)
        return factor

    def deviances(self) -> Array:
        """Return the weighted deviance of each row, without the factor ψ."""
        return self.clusters.weigh(self.family.distribution.deviance(self.block.y, self.fitted))

    def psi(self) -> Array:
        """Return ψ for each row: τ where the residual is positive, and else 1 − τ."""
        return np.where(self.residuals > 0, self.tau, 1 - self.tau)

    def times_derivative(self, values: Array) -> Array:
        """Multiply by (dμ/dη) / √A along the last axis, which turns X into A^-½·D."""
        return values if self.mean_derivative is None else values * self.mean_derivative

    def decorrelate(self, values: Array) -> Array:
        """Apply R⁻¹ along the last axis.

        With sequential weights w, apply Lᵀ·diag(w)·L, where L is lower triangular and R⁻¹ = LᵀL.
        """
        return operations.solve(
            self.correlation, values, self.clusters, self.clusters.sequential_weights
        )

    def among(self, terms: Array) -> "Equation":
        """Return the equation of the columns `terms` alone, at the same residuals."""
        if len(terms) == len(self.block.X):
            return self
        restricted = copy(self)
        restricted.block = replace(self.block, X=self.block.X[terms])
        return restricted


def fast_matrices(equation: Equation) -> Matrices:
    """Return B and G, by `fast_bread` where that applies."""
    bread, information = fast_bread(equation)
    return Matrices(bread, equation.information() if information is None else information)


def fast_jacobian(equation: Equation) -> tuple[Array, Array | None]:
    """Return −∂S/∂θ, and G if it comes at no further cost.

    For a Gaussian family with the identity link, −∂S/∂θ is B. Under any other family, steps that
    use B in its place can cycle around the root for ever.
    """
    if equation.family.is_linear:
        return fast_bread(equation)
    return equation.jacobian(), None


def fast_bread(equation: Equation) -> tuple[Array, Array | None]:
    """Return B, and G if it comes at no further cost. Tests compare both with `Equation`'s own.

    ψ takes only two values. So where A^-½·D = X and there are no sequential weights,

        B = min(τ, 1 − τ)·XᵀR⁻¹WX + |2τ − 1|·XᵀR⁻¹WTX,

    in which T selects the tail: the rows with the larger ψ. The first product does not depend on
    θ, so the usual structures get it from sums that the block caches. The second product needs only
    the rows in the tail.
    """
    block, tau = equation.block, equation.tau
    if equation.mean_derivative is not None or block.clusters.sequential_weights is not None:
        return equation.bread(), None
    in_tail = equation.residuals > 0 if tau > 0.5 else equation.residuals <= 0
    tail = in_tail.nonzero()[0] if tau != 0.5 else np.arange(0)
    over_all, over_tail = operations.products(equation.correlation, block, tail)
    bread = min(tau, 1 - tau) * over_all + abs(2 * tau - 1) * over_tail
    is_information = block.clusters.weights is None or type(equation.correlation) is Independence
    return bread, over_all if is_information else None


class RowSums(NamedTuple):
    """The sums over rows that are reported for the fit at one expectile."""

    tilted_squares: float  # Σ w·u² / A, for σ²
    deviance: float  # for QIC
    weight_below: float  # the total weight of the rows below the fit
    n_beyond: int  # the clusters with a row beyond the fit: below it if τ < 0.5, else above it


def row_sums(equation: Equation) -> RowSums:
    """Return one block's part of the `RowSums`."""
    is_below, clusters = equation.residuals < 0, equation.clusters
    is_beyond = is_below if equation.tau < 0.5 else ~is_below
    n_beyond = np.count_nonzero(np.logical_or.reduceat(is_beyond, clusters.starts))
    deviance, weight_below = equation.deviances().sum(), clusters.weigh(is_below).sum()
    return RowSums(equation.squares(), float(deviance), float(weight_below), int(n_beyond))


def all_row_sums(fits: Sequence[Parameters], block: Block) -> list[RowSums]:
    """Return one block's part of the `RowSums` at each expectile."""
    return [row_sums(Equation(fit, block)) for fit in fits]
