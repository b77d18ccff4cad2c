"""Coefficients against τ."""

from collections.abc import Mapping, Sequence

import pandas as pd
from sklearn.base import BaseEstimator

from sklearn_geee._checks import suggest
from sklearn_geee._estimators.door import find
from sklearn_geee._fitted.tables import coefficients
from sklearn_geee._inference.intervals import Choice
from sklearn_geee._inference.terms import find_among
from sklearn_geee._report.cautions import warn_once
from sklearn_geee.inspection import ClusterBootstrap
from sklearn_geee.plotting._canvas import (
    AxesLike,
    Display,
    band_label,
    by_curve,
    curve_axis_label,
    draw_estimates,
    is_first_column,
    legend,
    style,
    wrapped,
    zero_line,
)

_MOST_PANELS = 6


class CoefficientDisplay(Display):
    """Each term's coefficient against τ, with a confidence band.

    Parameters
    ----------
    tables : dict of str to DataFrame
        For each model to show, its `coef_table()` by (tau, term).
    terms : list of str, default=None
        One panel each; by default all.
    factors : dict of str to list of str, default=None
        Terms that share one panel, by its title.
    band : str, default=None
        What the bands are, for the label of the vertical axis.
    """

    def __init__(
        self,
        tables: Mapping[str, pd.DataFrame],
        *,
        terms: Sequence[str] | None = None,
        band: str | None = None,
        factors: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self.tables = tables
        self.terms = terms
        self.band = band
        self.factors = factors

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        *,
        terms: Sequence[str] | None = None,
        level: float = 0.95,
        interval: str | None = None,
        ax: AxesLike = None,
    ) -> "CoefficientDisplay":
        """Draw a fitted grid or selector, or several side by side.

        Parameters
        ----------
        estimator : estimator or dict of str to estimator
            Pass a selector's `candidates_` to compare its structures.
        terms : list of str, default=None
            A factor's name stands for its levels. More than six levels share one panel, without
            bands, unless they are named one by one.
        level, interval
            As in `coef_table`.
        ax : array-like of Axes, default=None
            One for each panel.
        """
        models = estimator if isinstance(estimator, Mapping) else {"": estimator}
        fitted = {name: find(model).model for name, model in models.items()}
        known = [model.reader.terms for model in fitted.values()]
        asked = [terms] if isinstance(terms, str) else list(terms or ())
        names = find_among(known, asked) if asked else None
        tables, said = {}, []
        for name, model in fitted.items():
            table, cautions = coefficients(model, level, interval, shown=names)
            tables[name] = table if model.is_grid else by_curve(table, model.curves)
            said += [f"{name}: {one}" if name else one for one in cautions]
        warn_once(said)
        factors = {
            name: [one.names[position] for position in span]
            for one in known
            for name, span in one.spans.items()
            if len(span) > _MOST_PANELS and not any(one.names[k] in asked for k in span)
        }
        band = band_label(level, [model.choose(interval) for model in fitted.values()])
        return cls(tables, terms=names, band=band, factors=factors).plot(ax)

    @classmethod
    def from_bootstrap(
        cls,
        bootstrap: ClusterBootstrap,
        *,
        terms: Sequence[str] | None = None,
        level: float = 0.95,
        interval: str = "simultaneous",
        ax: AxesLike = None,
    ) -> "CoefficientDisplay":
        """Draw the bands of a `cluster_bootstrap`, by default simultaneous across τ."""
        table = bootstrap.coef_table(level, interval=interval)
        if table.index.nlevels == 1:
            name = "quantile" if "quantile" in table.attrs else "tau"
            table = by_curve(table, pd.Index([table.attrs.get(name, bootstrap.taus[0])], name=name))
        band = band_label(level, [Choice(is_simultaneous=interval == "simultaneous")])
        return cls({"": table}, terms=terms, band=band).plot(ax)

    def plot(self, ax: AxesLike = None) -> "CoefficientDisplay":
        """Draw on `ax`, or on a new figure."""
        panels, lines = self._panels(), {}
        along = dict.fromkeys(curve_axis_label(one.index.names[0]) for one in self.tables.values())
        axes = self._axes(ax, len(panels), (3.6, 2.8))
        for (title, terms), panel in zip(panels.items(), axes, strict=True):
            for index, (name, table) in enumerate(self.tables.items()):
                for term in table.index.unique("term").intersection(terms):
                    rows = table.xs(term, level="term").sort_index()
                    if len(terms) == 1:
                        lines[str(name)] = draw_estimates(panel, rows, index, len(self.tables))
                    else:
                        thin = style(index, linewidth=0.7, markersize=1.5, alpha=0.6)
                        lines.setdefault(str(name), panel.plot(rows["estimate"], **thin)[0])
            zero_line(panel)
            levels = f" ({len(terms)} levels, no bands)" * (len(terms) > 1)
            panel.set_title(wrapped(title + levels), fontsize="medium")
            panel.set_xlabel(" or ".join(along))
            if is_first_column(panel):
                panel.set_ylabel("Coefficient" + (f"\n({self.band})" if self.band else ""))
        if len(self.tables) > 1:
            where = {"loc": "outside upper center", "ncols": len(lines)} if ax is None else {}
            legend(self.figure_ if ax is None else panel, [*lines.values()], [*lines], **where)
        return self

    def _panels(self) -> dict[str, list[str]]:
        titles = {term: name for name, terms in (self.factors or {}).items() for term in terms}
        panels: dict[str, list[str]] = {}
        for term in self._terms():
            panels.setdefault(titles.get(term, term), []).append(term)
        return panels

    def _terms(self) -> list[str]:
        known = [term for table in self.tables.values() for term in table.index.unique("term")]
        wanted = [self.terms] if isinstance(self.terms, str) else self.terms or known
        for term in wanted:
            if term not in known:
                raise ValueError(f"{term!r} is not a term of the model.{suggest(term, known)}")
        return list(dict.fromkeys(wanted))
