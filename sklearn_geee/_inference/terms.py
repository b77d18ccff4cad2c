"""Finding terms by the names and positions that users give.

From the ways to state a hypothesis to a contrast.
"""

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


class Terms(NamedTuple):
    names: tuple[str, ...]  # the intercept first, if there is one
    has_intercept: bool
    spans: Mapping[str, Sequence[int]]  # the columns of each of a formula's terms
    by_columns: Mapping[frozenset[str], Sequence[int]]  # those, by the columns of X that they read
    hidden: frozenset[int]  # all but the first column of each smooth curve

    @property
    def shown(self) -> list[int]:
        """The columns that have a row in tables."""
        return [column for column in range(len(self.names)) if column not in self.hidden]

    def find(self, wanted: TermNames, what: str = "terms") -> list[int]:
        """Positions among the terms, from their names or from positions among the predictors.

        The name of a formula's term, such as a spline, stands for all its columns, and so does
        that of the column of X that it is made from.
        """
        found = (self._find_one(term, what) for term in one_by_one(wanted))
        return list(dict.fromkeys(position for positions in found for position in positions))

    def identity(self, name: str) -> Hashable:
        """What a term is, whichever order a formula gave the parts of an interaction in."""
        return _parts(name) if self.spans else (name,)

    def slopes_among(self, terms: Iterable[int]) -> list[int]:
        return [term for term in terms if term or not self.has_intercept]

    def _find_one(self, term: str | int, what: str) -> list[int]:
        if isinstance(term, str) and term in self.names:
            return [self.names.index(term)]
        slopes = range(self.has_intercept, len(self.names))
        if _is_position(term, len(slopes)):
            return [slopes[int(term)]]
        if self.spans and isinstance(term, str):
            columns = ((name, [position]) for position, name in enumerate(self.names))
            for name, positions in (*columns, *self.spans.items()):
                if _parts(name.replace(" ", "")) == _parts(term.replace(" ", "")):
                    return list(positions)
            if found := self.by_columns.get(
                frozenset(part.strip(" `") for part in term.split(":"))
            ):
                return list(found)
        hint = suggest_name(term, self.names) or f" The terms are {listed(self.names, 12)}."
        raise ValueError(f"{what} has {term!r}, which is not a term of the model.{hint}")


def find_among(models: Sequence[Terms], wanted: TermNames, parameter: str = "terms") -> list[str]:
    """The names of the `wanted` terms, each of which must be in at least one of the models."""
    names: list[str] = []
    for term in one_by_one(wanted):
        errors = []
        for terms in models:
            try:
                names += [
                    terms.names[position]
                    for position in terms.find([term], parameter)
                    if position not in terms.hidden
                ]
            except ValueError as error:
                errors.append(error)
        if len(errors) == len(models):
            raise errors[0]
    return list(dict.fromkeys(names))


def _parts(name: str) -> tuple[str, ...]:
    return tuple(sorted(split_outside_brackets(name, ":")))


def common_names(models: Sequence[Terms]) -> dict[str, str]:
    """For each name in any of the models, the first name that the same term has."""
    first: dict[Hashable, str] = {}
    return {
        name: first.setdefault(terms.identity(name), name)
        for terms in models
        for name in terms.names
    }


def one_by_one(wanted: TermNames) -> Iterable[str | int]:
    return [wanted] if isinstance(wanted, str) or not isinstance(wanted, Iterable) else wanted


def _is_position(value: object, count: int) -> bool:
    return (
        isinstance(value, Integral) and not isinstance(value, bool) and -count <= int(value) < count
    )


ContrastWeights: TypeAlias = Mapping[Any, float]  # by term, or by (τ, term)
# Names of terms, one or several sets of weights with or without labels, or a matrix.
Hypothesis: TypeAlias = str | ContrastWeights | Mapping[Any, ContrastWeights] | Iterable[Any]


def named_terms(hypothesis: Hypothesis, terms: Terms) -> list[int] | None:
    """The terms, if the hypothesis consists of their names."""
    if isinstance(hypothesis, Mapping | pd.DataFrame):
        return None
    rows = [hypothesis] if isinstance(hypothesis, str) else list(hypothesis)
    return terms.find(rows, "The hypothesis") if all(isinstance(row, str) for row in rows) else None


def read_contrast(
    hypothesis: Hypothesis, terms: Terms, taus: Array, shared: Sequence[int]
) -> Array:
    """(rows, expectiles, terms), from term names, mappings of weights, or a matrix."""
    shape = len(taus), len(terms.names)
    if isinstance(hypothesis, pd.DataFrame):
        hypothesis = hypothesis.to_dict("records")
    elif isinstance(hypothesis, pd.Series) and hypothesis.dtype.kind in "iuf":
        hypothesis = hypothesis.to_dict()
    elif _is_labelled(hypothesis):
        hypothesis = list(hypothesis.values())
    rows: list[Any] = [hypothesis] if isinstance(hypothesis, str | Mapping) else list(hypothesis)
    if (named := named_terms(rows, terms)) is not None:
        return zero_contrast(named, shape, shared)
    if all(isinstance(row, Mapping) for row in rows):
        return np.array([_weighted_row(row, terms, taus) for row in rows])
    try:
        matrix = np.atleast_2d(np.array(rows, dtype=float))
    except (TypeError, ValueError):
        matrix = np.full((1, 1), np.nan)
    if matrix.shape[1:] != (shape[0] * shape[1],) or not np.isfinite(matrix).all():
        raise ValueError(
            f"A contrast matrix needs {shape[0] * shape[1]} columns of finite numbers, in the "
            f"order of coef_table(); got shape {matrix.shape}. Or give the terms by name."
        )
    return matrix.reshape(-1, *shape)


def labelled_contrast(
    hypothesis: Hypothesis, terms: Terms, taus: Array
) -> tuple[Array, Sequence[Hashable], bool]:
    """The contrast of a table, its labels, and whether those repeat at each expectile.

    Names, and weights that name no τ, stand for the same rows at every expectile.
    """
    if (named := named_terms(hypothesis, terms)) is not None:
        shape = len(taus), len(terms.names)
        return zero_contrast(named, shape, ()), [terms.names[term] for term in named], True
    is_each = len(taus) > 1 and _names_no_tau(hypothesis)
    own_taus = taus[:1] if is_each else taus
    contrast = read_contrast(hypothesis, terms, own_taus, ())
    labels: list[Hashable] = [_in_words(row, terms, own_taus) for row in contrast]
    if isinstance(hypothesis, pd.DataFrame) and not isinstance(hypothesis.index, pd.RangeIndex):
        labels = list(hypothesis.index)
    elif _is_labelled(hypothesis):
        labels = list(hypothesis)
    if is_each:
        contrast = np.einsum("kl,rj->krlj", np.eye(len(taus)), contrast[:, 0])
    return contrast.reshape(-1, len(taus), len(terms.names)), labels, is_each


def _is_labelled(hypothesis: Hypothesis) -> TypeGuard[Mapping[Hashable, ContrastWeights]]:
    rows = hypothesis.values() if isinstance(hypothesis, Mapping) else ()
    return any(isinstance(row, Mapping) for row in rows)


def _names_no_tau(hypothesis: Hypothesis) -> bool:
    if _is_labelled(hypothesis):
        hypothesis = list(hypothesis.values())
    rows: Iterable[Any] = [hypothesis] if hasattr(hypothesis, "keys") else hypothesis
    if not all(hasattr(row, "items") for row in rows):
        return False
    return not any(isinstance(key, tuple) for row in rows for key, _ in row.items())


def _in_words(weights: Array, terms: Terms, taus: Array) -> str:
    """Such as "a - 0.5 b"."""
    parts = []
    for k, term in zip(*weights.nonzero(), strict=True):
        size, where = abs(weights[k, term]), f" at {taus[k]:g}" * (len(taus) > 1)
        sign = "-" if weights[k, term] < 0 else "+"
        parts.append(f"{sign} {f'{size:.4g} ' * bool(size != 1)}{terms.names[term]}{where}")
    return " ".join(sorted(parts, key=lambda part: part[0])).removeprefix("+ ") or "0"


def zero_contrast(terms: Sequence[int], shape: tuple[int, int], shared: Sequence[int]) -> Array:
    """One row for each of `terms` at each expectile, or only one if it is shared."""
    cells = [(k, term) for k in range(shape[0]) for term in terms if k == 0 or term not in shared]
    contrast = np.zeros((len(cells), *shape))
    for row, (k, term) in enumerate(cells):
        contrast[row, k, term] = 1.0
    return contrast


def read_value(value: ArrayLike, n_rows: int) -> Array:
    values = np.asarray(value, dtype=float)
    if values.shape not in ((), (n_rows,)) or not np.isfinite(values).all():
        raise ValueError(f"value must be one finite number, or one for each of the {n_rows} rows.")
    return np.broadcast_to(values, n_rows)


def find_tau(tau: float, taus: Array) -> int:
    matches = np.isclose(taus, tau, rtol=0, atol=1e-9)
    if not matches.any():
        raise ValueError(f"tau={tau!r} was not fitted. Use one of {format_numbers(taus)}.")
    return int(matches.argmax())


def _weighted_row(weights: ContrastWeights, terms: Terms, taus: Array) -> Array:
    row = np.zeros((len(taus), len(terms.names)))
    for key, weight in weights.items():
        if not isinstance(key, tuple) and len(taus) > 1:
            raise ValueError(
                f"In a grid, name a coefficient as (tau, term): ({taus[0]:g}, {key!r})."
            )
        tau, term = key if isinstance(key, tuple) else (taus[0], key)
        found = terms.find([term], "The hypothesis")
        if len(found) != 1 or not np.isfinite(weight):
            names = [terms.names[position] for position in found]
            raise ValueError(f"Give a finite weight to each of {names} on its own.")
        row[find_tau(tau, taus), found[0]] += weight
    return row
