"""The display of the criteria of a selector's candidates."""

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from sklearn_geee._estimators.selector import CorrelationSelector
from sklearn_geee._estimators.unwrap import unwrap_estimator
from sklearn_geee._inference.context import WARNING_P_VALUE
from sklearn_geee._typing import Axes
from sklearn_geee.plotting._canvas import (
    TAU_LABEL,
    AxesLike,
    Display,
    Options,
    escape,
    legend,
    style,
)


class SelectionDisplay(Display):
    """Each candidate's criterion, in total and at each τ. Lower is better.

    Parameters
    ----------
    totals : Series
        By candidate; NaN for one that failed.
    by_tau : DataFrame
        One column per candidate that could be fitted.
    criterion : {"CIC", "QIC"}
    best : str
    agreement : Series, default=None
        By candidate, the p-value of its agreement with independence.
    """

    def __init__(
        self,
        totals: pd.Series,
        by_tau: pd.DataFrame,
        *,
        criterion: str,
        best: str,
        agreement: pd.Series | None = None,
    ) -> None:
        self.totals = totals
        self.by_tau = by_tau
        self.criterion = criterion
        self.best = best
        self.agreement = agreement

    @classmethod
    def from_estimator(cls, estimator: BaseEstimator, *, ax: AxesLike = None) -> "SelectionDisplay":
        """Draw a fitted `CorrelationSelector`, on two axes if it wraps a grid, else on one."""
        selector = unwrap_estimator(estimator).estimator
        if not isinstance(selector, CorrelationSelector):
            raise TypeError(
                f"estimator must be a CorrelationSelector; got {type(selector).__name__}."
            )
        check_is_fitted(selector)
        criterion, results = selector.criterion.removeprefix("asym_"), selector.cv_results_
        by_tau = {}
        for name, candidate in selector.candidates_.items():
            expectiles = unwrap_estimator(candidate).model.result.expectiles
            by_tau[name] = {fit.tau: getattr(fit, criterion) for fit in expectiles}
        totals = pd.Series(results[f"asym_{criterion}"], results["correlation"])
        best = totals.index[selector.best_index_]
        return cls(
            totals,
            pd.DataFrame(by_tau).sort_index(),
            criterion=criterion.upper(),
            best=best,
            agreement=pd.Series(results["agreement_p"], totals.index),
        ).plot(ax)

    def plot(self, ax: AxesLike = None) -> "SelectionDisplay":
        """Draw on `ax`, or on a new figure."""
        is_grid = len(self.by_tau) > 1
        axes = self._axes(ax, 2 if is_grid else 1, (4.6, 3.2))
        labels, lines = [], {}
        for index, (name, total) in enumerate(self.totals.items()):
            axes[0].plot(total, index, **style(index, markersize=8))
            axes[0].annotate(
                f"{total:.6g}", (total, index), (0, 8), textcoords="offset points", ha="center"
            )
            self._show_agreement(axes[0], name, (total, index))
            label = escape(name)
            if name == self.best:
                label += "\n(chosen)"
            elif np.isnan(total):
                label += "\n(no value)"
            labels.append(label)
            if is_grid and name in self.by_tau:
                lines[name] = axes[1].plot(self.by_tau[name], **style(index))[0]
        axes[0].set_yticks(range(len(labels)), labels)
        axes[0].set(ylim=(len(labels) - 0.5, -0.7), xmargin=0.3, ylabel="Working correlation")
        criterion = f"asym{self.criterion}" if is_grid else self.criterion
        axes[0].set_xlabel(f"{criterion} (lower is better)")
        axes[0].grid(axis="y", color="0.9")
        if is_grid:
            axes[1].set(xlabel=TAU_LABEL, ylabel=self.criterion)
            legend(axes[1], [*lines.values()], [*lines])
        return self

    def _show_agreement(self, ax: Axes, name: str, point: tuple[float, int]) -> None:
        """Write a candidate's agreement p-value under its point, in bold if it merits a warning."""
        p_value = np.nan if self.agreement is None else self.agreement[name]
        if name == "independence" or np.isnan(p_value):
            return
        text = "agreement p " + ("< 0.001" if p_value < 0.001 else f"= {p_value:.2g}")
        options: Options = {"color": "0.3", "ha": "center", "fontsize": "small"}
        if p_value < WARNING_P_VALUE:
            options |= {"color": style(1)["color"], "weight": "bold"}
        ax.annotate(text, point, (0, -15), textcoords="offset points", **options)
