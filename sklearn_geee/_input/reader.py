"""The record of how an estimator reads tables, in training and afterwards."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from sklearn_geee._columns.times import TimeScale
from sklearn_geee._core.families import Family
from sklearn_geee._core.specification import PenalizedTerm
from sklearn_geee._inference.terms import Terms
from sklearn_geee._input.term_list import TermList
from sklearn_geee._smooths.term import Smooth
from sklearn_geee._typing import Array, ColumnNames


@dataclass(frozen=True)
class Reader:
    """All that is needed to read a table: the estimator's parameters, and what training learnt.

    It holds no rows. A fitted estimator stores it, so the fields' names are part of the pickle
    format.
    """

    # These fields come from the estimator's parameters.
    has_intercept: bool
    drops_missing: bool
    formula: str | None = None
    wanted: dict[str, ColumnNames] = field(default_factory=dict)  # each role's columns, as named
    family: Family = field(default_factory=Family)
    dropout_formula: str | None = None

    # These fields are filled in during training.
    effects: tuple[tuple[Hashable, ...], ...] = ()  # the columns of each fixed effect
    labels: dict[str, tuple[Hashable, ...]] = field(default_factory=dict)  # of each role's columns
    positions: dict[str, tuple[int, ...]] = field(default_factory=dict)  # of each role's columns
    names: tuple[str, ...] = ()  # the coefficients' names, with any intercept first
    features: tuple[str, ...] | None = None  # the columns that predictions need, if X has names
    n_features: int = 0
    has_groups: bool = False
    has_time: bool | None = None  # None if it is not known
    n_dropped: int = 0  # the number of rows left out for missing values
    recentred: dict[str, int] = field(default_factory=dict)  # the rows changed in each x_within
    n_moved: int | None = None  # the rows moved to a planned visit; None if they were not counted
    given_name: str | None = None  # the name of y, if it came with one
    time_scale: TimeScale | None = None
    response: TermList | None = None  # the formula's left side
    predictors: TermList | None = None  # the formula's right side, without its offsets
    offsets: TermList | None = None  # the formula's offset(...) terms
    dropout_terms: TermList | None = None

    @property
    def terms(self) -> Terms:
        """The coefficients' names, and the coefficients that belong to each term of the formula."""
        if (side := self.predictors) is None:
            return Terms(self.names, self.has_intercept, {}, {}, frozenset())
        by_columns: dict[frozenset[str], list[int]] = {}
        for term, span in zip(side.factors_by_term, side.spans.values(), strict=True):
            columns = frozenset(name for factor in term for name in factor.columns)
            by_columns.setdefault(columns, []).extend(span)
        # Tables show only a smooth's first column, because the others mean nothing individually.
        hidden = frozenset(column for term in self.penalized_terms for column in term.columns[1:])
        return Terms(self.names, self.has_intercept, side.spans, by_columns, hidden)

    @property
    def penalized_terms(self) -> tuple[PenalizedTerm, ...]:
        """The columns of each smooth curve."""
        return () if self.predictors is None else self.predictors.penalized_terms

    @property
    def references(self) -> tuple[int, ...]:
        """The columns for the reference levels that the formula states."""
        return () if self.predictors is None else self.predictors.references

    @property
    def smooths(self) -> tuple[Smooth, ...]:
        """The formula's smooth terms."""
        return () if self.predictors is None else self.predictors.smooths

    @property
    def shown_names(self) -> tuple[str, ...]:
        """The names that tables show, which leave out all but the first column of a smooth."""
        return tuple(self.names[column] for column in self.terms.shown)

    @property
    def sides(self) -> list[TermList]:
        """Every list of terms that the model's formula and the dropout formula have."""
        sides = (self.response, self.predictors, self.offsets, self.dropout_terms)
        return [side for side in sides if side is not None]

    @property
    def response_name(self) -> str | None:
        """The formula's left side, or else the name that y came with."""
        if self.response is not None:
            return self.response.names[0]
        return self.given_name

    def feature_attributes(self) -> dict[str, int | Array]:
        """Return scikit-learn's `n_features_in_` and, if X had names, `feature_names_in_`."""
        attributes: dict[str, int | Array] = {"n_features_in_": self.n_features}
        if self.features is not None:
            attributes["feature_names_in_"] = np.array(self.features, dtype=object)
        return attributes
