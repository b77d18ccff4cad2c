"""A faster way to B and G than their definitions in `equation`, and tested against those."""

import numpy as np

from sklearn_geee._correlation import operations
from sklearn_geee._correlation.independence import Independence
from sklearn_geee._solver.equation import Curvature, Equation
from sklearn_geee._typing import Array


def curvature(equation: Equation) -> Curvature:
    slope, information = cheap_curvature(equation)
    return Curvature(slope, equation.information() if information is None else information)


def observed_slope(equation: Equation) -> tuple[Array, Array | None]:
    """−∂S/∂θ, and G if it comes at no further cost.

    It is B unless there is a family. With B alone, a family's steps can circle the root for ever.
    """
    if equation.response.is_linear:
        return cheap_curvature(equation)
    return equation.jacobian(), None


def cheap_curvature(equation: Equation) -> tuple[Array, Array | None]:
    """B, and G if it comes at no further cost."""
    block, tau = equation.block, equation.tau
    if equation.gain is not None or block.layout.dropout_weights is not None:
        return equation.slope(), None
    # ψ takes two values, so B is a multiple of XᵀR⁻¹WX plus a sum over the rows in the tail.
    in_tail = equation.residuals > 0 if tau > 0.5 else equation.residuals <= 0
    tail = in_tail.nonzero()[0] if tau != 0.5 else np.arange(0)
    whole, over_tail = operations.products(equation.correlation, block, tail)
    is_information = block.layout.weights is None or type(equation.correlation) is Independence
    slope = min(tau, 1 - tau) * whole + abs(2 * tau - 1) * over_tail
    return slope, whole if is_information else None
