"""Centile charts with smooths, and what is read from any quantile curves: z-scores and shortfall.

An outer centile is an extreme expectile, which a handful of rows determine, and a smooth fitted
there follows those rows. So a chart with smooths takes every curve from one location m(x) and one
spread h(x), which are estimated where the data is dense (He 1997; Schnabel and Eilers 2013). On the
link's scale, the curve of level q is m + c·h, where c is the q-quantile of (g(y) − m) / h.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from sklearn_geee._core.blocks import Block
from sklearn_geee._core.equation import Parameters
from sklearn_geee._core.families import Family, Link
from sklearn_geee._core.fit import Fit, Fitter
from sklearn_geee._core.influence import diagonal_blocks
from sklearn_geee._core.panel import Reduction
from sklearn_geee._core.result import Comparison, ExpectileStatistics, Result
from sklearn_geee._core.specification import Specification
from sklearn_geee._quantiles.influence import (
    CurveInfluence,
    mix,
    weighted_quantiles,
    with_search_variance,
)
from sklearn_geee._quantiles.search import distinct_taus
from sklearn_geee._typing import Array

# m is the fit at the middle one of these, and h is half the distance between the other two.
CHART_TAUS = (0.1, 0.5, 0.9)
_LOCATION, _SPREAD = np.array([0.0, 1.0, 0.0]), np.array([-0.5, 0.0, 0.5])
# A spread counts as at least this many standard errors of the curve that it is measured from.
_FEWEST_STD_ERRORS = 2.0
# Two outer curves are close if they are this many times closer, in z, than the chart's are on
# average from its middle outward.
_CLOSE = 1.5


@dataclass(frozen=True, eq=False)
class Chart:
    """How the curves m + c·h of a chart are made. Its result's θ holds those of m + c·h."""

    levels: Array
    multiples: Array  # c, for each curve
    spread: Array  # the θ of h, as (rank,)
    location_covariance: Array  # that of the θ of m, as (rank, rank)
    # The mean distance of the responses beyond each curve, as a multiple of `_tail_unit`.
    mean_excess: Array
    proportion_floored: float = 0.0  # that of the rows whose spread the floor more than doubles
    # The proportions of the responses that are tied at the lowest and at the highest value.
    proportions_at_ends: tuple[float, float] = (0.0, 0.0)

    def at(self, index: int) -> "Chart":
        curve = slice(index, index + 1)
        levels, multiples, excess = self.levels, self.multiples, self.mean_excess
        return replace(
            self, levels=levels[curve], multiples=multiples[curve], mean_excess=excess[curve]
        )

    def floored_spread(self, rows: Array) -> Array:
        """Return h, but at least twice the standard error of m, for `rows` (rows, rank) in θ."""
        variances = np.vecdot(rows @ self.location_covariance, rows)
        return np.maximum(rows @ self.spread, _FEWEST_STD_ERRORS * np.sqrt(variances.clip(1e-300)))

    def floor_shift(self, rows: Array) -> Array:
        """Return what the floor on h adds to each curve's xᵀθ, as (rows, curves)."""
        return np.outer(self.floored_spread(rows) - rows @ self.spread, self.multiples)

    def floor_shift_derivative(self, rows: Array, derivatives: Array) -> Array:
        """Return the derivative of `floor_shift`, given that of the rows."""
        spread = self.floored_spread(rows)
        of_variance = np.vecdot(rows @ self.location_covariance, derivatives)
        change = _FEWEST_STD_ERRORS**2 * of_variance / spread - derivatives @ self.spread
        return np.outer(np.where(spread > rows @ self.spread, change, 0.0), self.multiples)

    def shortfall(self, rows: Array, eta: Array, family: Family) -> Array:
        """Return the mean response beyond each curve, from the curves' η, as (rows, curves)."""
        unit = _tail_unit(self.levels, eta, self.floored_spread(rows), family.link)
        return (family.link.inverse(eta) + self.mean_excess * unit).clip(*family.bounds)


class ChartFitter(Fitter):
    """Fits the three expectiles behind a chart, and returns its curves as if they were a grid."""

    def __init__(self, inner: Fitter, levels: Sequence[float]) -> None:
        self._inner, self._levels = inner, np.array(levels)
        self.panel, self.statistics, self.is_exact = inner.panel, inner.statistics, inner.is_exact

    def fit(self, spec: Specification) -> Fit:
        return self.fit_with_mean(spec)[0]

    def fit_with_mean(self, spec: Specification) -> tuple[Fit, Result]:
        """Return the chart, and the fit at τ = 0.5."""
        # The floor on the spread needs a covariance, even in a fit for prediction.
        of_grid = replace(spec, taus=CHART_TAUS, tau_weights=(1 / 3,) * 3, wants_covariance=True)
        grid = self._inner.fit(of_grid)
        chart, mean = self._from_grid(grid, spec), grid.result.at(CHART_TAUS.index(0.5))
        if spec.wants_covariance:
            return chart, mean
        return Fit(self._for_prediction(chart.result, spec)), self._for_prediction(mean, spec)

    def _for_prediction(self, full: Result, spec: Specification) -> Result:
        spec = replace(spec, tau_weights=tuple(full.tau_weights))
        result = self.make_result(spec, full.basis, full.n_terms, full.theta, full.expectiles)
        return replace(result, extensions=full.extensions)

    def _from_grid(self, fit: Fit, spec: Specification) -> Fit:
        """Return the chart, given the fit at `CHART_TAUS`."""
        grid, influence, bread = fit
        assert influence is not None
        assert bread is not None
        levels, mean = self._levels, bread.fits[1]

        # 1. The location and the spread, and from them each level's multiple c.
        covariance = diagonal_blocks(grid.bias_reduced().covariance, 3)[1]
        if np.isnan(covariance).any():  # there are too few clusters for a sandwich
            covariance = diagonal_blocks(bread.model_based(), 3)[1]
        zeros = np.zeros(len(levels))
        chart = Chart(levels, zeros, _SPREAD @ grid.theta, covariance.copy(), zeros)
        if not self.is_exact:
            standardized = partial(_standardized, chart, mean)
            multiples = weighted_quantiles(self.panel, standardized, levels.tolist())
            chart = replace(chart, multiples=multiples)

        # 2. How the responses lie around each curve.
        sums = self.panel.sum(partial(_curve_sums, chart, mean))
        under, over, weight_below, n_beyond, squares_under, squares_over, tail_units = sums
        with np.errstate(divide="ignore", invalid="ignore"):
            balances = np.where(self.is_exact, levels, under / (under + over))
            excess = np.where(levels >= 0.5, over, under) / tail_units
        floored = 0.0 if self.is_exact else self.panel.sum(partial(_weight_floored, chart))
        at_lowest, at_highest = self.panel.sum(_tied_at_ends).value[1] / grid.n_rows
        chart = replace(
            chart,
            proportions_at_ends=(float(at_lowest), float(at_highest)),
            mean_excess=np.nan_to_num(excess, posinf=0.0),
            proportion_floored=floored / grid.n_rows,
        )
        taus = distinct_taus(np.nan_to_num(balances, nan=0.5).clip(1e-6, 1 - 1e-6), levels.tolist())
        squares = (1 - taus) ** 2 * squares_under + taus**2 * squares_over
        common = _common_statistics(grid.expectiles)
        expectiles = tuple(
            replace(
                common,
                tau=float(taus[curve]),
                scale=0.0 if self.is_exact else bread.problem.scale(squares[curve]),
                share_below=0.0 if self.is_exact else float(weight_below[curve] / grid.n_rows),
                n_beyond=int(n_beyond[curve]),
            )
            for curve in range(len(levels))
        )

        # 3. Each curve is a linear combination of the three fits, and so are its influences.
        mixing = _LOCATION + np.outer(chart.multiples, _SPREAD)
        result = _mixed_result(grid, mixing, expectiles, chart)
        if spec.wants_covariance and grid.converged and not grid.why_no_covariance:
            directions = np.tile(chart.spread, (len(levels), 1))
            residuals = partial(_curve_residuals, chart, mean)
            result = with_search_variance(
                result, bread, mixing, directions, levels.tolist(), residuals
            )
        return Fit(result, CurveInfluence(influence, mixing), bread)


def _standardized(chart: Chart, mean: Parameters, block: Block) -> Array:
    """Return (g(y) − m) / h. It is infinite where the link does not take y, as for a zero count."""
    link = mean.family.link
    with np.errstate(divide="ignore"):
        on_link_scale = link.link(block.y.clip(*link.bounds))
    return (on_link_scale - block.predictor(mean.theta)) / chart.floored_spread(block.X.T)


def _weight_floored(chart: Chart, block: Block) -> float:
    """Return the total weight of the rows whose spread the floor more than doubles."""
    is_floored = chart.floored_spread(block.X.T) > 2 * chart.spread @ block.X
    return float(block.clusters.row_weights @ is_floored)


def _tied_at_ends(block: Block) -> Reduction[Array]:
    """Return the least of y and of −y, above the total weight of the rows at each, as (2, 2)."""
    values = np.array([block.y, -block.y])
    least = values.min(axis=1)
    weights = (values == least[:, None]) @ block.clusters.row_weights
    return Reduction(np.array([least, weights]), _merge_ends)


def _merge_ends(first: Array, second: Array) -> Array:
    least = np.minimum(first[0], second[0])
    return np.array([least, first[1] * (first[0] == least) + second[1] * (second[0] == least)])


def _curve_residuals(chart: Chart, mean: Parameters, block: Block) -> tuple[Array, Array]:
    """Return the residuals in units of h and minus their derivative in η, as (curves, rows)."""
    residuals = _standardized(chart, mean, block) - chart.multiples[:, None]
    return residuals, np.broadcast_to(1 / chart.floored_spread(block.X.T), residuals.shape)


def _tail_unit(levels: Array, eta: Array, spread: Array, link: Link) -> Array:
    """Return the change of each curve when it moves outward by h, on the response's scale."""
    outward = np.where(levels >= 0.5, 1.0, -1.0)
    return link.inverse(eta + np.outer(spread, outward)) - link.inverse(eta)


def _curve_sums(chart: Chart, mean: Parameters, block: Block) -> Array:
    """Return the seven sums of step 2 of `ChartFitter._from_grid`, as (7, curves)."""
    family, clusters, weights = mean.family, block.clusters, block.clusters.row_weights
    spread = chart.floored_spread(block.X.T)
    eta = block.predictor(mean.theta)[:, None] + np.outer(spread, chart.multiples)
    curves = family.link.inverse(eta)
    under, over = (curves - block.y[:, None]).clip(0), (block.y[:, None] - curves).clip(0)
    is_beyond = np.where(chart.levels >= 0.5, over, under) > 0
    std = family.distribution.std(curves)
    pearson_weights = 1.0 if std is None else np.nan_to_num(std**-2)
    return np.array(
        [
            weights @ under,
            weights @ over,
            weights @ (_curve_residuals(chart, mean, block)[0] < -1e-9).T,
            np.count_nonzero(clusters.sum(1.0 * is_beyond.T), axis=1),
            weights @ (pearson_weights * under**2),
            weights @ (pearson_weights * over**2),
            weights @ (is_beyond * abs(_tail_unit(chart.levels, eta, spread, family.link))),
        ]
    )


def _common_statistics(fits: Sequence[ExpectileStatistics]) -> ExpectileStatistics:
    """Return the location's statistics, with any failure or safeguard of the three fits."""
    return replace(
        fits[1],
        cic=np.nan,
        qic=np.nan,
        n_iter=max(fit.n_iter for fit in fits),
        failure=next((fit.failure for fit in fits if fit.failure), None),
        safeguard=next((fit.safeguard for fit in fits if fit.safeguard), None),
    )


def _mixed_result(
    grid: Result, mixing: Array, expectiles: tuple[ExpectileStatistics, ...], chart: Chart
) -> Result:
    """Return the result of the curves whose θ are `mixing` (curves, 3) times those of `grid`."""
    if grid.covariance_type.is_model_based:  # it does not say how the three fits vary together
        grid = grid.bias_reduced()

    def mixed(covariance: Array) -> Array:
        return mix(mixing, mix(mixing, covariance).T)

    reduced, observed = grid.reduced_covariance, grid.observed_covariance
    largest, comparison, periods = grid.largest_influences, grid.comparison, grid.effective_periods
    if comparison is not None:
        independent, covariances = comparison
        comparison = Comparison(mixing @ independent, mixing @ covariances @ mixing.T)
    if periods is not None:
        periods = np.tile(periods.min(axis=0), (len(mixing), 1))
    # A record with a part for each of the three expectiles says nothing about the curves.
    records = (record for record in grid.extensions if not hasattr(record, "at"))
    return replace(
        grid,
        expectiles=expectiles,
        tau_weights=np.full(len(mixing), 1 / len(mixing)),
        theta=mixing @ grid.theta,
        covariance=mixed(grid.covariance),
        reduced_covariance=None if reduced is None else mixed(reduced),
        observed_covariance=None if observed is None else mixed(observed),
        largest_influences=None if largest is None else mix(mixing, largest),
        comparison=comparison,
        effective_periods=periods,
        exposure_bias=None if grid.exposure_bias is None else mixing @ grid.exposure_bias,
        exposure_bends=None if grid.exposure_bends is None else abs(mixing) @ grid.exposure_bends,
        extensions=(*records, chart),
    )


def z_scores(y: Array, curves: Array, levels: Array, std_errors: Array | None) -> Array:
    """Return the z-score of each response. The curve of level q lies at z = Φ⁻¹(q).

    `curves` has the shape (rows, levels), with the levels in rising order. Between the curves z is
    interpolated, and beyond them it goes on in a line. `std_errors` are those of curves that were
    fitted separately, and None for a `Chart`.
    """
    z, rows = ndtri(levels), np.arange(len(y))
    upper = (curves < y[:, None]).sum(axis=1).clip(1, len(levels) - 1)
    y_lower, y_upper = curves[rows, upper - 1], curves[rows, upper]
    reversed_errors = None if std_errors is None else std_errors[:, ::-1]
    with np.errstate(divide="ignore", invalid="ignore"):
        fraction = np.where(y_upper > y_lower, (y - y_lower) / (y_upper - y_lower), 1.0)
        between = z[upper - 1] + fraction * (z[upper] - z[upper - 1])
        above = z[-1] + (y - curves[:, -1]) / _scale_above(curves, z, std_errors)
        scale_below = _scale_above(-curves[:, ::-1], -z[::-1], reversed_errors)
        below = z[0] + (y - curves[:, 0]) / scale_below
    scores = np.where(y > curves[:, -1], above, np.where(y < curves[:, 0], below, between))
    return np.where(np.isnan(y + curves[:, 0]), np.nan, scores)


def _scale_above(curves: Array, z: Array, std_errors: Array | None) -> Array:
    """Return the distance in y for one unit of z above the highest curve, for each row.

    For a `Chart` it is the mean from the middle curve to the highest. Separate fits take it from
    the two highest curves, except where those are close and their gap may be mere noise.
    """
    middle = int(np.argmin(abs(z[:-1])))
    from_middle = (curves[:, -1] - curves[:, middle]) / (z[-1] - z[middle])
    of_whole_chart = (curves[:, -1] - curves[:, 0]) / (z[-1] - z[0])
    # Tied responses can put half the curves in one place.
    from_middle = np.where(from_middle > 0.1 * of_whole_chart, from_middle, of_whole_chart)
    if std_errors is None:
        return from_middle
    # All the curves come close where their lines cross, which the data cannot tell from noise.
    from_middle = np.fmax(from_middle, _FEWEST_STD_ERRORS * std_errors[:, middle])
    noise = _FEWEST_STD_ERRORS * std_errors[:, -2:].max(axis=1) / (z[-1] - z[-2])
    outermost = (curves[:, -1] - curves[:, -2]) / (z[-1] - z[-2])
    smallest = np.fmax(np.fmin(noise, from_middle / _CLOSE), from_middle / 10)
    return np.maximum(outermost, smallest)


def expected_shortfall(quantiles: Array, means: Array, taus: Array, levels: Array) -> Array:
    """Return the mean response beyond each quantile curve (Taylor 2008), as (rows, levels).

    With the mean m, and the curve q at the level s ≥ 0.5, the mean above the curve is
    q + (q − m)(1 − τ) / ((2τ − 1)(1 − s)). For s < 0.5, the mean below the curve is
    q − (q − m)·τ / ((2τ − 1)·s).
    """
    factors = np.where(levels >= 0.5, (1 - taus) / (1 - levels), -taus / levels)
    return quantiles + (quantiles - means) * factors / (2 * taus - 1)
