"""What a diagnostic may know about a fit. The list of diagnostics is in `_results`."""

from collections.abc import Iterable, Sequence
from itertools import compress
from typing import NamedTuple, TypeVar

from sklearn_geee._checks import listed
from sklearn_geee._core.result import Result
from sklearn_geee._inference.terms import Terms
from sklearn_geee._typing import Array

_Record = TypeVar("_Record")

# A check of the model warns if its p-value is below this.
WARNING_P_VALUE = 0.01


class FitContext(NamedTuple):
    """A result, with the facts about its data and its estimator that diagnostics need."""

    result: Result
    terms: Terms
    has_groups: bool
    has_time: bool | None  # None for a fit stored by a release that did not record it
    response_columns: Sequence[str]  # the response's name, or the columns of X that it is made from
    features: Sequence[str]  # the columns of X that the predictors are made from, if it has names
    quantile_levels: Array | None = None  # None unless it is a quantile model
    is_skew_corrected: bool = False  # whether its table has skew-corrected intervals
    references: Sequence[int] = ()  # the columns for the reference levels that a formula states
    basis_columns: Sequence[int] = ()  # the columns of a formula's splines and polynomials

    def record(self, kind: type[_Record]) -> _Record:
        """Return the record of an extension that the fit is known to have used."""
        record = self.result.extension(kind)
        assert record is not None
        return record

    def named(self, is_chosen: Iterable[bool]) -> str:
        """Return the names of the chosen terms, as a message lists them."""
        return listed(list(compress(self.terms.names, is_chosen)), 8)
