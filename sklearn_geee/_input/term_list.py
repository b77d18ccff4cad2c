"""One side of a formula: from the columns of X to those of the design."""

from collections import Counter
from dataclasses import dataclass, field, replace
from math import prod

import numpy as np
import pandas as pd

from sklearn_geee._checks import listed
from sklearn_geee._columns.audit import Audit, surely_finite
from sklearn_geee._columns.casting import ColumnType, type_of
from sklearn_geee._columns.factors import Columns, Factor, Values, formulaic, width_of
from sklearn_geee._columns.frames import Table, by_name, index_names
from sklearn_geee._columns.labels import read_labels
from sklearn_geee._columns.memory import check_memory
from sklearn_geee._columns.numbers import as_floats, is_blank, is_numeric, not_numeric, rounding_of
from sklearn_geee._core.specification import PenalizedTerm
from sklearn_geee._smooths.term import Smooth
from sklearn_geee._typing import Array


@dataclass(frozen=True)
class TermList:
    """Terms, and what they learnt in training. The intercept is a name, but never a column.

    The columns of the terms come first, then the line of each smooth curve, then all their bends.
    """

    terms: tuple[tuple[Factor, ...], ...]
    types: dict[str, ColumnType] = field(default_factory=dict)  # of the columns that are read
    names: tuple[str, ...] = ()  # of the columns that come out
    spans: dict[str, list[int]] = field(default_factory=dict)  # of those, by term
    smooths: tuple[Smooth, ...] = ()

    @property
    def factors_by_term(self) -> list[tuple[Factor, ...]]:
        """In the order of `spans`."""
        return [*self.terms, *(one.factors for one in self.smooths)]

    @property
    def factors(self) -> dict[str, Factor]:
        found = (one for term in self.factors_by_term for one in term)
        return {one.text: one for one in found if one.method != "literal"}

    @property
    def penalized_terms(self) -> tuple[PenalizedTerm, ...]:
        """The columns of each smooth curve."""
        return tuple(
            term
            for smooth in self.smooths
            for term in smooth.penalized_terms(self.spans[smooth.text])
        )

    @property
    def columns(self) -> tuple[str, ...]:
        """Of X, that the terms read."""
        return tuple(dict.fromkeys(name for one in self.factors.values() for name in one.columns))

    @property
    def has_intercept(self) -> bool:
        return any(map(_is_intercept, self.terms))

    def audit_columns(self, table: Table, audit: Audit) -> None:
        """Tell `audit` of the missing values and doubtful labels in the columns that are read."""
        frame = as_frame(table)
        levels = (level for factor in self.factors.values() for level in factor.levels or ())
        blank_is_level = any(map(is_blank, levels))
        for name in self.columns:
            if name not in frame.columns and name not in index_names(frame):
                raise ValueError(f"The formula needs the column {name!r}. Add it to X.")
            column, what = by_name(frame, name), f"Column {name!r}"
            if column.dtype.kind == "f":
                audit.add_numbers(as_floats(column, what), what)
            elif column.dtype.kind in "OU" and not blank_is_level:
                read_labels(column, what, audit)
            elif column.hasnans:
                audit.add_missing(column.isna().to_numpy(), what)

    def fit(
        self, frame: pd.DataFrame, audit: Audit, n_expectiles: int = 0, n_other_columns: int = 0
    ) -> tuple["TermList", list[Array]]:
        """Learn from complete rows. The other arguments tell how much memory the fit will need."""
        computed = [one for one in self.factors.values() if _may_see_categories(one)]
        in_code = {name for one in computed for name in one.columns}
        types = {name: type_of(by_name(frame, name), name in in_code) for name in self.columns}
        columns = replace(self, types=types)._cast(frame, audit)
        fitted = {text: one.fit(columns, len(frame), audit) for text, one in self.factors.items()}
        terms = tuple(
            tuple(one if one.method == "literal" else fitted[one.text][0] for one in term)
            for term in self.terms
        )
        smooths = tuple(one.fit(fitted) for one in self.smooths)
        widths = {text: width_of(*found) for text, found in fitted.items()}
        width = sum(prod(widths.get(one.text, 1) for one in term) for term in terms)
        width += sum(smooth.n_columns for smooth in smooths)
        check_memory(len(frame), width + n_other_columns, n_expectiles, _widest(widths, audit))
        side = replace(self, terms=terms, types=types, smooths=smooths)
        values = {text: found[1] for text, found in fitted.items()}
        names, spans, design = side._encode(values, len(frame), audit)
        return replace(side, names=names, spans=spans), design

    def representative_rows(self, frame: pd.DataFrame, audit: Audit, most: int) -> list[Array]:
        """Rows of a complete frame with every level, and `most` of the values of each smooth."""
        types = {name: type_of(by_name(frame, name), False) for name in self.columns}
        columns = replace(self, types=types)._cast(frame, audit)
        smoothed = [one.x.text for one in self.smooths]
        return [
            one.representative_rows(columns, len(frame), audit, most * (text in smoothed))
            for text, one in self.factors.items()
        ]

    def evaluate(self, frame: pd.DataFrame, audit: Audit) -> list[Array]:
        """The columns of the design, on complete rows."""
        if not len(frame):
            return [np.empty(0)] * (len(self.names) - self.has_intercept)
        check_memory(len(frame), len(self.names), 0)
        columns = self._cast(frame, audit)
        values = {
            text: one.evaluate(columns, len(frame), audit) for text, one in self.factors.items()
        }
        names, _, design = self._encode(values, len(frame), audit)
        if names != self.names:
            raise ValueError(
                f"The formula gives the columns {listed(names)} here, and gave "
                f"{listed(self.names)} in fit. Use terms whose columns do not depend on the rows."
            )
        return design

    def check_numeric(self, frame: pd.DataFrame, audit: Audit) -> None:
        """Refuse a left side that is a column of text, before it is made into dummies."""
        for factor in self.factors.values():
            column = by_name(frame, factor.text) if factor.method == "lookup" else None
            if column is not None and not is_numeric(column):
                problem = not_numeric(column, f"Column {factor.text!r}", "Convert it.", audit)
                raise ValueError(f"The formula's left side must be one numeric column. {problem}")

    def rounding(self, frame: pd.DataFrame) -> Array:
        """Per column of the design, the rounding that it has from columns of short floats."""
        by_column = {name: rounding_of(by_name(frame, name)) for name in self.columns}
        found = np.zeros(len(self.names))
        for term, span in zip(self.terms, self.spans.values(), strict=False):
            # Powers and splines of rounded values are exact functions of those values.
            linear = (one for one in term if one.levels is None and "**" not in one.text)
            if len(span) == 1 or all(one.method == "lookup" for one in term):
                found[span] = max((by_column[n] for one in linear for n in one.columns), default=0)
        for smooth in self.smooths:
            curves = smooth.penalized_terms(self.spans[smooth.text])
            lines = [column for curve in curves for column in curve.unpenalized]
            found[lines] = max((by_column[name] for name in smooth.x.columns), default=0)
        return found[self.has_intercept :]

    def _cast(self, frame: pd.DataFrame, audit: Audit) -> Columns:
        return {name: self.types[name].cast(by_name(frame, name), audit) for name in self.columns}

    def _encode(
        self, values: dict[str, Values], n_rows: int, audit: Audit
    ) -> tuple[tuple[str, ...], dict[str, list[int]], list[Array]]:
        """The names, spans and columns. Plain numbers bypass formulaic, which would copy them."""
        uses = Counter(one.text for term in self.terms for one in term)

        def is_plain(term: tuple[Factor, ...]) -> bool:
            found = values.get(term[0].text)
            is_vector = type(found) is np.ndarray and found.ndim == 1
            return len(term) == 1 and uses[term[0].text] == 1 and is_vector

        others = [term for term in self.terms if not is_plain(term)]
        encoded = iter(_through_formulaic(others, values, n_rows))
        parts = [
            (
                ":".join(one.text for one in term),
                {term[0].text: values[term[0].text]} if is_plain(term) else next(encoded),
            )
            for term in self.terms
        ]
        for smooth in self.smooths:
            _finite(smooth.x.text, values[smooth.x.text], audit)
        of_smooths = {smooth.text: smooth.columns(values) for smooth in self.smooths}
        parts += [(text, unpenalized) for text, (unpenalized, _) in of_smooths.items()]
        parts += [(text, penalized) for text, (_, penalized) in of_smooths.items()]

        spans: dict[str, list[int]] = {}
        columns: list[tuple[str, Array]] = []
        for text, found in parts:
            spans.setdefault(text, []).extend(range(len(columns), len(columns) + len(found)))
            columns += found.items()
        design = [_finite(name, one, audit) for name, one in columns[self.has_intercept :]]
        return tuple(name for name, _ in columns), spans, design


def as_frame(table: Table) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            "A formula needs X with column names. Pass a DataFrame; in a Pipeline, call "
            "set_output(transform='pandas')."
        )
    return table


def _through_formulaic(
    terms: list[tuple[Factor, ...]], values: dict[str, Values], n_rows: int
) -> list[dict[str, Array]]:
    """Each term's columns by name, from factors that have been evaluated already."""
    if all(map(_is_intercept, terms)):
        return [{"Intercept": np.empty(0)}] * len(terms)
    types = formulaic("parser.types")
    parsed = [
        types.Term(
            types.Factor(one.text, eval_method=one.method.replace("python", "lookup"))
            for one in term
        )
        for term in terms
    ]
    spec = formulaic().ModelSpec(
        formula=formulaic().SimpleFormula(parsed, _ordering="none"),
        output="pandas",
        na_action="ignore",
    )
    try:
        with np.errstate(all="ignore"):
            matrix = spec.get_model_matrix(pd.DataFrame(index=range(n_rows)), context=values)
    except formulaic().errors.FormulaicError as error:
        raise ValueError(f"The formula cannot be evaluated on X: {error}") from None
    names = matrix.model_spec.column_names
    if len(set(names)) < len(names):
        twice = Counter(names).most_common(1)[0][0]
        raise ValueError(f"The formula gives two columns named {twice!r}. Rename one in X.")
    return [
        {names[k]: matrix[names[k]].to_numpy(dtype=float) for k in span}
        for span in matrix.model_spec.term_indices.values()
    ]


def _is_intercept(term: tuple[Factor, ...]) -> bool:
    return all(one.method == "literal" for one in term)


def _may_see_categories(factor: Factor) -> bool:
    return factor.method == "python" and factor.text.replace("`", "") not in (
        f"C({name})" for name in factor.columns
    )


def _widest(widths: dict[str, int], audit: Audit) -> str:
    text = max(widths, key=widths.__getitem__, default="")
    if widths.get(text, 0) < 100:
        return ""
    message = audit.data_warnings.get(("text", f"Column {text!r}"), "").removesuffix(".")
    return message or f"{text!r} has {widths[text]:,} levels; an id belongs in group_column"


def _finite(name: str, column: Array, audit: Audit) -> Array:
    if not surely_finite(column) and (is_bad := ~np.isfinite(column)).any():
        row = is_bad.argmax()
        raise ValueError(
            f"The formula's term {name!r} is {column[row]} in {audit.where(row)}. Change the "
            "transform, or leave that row out."
        )
    return column
