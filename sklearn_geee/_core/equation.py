"""One block's share of the estimating equation at one expectile, as docs/method.md writes it.

With μ = g⁻¹(Xβ + offset), D = ∂μ/∂β, V = A^½ R A^½ and u = ψ·(y − μ), the score is S = DᵀV⁻¹Wu, its
slope is B = DᵀV⁻¹WΨD, and the information is G = DᵀW^½V⁻¹W^½D. The scale σ² is left out of all
three, and applied where it matters. Matrices have the rows on their last axis, so X here is
the page's Xᵀ.

A faster way to B and G than their definitions in `equation`, and tested against those.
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
    bread: Array  # B
    information: Array  # G


class VarianceFunction(Protocol):
    def std(self, block: Block) -> Array:
        """The diagonal of A^½."""

    def at(self, theta: Array) -> "VarianceFunction":
        """The same function, once the coefficients have moved to `theta`."""


class Parameters(NamedTuple):
    """The coefficients θ at one expectile, and their working covariance σ² A^½ R A^½."""

    tau: float
    theta: Array
    correlation: WorkingCorrelation
    variance_function: VarianceFunction | None = None  # None where A is the family's
    scale: float = 1.0
    floor: float | None = None  # R was shrunk until its eigenvalues reached this
    family: Family = Family()
    penalty: Array | None = None  # P, where the root solves S = Pθ

    def moved(self, step: Array) -> "Parameters":
        return self._replace(theta=self.theta + step)

    def penalized_score(self, score: Array) -> Array:
        return score if self.penalty is None else score - self.penalty @ self.theta

    def penalized_bread(self, bread: Array) -> Array:
        return bread if self.penalty is None else bread + self.penalty

    def penalized(self, matrices: Matrices) -> Matrices:
        """G has no ψ, which is ½ at τ = 0.5, so it takes the penalty twice."""
        if self.penalty is None:
            return matrices
        return Matrices(matrices.bread + self.penalty, matrices.information + 2 * self.penalty)


class Equation:
    """The equation on one block. Dividing D and u by A^½ leaves R in the place of V."""

    def __init__(self, parameters: Parameters, block: Block) -> None:
        self.tau, self.correlation = parameters.tau, parameters.correlation
        self.block, self.clusters = block, block.clusters
        self.family, variance_function = parameters.family, parameters.variance_function
        self.fitted = self.family.link.inverse(block.predictor(parameters.theta))
        self.residuals = block.y - self.fitted
        self._has_family_variance = variance_function is None
        std = (
            self.family.distribution.std(self.fitted)
            if variance_function is None
            else variance_function.std(block)
        )
        self.tilted = tilt(self.residuals, self.tau)
        self.mean_derivative = self.family.link.derivative(self.fitted)  # A^-½·D is X times this
        if std is not None:
            self.tilted /= std
            self.mean_derivative = (
                1 if self.mean_derivative is None else self.mean_derivative
            ) / std

    def among(self, terms: Array) -> "Equation":
        """The equation of these terms alone, at the same residuals."""
        if len(terms) == len(self.block.X):
            return self
        part = copy(self)
        part.block = replace(self.block, X=self.block.X[terms])
        return part

    def times_derivative(self, values: Array) -> Array:
        return values if self.mean_derivative is None else values * self.mean_derivative

    def psi(self) -> Array:
        return np.where(self.residuals > 0, self.tau, 1 - self.tau)

    def decorrelate(self, values: Array) -> Array:
        """R⁻¹·values, or with dropout weights w, Lᵀ·diag(w)·L·values."""
        return operations.solve(
            self.correlation, values, self.clusters, self.clusters.sequential_weights
        )

    def row_scores(self) -> Array:
        """What each row's x is multiplied by in S."""
        return self.times_derivative(self.decorrelate(self.clusters.case_weigh(self.tilted)))

    def score(self) -> Array:
        """S."""
        return np.dot(self.block.X, self.row_scores())

    def cluster_scores(self) -> Array:
        """The sᵢ: (columns, clusters)."""
        return self.clusters.dot(self.block.X, self.row_scores())

    def factors(self) -> tuple[Array, Array]:
        """P and Q, each (columns, rows), with B = P Qᵀ and S = P·W·tilted."""
        X = self.times_derivative(self.block.X)
        return self.decorrelate(X), X * self.clusters.case_weigh(self.psi())

    def bread(self) -> Array:
        """B."""
        left, right = self.factors()
        return np.dot(left, right.T)

    def jacobian(self) -> Array:
        """−∂S/∂θ with R held: B, plus the terms from D and A whose mean is zero at the truth."""
        return np.dot(self.jacobian_factor(self.block.X), self.block.X.T)

    def jacobian_factor(self, X: Array) -> Array:
        """X·H, where the Jacobian is X·H·Xᵀ."""
        link = self.family.link
        log_std_derivative = (
            self.family.distribution.log_std_derivative(self.fitted)
            if self._has_family_variance
            else 0.0
        )
        if (derivative := link.derivative(self.fitted)) is not None:
            log_std_derivative = log_std_derivative * derivative
        left = self.decorrelate(self.times_derivative(X))
        left = left * self.clusters.case_weigh(
            self.times_derivative(self.psi()) + self.tilted * log_std_derivative
        )
        left -= X * (self.row_scores() * (link.derivative_ratio(self.fitted) - log_std_derivative))
        return left

    def deviances(self) -> Array:
        return self.clusters.weigh(self.family.distribution.deviance(self.block.y, self.fitted))

    def information(self) -> Array:
        """G. Weighting both sides alike keeps it symmetric when weights vary within a cluster."""
        rooted, w = (
            self.clusters.as_earlier(self.times_derivative(self.block.X)),
            self.clusters.sequential_weights,
        )
        solved = operations.solve(
            self.correlation, rooted, self.clusters, None if w is None else w * w
        )
        return np.dot(solved, rooted.T)

    def squares(self) -> float:
        """Σ w·u², from which σ² comes."""
        return float(np.dot(self.clusters.weigh(self.tilted), self.tilted))

    def moments(self, structure: WorkingCorrelation) -> tuple[float, Array | None]:
        """The squares, and the sums from which `structure` estimates itself."""
        if not structure.n_parameters:
            return self.squares(), None
        return self.squares(), operations.sums(structure, self.tilted, self.clusters)


def fast_matrices(equation: Equation) -> Matrices:
    bread, information = fast_bread(equation)
    return Matrices(bread, equation.information() if information is None else information)


def fast_jacobian(equation: Equation) -> tuple[Array, Array | None]:
    """−∂S/∂θ, and G if it comes at no further cost.

    It is B unless there is a family. With B alone, a family's steps can circle the root for ever.
    """
    if equation.family.is_linear:
        return fast_bread(equation)
    return equation.jacobian(), None


def fast_bread(equation: Equation) -> tuple[Array, Array | None]:
    """B, and G if it comes at no further cost."""
    block, tau = equation.block, equation.tau
    if equation.mean_derivative is not None or block.clusters.sequential_weights is not None:
        return equation.bread(), None
    # ψ takes two values, so B is a multiple of XᵀR⁻¹WX plus a sum over the rows in the tail.
    in_tail = equation.residuals > 0 if tau > 0.5 else equation.residuals <= 0
    tail = in_tail.nonzero()[0] if tau != 0.5 else np.arange(0)
    whole, over_tail = operations.products(equation.correlation, block, tail)
    is_information = block.clusters.weights is None or type(equation.correlation) is Independence
    bread = min(tau, 1 - tau) * whole + abs(2 * tau - 1) * over_tail
    return bread, whole if is_information else None


class RowSums(NamedTuple):
    tilted_squares: float
    deviance: float
    weight_below: float
    n_beyond: int  # clusters with a row on the tail's side of the fit


def row_sums(equation: Equation) -> RowSums:
    is_below, clusters = equation.residuals < 0, equation.clusters
    is_beyond = is_below if equation.tau < 0.5 else ~is_below
    n_beyond = np.count_nonzero(np.logical_or.reduceat(is_beyond, clusters.starts))
    deviance, weight_below = equation.deviances().sum(), clusters.weigh(is_below).sum()
    return RowSums(equation.squares(), float(deviance), float(weight_below), int(n_beyond))


def all_row_sums(fits: Sequence[Parameters], block: Block) -> list[RowSums]:
    return [row_sums(Equation(one, block)) for one in fits]
