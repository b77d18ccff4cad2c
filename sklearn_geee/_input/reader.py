"""How tables are read: what the estimator's parameters say, and what training adds."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from sklearn_geee._columns.times import TimeScale
from sklearn_geee._core.families import Family
from sklearn_geee._core.specification import PenalizedTerm
from sklearn_geee._inference.terms import Terms
from sklearn_geee._input.term_list import TermList
from sklearn_geee._typing import Array, ColumnNames


@dataclass(frozen=True)
class Reader:
    has_intercept: bool
    drops_missing: bool
    formula: str | None = None
    wanted: dict[str, ColumnNames] = field(default_factory=dict)  # by role, as it was named
    family: Family = field(default_factory=Family)
    dropout_formula: str | None = None
    # What training adds:
    effects: tuple[tuple[Hashable, ...], ...] = ()  # the columns of each fixed effect
    labels: dict[str, tuple[Hashable, ...]] = field(default_factory=dict)  # by role, in a frame
    positions: dict[str, tuple[int, ...]] = field(default_factory=dict)  # by role, of its columns
    names: tuple[str, ...] = ()  # of the terms: the intercept first, if there is one
    features: tuple[str, ...] | None = None  # the columns that predictions need, if named
    n_features: int = 0
    has_groups: bool = False
    has_time: bool | None = None  # None if it is not known
    n_dropped: int = 0  # rows, for missing values
    given_name: str | None = None  # of a response that came with one
    time_scale: TimeScale | None = None
    response: TermList | None = None
    predictors: TermList | None = None
    offsets: TermList | None = None  # the formula's
    dropout_terms: TermList | None = None

    @property
    def terms(self) -> Terms:
        if (side := self.predictors) is None:
            return Terms(self.names, self.has_intercept, {}, {}, frozenset())
        by_columns: dict[frozenset[str], list[int]] = {}
        for term, span in zip(side.factors_by_term, side.spans.values(), strict=True):
            columns = frozenset(name for factor in term for name in factor.columns)
            by_columns.setdefault(columns, []).extend(span)
        # A smooth curve is shown by its first column. The others mean nothing one by one.
        hidden = frozenset(column for term in self.penalized_terms for column in term.columns[1:])
        return Terms(self.names, self.has_intercept, side.spans, by_columns, hidden)

    @property
    def penalized_terms(self) -> tuple[PenalizedTerm, ...]:
        """The columns of each smooth curve."""
        return () if self.predictors is None else self.predictors.penalized_terms

    @property
    def shown_names(self) -> tuple[str, ...]:
        """The names that tables show, which leave out all but the first column of a smooth."""
        return tuple(self.names[column] for column in self.terms.shown)

    def feature_attributes(self) -> dict[str, int | Array]:
        """What scikit-learn expects a fitted estimator to say of its columns."""
        found: dict[str, int | Array] = {"n_features_in_": self.n_features}
        if self.features is not None:
            found["feature_names_in_"] = np.array(self.features, dtype=object)
        return found

    @property
    def sides(self) -> list[TermList]:
        """All that the formulas read."""
        sides = (self.response, self.predictors, self.offsets, self.dropout_terms)
        return [side for side in sides if side is not None]

    @property
    def response_name(self) -> str | None:
        if self.response is not None:
            return self.response.names[0]
        return self.given_name
