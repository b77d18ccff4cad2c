"""One block's share of the estimating equation at one expectile, as docs/method.md writes it.

With μ = g⁻¹(Xβ + offset), D = ∂μ/∂β, V = A^½ R A^½ and u = ψ·(y − μ), the score is S = DᵀV⁻¹Wu, its
slope is B = DᵀV⁻¹WΨD, and the information is G = DᵀW^½V⁻¹W^½D. The scale σ² is left out of all
three, and applied where it matters. Matrices have the rows on their last axis, so X here is
the page's Xᵀ.
"""

from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sklearn_geee._correlation import operations
from sklearn_geee._correlation.contract import WorkingCorrelation
from sklearn_geee._expectiles import tilt
from sklearn_geee._family.families import Response
from sklearn_geee._panel.blocks import Block
from sklearn_geee._solver.variance import Spread
from sklearn_geee._typing import Array


class Curvature(NamedTuple):
    slope: Array  # B
    information: Array  # G


class Parameters(NamedTuple):
    """The coefficients θ at one expectile, and their working covariance σ² A^½ R A^½."""

    tau: float
    theta: Array
    correlation: WorkingCorrelation
    spread: Spread | None = None  # None where A is the family's
    scale: float = 1.0
    floor: float | None = None  # R was shrunk until its eigenvalues reached this
    response: Response = Response()
    penalty: Array | None = None  # P, where the root solves S = Pθ

    def moved(self, step: Array) -> "Parameters":
        return self._replace(theta=self.theta + step)

    def penalized_score(self, score: Array) -> Array:
        return score if self.penalty is None else score - self.penalty @ self.theta

    def penalized_slope(self, slope: Array) -> Array:
        return slope if self.penalty is None else slope + self.penalty

    def penalized(self, curvature: Curvature) -> Curvature:
        """G has no ψ, which is ½ at τ = 0.5, so it takes the penalty twice."""
        if self.penalty is None:
            return curvature
        return Curvature(curvature.slope + self.penalty, curvature.information + 2 * self.penalty)


class Equation:
    """The equation on one block. Dividing D and u by A^½ leaves R in the place of V."""

    def __init__(self, parameters: Parameters, block: Block) -> None:
        self.tau, self.correlation = parameters.tau, parameters.correlation
        self.block, self.layout = block, block.layout
        self.response, spread = parameters.response, parameters.spread
        self.fitted = self.response.link.inverse(block.predictor(parameters.theta))
        self.residuals = block.y - self.fitted
        self._has_family_variance = spread is None
        std = self.response.family.std(self.fitted) if spread is None else spread.std(block)
        self.tilted = tilt(self.residuals, self.tau)
        self.gain = self.response.link.derivative(self.fitted)  # A^-½·D is X times this
        if std is not None:
            self.tilted /= std
            self.gain = (1 if self.gain is None else self.gain) / std

    def among(self, terms: Array) -> "Equation":
        """The equation of these terms alone, at the same residuals."""
        if len(terms) == len(self.block.X):
            return self
        part = copy(self)
        part.block = replace(self.block, X=self.block.X[terms])
        return part

    def amplify(self, values: Array) -> Array:
        return values if self.gain is None else values * self.gain

    def psi(self) -> Array:
        return np.where(self.residuals > 0, self.tau, 1 - self.tau)

    def decorrelate(self, values: Array) -> Array:
        """R⁻¹·values, or with dropout weights w, Lᵀ·diag(w)·L·values."""
        return operations.solve(self.correlation, values, self.layout, self.layout.dropout_weights)

    def row_scores(self) -> Array:
        """What each row's x is multiplied by in S."""
        return self.amplify(self.decorrelate(self.layout.case_weigh(self.tilted)))

    def score(self) -> Array:
        """S."""
        return np.dot(self.block.X, self.row_scores())

    def cluster_scores(self) -> Array:
        """The sᵢ: (columns, clusters)."""
        return self.layout.dot(self.block.X, self.row_scores())

    def factors(self) -> tuple[Array, Array]:
        """P and Q, each (columns, rows), with B = P Qᵀ and S = P·W·tilted."""
        X = self.amplify(self.block.X)
        return self.decorrelate(X), X * self.layout.case_weigh(self.psi())

    def slope(self) -> Array:
        """B."""
        left, right = self.factors()
        return np.dot(left, right.T)

    def jacobian(self) -> Array:
        """−∂S/∂θ with R held: B, plus the terms from D and A whose mean is zero at the truth."""
        return np.dot(self.jacobian_factor(self.block.X), self.block.X.T)

    def jacobian_factor(self, X: Array) -> Array:
        """X·H, where the Jacobian is X·H·Xᵀ."""
        link = self.response.link
        growth = self.response.family.growth(self.fitted) if self._has_family_variance else 0.0
        if (derivative := link.derivative(self.fitted)) is not None:
            growth = growth * derivative
        left = self.decorrelate(self.amplify(X))
        left = left * self.layout.case_weigh(self.amplify(self.psi()) + self.tilted * growth)
        left -= X * (self.row_scores() * (link.bend(self.fitted) - growth))
        return left

    def deviances(self) -> Array:
        return self.layout.weigh(self.response.family.deviance(self.block.y, self.fitted))

    def information(self) -> Array:
        """G. Weighting both sides alike keeps it symmetric when weights vary within a cluster."""
        rooted, w = self.layout.as_earlier(self.amplify(self.block.X)), self.layout.dropout_weights
        solved = operations.solve(
            self.correlation, rooted, self.layout, None if w is None else w * w
        )
        return np.dot(solved, rooted.T)

    def squares(self) -> float:
        """Σ w·u², from which σ² comes."""
        return float(np.dot(self.layout.weigh(self.tilted), self.tilted))

    def moments(self, structure: WorkingCorrelation) -> tuple[float, Array | None]:
        """The squares, and the sums from which `structure` estimates itself."""
        if not structure.n_parameters:
            return self.squares(), None
        return self.squares(), operations.sums(structure, self.tilted, self.layout)
