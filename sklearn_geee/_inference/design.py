"""What the design alone says of how many clusters stand behind each estimate."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sklearn_geee._inference.effective_clusters import (
    FEW,
    Leverages,
    Shares,
    between_information,
    count_between,
    effective_clusters,
    leverages_of,
    shares_of,
)
from sklearn_geee._inference.lone import Lone, find_lone
from sklearn_geee._panel.blocks import Block
from sklearn_geee._panel.panel import Panel
from sklearn_geee._typing import Array

_FEWEST_SPARE = 4  # clusters beyond the terms that vary only between them: t then has 2 degrees


class Support(NamedTuple):
    lone: Lone | None
    effective_clusters: Array  # by term
    leverages: Leverages | None  # if some term is scarce, or nearly so
    n_between_terms: int | None  # if the terms are many for the clusters
    n_lone_terms: int

    def why_withheld(self, n_clusters: int, n_terms: int, is_exact: bool) -> str | None:
        """Why there are no standard errors at all."""
        # A term that one cluster determines, such as its own intercept, costs the others nothing.
        are_few = n_clusters <= (n_terms - self.n_lone_terms or n_terms)
        # Nor do terms that vary within the clusters, such as periods, bar a single term's interval.
        if are_few and n_clusters - max(self.n_between_terms or 0, 1) < _FEWEST_SPARE:
            return (
                f"they need more clusters ({n_clusters}) than terms ({n_terms}). "
                "Use fewer terms or more clusters"
            )
        return "the fit is exact, so no spread can be estimated" if is_exact else None

    def fields(self, withheld: str | None) -> dict[str, Any]:
        """Of a result."""
        return self._asdict() | {"lone": None if withheld else self.lone, "withheld": withheld}


class PendingSupport:
    """Its first sums ride along with the next pass."""

    def __init__(self, panel: Panel, term_rows: Array, n_clusters: int) -> None:
        lengths = np.linalg.norm(term_rows, axis=1, keepdims=True)
        self._panel, self._n_clusters = panel, n_clusters
        self._unit_rows = term_rows / lengths.clip(1e-300)
        self._sums = panel.sum_later(partial(_sums, self._unit_rows))

    def finish(self, n_terms: int) -> Support:
        (lone, shares), n_clusters = self._sums(), self._n_clusters
        effective = effective_clusters(shares, n_clusters, len(self._unit_rows))
        shared = effective if lone is None else effective[~lone.determines(self._unit_rows)]
        leverages = n_between = None
        # A combination of terms can be somewhat scarcer than any one of them.
        if (shared < 1.5 * min(FEW, n_clusters / 2)).any():
            leverages = self._panel.sum(leverages_of)
        n_lone_terms = lone.n_terms if lone else 0
        if n_terms - n_lone_terms > n_clusters / 2:
            n_between = count_between(self._panel.sum(between_information)) - n_lone_terms
        return Support(lone, effective, leverages, n_between, n_lone_terms)


def _sums(unit_rows: Array, block: Block) -> tuple[Lone | None, Shares | None]:
    return find_lone(block), shares_of(block, unit_rows)
