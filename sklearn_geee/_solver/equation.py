"""One block's share of the estimating equation at one expectile.

With V = A^½ R A^½ and u = ψ·r, the score is S = XᵀV⁻¹Wu, its slope is B = XᵀV⁻¹WΨX, and the
information is G = XᵀV⁻¹X. The scale σ² is left out of all three, and applied where it matters.
"""

from typing import NamedTuple

import numpy as np

from sklearn_geee._expectiles import tilt
from sklearn_geee._panel.blocks import Block
from sklearn_geee._solver.variance import Spread
from sklearn_geee._typing import Array
from sklearn_geee.correlation import WorkingCorrelation


class Working(NamedTuple):
    """The working covariance σ² A^½ R A^½."""

    correlation: WorkingCorrelation
    spread: Spread | None  # None where A = I
    scale: float


class Point(NamedTuple):
    """Where the equation is evaluated."""

    tau: float
    theta: Array
    working: Working


class Curvature(NamedTuple):
    slope: Array  # B
    information: Array  # G


class Local:
    """The equation's ingredients on one block, standardised by A^½."""

    def __init__(self, point: Point, block: Block) -> None:
        self.tau, self.block, self.clusters = point.tau, block, block.clusters
        self.correlation, spread, _ = point.working
        self.residuals = block.y - point.theta @ block.X
        self.std = None if spread is None else spread.std(block)
        self.tilted = self.standardize(tilt(self.residuals, point.tau))

    def standardize(self, values: Array) -> Array:
        return values if self.std is None else values / self.std

    def row_scores(self) -> Array:
        """V⁻¹Wu."""
        weighted = self.clusters._weigh(self.tilted)
        return self.standardize(self.correlation.solve(weighted, self.clusters))

    def squares(self) -> float:
        return float(self.clusters._weigh(self.tilted) @ self.tilted)

    def factors(self) -> tuple[Array, Array]:
        """P and Q, each (columns, rows), with B = P Qᵀ and S = P·W·tilted."""
        X = self.standardize(self.block.X)
        psi = np.where(self.residuals > 0, self.tau, 1 - self.tau)
        return self.correlation.solve(X, self.clusters), X * self.clusters._weigh(psi)

    def curvature(self) -> Curvature:
        clusters, tau = self.clusters, self.tau
        if clusters.weights is not None:
            left, right = self.factors()
            # Weighting both sides alike keeps G symmetric when weights vary within a cluster.
            rooted = clusters._root_weigh(self.standardize(self.block.X))
            return Curvature(left @ right.T, self.correlation.solve(rooted, clusters) @ rooted.T)
        block = self.block
        if self.std is not None:
            block = Block(block.X / self.std, block.y, clusters)
        # ψ takes two values, so B is a multiple of G plus a sum over the rows in the tail.
        in_tail = self.residuals > 0 if tau > 0.5 else self.residuals <= 0
        tail = in_tail.nonzero()[0] if tau != 0.5 else np.arange(0)
        information, over_tail = self.correlation._products(block, tail)
        return Curvature(
            min(tau, 1 - tau) * information + abs(2 * tau - 1) * over_tail, information
        )


def score(point: Point, with_curvature: bool, block: Block) -> tuple[Array, Curvature | None]:
    local = Local(point, block)
    return block.X @ local.row_scores(), local.curvature() if with_curvature else None


def moments(point: Point, block: Block) -> tuple[float, Array | None]:
    """Σ w·u², and the sums from which the correlation estimates itself."""
    local = Local(point, block)
    structure = local.correlation
    sums = structure.sums(local.tilted, block.clusters) if structure.n_parameters else None
    return local.squares(), sums


def curvature(point: Point, block: Block) -> tuple[float, Curvature]:
    local = Local(point, block)
    return local.squares(), local.curvature()
