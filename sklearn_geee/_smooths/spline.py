"""The basis of a smooth: a cubic spline with knots at quantiles of x.

Its one unpenalised column is the straight line. It also has a penalised column for each knot, whose
second derivative is piecewise linear, and zero at every other knot. These are scaled so that their
squared coefficients add up to the roughness. With even knots, that is the second-difference penalty
of Eilers and Marx (1996).
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from sklearn_geee._columns.memory import check_memory
from sklearn_geee._typing import Array

_DIGITS = 9  # Values count as equal if they agree to this many digits of the range of x.
_MAX_POINTS = 1000  # At most this many quantiles stand for the data.
_SPACING_WINDOW = 1 / 6  # This proportion of the data on each side of a knot gives its spacing.


@dataclass(frozen=True, eq=False)
class Spline:
    """The cubic spline basis of one variable.

    Another kind of basis can take its place if it meets this contract:

    - It is learnt once, in `Smooth.fit`, from the finite training values. After that, a row's
      columns depend only on that row's x, which may lie outside the training range.
    - `unpenalized(x)` has the shape (`n_unpenalized`, rows), and `penalized(x)` has the shape
      (`n_penalized`, rows). Either count may be zero, but not both. So a basis need not have an
      unpenalised column: its first column, of either kind, bears the curve's name.
    - Its roughness penalty is the sum of the squared coefficients of the penalised columns. A basis
      with another penalty matrix must be reparametrised to this form.
    - It leaves out the constant, which the other terms of the model supply.
    - It is a dataclass of numbers and arrays that is listed in `SMOOTH_RECORDS`, so that it can be
      stored.
    """

    center: float
    span: float  # the range of x
    knots: Array  # on the scale (x − center) / span; empty if x has under three distinct values
    scales: Array  # the second derivative of each penalised column at its own knot
    trends: Array  # (2, knots): the intercept and slope that are removed from each penalised column

    @classmethod
    def learn(cls, x: Array, size: int) -> "Spline":
        """Return a basis of at most `size` functions, counting the constant and the line.

        Only the distinct values of x are used, so that a planned visit counts once.
        """
        low, span = float(x.min()), float(np.ptp(x)) or 1.0
        distinct = np.unique(((x - low) / span).round(_DIGITS))
        points = _quantiles(distinct, np.linspace(0, 1, min(len(distinct), _MAX_POINTS)))
        center = float(points.mean())
        distinct, points = distinct - center, points - center
        if len(distinct) < 3:
            return cls(low + span * center, span, np.empty(0), np.empty(0), np.empty((2, 0)))

        n_knots = min(size - 2, len(distinct))
        check_memory(len(x), n_knots, 1, f"A smooth with k={size} has about k columns")
        levels = np.linspace(0, 1, n_knots)
        knots = _quantiles(distinct, levels)

        # The roughness is ∫ f″²·h³ by the trapezoidal rule, where h is the local spacing of the
        # knots. So a curve can turn faster where the data are dense. Single gaps are noisy, so h
        # is averaged over a wide window.
        trapezoid_weights = np.convolve(np.diff(knots), [0.5, 0.5])
        lower, upper = (levels - _SPACING_WINDOW).clip(0), (levels + _SPACING_WINDOW).clip(0, 1)
        window_widths = _quantiles(distinct, upper) - _quantiles(distinct, lower)
        spacing = window_widths / (upper - lower) * levels[1]
        scales = 1 / np.sqrt(trapezoid_weights * spacing**3)

        trends = np.polynomial.polynomial.polyfit(points, _cubic_columns(knots, scales, points), 1)
        return cls(low + span * center, span, knots, scales, trends)

    @property
    def n_unpenalized(self) -> int:
        return 1

    @property
    def n_penalized(self) -> int:
        return len(self.knots)

    def unpenalized(self, x: Array) -> Array:
        """Return the columns that the penalty leaves alone, as (1, rows): the straight line."""
        return (x - self.center)[None]

    def penalized(self, x: Array) -> Array:
        """Return the penalised columns, as (knots, rows), each less its linear trend."""
        if not len(self.knots):
            return np.empty((0, len(x)))
        points = (x - self.center) / self.span
        trends = np.polynomial.polynomial.polyval(points, self.trends)
        return np.subtract(_cubic_columns(self.knots, self.scales, points).T, trends, out=trends)


def _quantiles(ordered: Array, levels: Array) -> Array:
    """Return the quantiles of sorted values, by linear interpolation."""
    return np.interp(levels * (len(ordered) - 1), np.arange(len(ordered)), ordered)


def _cubic_columns(knots: Array, scales: Array, points: Array) -> Array:
    """Return each knot's scaled hat function, integrated twice, as (points, knots).

    Beyond the outer knots, each column continues as a straight line.
    """
    curves = BSpline(np.pad(knots, 1, "edge"), np.diag(scales), 1).antiderivative(2)
    inside = points.clip(knots[0], knots[-1])
    values, is_outside = curves(inside), inside != points
    values[is_outside] += curves(inside[is_outside], nu=1) * (points - inside)[is_outside, None]
    return values
