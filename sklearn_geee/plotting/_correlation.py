"""The working correlation beside the one that the residuals show.

The correlation that the residuals show, to set beside the working one.
"""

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
from sklearn_geee._typing import Array, Axes, Data
from sklearn_geee.plotting._canvas import (
    AxesLike,
    Display,
    curve_label,
    label_ticks,
    legend_above,
    literal,
    style,
)

_MAX_CELLS = 40
_MAX_WRITTEN = 10


class CorrelationDisplay(Display):
    """The fitted working correlation, and the empirical one of the tilted residuals.

    Parameters
    ----------
    working, empirical : DataFrame or Series
        Matrices by visit; or, where the times are too many for that, values by gap.
    name : str
        Of the structure.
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
            Of a grid, the expectile or share to show; by default the one nearest 0.5.
        ax : Axes or array-like of two Axes, default=None
        """
        fit = refit(estimator, Arguments(X, y, sample_weight, groups, time), "CorrelationDisplay")
        if (bread := fit.bread) is None:
            raise ValueError(
                "Fixed effects have no working correlation. Their summary gives the serial one."
            )
        if fit.fitted.result.max_size == 1:
            raise ValueError("No cluster has two rows, so there is no correlation. Pass groups=.")
        if fit.fitted.result.expectiles[0].correlation.name == "nested":
            raise ValueError(
                "The nested correlation does not depend on time. See correlation_.alpha."
            )
        curves, visits = fit.fitted.curves, fit.fitter.statistics.visits
        index = (
            int(np.argmin(abs(curves - 0.5))) if tau is None else find_tau(tau, curves.to_numpy())
        )
        parameters, time_scale = bread.fits[index], fit.dataset.reader.time_scale or TimeScale()
        structure, has_times = parameters.correlation, fit.dataset.reader.time_scale is not None
        if visits is None or len(visits) > _MAX_CELLS or fit.dataset.summary.repeat:
            table = by_gap(bread.problem, parameters).rename_axis(time_scale.unit)
            working, empirical = table["working"], table["empirical"]
        else:
            labels = time_scale.labels(visits if has_times else visits + 1)
            working = pd.DataFrame(structure.matrix(visits), labels, labels)
            empirical = pd.DataFrame(by_visit(bread.problem, parameters, visits), labels, labels)
        display = cls(
            working, empirical, name=structure.name, tau=curves[index], has_times=has_times
        )
        display._curve_name = curves.name
        return display.plot(ax)

    def plot(self, ax: AxesLike = None) -> "CorrelationDisplay":
        """Draw on `ax`, or on a new figure."""
        curve = curve_label(self._curve_name, self.tau)
        names = [f"Working ({self.name}), {curve}", f"Empirical, {curve}"]
        both = self.working, self.empirical
        if self.working.ndim == 1:
            (panel,), unit = self._axes(ax), self.working.index.name
            legend_above(
                panel, [panel.plot(one, **style(k))[0] for k, one in enumerate(both)], names
            )
            apart = "Time between visits" if self.has_times else "Rows apart"
            panel.set(xlabel=f"{apart} ({unit})" if unit else apart, ylabel="Correlation")
            return self
        visit = "Time of visit" if self.has_times else "Row within the subject"
        axes = self._axes(ax, 2, (4.3, 3.8))
        lowest = min(0.0, *(np.nanmin(one) for one in both))
        for panel, matrix, name in zip(axes, both, names, strict=True):
            image = _draw_matrix(panel, matrix, lowest)
            panel.set(title=literal(name), xlabel=visit, ylabel=visit)
        self.figure_.colorbar(image, ax=axes, label="Correlation", shrink=0.85)
        return self


def _draw_matrix(ax: Axes, matrix: pd.DataFrame, lowest: float) -> Any:
    image = ax.imshow(matrix, cmap="Blues", vmin=lowest, vmax=1)
    for axis in (ax.xaxis, ax.yaxis):
        label_ticks(axis, matrix.index, _MAX_WRITTEN)
    if len(matrix) <= _MAX_WRITTEN:
        for (row, column), value in np.ndenumerate(matrix.to_numpy()):
            color = "white" if value > lowest + 0.6 * (1 - lowest) else "black"
            text = "" if np.isnan(value) else f"{value:.2f}"
            ax.text(column, row, text, ha="center", va="center", color=color, fontsize="x-small")
    return image


_MAX_OFFSET = 10
_N_BINS = 12


def by_visit(problem: Problem, parameters: Parameters, visits: Array) -> Array:
    """The correlation of the tilted residuals at each pair of visits; NaN if never both seen."""
    structure = operations.unstructured_at(visits)

    def sums_of(block: Block) -> Array:
        return operations.sums(structure, Equation(parameters, block).tilted, block.clusters)

    sums = problem.panel.sum(sums_of)
    estimate = operations.estimate(structure, sums, 1.0, problem.n_terms, problem.statistics)
    return np.where(sums[1] > 0, estimate.matrix(visits), np.nan)


def by_gap(problem: Problem, parameters: Parameters) -> pd.DataFrame:
    """The empirical and the working correlation of nearby rows, in bins of their distance."""
    pairs = np.hstack(
        [found for block in problem.panel.blocks for found in _pairs(parameters, block)]
    )
    pairs = pairs[:, (pairs[1] - pairs[0]).argsort()]
    rows = []
    for earlier, later, first, second in np.array_split(
        pairs, min(_N_BINS, pairs.shape[1]), axis=1
    ):
        # An actual pair stands for its bin, as a structure may be defined only at such times.
        times = [earlier[len(earlier) // 2], later[len(later) // 2]]
        empirical = first @ second / np.sqrt((first @ first) * (second @ second))
        rows.append((times[1] - times[0], parameters.correlation.matrix(times)[0, 1], empirical))
    return pd.DataFrame(rows, columns=["gap", "working", "empirical"]).set_index("gap")


def _pairs(parameters: Parameters, block: Block) -> Iterator[Array]:
    clusters = block.clusters
    tilted = Equation(parameters, block).tilted
    for offset in range(1, _MAX_OFFSET + 1):
        first, second = clusters.pairs(offset)
        root = np.sqrt(clusters.pair_weights(first, second))
        times = clusters.times
        yield np.array([times[first], times[second], root * tilted[first], root * tilted[second]])
