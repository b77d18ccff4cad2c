"""The display of each cluster's Cook's distance."""

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from sklearn_geee._checks import check_count
from sklearn_geee._typing import Data
from sklearn_geee.inspection import cluster_influence
from sklearn_geee.plotting._canvas import AxesLike, Display, Options, escape, style


class InfluenceDisplay(Display):
    """Cook's distance of each cluster; for a grid, its largest over the expectiles.

    Parameters
    ----------
    table : DataFrame
        From `cluster_influence`.
    n_labels : int, default=5
        How many of the largest to name.
    """

    def __init__(self, table: pd.DataFrame, *, n_labels: int = 5) -> None:
        self.table = table
        self.n_labels = n_labels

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
        n_labels: int = 5,
        ax: AxesLike = None,
    ) -> "InfluenceDisplay":
        """Draw `cluster_influence` of the same arguments."""
        table = cluster_influence(estimator, X, y, sample_weight, groups=groups, time=time)
        return cls(table, n_labels=n_labels).plot(ax)

    def plot(self, ax: AxesLike = None) -> "InfluenceDisplay":
        """Draw on `ax`, or on a new figure."""
        n_labels = check_count("n_labels", self.n_labels, 0)
        distances = self.table["cooks_distance"]
        is_grid = distances.index.nlevels > 1
        if is_grid:
            distances = distances.groupby(level=1, sort=False, observed=True).max()
        values = distances.to_numpy()
        # A cluster of leverage one has an infinite distance, and is drawn above all the others.
        has_leverage_one = np.isinf(values)
        largest_finite = values[~has_leverage_one].max(initial=1e-12)
        heights = np.where(has_leverage_one, 1.15 * largest_finite, values)

        (ax,) = self._axes(ax)
        positions, color = np.arange(1, len(values) + 1), style(0)["color"]
        ax.vlines(positions, 0, heights, color=color, linewidth=0.7)
        ax.scatter(positions[~has_leverage_one], heights[~has_leverage_one], s=9, color=color)
        ax.scatter(positions[has_leverage_one], heights[has_leverage_one], marker="^", color=color)
        for row in (-values).argsort()[:n_labels]:
            text = escape(distances.index[row]) + (" (∞)" if has_leverage_one[row] else "")
            placement: Options = {"xytext": (0, 4), "textcoords": "offset points", "ha": "center"}
            ax.annotate(text, (positions[row], heights[row]), fontsize="small", **placement)
        ax.set_ylim(0, 1.1 * heights.max())
        ax.set_xlabel("Cluster, in order of appearance")
        ax.set_ylabel("Cook's distance, largest over τ" if is_grid else "Cook's distance")
        return self
