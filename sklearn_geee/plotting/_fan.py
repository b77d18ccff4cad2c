"""Expectile curves over the data."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.isotonic import isotonic_regression

from sklearn_geee._estimators.fitted import fitted_model, last_step
from sklearn_geee._input.dataset import refuse_dask
from sklearn_geee._input.frames import as_table
from sklearn_geee._input.roles import Arguments
from sklearn_geee._typing import Array, Data
from sklearn_geee.plotting._canvas import Display, literal, style
from sklearn_geee.plotting._sweep import sweep


class ExpectileFanDisplay(Display):
    """The fitted expectiles along one predictor, over the observations.

    Parameters
    ----------
    curves : DataFrame
        One column per τ, indexed by the predictor, whose name labels the axis.
    x, y : ndarray of shape (n_rows,)
        The observations.
    response : str, default="y"
    """

    def __init__(self, curves: pd.DataFrame, x: Array, y: Array, *, response: str = "y") -> None:
        self.curves = curves
        self.x = x
        self.y = y
        self.response = response

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Data, y: Data = None, *, feature: Hashable, ax: Any = None
    ) -> "ExpectileFanDisplay":
        """Draw a fitted model along `feature`, with each other column at its median or mode in X.

        Parameters
        ----------
        estimator : estimator
            A regressor, grid or selector, alone or at the end of a Pipeline. Columns derived from
            `feature`, such as its square, must come from the formula or the Pipeline.
        X, y
            The rows to show, such as one arm of a trial. With a formula, y may be left out.
        feature : column name or position
        ax : Axes, default=None
        """
        refuse_dask(X, "Plotting the rows")
        table = as_table(X)
        name, x, values, swept = sweep(table, feature)
        model, swept = fitted_model(estimator, swept)
        taus, curves = model.result.taus, model.expectiles(model.read(swept))
        observed = model.read_response(Arguments(last_step(estimator, X)[1], y))
        response = y if isinstance(y, str) else getattr(y, "name", None) or "y"
        if model.reader.response is not None:
            response = model.reader.response.names[0]
        frame = pd.DataFrame(curves, pd.Index(values, name=name), taus)
        return cls(frame, x, observed, response=response).plot(ax)

    def plot(self, ax: Any = None) -> "ExpectileFanDisplay":
        """Draw on `ax`, or on a new figure."""
        (ax,), color = self._axes(ax), style(0)["color"]
        ax.scatter(self.x, self.y, s=9, color="0.68", linewidths=0, rasterized=len(self.x) > 5000)
        curves = self.curves.sort_index(axis=1)
        for tau, curve in curves.items():
            ax.plot(curve, color=color, lw=2 if tau == 0.5 else 1.1, ls="--" if tau < 0.5 else "-")
        # Labels at the ends of the curves, pushed apart where those crowd.
        ends = curves.iloc[-1].sort_values()
        room = 0.05 * np.ptp(ax.get_ylim()) * np.arange(len(ends))
        heights = isotonic_regression(ends.to_numpy() - room) + room
        for tau, height in zip(ends.index, heights, strict=True):
            place = {"transform": ax.get_yaxis_transform(), "va": "center"}
            ax.text(0.97, height, f"τ = {tau:g}", color=color, fontsize="small", **place)
        ax.set(xlabel=literal(curves.index.name), ylabel=literal(self.response))
        return self
