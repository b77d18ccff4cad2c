"""A faster way to B and G than their definitions in `equation`, and tested against those."""

import numpy as np

from sklearn_geee._correlation import operations
from sklearn_geee._panel.blocks import Block
from sklearn_geee._solver.equation import Curvature, Equation


def curvature(equation: Equation) -> Curvature:
    block, tau = equation.block, equation.tau
    if block.layout.weights is not None:
        return Curvature(equation.slope(), equation.information())
    if equation.gain is not None:
        block = Block(equation.amplify(block.X), block.y, block.layout)
    # ψ takes two values, so B is a multiple of G plus a sum over the rows in the tail.
    in_tail = equation.residuals > 0 if tau > 0.5 else equation.residuals <= 0
    tail = in_tail.nonzero()[0] if tau != 0.5 else np.arange(0)
    information, over_tail = operations.products(equation.correlation, block, tail)
    slope = min(tau, 1 - tau) * information + abs(2 * tau - 1) * over_tail
    return Curvature(slope, information)
