"""From the ways to state a hypothesis to a contrast."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias, TypeGuard

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sklearn_geee._format import numbers
from sklearn_geee._inference.terms import Terms
from sklearn_geee._typing import Array

Weights: TypeAlias = Mapping[Any, float]  # by term, or by (τ, term)
# Names of terms, one or several sets of weights with or without labels, or a matrix.
Hypothesis: TypeAlias = str | Weights | Mapping[Any, Weights] | Iterable[Any]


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


def _is_labelled(hypothesis: Hypothesis) -> TypeGuard[Mapping[Hashable, Weights]]:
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
        raise ValueError(f"tau={tau!r} was not fitted. Use one of {numbers(taus)}.")
    return int(matches.argmax())


def _weighted_row(weights: Weights, terms: Terms, taus: Array) -> Array:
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
