"""Coefficients against τ."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from sklearn_geee._checks import suggest
from sklearn_geee._estimators.fitted import fitted_model
from sklearn_geee.inspection import ClusterBootstrap
from sklearn_geee.plotting._canvas import TAU_LABEL, Display, legend, literal, style, zero_line


class CoefficientDisplay(Display):
    """Each term's coefficient against τ, with a confidence band.

    Parameters
    ----------
    tables : dict of str to DataFrame
        For each model to show, its `coef_table()` by (tau, term).
    terms : list of str, default=None
        One panel each; by default all.
    band : str, default=None
        What the bands are, for the label of the vertical axis.
    """

    def __init__(
        self,
        tables: Mapping[str, pd.DataFrame],
        *,
        terms: Sequence[str] | None = None,
        band: str | None = None,
    ) -> None:
        self.tables = tables
        self.terms = terms
        self.band = band

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        terms: Sequence[str] | None = None,
        level: float = 0.95,
        interval: str = "wald",
        ax: Any = None,
    ) -> "CoefficientDisplay":
        """Draw a fitted grid or selector, or several side by side.

        Parameters
        ----------
        estimator : estimator or dict of str to estimator
            Pass a selector's `candidates_` to compare its structures.
        terms : list of str, default=None
        level, interval
            As in `coef_table`.
        ax : array-like of Axes, default=None
            One for each term.
        """
        models = estimator if isinstance(estimator, Mapping) else {"": estimator}
        tables = {}
        for name, model in models.items():
            fitted = fitted_model(model)[0]
            table = fitted.estimator.coef_table(level, interval=interval)
            tables[name] = _by_tau(table, fitted.result.taus)
        return cls(tables, terms=terms, band=_band(level, interval)).plot(ax)

    @classmethod
    def from_bootstrap(
        cls,
        bootstrap: ClusterBootstrap,
        *,
        terms: Sequence[str] | None = None,
        level: float = 0.95,
        interval: str = "simultaneous",
        ax: Any = None,
    ) -> "CoefficientDisplay":
        """Draw the bands of a `cluster_bootstrap`, by default simultaneous across τ."""
        table = _by_tau(bootstrap.coef_table(level, interval=interval), bootstrap.taus)
        return cls({"": table}, terms=terms, band=_band(level, interval)).plot(ax)

    def plot(self, ax: Any = None) -> "CoefficientDisplay":
        """Draw on `ax`, or on a new figure."""
        terms = self._terms()
        lines = {}
        for term, panel in zip(terms, self._axes(ax, len(terms), (3.6, 2.8)), strict=True):
            for index, (name, table) in enumerate(self.tables.items()):
                if term in table.index.unique("term"):
                    lines[str(name)] = self._draw(
                        panel, table.xs(term, level="term").sort_index(), index
                    )
            zero_line(panel)
            panel.set(title=literal(term), xlabel=TAU_LABEL)
            spec = panel.get_subplotspec()
            if spec is None or spec.is_first_col():
                panel.set_ylabel("Coefficient" + (f"\n({self.band})" if self.band else ""))
        if len(self.tables) > 1:
            where = {"loc": "outside upper center", "ncols": len(lines)} if ax is None else {}
            legend(self.figure_ if ax is None else panel, [*lines.values()], [*lines], **where)
        return self

    def _terms(self) -> list[str]:
        known = [term for table in self.tables.values() for term in table.index.unique("term")]
        wanted = [self.terms] if isinstance(self.terms, str) else self.terms or known
        for term in wanted:
            if term not in known:
                raise ValueError(f"{term!r} is not a term of the model.{suggest(term, known)}")
        return list(dict.fromkeys(wanted))

    def _draw(self, ax: Any, rows: pd.DataFrame, index: int) -> Any:
        look, count = style(index), len(self.tables)
        taus = rows.index.to_numpy()
        if count == 1 and len(taus) > 1:
            ax.fill_between(
                taus, rows["lower"], rows["upper"], color=look["color"], alpha=0.18, lw=0
            )
        else:  # bands that overlap cannot be told apart, so bars stand side by side
            taus = taus + (index - (count - 1) / 2) * 0.05 / count
            ax.vlines(taus, rows["lower"], rows["upper"], color=look["color"], linewidth=0.8)
        return ax.plot(taus, rows["estimate"], **look)[0]


def _by_tau(table: pd.DataFrame, taus: Any) -> pd.DataFrame:
    return table if table.index.nlevels == 2 else pd.concat({taus[0]: table}, names=["tau"])


def _band(level: float, interval: str) -> str:
    return f"{100 * level:g}% " + (
        "simultaneous band" if interval == "simultaneous" else "interval"
    )
