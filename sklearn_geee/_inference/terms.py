"""Finding terms by the names or positions that users give, and reading hypotheses about them.

A hypothesis becomes a contrast: weights on the coefficients, of shape (rows, q, terms).
"""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias, TypeGuard

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sklearn_geee._checks import listed, suggest_name
from sklearn_geee._format import format_numbers, split_outside_brackets
from sklearn_geee._typing import Array

# One term or several, each by its name or by its position among the predictors.
TermNames: TypeAlias = str | int | Iterable[str | int]
# The weights of one row of a contrast, by term or by (τ, term).
ContrastWeights: TypeAlias = Mapping[Any, float]
# Names of terms, one or several sets of weights with or without labels, or a matrix.
Hypothesis: TypeAlias = str | ContrastWeights | Mapping[Any, ContrastWeights] | Iterable[Any]


class Terms(NamedTuple):
    """The names of a model's coefficients, and how a formula groups them."""

    names: tuple[str, ...]  # the intercept first, if there is one
    has_intercept: bool
    spans: Mapping[str, Sequence[int]]  # the positions of each formula term; empty with no formula
    by_columns: Mapping[frozenset[str], Sequence[int]]  # the same, by the columns of X that it uses
    hidden: frozenset[int]  # the positions of all but the first column of each smooth curve

    @property
    def shown(self) -> list[int]:
        """The positions of the coefficients that have a row in tables."""
        return [column for column in range(len(self.names)) if column not in self.hidden]

    def find(self, requested: TermNames, parameter: str = "terms") -> list[int]:
        """Return the positions in `names` of the requested terms, without repeats.

        An integer counts the predictors, so it skips the intercept. The name of a formula's term,
        such as a spline, stands for all its columns, and so does the name of the column of X that
        it is made from. `parameter` names the argument in an error message.
        """
        positions = []
        for term in as_term_list(requested):
            positions += self._positions_of(term, parameter)
        return list(dict.fromkeys(positions))

    def identity(self, name: str) -> Hashable:
        """Return a key for the term that is the same for a formula's "a:b" and "b:a"."""
        return _sorted_factors(name) if self.spans else (name,)

    def slopes_among(self, terms: Iterable[int]) -> list[int]:
        """Return the positions in `terms` other than that of the intercept."""
        return [term for term in terms if term != 0 or not self.has_intercept]

    def _positions_of(self, term: str | int, parameter: str) -> list[int]:
        """Return the positions that one name or integer stands for, or raise ValueError."""
        if isinstance(term, str) and term in self.names:
            return [self.names.index(term)]
        slopes = range(self.has_intercept, len(self.names))
        if _is_position(term, len(slopes)):
            return [slopes[int(term)]]
        if self.spans and isinstance(term, str):
            # In a formula, neither spaces nor the order of an interaction's factors matter.
            factors = _sorted_factors(term.replace(" ", ""))
            coefficients = ((name, [position]) for position, name in enumerate(self.names))
            for name, positions in (*coefficients, *self.spans.items()):
                if _sorted_factors(name.replace(" ", "")) == factors:
                    return list(positions)
            columns = frozenset(part.strip(" `") for part in term.split(":"))
            if self.by_columns.get(columns):
                return list(self.by_columns[columns])
            # The main effect that s(x, by=arm) adds answers to C(arm) too.
            bare = re.sub(r"^C\(`?([^`()]+)`?\)", r"\1", term)
            has_levels = any(name.startswith(bare.partition("[")[0] + "[") for name in self.names)
            if self.hidden and has_levels and (bare in self.names or bare in self.spans):
                return self._positions_of(bare, parameter)
        hint = suggest_name(term, self.names) or f" The terms are {listed(self.names, 12)}."
        raise ValueError(f"{parameter} has {term!r}, which is not a term of the model.{hint}")


def find_among(
    terms_by_model: Sequence[Terms], requested: TermNames, parameter: str = "terms"
) -> list[str]:
    """Return the names that tables show for the requested terms. Each must be in some model."""
    names: list[str] = []
    for term in as_term_list(requested):
        errors = []
        for terms in terms_by_model:
            try:
                positions = terms.find([term], parameter)
            except ValueError as error:
                errors.append(error)
                continue
            names += [terms.names[column] for column in positions if column not in terms.hidden]
        if len(errors) == len(terms_by_model):
            raise errors[0]
    return list(dict.fromkeys(names))


def common_names(terms_by_model: Sequence[Terms]) -> dict[str, str]:
    """Map each name in any of the models to the first spelling of the same term."""
    first_names: dict[Hashable, str] = {}
    return {
        name: first_names.setdefault(terms.identity(name), name)
        for terms in terms_by_model
        for name in terms.names
    }


def as_term_list(requested: TermNames) -> Iterable[str | int]:
    """Return the requested terms as an iterable, even if there is only one."""
    if isinstance(requested, str) or not isinstance(requested, Iterable):
        return [requested]
    return requested


def find_tau(tau: float, taus: Array) -> int:
    """Return the position of `tau` among the fitted `taus`, up to rounding."""
    matches = np.isclose(taus, tau, rtol=0, atol=1e-9)
    if not matches.any():
        raise ValueError(f"tau={tau!r} was not fitted. Use one of {format_numbers(taus)}.")
    return int(matches.argmax())


def read_contrast(
    hypothesis: Hypothesis, terms: Terms, taus: Array, shared: Sequence[int]
) -> Array:
    """Return the contrast that names of terms, mappings of weights, or a matrix state."""
    q, n_terms = len(taus), len(terms.names)
    if isinstance(hypothesis, pd.DataFrame):
        hypothesis = hypothesis.to_dict("records")
    elif isinstance(hypothesis, pd.Series) and hypothesis.dtype.kind in "iuf":
        hypothesis = hypothesis.to_dict()
    elif _is_labelled(hypothesis):
        hypothesis = list(hypothesis.values())
    rows: list[Any] = [hypothesis] if isinstance(hypothesis, str | Mapping) else list(hypothesis)
    if (named := named_terms(rows, terms)) is not None:
        return zero_contrast(named, (q, n_terms), shared)
    if all(isinstance(row, Mapping) for row in rows):
        return np.array([_contrast_row(row, terms, taus) for row in rows])
    try:
        matrix = np.atleast_2d(np.array(rows, dtype=float))
    except (TypeError, ValueError):
        matrix = np.full((1, 1), np.nan)  # the check below refuses it
    if matrix.shape[1:] != (q * n_terms,) or not np.isfinite(matrix).all():
        raise ValueError(
            f"A contrast matrix needs {q * n_terms} columns of finite numbers, in the "
            f"order of coef_table(); got shape {matrix.shape}. Or give the terms by name."
        )
    return matrix.reshape(-1, q, n_terms)


def labelled_contrast(
    hypothesis: Hypothesis, terms: Terms, taus: Array
) -> tuple[Array, Sequence[Hashable], bool]:
    """Return the contrast for a table, its rows' labels, and whether those repeat at each τ.

    Names of terms, and weights that name no τ, stand for the same rows at every expectile.
    """
    q, n_terms = len(taus), len(terms.names)
    if (named := named_terms(hypothesis, terms)) is not None:
        return zero_contrast(named, (q, n_terms), ()), [terms.names[term] for term in named], True
    is_repeated = q > 1 and _names_no_tau(hypothesis)
    stated_taus = taus[:1] if is_repeated else taus
    contrast = read_contrast(hypothesis, terms, stated_taus, ())
    labels: list[Hashable] = [_row_label(row, terms, stated_taus) for row in contrast]
    if isinstance(hypothesis, pd.DataFrame) and not isinstance(hypothesis.index, pd.RangeIndex):
        labels = list(hypothesis.index)
    elif _is_labelled(hypothesis):
        labels = list(hypothesis)
    if is_repeated:
        contrast = np.einsum("kl,rj->krlj", np.eye(q), contrast[:, 0])
    return contrast.reshape(-1, q, n_terms), labels, is_repeated


def named_terms(hypothesis: Hypothesis, terms: Terms) -> list[int] | None:
    """Return the terms' positions if the hypothesis consists of their names, and else None."""
    if isinstance(hypothesis, Mapping | pd.DataFrame):
        return None
    rows = [hypothesis] if isinstance(hypothesis, str) else list(hypothesis)
    return terms.find(rows, "The hypothesis") if all(isinstance(row, str) for row in rows) else None


def zero_contrast(terms: Sequence[int], shape: tuple[int, int], shared: Sequence[int]) -> Array:
    """Return a contrast that picks each of `terms` at each τ, or only once if it is `shared`.

    `shape` is that of the coefficients, (q, terms).
    """
    cells = [(k, term) for k in range(shape[0]) for term in terms if k == 0 or term not in shared]
    contrast = np.zeros((len(cells), *shape))
    for row, (k, term) in enumerate(cells):
        contrast[row, k, term] = 1.0
    return contrast


def read_value(value: ArrayLike, n_rows: int) -> Array:
    """Return the right-hand side of a hypothesis, of shape (n_rows,)."""
    values = np.asarray(value, dtype=float)
    if values.shape not in ((), (n_rows,)) or not np.isfinite(values).all():
        raise ValueError(f"value must be one finite number, or one for each of the {n_rows} rows.")
    return np.broadcast_to(values, n_rows)


def _contrast_row(weights: ContrastWeights, terms: Terms, taus: Array) -> Array:
    """Return one row of a contrast, of shape (q, terms), from a mapping of weights."""
    row = np.zeros((len(taus), len(terms.names)))
    for key, weight in weights.items():
        if not isinstance(key, tuple) and len(taus) > 1:
            raise ValueError(
                f"In a grid, name a coefficient as (tau, term): ({taus[0]:g}, {key!r})."
            )
        tau, term = key if isinstance(key, tuple) else (taus[0], key)
        positions = terms.find([term], "The hypothesis")
        if len(positions) != 1 or not np.isfinite(weight):
            names = [terms.names[position] for position in positions]
            raise ValueError(
                "A weight must be finite and belong to a single coefficient. Give a finite weight "
                f"to each of {names} on its own."
            )
        row[find_tau(tau, taus), positions[0]] += weight
    return row


def _row_label(weights: Array, terms: Terms, taus: Array) -> str:
    """Return a label such as "a - 0.5 b" for one row of a contrast, with positive weights first."""
    added, subtracted = [], []
    for k, term in zip(*weights.nonzero(), strict=True):
        weight = weights[k, term]
        multiplier = "" if abs(weight) == 1 else f"{abs(weight):.4g} "
        at_tau = f" at {taus[k]:g}" if len(taus) > 1 else ""
        summand = f"{multiplier}{terms.names[term]}{at_tau}"
        if weight < 0:
            subtracted.append(f"- {summand}")
        else:
            added.append(f"+ {summand}")
    return " ".join(added + subtracted).removeprefix("+ ") or "0"


def _is_labelled(hypothesis: Hypothesis) -> TypeGuard[Mapping[Hashable, ContrastWeights]]:
    """Return whether the hypothesis maps labels to sets of weights."""
    rows = hypothesis.values() if isinstance(hypothesis, Mapping) else ()
    return any(isinstance(row, Mapping) for row in rows)


def _names_no_tau(hypothesis: Hypothesis) -> bool:
    """Return whether the hypothesis consists of weights by term alone, and none by (τ, term)."""
    if _is_labelled(hypothesis):
        hypothesis = list(hypothesis.values())
    rows: Iterable[Any] = [hypothesis] if hasattr(hypothesis, "keys") else hypothesis
    if not all(hasattr(row, "items") for row in rows):
        return False
    return not any(isinstance(key, tuple) for row in rows for key, _ in row.items())


def _sorted_factors(name: str) -> tuple[str, ...]:
    """Return the factors of an interaction such as "b:a", in alphabetical order."""
    return tuple(sorted(split_outside_brackets(name, ":")))


def _is_position(value: object, count: int) -> bool:
    """Return whether `value` is an integer that can index a sequence of `count` items."""
    return (
        isinstance(value, Integral) and not isinstance(value, bool) and -count <= int(value) < count
    )
