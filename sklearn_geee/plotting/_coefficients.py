"""The display of each coefficient against τ."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd
from sklearn.base import BaseEstimator

from sklearn_geee._checks import suggest_name
from sklearn_geee._estimators.unwrap import unwrap_estimator
from sklearn_geee._inference.intervals import IntervalChoice
from sklearn_geee._inference.terms import common_names, find_among
from sklearn_geee._results.diagnostics import warn_once
from sklearn_geee._results.tables import coefficient_report
from sklearn_geee._typing import Axes
from sklearn_geee.inspection import ClusterBootstrap
from sklearn_geee.plotting._canvas import (
    AxesLike,
    Display,
    Options,
    add_curve_level,
    band_label,
    curve_axis_label,
    draw_series,
    is_first_column,
    legend,
    style,
    wrap_title,
    zero_line,
)

if TYPE_CHECKING:
    from matplotlib.artist import Artist

_MAX_PANELS = 6  # a factor with more terms than this is drawn in one panel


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
    null : float, default=0
        The value that means no effect: 1 for ratios.
    """

    def __init__(
        self,
        tables: Mapping[str, pd.DataFrame],
        *,
        terms: Sequence[str] | None = None,
        band: str | None = None,
        factors: Mapping[str, Sequence[str]] | None = None,
        null: float = 0.0,
    ) -> None:
        self.tables = tables
        self.terms = terms
        self.band = band
        self.factors = factors
        self.null = null

    @classmethod
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        *,
        terms: Sequence[str] | None = None,
        level: float = 0.95,
        interval: str | None = None,
        ax: AxesLike = None,
        exponentiate: bool = False,
    ) -> "CoefficientDisplay":
        """Draw a fitted grid or selector, or several side by side.

        Parameters
        ----------
        estimator : estimator or dict of str to estimator
            Pass a selector's `candidates_` to compare its structures.
        terms : list of str, default=None
            A factor's name stands for its levels. More than six levels share one panel, without
            bands, unless they are named one by one.
        level, interval, exponentiate
            As in `coef_table`.
        ax : array-like of Axes, default=None
            One for each panel.
        """
        estimators = estimator if isinstance(estimator, Mapping) else {"": estimator}
        models = {name: unwrap_estimator(estimators[name]).model for name in estimators}
        term_sets = [model.reader.terms for model in models.values()]
        requested = [terms] if isinstance(terms, str) else list(terms or ())
        names = find_among(term_sets, requested) if requested else None
        common = common_names(term_sets)

        tables, all_messages = {}, []
        for name, model in models.items():
            table, messages = coefficient_report(model, level, interval, exponentiate, names)
            if "edf" in table:  # a smooth has no coefficient to draw
                named = [k for k, term in enumerate(model.reader.names) if term in (names or ())]
                model.refuse_smooths(named)
                table = table[table["edf"].isna()].drop(columns="edf")
            if model.is_grid:
                tables[name] = table.rename(common, level=-1)
            else:
                tables[name] = add_curve_level(table.rename(common), model.curves)
            all_messages += [f"{name}: {message}" if name else message for message in messages]
        warn_once(all_messages)

        factors = {}
        for term_set in term_sets:
            for factor, span in term_set.spans.items():
                members = [term_set.names[position] for position in span]
                if len(members) > _MAX_PANELS and not any(term in requested for term in members):
                    factors[factor] = members
        names = names and [common[name] for name in names]
        band = band_label(level, [model.interval_choice(interval) for model in models.values()])
        display = cls(tables, terms=names, band=band, factors=factors, null=float(exponentiate))
        return display.plot(ax)

    @classmethod
    def from_bootstrap(
        cls,
        bootstrap: ClusterBootstrap,
        *,
        terms: Sequence[str] | None = None,
        level: float = 0.95,
        interval: str = "simultaneous",
        ax: AxesLike = None,
        exponentiate: bool = False,
    ) -> "CoefficientDisplay":
        """Draw the bands of a `cluster_bootstrap`, by default simultaneous across τ."""
        table = bootstrap.coef_table(level, interval=interval, exponentiate=exponentiate)
        table = table[table["edf"].isna()] if "edf" in table else table
        if table.index.nlevels == 1:
            name = "quantile" if "quantile" in table.attrs else "tau"
            curve = table.attrs.get(name, bootstrap.taus[0])
            table = add_curve_level(table, pd.Index([curve], name=name))
        band = band_label(level, [IntervalChoice(is_simultaneous=interval == "simultaneous")])
        return cls({"": table}, terms=terms, band=band, null=float(exponentiate)).plot(ax)

    def plot(self, ax: AxesLike = None) -> "CoefficientDisplay":
        """Draw on `ax`, or on a new figure."""
        panels = self._panels()
        lines: dict[str, Artist] = {}
        x_labels = [curve_axis_label(table.index.names[0]) for table in self.tables.values()]
        axes = self._axes(ax, len(panels), (3.6, 2.8))
        for (title, terms), panel in zip(panels.items(), axes, strict=True):
            draw = self._draw_term if len(terms) == 1 else self._draw_levels
            lines = draw(panel, terms) | lines
            zero_line(panel, self.null)
            remark = f" ({len(terms)} levels, no bands)" if len(terms) > 1 else ""
            panel.set_title(wrap_title(title + remark), fontsize="medium")
            panel.set_xlabel(" or ".join(dict.fromkeys(x_labels)))
            if is_first_column(panel):
                quantity = "Ratio" if self.null else "Coefficient"
                panel.set_ylabel(f"{quantity}\n({self.band})" if self.band else quantity)
        names = [str(name) for name in self.tables if str(name) in lines]
        if len(self.tables) > 1 and ax is None:
            placement: Options = {"loc": "outside upper center", "ncols": len(names)}
            legend(self.figure_, [lines[name] for name in names], names, **placement)
        elif len(self.tables) > 1:
            legend(axes[-1], [lines[name] for name in names], names)
        return self

    def _draw_term(self, ax: Axes, terms: list[str]) -> dict[str, "Artist"]:
        """Draw the one term in `terms` with its bands, and return each model's line."""
        series = {
            str(name): table.xs(terms[0], level=1) if terms[0] in table.index.unique(1) else None
            for name, table in self.tables.items()
        }
        names = [name for name, rows in series.items() if rows is not None]
        return dict(zip(names, draw_series(ax, series), strict=True))

    def _draw_levels(self, ax: Axes, terms: list[str]) -> dict[str, "Artist"]:
        """Draw a factor's terms as thin lines without bands, and return a line of each model."""
        lines: dict[str, Artist] = {}
        for index, (name, table) in enumerate(self.tables.items()):
            thin = style(index, linewidth=0.7, markersize=1.5, alpha=0.6)
            for term in table.index.unique(1).intersection(terms):
                estimates = table.xs(term, level=1)["estimate"].sort_index()
                (lines[str(name)],) = ax.plot(estimates, **thin)
        return lines

    def _panels(self) -> dict[str, list[str]]:
        """Return the terms of each panel, by the panel's title."""
        titles = {term: name for name, terms in (self.factors or {}).items() for term in terms}
        panels: dict[str, list[str]] = {}
        for term in self._terms():
            panels.setdefault(titles.get(term, term), []).append(term)
        return panels

    def _terms(self) -> list[str]:
        """Return the terms to draw, each once. Raise if no table has one of them."""
        known = [term for table in self.tables.values() for term in table.index.unique("term")]
        requested = [self.terms] if isinstance(self.terms, str) else self.terms or known
        for term in requested:
            if term not in known:
                raise ValueError(f"{term!r} is not a term of the model.{suggest_name(term, known)}")
        return list(dict.fromkeys(requested))
