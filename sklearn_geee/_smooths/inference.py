"""Tests of the shape of smooths, and the record of a fit that they need.

A test compares a curve's values at five evenly spaced points, from the 10th to the 90th percentile
of x. Curves that are observed at different values of x are compared only at those that they share.
The values are those of the lighter fit θ + δ, whose covariance is V* (see `fit.py`). With r
independent contrasts C of those values, the statistic is

    F = |z|² / r,    z = (C·V*·Cᵀ)^(−½) C(θ + δ),

where |z| is first corrected for skewness, as the t statistic of a single contrast is. The test of
"equal" adds the |z|² of "parallel" to that of the curves' mean gaps. A single z for both would give
most weight to the points with the smallest variances, and in skewed data those are too low.

In a tail a few clusters carry V*, which is then noisy. So the denominator's degrees of freedom are
Satterthwaite's, r(r + 1) / (Σ|dᵢ|⁴ − r/n), where the clusters' influences dᵢ on the contrasts are
scaled so that Σ dᵢdᵢᵀ = I. At r = 1 they are those of the skew-corrected interval.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from sklearn_geee._checks import listed
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.panel import Panel, Reduction
from sklearn_geee._core.result import Result
from sklearn_geee._core.specification import PenalizedTerm, Specification
from sklearn_geee._format import round_levels
from sklearn_geee._inference.intervals import ReferenceDistribution
from sklearn_geee._inference.terms import TermNames, Terms, as_term_list
from sklearn_geee._smooths.term import Smooth
from sklearn_geee._typing import Array

_N_POINTS = 5
_ROWS_PER_TAIL_ROW = 10  # One row in this many lies beyond each of the outer points.
# A percentile is located by nested histograms, each of which is a sum over the blocks.
_N_BINS, _N_HISTOGRAMS = 2**12, 2
# A curve's values of x are recorded in this many intervals. It counts as observed at a point that
# is within this proportion of the range from one of them.
_N_INTERVALS, _NEAR = 101, 0.04
# A combination of contrasts counts as constant below this proportion of the largest variance.
_NEGLIGIBLE_VARIANCE = 1e-9
_CLUSTERS_PER_RESTRICTION = 10  # as for any other test
# With fewer events, a curve falls steeply wherever there are none, and the sandwich shrinks there.
_EVENTS_PER_RESTRICTION = 5
_NO_TEST = (np.nan, 0, np.nan)

NEEDS_REFIT = (
    "smooth_test needs a refit: this estimator was stored by an earlier release, which did not "
    "keep the fit at a lighter penalty. Its bands may also be too narrow. Fit it again."
)


@dataclass(frozen=True, eq=False)
class LighterFit:
    """What the tests of smooths need, beside the result's `observed_covariance`, V* + δδᵀ."""

    step: Array  # δ, as (q, rank)
    ranges: Array  # (curves, 2): the 10th and 90th percentiles of each curve's straight column
    n_clusters: Array  # (curves,): the clusters that have a row on each curve
    n_events: Array  # (curves,): those with a positive count, or with the rarer of two outcomes
    observed: Array  # (curves, intervals): that column's mean in each part of its range, or NaN
    # (curves, unpenalised columns): a column's value on a curve's rows, or NaN if it varies there
    constants: Array

    def at(self, index: int) -> "LighterFit":
        """Return the part that concerns the expectile at `index`."""
        return replace(self, step=self.step[index : index + 1])


def describe_curves(panel: Panel, spec: Specification) -> LighterFit:
    """Return the record with no step yet. The panel must still have the design's own columns."""
    shift = int(spec.has_intercept)  # The panel has no column for the intercept yet.
    curves = [
        PenalizedTerm(*(tuple(column - shift for column in part) for part in curve))
        for curve in spec.penalized_terms
    ]
    n_columns = spec.n_terms - shift - len(spec.penalized_columns)
    bounds = spec.family.link.bounds
    counts, minima = panel.sum(partial(_counts_and_minima, curves, n_columns, bounds))
    (n_rows, n_clusters, *n_inside), (lowest, negated_highest) = counts.T, minima.value
    constants = np.where(lowest == -negated_highest, lowest, np.nan)
    constants = np.hstack([np.ones((len(curves), shift)), constants])

    # The 90th percentile of x is minus the 10th of −x, so that the sign of x does not matter.
    starts, widths = np.zeros((len(curves), 2)), np.zeros(len(curves))
    for k, curve in enumerate(curves):
        if curve.unpenalized and n_rows[k]:
            starts[k] = lowest[k, curve.first], negated_highest[k, curve.first]
            widths[k] = -starts[k].sum()
    ranks = np.ceil(n_rows / _ROWS_PER_TAIL_ROW)[:, None, None]
    for _ in range(_N_HISTOGRAMS):
        widths = widths / _N_BINS
        histograms = panel.sum(partial(_histograms, curves, starts, widths))
        starts = starts + widths[:, None] * (histograms.cumsum(axis=2) >= ranks).argmax(axis=2)
    ranges, observed = starts * [1, -1], np.empty((len(curves), 0))
    if len(curves) > 1:
        rows, totals = panel.sum(partial(_interval_sums, curves, ranges))
        observed = totals / np.where(rows > 0, rows, np.nan)
    n_events = np.minimum(*n_inside)
    return LighterFit(np.empty((0, 0)), ranges, n_clusters, n_events, observed, constants)


def _rows_on(curve: PenalizedTerm, block: Block) -> Array:
    """Return a mask of the curve's rows. Its columns are zero at the other levels of `by`."""
    is_on_curve = block.X[curve.first] != 0
    if curve.penalized:  # The straight column is also zero at the centre of x.
        is_on_curve |= block.X[curve.penalized[len(curve.penalized) // 2]] != 0
    return is_on_curve


def _counts_and_minima(
    curves: Sequence[PenalizedTerm], n_columns: int, bounds: tuple[float, float], block: Block
) -> tuple[Array, Reduction[Array]]:
    """Return each curve's numbers of rows and clusters, and the minima of X and −X on its rows.

    The clusters are counted in all, with a response above the lower of `bounds`, and with one below
    the upper. The shapes are (curves, 4) and (2, curves, `n_columns`).
    """
    counts, minima = np.zeros((len(curves), 4)), np.empty((2, len(curves), n_columns))
    for k, curve in enumerate(curves):
        rows = _rows_on(curve, block)
        masks = rows, rows & (block.y > bounds[0]), rows & (block.y < bounds[1])
        clusters = (block.clusters.cluster_of_row[mask] for mask in masks)
        counts[k] = rows.sum(), *(np.count_nonzero(np.bincount(codes)) for codes in clusters)
        X = block.X[:n_columns, rows]
        minima[:, k] = X.min(axis=1, initial=np.inf), -X.max(axis=1, initial=-np.inf)
    return counts, Reduction(minima, np.minimum)


def _histograms(
    curves: Sequence[PenalizedTerm], starts: Array, widths: Array, block: Block
) -> Array:
    """Count each curve's x and −x in bins, as (curves, 2, bins). The outer bins are open."""
    histograms = np.zeros((len(curves), 2, _N_BINS))
    for k in np.flatnonzero(widths).tolist():
        x = block.X[curves[k].first, _rows_on(curves[k], block)]
        for side, values in enumerate((x, -x)):
            bins = ((values - starts[k, side]) / widths[k]).clip(0, _N_BINS - 1).astype(int)
            histograms[k, side] = np.bincount(bins, minlength=_N_BINS)
    return histograms


def _interval_sums(curves: Sequence[PenalizedTerm], ranges: Array, block: Block) -> Array:
    """Count and sum each curve's x in equal parts of its range, as (2, curves, intervals)."""
    sums = np.zeros((2, len(curves), _N_INTERVALS))
    for k in np.flatnonzero(ranges[:, 1] > ranges[:, 0]).tolist():
        x, (low, high) = block.X[curves[k].first, _rows_on(curves[k], block)], ranges[k]
        x = x[(x >= low) & (x <= high)]
        parts = ((x - low) / (high - low) * _N_INTERVALS).clip(0, _N_INTERVALS - 1).astype(int)
        sums[:, k] = np.bincount(parts, None, _N_INTERVALS), np.bincount(parts, x, _N_INTERVALS)
    return sums


def shape_tests(
    result: Result, terms: Terms, smooths: Sequence[Smooth], requested: TermNames | None
) -> tuple[pd.DataFrame, list[str]]:
    """Return the tests of the `requested` smooths by (tau, smooth, hypothesis), and their messages.

    A test that cannot be made has no degrees of freedom, and NaN for its statistic and p-value.
    """
    if not smooths:
        raise ValueError(
            "This model has no smooth to test. Write s(x) in its formula, or use wald_test."
        )
    chosen = _chosen_curves(result, terms, requested)
    result.check_has_covariance()
    if (lighter := result.extension(LighterFit)) is None:
        raise ValueError(NEEDS_REFIT)

    rows: dict[tuple[int, str, str], tuple[float, int, float]] = {}
    names_by_message: dict[str, list[str]] = {}
    for name, hypothesis, curves, parts in _hypotheses(result, lighter, terms, smooths, chosen):
        n_clusters = int(lighter.n_clusters[curves].min())
        denominator = min(result.residual_df, n_clusters - 1)
        message = _why_untestable(result, lighter, curves, np.vstack(parts), denominator)
        for index in range(len(result.taus)):
            test = _NO_TEST if message else _wald(result, lighter, index, parts, denominator)
            rows[index, name, hypothesis] = test
        df = max(rows[index, name, hypothesis][1] for index in range(len(result.taus)))
        if message := _why_unreliable(result, lighter, curves, df) or message:
            names_by_message.setdefault(message, []).append(name)

    keys, taus = sorted(rows, key=lambda key: key[0]), round_levels(result.taus)
    labels = [(taus[index], name, hypothesis) for index, name, hypothesis in keys]
    # With the levels in their order of appearance, pandas finds the index sorted for `loc`.
    codes, levels = zip(
        *(pd.Index(level).factorize() for level in zip(*labels, strict=True)), strict=True
    )
    table = pd.DataFrame(
        [rows[key] for key in keys],
        pd.MultiIndex(levels, codes, names=["tau", "smooth", "hypothesis"]),
        ["statistic", "df", "p_value"],
    )
    messages = [
        message.format(listed(list(dict.fromkeys(names)), 3))
        for message, names in names_by_message.items()
    ]
    return table, messages


def level_messages(terms: Terms, smooths: Sequence[Smooth], tested: Sequence[int]) -> list[str]:
    """Report a test whose columns, `tested`, all belong to the `by` variable of a smooth."""
    return [
        f"A test of {', '.join(map(repr, smooth.by.columns))} alone concerns only the level of the "
        f"curves of {smooth.text}, and not their shape. To test whether the curves differ, see "
        "the hypothesis 'equal' of smooth_test()."
        for smooth in smooths
        if smooth.by is not None and tested and set(tested) <= set(level_columns(terms, smooth))
    ]


def level_columns(terms: Terms, smooth: Smooth) -> Sequence[int]:
    """Return the columns of the main effect of a smooth's `by`, or none if it has no `by`."""
    return () if smooth.by is None else terms.by_columns.get(frozenset(smooth.by.columns), ())


def _chosen_curves(result: Result, terms: Terms, requested: TermNames | None) -> set[int]:
    """Return the positions, among all the curves, of those that `requested` names."""
    curves = result.penalized_terms
    if requested is None:
        return set(range(len(curves)))
    chosen: set[int] = set()
    names = listed([terms.names[curve.first] for curve in curves], 8)
    for term in as_term_list(requested):
        columns = terms.find([term])
        if not (named := {k for k, curve in enumerate(curves) if curve.first in columns}):
            raise ValueError(
                f"terms has {term!r}, which is not a smooth. Test it with wald_test, or name some "
                f"of {names}."
            )
        chosen |= named
    if not chosen:
        raise ValueError(f"terms is empty. Leave it out, or name some of {names}.")
    return chosen


def _hypotheses(
    result: Result, lighter: LighterFit, terms: Terms, smooths: Sequence[Smooth], chosen: set[int]
) -> Iterator[tuple[str, str, list[int], list[Array]]]:
    """Yield each test's smooth, hypothesis, curves and contrasts, each of which is (rows, terms).

    The contrasts have no rows if the hypothesis has no meaning in this model.
    """
    first = 0
    for smooth in smooths:
        names = dict(enumerate(smooth.curves, first))
        curves, first = [k for k in names if k in chosen], first + len(names)
        for k in curves:
            values = _values(result, lighter, smooth, [k])[0]
            bends = np.diff(values, 2, axis=0)
            bends[:, result.penalized_terms[k].unpenalized[:1]] = 0.0  # and not a rounding error
            yield names[k], "flat", [k], [np.diff(values, axis=0)]
            yield names[k], "linear", [k], [bends]
        if len(curves) > 1:
            gaps = np.diff(_values(result, lighter, smooth, curves), axis=0)
            parallel = np.concatenate(np.diff(gaps, axis=1))
            yield smooth.text, "parallel", curves, [parallel]
            # If `by` interacts with another variable, the gap between two curves depends on that.
            columns = _other_columns_of_by(terms, smooth)
            if any(column >= lighter.constants.shape[1] for column in columns):
                yield smooth.text, "equal", curves, [parallel[:0]]
                continue
            gaps[..., columns] = np.diff(lighter.constants[np.ix_(curves, columns)], axis=0)[
                :, None
            ]
            is_known = ~np.isnan(gaps).any(axis=(1, 2))
            changes = np.diff(gaps[is_known], axis=1).reshape(-1, gaps.shape[2])
            yield smooth.text, "equal", curves, [changes, gaps[is_known].mean(axis=1)]


def _other_columns_of_by(terms: Terms, smooth: Smooth) -> list[int]:
    """Return the columns outside the smooth that are made from its `by` variable."""
    assert smooth.by is not None
    spans = (span for made_of, span in terms.by_columns.items() if made_of & {*smooth.by.columns})
    return sorted({column for span in spans for column in span} - set(terms.spans[smooth.text]))


def _points(lighter: LighterFit, curves: list[int]) -> Array:
    """Return the values of the straight column at which to test `curves`, or NaN if there are none.

    Between its visits a curve is only interpolated, with a bias that differs between schedules. So
    a point at which some curve is not observed moves to the nearest at which all are.
    """
    low, high = lighter.ranges[curves, 0].max(), lighter.ranges[curves, 1].min()
    points = np.linspace(low, high, _N_POINTS)
    if len(curves) == 1 or low >= high:
        return points
    observed, near = lighter.observed[curves], _NEAR * (high - low)

    def is_shared(x: Array) -> Array:
        by_curve = [(abs(x[:, None] - values) <= near).any(axis=1) for values in observed]
        return np.asarray(np.all(by_curve, axis=0))

    values = observed[(observed >= low - near) & (observed <= high + near)]
    shared = values[is_shared(values)]
    if len(shared) == len(values):
        return points
    if not len(shared):
        return np.full(_N_POINTS, np.nan)
    inward = points + 1e-4 * (points.mean() - points)  # A tie goes to the more central value.
    nearest = shared[abs(inward[:, None] - shared).argmin(axis=1)]
    return np.where(is_shared(points), points, nearest)


def _values(result: Result, lighter: LighterFit, smooth: Smooth, curves: list[int]) -> Array:
    """Return the curves' columns along the range that they share, as (curves, points, terms)."""
    spline = smooth.spline
    assert spline is not None
    x = spline.center + np.nan_to_num(_points(lighter, curves))
    columns = np.vstack([spline.unpenalized(x), spline.penalized(x)]).T
    values = np.zeros((len(curves), _N_POINTS, len(result.basis.aliased)))
    for rows, curve in zip(values, curves, strict=True):
        rows[:, result.penalized_terms[curve].columns] = columns
    return values


def _why_untestable(
    result: Result, lighter: LighterFit, curves: list[int], contrast: Array, denominator: int
) -> str | None:
    """Return why a test cannot be made, with braces in the place of the smooths' names."""
    if not len(contrast):
        return None
    start, ranges = "Some tests of {} cannot be made, because ", lighter.ranges[curves]
    if ranges[:, 0].max() >= ranges[:, 1].min() - 1e-6 * np.ptp(ranges):
        return start + (
            "no range of x lies between the 10th and 90th percentiles of every curve compared. "
            "Compare chosen values with predict_difference."
        )
    if not np.ptp(_points(lighter, curves)) > 2 * _NEAR * (ranges[:, 1].min() - ranges[:, 0].max()):
        return start + (
            "the groups share fewer than two values of x, and between its own values a curve is "
            "only interpolated. Compare the groups in a model with a stated shape, such as a line."
        )
    if not result.basis.estimable(contrast).all():
        return start + (
            "another term has the same straight line or level. Leave that term out of the formula."
        )
    if (
        denominator < _N_POINTS
        or result.rests_on_one_cluster(result.basis.to_basis(contrast)).any()
    ):
        return start + "too few clusters determine a curve. Merge rare levels, or fit a line."
    return None


def _why_unreliable(result: Result, lighter: LighterFit, curves: list[int], df: int) -> str | None:
    """Return why a test of `df` restrictions may reject too often, with braces for the names."""
    per_curve, n_clusters = df / max(len(curves) - 1, 1), lighter.n_clusters[curves].min()
    if min(n_clusters, result.n_periods or n_clusters) < _CLUSTERS_PER_RESTRICTION * per_curve:
        return (
            f"The tests of {{}} rest on fewer than {_CLUSTERS_PER_RESTRICTION} clusters a curve "
            "for each restriction, so their p-values may be too small. Do not rely on one that is "
            "near your threshold."
        )
    if lighter.n_events[curves].min() < _EVENTS_PER_RESTRICTION * per_curve:
        return (
            f"The tests of {{}} rest on too few events: a curve needs {_EVENTS_PER_RESTRICTION} "
            "clusters with an event for each restriction. Their p-values may be much too small. "
            "Fit a line instead, and test it with wald_test."
        )
    return None


def _wald(
    result: Result, lighter: LighterFit, index: int, parts: Sequence[Array], max_denominator: int
) -> tuple[float, int, float]:
    """Return F, r and the p-value at one τ. r is below the contrasts' rows if x has few values."""
    assert result.observed_covariance is not None
    assert result.largest_influences is not None
    step = lighter.step[index]
    block = slice(index * len(step), (index + 1) * len(step))
    covariance = result.observed_covariance[block, block] - np.outer(step, step)
    if result.expectiles[index].failure or not np.isfinite(covariance).all():
        return _NO_TEST
    rows = [result.basis.to_basis(part) for part in parts]
    by_part = [_standardized(of_part, covariance) for of_part in rows]
    if not (df := sum(map(len, by_part))):
        return _NO_TEST
    theta, influences = result.theta[index] + step, result.largest_influences[block]
    statistic = sum(_corrected_length(C @ theta, C @ influences) ** 2 for C in by_part) / df

    # The clusters whose influences the fit did not keep divide the remaining variance evenly.
    squares = np.square(_standardized(np.vstack(rows), covariance) @ influences).sum(axis=0)
    n_others = max(result.n_clusters - int(np.count_nonzero(squares)), 1)
    kurtosis = float(squares @ squares) + max(df - float(squares.sum()), 0.0) ** 2 / n_others
    excess = max(kurtosis - df / result.n_clusters, 1e-300)
    denominator = min(df * (df + 1) / excess, float(max_denominator))
    return statistic, df, float(fdtrc(df, denominator, statistic))


def _standardized(rows: Array, covariance: Array) -> Array:
    """Return uncorrelated combinations of the contrasts `rows`, each with a variance of one."""
    variances, axes = np.linalg.eigh(rows @ covariance @ rows.T)
    varies = variances > _NEGLIGIBLE_VARIANCE * abs(variances).max(initial=0.0)
    return (axes[:, varies] / np.sqrt(variances[varies])).T @ rows


def _corrected_length(z: Array, influences: Array) -> float:
    """Return |z|, corrected as a t statistic is for the skewness of the influences along z."""
    if not (length := np.linalg.norm(z)):
        return 0.0
    skewness = ((z @ influences / length) ** 3).sum()
    return float(ReferenceDistribution(np.inf, skewness).corrected_statistics(np.array(length)))
