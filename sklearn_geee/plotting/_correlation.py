"""The display of the working correlation beside the empirical one of the tilted residuals."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from sklearn_geee._columns.times import TimeScale
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.correlation import operations
from sklearn_geee._core.equation import Equation, Parameters
from sklearn_geee._core.solver.problem import Problem
from sklearn_geee._estimators.unwrap import refit
from sklearn_geee._inference.terms import find_tau
from sklearn_geee._input.roles import Arguments
from sklearn_geee._quantiles.chart import CHART_TAUS, Chart
from sklearn_geee._typing import Array, Axes, Data
from sklearn_geee.plotting._canvas import (
    AxesLike,
    Display,
    curve_label,
    escape,
    label_ticks,
    legend_above,
    style,
)

_MAX_VISITS = 40  # with more distinct times, correlations are drawn against the gap
_MAX_ANNOTATED = 10  # a matrix of up to this many visits has its values written in the cells
_MAX_OFFSET = 10  # the plot against the gap uses pairs up to this many rows apart
_N_BINS = 12  # the points in that plot


class CorrelationDisplay(Display):
    """The fitted working correlation, and the empirical one of the tilted residuals.

    Parameters
    ----------
    working, empirical : DataFrame or Series
        Matrices by visit; or, where the times are too many for that, values by gap.
    name : str
        The name of the structure.
    tau : float
    has_times : bool, default=True
        If not, the visits are only the order of a subject's rows.
    """

    _curve_name: Hashable = "tau"

    def __init__(
        self,
        working: pd.DataFrame | pd.Series,
        empirical: pd.DataFrame | pd.Series,
        *,
        name: str,
        tau: float,
        has_times: bool = True,
    ) -> None:
        self.working = working
        self.empirical = empirical
        self.name = name
        self.tau = tau
        self.has_times = has_times

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: Data,
        y: Data = None,
        sample_weight: Data = None,
        *,
        groups: Data = None,
        time: Data = None,
        tau: float | None = None,
        ax: AxesLike = None,
    ) -> "CorrelationDisplay":
        """Draw two matrices or, beyond 40 distinct times, both correlations against the gap.

        Parameters
        ----------
        estimator : estimator
            Any of this package's, or a wrapper of it. Its model is fitted anew, as a copy.
        X, y, sample_weight, groups, time
            As in `fit`.
        tau : float, default=None
            For a grid, the expectile or quantile to show; by default the one nearest 0.5.
        ax : Axes or array-like of two Axes, default=None
        """
        fit = refit(estimator, Arguments(X, y, sample_weight, groups, time), "CorrelationDisplay")
        model, bread = fit.model, fit.bread
        if bread is None:
            raise ValueError(
                "Fixed effects have no working correlation. See the serial correlation in the "
                "model's summary."
            )
        if model.result.max_size == 1:
            raise ValueError("No cluster has two rows, so there is no correlation. Pass groups=.")
        if model.result.expectiles[0].correlation.name == "nested":
            raise ValueError(
                "The nested correlation does not depend on time. See correlation_.alpha."
            )

        curves = model.curves
        if tau is None:
            index = int(np.argmin(abs(curves - 0.5)))
        else:
            index = find_tau(tau, curves.to_numpy())
        if model.result.extension(Chart) is not None:
            # A chart's curves all report the correlation of its central fit.
            index = CHART_TAUS.index(0.5)
        parameters, visits = bread.fits[index], fit.fitter.statistics.visits
        structure = parameters.correlation
        has_times = fit.dataset.reader.time_scale is not None
        time_scale = fit.dataset.reader.time_scale or TimeScale()
        if visits is None or len(visits) > _MAX_VISITS or fit.dataset.summary.repeat:
            table = _correlations_by_gap(bread.problem, parameters).rename_axis(time_scale.unit)
            working, empirical = table["working"], table["empirical"]
        else:
            labels = time_scale.labels(visits if has_times else visits + 1)
            working = pd.DataFrame(structure.matrix(visits), labels, labels)
            matrix = _empirical_matrix(bread.problem, parameters, visits)
            empirical = pd.DataFrame(matrix, labels, labels)
        display = cls(
            working, empirical, name=structure.name, tau=curves[index], has_times=has_times
        )
        display._curve_name = curves.name
        return display.plot(ax)

    def plot(self, ax: AxesLike = None) -> "CorrelationDisplay":
        """Draw on `ax`, or on a new figure."""
        curve = curve_label(self._curve_name, self.tau)
        names = [f"Working ({self.name}), {curve}", f"Empirical, {curve}"]
        if self.working.ndim == 1:
            self._draw_by_gap(ax, names)
        else:
            self._draw_matrices(ax, names)
        return self

    def _draw_by_gap(self, ax: AxesLike, names: list[str]) -> None:
        """Draw both correlations against the gap between two visits, in one panel."""
        (panel,) = self._axes(ax)
        lines = panel.plot(self.working, **style(0)) + panel.plot(self.empirical, **style(1))
        legend_above(panel, lines, names)
        gap = "Time between visits" if self.has_times else "Rows apart"
        unit = self.working.index.name
        panel.set(xlabel=f"{gap} ({unit})" if unit else gap, ylabel="Correlation")

    def _draw_matrices(self, ax: AxesLike, names: list[str]) -> None:
        """Draw both matrices side by side, on one colour scale."""
        matrices = self.working, self.empirical
        visit = "Time of visit" if self.has_times else "Row within the subject"
        axes = self._axes(ax, 2, (4.3, 3.8))
        lowest = min(0.0, *(np.nanmin(matrix) for matrix in matrices))
        for panel, matrix, name in zip(axes, matrices, names, strict=True):
            image = _draw_matrix(panel, matrix, lowest)
            panel.set(title=escape(name), xlabel=visit, ylabel=visit)
        self.figure_.colorbar(image, ax=axes, label="Correlation", shrink=0.85)


def _draw_matrix(ax: Axes, matrix: pd.DataFrame, lowest: float) -> Any:
    """Draw a heat map on a scale from `lowest` to 1, and return its image."""
    image = ax.imshow(matrix, cmap="Blues", vmin=lowest, vmax=1)
    for axis in (ax.xaxis, ax.yaxis):
        label_ticks(axis, matrix.index, _MAX_ANNOTATED)
    if len(matrix) <= _MAX_ANNOTATED:
        for (row, column), value in np.ndenumerate(matrix.to_numpy()):
            color = "white" if value > lowest + 0.6 * (1 - lowest) else "black"
            text = "" if np.isnan(value) else f"{value:.2f}"
            ax.text(column, row, text, ha="center", va="center", color=color, fontsize="x-small")
    return image


def _empirical_matrix(problem: Problem, parameters: Parameters, visits: Array) -> Array:
    """Return the correlation of the tilted residuals, as (visits, visits).

    It is the unstructured estimate, with NaN for a pair of visits that no cluster has.
    """
    structure = operations.unstructured_at(visits)

    def sums_of(block: Block) -> Array:
        return operations.sums(structure, Equation(parameters, block).tilted, block.clusters)

    sums = problem.panel.sum(sums_of)
    estimate = operations.estimate(structure, sums, 1.0, problem.n_terms, problem.statistics)
    return np.where(sums[1] > 0, estimate.matrix(visits), np.nan)


def _correlations_by_gap(problem: Problem, parameters: Parameters) -> pd.DataFrame:
    """Return the working and the empirical correlation of nearby rows, in bins of their gap.

    The bins hold equally many pairs. In each, the empirical correlation of the tilted residuals is
    Σ u·u′ / √(Σ u² · Σ u′²).
    """
    pairs = np.hstack(
        [at_offset for block in problem.panel.blocks for at_offset in _pairs(parameters, block)]
    )
    pairs = pairs[:, (pairs[1] - pairs[0]).argsort()]  # by gap
    bins = np.array_split(pairs, min(_N_BINS, pairs.shape[1]), axis=1)
    rows = []
    for first_times, second_times, first, second in bins:
        # The middle pair stands for its bin, as a structure may be defined only at observed times.
        middle = len(first_times) // 2
        times = [first_times[middle], second_times[middle]]
        working = parameters.correlation.matrix(times)[0, 1]
        empirical = first @ second / np.sqrt((first @ first) * (second @ second))
        rows.append((times[1] - times[0], working, empirical))
    return pd.DataFrame(rows, columns=["gap", "working", "empirical"]).set_index("gap")


def _pairs(parameters: Parameters, block: Block) -> Iterator[Array]:
    """Yield the pairs of a cluster's rows that are 1, 2, ... rows apart, each as (4, pairs).

    A pair has its two times, then its two tilted residuals times the square root of its weight.
    """
    clusters = block.clusters
    tilted = Equation(parameters, block).tilted
    for offset in range(1, _MAX_OFFSET + 1):
        first, second = clusters.pairs(offset)
        scale = np.sqrt(clusters.pair_weights(first, second))
        times = clusters.times
        yield np.array([times[first], times[second], scale * tilted[first], scale * tilted[second]])
