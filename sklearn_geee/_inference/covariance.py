"""The last pass over the data: sums of the clusters' influences."""

from functools import partial
from typing import NamedTuple

import numpy as np

from sklearn_geee._inference.influence import Influence, changes_above
from sklearn_geee._inference.leading import Leading
from sklearn_geee._panel.blocks import Block
from sklearn_geee._panel.panel import Panel
from sklearn_geee._solver.model import Model
from sklearn_geee._typing import Array

# With more clusters than this, the bias reduction of those below a leverage is left out unless
# cov_type asks for it: it is negligible there, and would cost more than the fit. A grid's tests
# take differences between expectiles, which need it sooner than an interval does.
_MANY_CLUSTERS = 1000
_NEGLIGIBLE_IN_GRID, _NEGLIGIBLE_ALONE = 1e-3, 2e-2


class Influences(NamedTuple):
    """Those that one pass is to sum."""

    own: Influence
    stiffness: Array  # (expectiles, rank, rank), about the precision: it ranks the clusters
    observed: Influence | None = None  # for the skew-corrected interval, if not the fit's own
    independent: Influence | None = None  # of the independence fit, if this is another


class Covariances(NamedTuple):
    """Of θ."""

    robust: Array
    reduced: Array
    observed: Array | None
    leading: Leading
    of_difference: Array | None  # from the independence fit: (terms, expectiles, expectiles)


def negligible_leverage(model: Model, n_clusters: int) -> float:
    if model.cov_type == "bias_reduced" or n_clusters <= _MANY_CLUSTERS:
        return -1.0
    return _NEGLIGIBLE_IN_GRID if len(model.taus) > 1 else _NEGLIGIBLE_ALONE


def sum_influences(
    panel: Panel, influences: Influences, term_rows: Array, negligible: float
) -> Covariances:
    return panel.sum(partial(_sums, influences, term_rows, negligible))


def influence_sizes(stiffness: Array, changes: Array) -> Array:
    by_tau = changes.reshape(*stiffness.shape[:2], -1)
    return np.einsum("kjc,kjc->c", stiffness @ by_tau, by_tau)


def _sums(influences: Influences, term_rows: Array, negligible: float, block: Block) -> Covariances:
    plain, reduced = changes_above(negligible, influences.own, block)
    robust = np.dot(plain, plain.T)
    q, rank, _ = influences.stiffness.shape

    skewed, observed, of_difference = reduced, None, None
    if influences.observed is not None:
        skewed = changes_above(negligible, influences.observed, block).reduced
        observed = np.dot(skewed, skewed.T)
    sizes = influence_sizes(influences.stiffness, skewed)

    if influences.independent is not None:
        difference = reduced - changes_above(negligible, influences.independent, block).reduced
        by_term = (term_rows @ difference.reshape(q, rank, -1)).swapaxes(0, 1)
        of_difference = by_term @ by_term.mT
    of_reduced = robust.copy() if reduced is plain else np.dot(reduced, reduced.T)
    return Covariances(robust, of_reduced, observed, Leading.among(skewed, sizes), of_difference)
