"""The basis of a smooth: a line, and bends whose squared coefficients add up to the roughness.

The curve is a cubic spline with knots at quantiles. A bend is the curve whose second derivative is
1 at one knot and 0 at the others. With even knots, the penalty is Eilers and Marx's.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from sklearn_geee._typing import Array

_DIGITS = 9  # of the range, within which two values are one
_POINTS = 1000  # quantiles that stand for the data
_REACH = 1 / 6  # the share of the data, on each side of a knot, that sets the scale of its bend


@dataclass(frozen=True, eq=False)
class Spline:
    center: float
    span: float
    knots: Array  # in spans from the centre; none if x has under three values
    scales: Array  # of each knot's bend
    trends: Array  # (2, knots): the intercept and slope that are taken out of each bend

    @classmethod
    def learn(cls, x: Array, size: int) -> "Spline":
        """From the distinct values, so that a planned visit counts once."""
        low, span = float(x.min()), float(np.ptp(x)) or 1.0
        distinct = np.unique(((x - low) / span).round(_DIGITS))
        points = _quantiles(distinct, np.linspace(0, 1, min(len(distinct), _POINTS)))
        center = float(points.mean())
        distinct, points = distinct - center, points - center
        if len(distinct) < 3:
            return cls(low + span * center, span, np.empty(0), np.empty(0), np.empty((2, 0)))

        shares = np.linspace(0, 1, min(size - 2, len(distinct)))
        knots = _quantiles(distinct, shares)
        widths = np.convolve(np.diff(knots), [0.5, 0.5])
        # Roughness is measured against the local spacing of the data, so that a curve can bend
        # faster where they are dense. That spacing is taken broadly, as single gaps are noisy.
        first, last = (shares - _REACH).clip(0), (shares + _REACH).clip(0, 1)
        spacing = (_quantiles(distinct, last) - _quantiles(distinct, first)) / (last - first)
        scales = 1 / np.sqrt(widths * (spacing * shares[1]) ** 3)
        trends = np.polynomial.polynomial.polyfit(points, _bends(knots, scales, points), 1)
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
        """(knots, rows)."""
        if not len(self.knots):
            return np.empty((0, len(x)))
        points = (x - self.center) / self.span
        trends = np.polynomial.polynomial.polyval(points, self.trends)
        return np.subtract(_bends(self.knots, self.scales, points).T, trends, out=trends)


def _quantiles(ordered: Array, shares: Array) -> Array:
    return np.interp(shares * (len(ordered) - 1), np.arange(len(ordered)), ordered)


def _bends(knots: Array, scales: Array, points: Array) -> Array:
    """(points, knots). Beyond the outer knots each goes on as a line."""
    curves = BSpline(np.pad(knots, 1, "edge"), np.diag(scales), 1).antiderivative(2)
    inside = points.clip(knots[0], knots[-1])
    values, is_out = curves(inside), inside != points
    values[is_out] += curves(inside[is_out], nu=1) * (points - inside)[is_out, None]
    return values
