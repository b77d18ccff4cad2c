"""One side of a formula, which turns columns of X into columns of the design."""

from collections import Counter
from dataclasses import dataclass, field, replace
from math import prod

import numpy as np
import pandas as pd

from sklearn_geee._checks import listed
from sklearn_geee._columns.audit import Audit, surely_finite
from sklearn_geee._columns.casting import ColumnType, type_of
from sklearn_geee._columns.factors import Columns, Factor, Values, formulaic, spans_levels, width_of
from sklearn_geee._columns.frames import Table, by_name, index_names
from sklearn_geee._columns.labels import read_labels
from sklearn_geee._columns.memory import check_memory
from sklearn_geee._columns.numbers import (
    as_floats,
    is_blank,
    is_numeric,
    not_numeric_message,
    rounding_error_of,
    why_not_numbers,
)
from sklearn_geee._core.specification import PenalizedTerm
from sklearn_geee._smooths.term import Smooth
from sklearn_geee._typing import Array

_MANY_LEVELS = 100  # A memory error names the widest factor if it has at least this many columns.


@dataclass(frozen=True)
class TermList:
    """The terms of one side of a formula, and what they learnt in training.

    A term is a product of factors. The parametric terms' columns come first, then the unpenalised
    columns of every smooth, and then their penalised columns. The intercept counts in `names` and
    `spans`, but no column is built for it.
    """

    terms: tuple[tuple[Factor, ...], ...]
    types: dict[str, ColumnType] = field(default_factory=dict)  # the type of each column read
    names: tuple[str, ...] = ()  # the names of the design's columns
    spans: dict[str, list[int]] = field(default_factory=dict)  # each term's positions in `names`
    smooths: tuple[Smooth, ...] = ()

    @property
    def factors_by_term(self) -> list[tuple[Factor, ...]]:
        """The factors of each term and then of each smooth, in the order of `spans`."""
        return [*self.terms, *(smooth.factors for smooth in self.smooths)]

    @property
    def factors(self) -> dict[str, Factor]:
        """The distinct factors by their text, without literals such as the intercept's 1."""
        factors = (factor for term in self.factors_by_term for factor in term)
        return {factor.text: factor for factor in factors if factor.method != "literal"}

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
        """The columns of X that the terms read."""
        names = (name for factor in self.factors.values() for name in factor.columns)
        return tuple(dict.fromkeys(names))

    @property
    def has_intercept(self) -> bool:
        return any(map(is_intercept, self.terms))

    @property
    def references(self) -> tuple[int, ...]:
        """The positions of the columns for a stated reference level.

        Such a column exists where formulaic codes all of a factor's levels, as it does in an
        interaction without its main effects.
        """
        parts = [
            f":{factor.text}[{factor.reference}]:"
            for factor in self.factors.values()
            if factor.reference is not None
        ]
        names = enumerate(self.names)
        return tuple(k for k, name in names if any(part in f":{name}:" for part in parts))

    @property
    def basis_columns(self) -> tuple[int, ...]:
        """The positions of the columns of a basis such as cr(x, df=6), which mean nothing alone."""
        bases = [f":{text}[" for text, factor in self.factors.items() if factor.levels is None]
        names = enumerate(self.names)
        return tuple(k for k, name in names if any(basis in f":{name}" for basis in bases))

    def fit(
        self, frame: pd.DataFrame, audit: Audit, n_expectiles: int = 0, n_other_columns: int = 0
    ) -> tuple["TermList", list[Array]]:
        """Learn from complete rows, and return the fitted terms and the columns of the design.

        `n_expectiles` and `n_other_columns` serve only to check that the fit has enough memory.
        """
        computed = filter(_may_see_categories, self.factors.values())
        in_code = {name for factor in computed for name in factor.columns}
        types = {name: type_of(by_name(frame, name), name in in_code) for name in self.columns}
        columns = replace(self, types=types)._cast(frame, audit)

        fits = {
            text: factor.fit(columns, len(frame), audit) for text, factor in self.factors.items()
        }
        fitted = {text: factor for text, (factor, _) in fits.items()}
        values = {text: factor_values for text, (_, factor_values) in fits.items()}
        terms = tuple(
            tuple(factor if factor.method == "literal" else fitted[factor.text] for factor in term)
            for term in self.terms
        )
        smooths = tuple(smooth.fit(fits) for smooth in self.smooths)
        for by in (smooth.by for smooth in smooths if smooth.by is not None):
            # A curve has no intercept of its own, so the `by` factor needs a main effect.
            alike = [term[0] for term in terms if len(term) == 1 and term[0].columns == by.columns]
            if not alike or not spans_levels(
                [values[main.text] for main in alike], values[by.text]
            ):
                main = _main_effect(by, by_name(frame, by.columns[0]), self.has_intercept, audit)
                fitted[main.text], values[main.text] = main.fit(columns, len(frame), audit)
                terms = _with_main_effect(terms, fitted[main.text])
        is_named_intercept = any(
            term_name(term) == "Intercept" and term[0].levels is None for term in terms
        )
        if self.has_intercept and is_named_intercept:
            raise ValueError(
                "The formula uses a column named 'Intercept', which is the name of its own "
                "intercept. Rename the column, or leave it out if it is the constant."
            )
        if self.has_intercept and "1" in fitted:
            raise ValueError(
                "The formula uses a column named '1', which is how a formula writes its intercept. "
                "Rename the column, or write Q('1') in its place."
            )

        widths = {text: width_of(fitted[text], values[text]) for text in fitted}
        width = sum(prod(widths.get(factor.text, 1) for factor in term) for term in terms)
        width += sum(smooth.n_columns for smooth in smooths)
        check_memory(len(frame), width + n_other_columns, n_expectiles, _why_so_wide(widths, audit))

        side = replace(self, terms=terms, types=types, smooths=smooths)
        names, spans, design = side._encode(values, len(frame), audit)
        return replace(side, names=names, spans=spans), design

    def evaluate(self, frame: pd.DataFrame, audit: Audit) -> list[Array]:
        """Return the columns of the design for complete rows, as they were learnt in `fit`."""
        if not len(frame):
            return [np.empty(0)] * (len(self.names) - self.has_intercept)
        check_memory(len(frame), len(self.names), 0)
        columns = self._cast(frame, audit)
        values = {
            text: factor.evaluate(columns, len(frame), audit)
            for text, factor in self.factors.items()
        }
        names, _, design = self._encode(values, len(frame), audit)
        if names != self.names:
            raise ValueError(
                f"The formula gives the columns {listed(names)} here, and gave "
                f"{listed(self.names)} in fit. Use terms whose columns do not depend on the rows."
            )
        return design

    def audit_columns(self, table: Table, audit: Audit) -> None:
        """Report to `audit` the missing values and suspect labels in the columns that are read."""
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

    def check_numeric(self, frame: pd.DataFrame, audit: Audit) -> None:
        """Refuse a left side that is a column of text, before it is made into dummies."""
        for factor in self.factors.values():
            column = by_name(frame, factor.text) if factor.method == "lookup" else None
            if column is not None and not is_numeric(column):
                problem = not_numeric_message(
                    column, f"Column {factor.text!r}", "Convert it.", audit
                )
                raise ValueError(f"The formula's left side must be one numeric column. {problem}")

    def representative_rows(self, frame: pd.DataFrame, audit: Audit, n_values: int) -> list[Array]:
        """Return, for each factor, the positions of a few complete rows to learn it from.

        They have every level of a categorical factor, and up to `n_values` values of a smooth's x.
        """
        types = {name: type_of(by_name(frame, name), False) for name in self.columns}
        columns = replace(self, types=types)._cast(frame, audit)
        smoothed = [smooth.x.text for smooth in self.smooths]
        return [
            factor.representative_rows(columns, len(frame), audit, n_values * (text in smoothed))
            for text, factor in self.factors.items()
        ]

    def rounding(self, frame: pd.DataFrame) -> Array:
        """Return the relative rounding error of each design column, from low-precision floats."""
        by_column = {name: rounding_error_of(by_name(frame, name)) for name in self.columns}
        rounding = np.zeros(len(self.names))
        for term, span in zip(self.terms, self.spans.values(), strict=False):
            # Powers and splines of rounded values are exact functions of those values.
            if len(span) == 1 or all(factor.method == "lookup" for factor in term):
                numeric = (factor for factor in term if factor.levels is None)
                linear = (factor for factor in numeric if "**" not in factor.text)
                errors = (by_column[name] for factor in linear for name in factor.columns)
                rounding[span] = max(errors, default=0)
        for smooth in self.smooths:
            curves = smooth.penalized_terms(self.spans[smooth.text])
            unpenalized = [column for curve in curves for column in curve.unpenalized]
            rounding[unpenalized] = max((by_column[name] for name in smooth.x.columns), default=0)
        return rounding[self.has_intercept :]

    def _cast(self, frame: pd.DataFrame, audit: Audit) -> Columns:
        """Return the columns that are read, each in the type that it had in training."""
        return {name: self.types[name].cast(by_name(frame, name), audit) for name in self.columns}

    def _encode(
        self, values: dict[str, Values], n_rows: int, audit: Audit
    ) -> tuple[tuple[str, ...], dict[str, list[int]], list[Array]]:
        """Return the design's names, spans and columns, from the values of each factor.

        A numeric main effect that is in no interaction bypasses formulaic, which would copy it.
        """
        n_uses = Counter(factor.text for term in self.terms for factor in term)

        def is_plain(term: tuple[Factor, ...]) -> bool:
            column = values.get(term[0].text)
            is_vector = type(column) is np.ndarray and column.ndim == 1
            return len(term) == 1 and n_uses[term[0].text] == 1 and is_vector

        others = [term for term in self.terms if not is_plain(term)]
        encoded = iter(_encode_with_formulaic(others, values, n_rows))
        parts = []  # Each part is a term's name, and some of its columns by name.
        for term in self.terms:
            name = term_name(term)
            parts.append((name, {name: values[name]} if is_plain(term) else next(encoded)))
        for smooth in self.smooths:
            _require_finite(smooth.x.text, values[smooth.x.text], audit)
        bases = {smooth.text: smooth.columns(values) for smooth in self.smooths}
        parts += [(text, unpenalized) for text, (unpenalized, _) in bases.items()]
        parts += [(text, penalized) for text, (_, penalized) in bases.items()]

        spans: dict[str, list[int]] = {}
        columns: list[tuple[str, Array]] = []
        for text, part in parts:
            spans.setdefault(text, []).extend(range(len(columns), len(columns) + len(part)))
            columns += part.items()
        design = [
            _require_finite(name, column, audit) for name, column in columns[self.has_intercept :]
        ]
        return tuple(name for name, _ in columns), spans, design


def as_frame(table: Table) -> pd.DataFrame:
    """Return the table if it is a DataFrame, which a formula needs. Otherwise raise."""
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            "A formula needs X with column names. Pass a DataFrame; in a Pipeline, call "
            "set_output(transform='pandas')."
        )
    return table


def term_name(term: tuple[Factor, ...]) -> str:
    """Return the term as a formula writes it, such as "arm:time"."""
    return ":".join(factor.text for factor in term)


def is_intercept(term: tuple[Factor, ...]) -> bool:
    return all(factor.method == "literal" for factor in term)


def _main_effect(by: Factor, column: pd.Series, has_intercept: bool, audit: Audit) -> Factor:
    """Return the main effect of a smooth's `by` as one writes it: `arm`, or `C(site)` if coded."""
    name = by.columns[0]
    if by.text not in (f"C({name})", f"C(`{name}`)"):
        return by
    if column.dtype.kind == "b":
        needs_no_call = has_intercept
    elif isinstance(column.dtype, pd.CategoricalDtype):
        needs_no_call = not why_not_numbers(column, audit)
    else:
        is_text = all(isinstance(level, str) for level in by.levels or ())
        needs_no_call = is_text and not why_not_numbers(column, audit)
    return Factor(name, "lookup", (name,)) if needs_no_call else by


def _with_main_effect(
    terms: tuple[tuple[Factor, ...], ...], main: Factor
) -> tuple[tuple[Factor, ...], ...]:
    """Add a main effect at the end, or before the first term with which it could be aliased."""
    could_be_aliased = (
        position
        for position, term in enumerate(terms)
        if any(factor.columns == main.columns for factor in term)
        and all(factor.levels or factor.columns == main.columns for factor in term)
    )
    position = next(could_be_aliased, len(terms))
    return (*terms[:position], (main,), *terms[position:])


def _encode_with_formulaic(
    terms: list[tuple[Factor, ...]], values: dict[str, Values], n_rows: int
) -> list[dict[str, Array]]:
    """Return each term's columns by name, with formulaic's contrasts and interactions.

    The factors have been evaluated already, so formulaic only looks them up in `values`.
    """
    if all(map(is_intercept, terms)):
        return [{"Intercept": np.empty(0)}] * len(terms)
    types = formulaic("parser.types")
    formulaic_terms = [
        types.Term(
            types.Factor(factor.text, eval_method=factor.method.replace("python", "lookup"))
            for factor in term
        )
        for term in terms
    ]
    model_spec = formulaic().ModelSpec(
        formula=formulaic().SimpleFormula(formulaic_terms, _ordering="none"),
        output="pandas",
        na_action="ignore",
    )
    try:
        with np.errstate(all="ignore"):
            matrix = model_spec.get_model_matrix(pd.DataFrame(index=range(n_rows)), context=values)
    except formulaic().errors.FormulaicError as error:
        raise ValueError(f"The formula cannot be evaluated on X: {error}") from None
    names = matrix.model_spec.column_names
    if len(set(names)) < len(names):
        duplicate = Counter(names).most_common(1)[0][0]
        raise ValueError(f"The formula gives two columns named {duplicate!r}. Rename one in X.")
    return [
        {names[k]: matrix[names[k]].to_numpy(dtype=float) for k in span}
        for span in matrix.model_spec.term_indices.values()
    ]


def _may_see_categories(factor: Factor) -> bool:
    """Return whether the factor is code, other than a bare C(x), that could use a categorical."""
    bare_calls = (f"C({name})" for name in factor.columns)
    return factor.method == "python" and factor.text.replace("`", "") not in bare_calls


def _why_so_wide(widths: dict[str, int], audit: Audit) -> str:
    """Return the likely cause of a memory error: a factor with many levels. It may be empty."""
    text = max(widths, key=widths.__getitem__, default="")
    if widths.get(text, 0) < _MANY_LEVELS:
        return ""
    message = audit.data_warnings.get(("text", f"Column {text!r}"), "").removesuffix(".")
    return message or f"{text!r} has {widths[text]:,} levels; an id belongs in group_column"


def _require_finite(name: str, column: Array, audit: Audit) -> Array:
    """Return the column, or raise if the formula has made one of its values NaN or infinite."""
    if not surely_finite(column) and (is_bad := ~np.isfinite(column)).any():
        row = is_bad.argmax()
        raise ValueError(
            f"The formula's term {name!r} is {column[row]} in {audit.where(row)}. Change the "
            "transform, or leave that row out."
        )
    return column
