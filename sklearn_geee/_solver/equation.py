"""One block's share of the estimating equation at one expectile, as docs/method.md writes it.

With V = A^½ R A^½ and u = ψ·r, the score is S = XᵀV⁻¹Wu, its slope is B = XᵀV⁻¹WΨX, and the
information is G = XᵀW^½V⁻¹W^½X. The scale σ² is left out of all three, and applied where it
matters. Matrices have the rows on their last axis, so X here is the page's Xᵀ.
"""

from typing import NamedTuple

import numpy as np

from sklearn_geee._correlation import operations
from sklearn_geee._correlation.contract import WorkingCorrelation
from sklearn_geee._expectiles import tilt
from sklearn_geee._panel.blocks import Block
from sklearn_geee._solver.variance import Spread
from sklearn_geee._typing import Array


class Parameters(NamedTuple):
    """The coefficients θ at one expectile, and their working covariance σ² A^½ R A^½."""

    tau: float
    theta: Array
    correlation: WorkingCorrelation
    spread: Spread | None = None  # None where A = I
    scale: float = 1.0
    floor: float | None = None  # R was shrunk until its eigenvalues reached this


class Curvature(NamedTuple):
    slope: Array  # B
    information: Array  # G


class Equation:
    """The equation on one block. Dividing X and u by A^½ leaves R in the place of V."""

    def __init__(self, parameters: Parameters, block: Block) -> None:
        self.tau, self.correlation = parameters.tau, parameters.correlation
        self.block, self.layout = block, block.layout
        self.residuals = block.y - parameters.theta @ block.X
        self.gain = None if parameters.spread is None else 1 / parameters.spread.std(block)
        self.tilted = self.amplify(tilt(self.residuals, self.tau))

    def amplify(self, values: Array) -> Array:
        return values if self.gain is None else values * self.gain

    def psi(self) -> Array:
        return np.where(self.residuals > 0, self.tau, 1 - self.tau)

    def decorrelate(self, values: Array) -> Array:
        """R⁻¹·values."""
        return operations.solve(self.correlation, values, self.layout)

    def row_scores(self) -> Array:
        """V⁻¹Wu."""
        return self.amplify(self.decorrelate(self.layout.weigh(self.tilted)))

    def score(self) -> Array:
        """S."""
        return self.block.X @ self.row_scores()

    def factors(self) -> tuple[Array, Array]:
        """P and Q, each (columns, rows), with B = P Qᵀ and S = P·W·tilted."""
        X = self.amplify(self.block.X)
        return self.decorrelate(X), X * self.layout.weigh(self.psi())

    def slope(self) -> Array:
        """B."""
        left, right = self.factors()
        return left @ right.T

    def information(self) -> Array:
        """G. Weighting both sides alike keeps it symmetric when weights vary within a cluster."""
        rooted = self.layout.root_weigh(self.amplify(self.block.X))
        return self.decorrelate(rooted) @ rooted.T

    def squares(self) -> float:
        """Σ w·u², from which σ² comes."""
        return float(self.layout.weigh(self.tilted) @ self.tilted)

    def moments(self) -> tuple[float, Array | None]:
        """The squares, and the sums from which the correlation estimates itself."""
        return self.squares(), operations.sums(self.correlation, self.tilted, self.layout)
