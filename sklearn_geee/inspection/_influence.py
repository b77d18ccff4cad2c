"""How much each cluster moves the fit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from sklearn_geee._core.equation import Parameters
from sklearn_geee._core.influence import diagonal_blocks
from sklearn_geee._core.leverage import LeverageOne, leverage_one_directions
from sklearn_geee._estimators.unwrap import Refit, refit
from sklearn_geee._input.roles import Arguments
from sklearn_geee._results.tables import make_index
from sklearn_geee._typing import Array, Data


def cluster_influence(
    estimator: BaseEstimator,
    X: Data,
    y: Data = None,
    sample_weight: Data = None,
    *,
    groups: Data = None,
    time: Data = None,
) -> pd.DataFrame:
    """The one-step effect of deleting each cluster, (B − Bᵢ)⁻¹ sᵢ.

    Parameters
    ----------
    estimator : estimator
        Any of this package's, or a wrapper of it. Its model is fitted anew, as a copy.
    X, y, sample_weight, groups, time
        As in `fit`.

    Returns
    -------
    DataFrame
        By group label or, for a grid, by (tau, group). `size` is the number of rows.
        `dfbeta_<term>` is the coefficient with the cluster less that without it.
        `cooks_distance` is that change squared in the naive covariance, per term; under fixed
        effects, in the fit's own. A cluster that alone determines a term has NaN there and an
        infinite distance.

    Examples
    --------
    >>> from sklearn_geee import ExpectileGEERegressor
    >>> from sklearn_geee.datasets import make_panel
    >>> data = make_panel(60, random_state=0)
    >>> data.y[data.groups == 17] += 10
    >>> table = cluster_influence(ExpectileGEERegressor(0.9), data.X, data.y, groups=data.groups)
    >>> int(table["cooks_distance"].idxmax())
    17
    """
    fit = refit(estimator, Arguments(X, y, sample_weight, groups, time), "cluster_influence")
    result, blocks = fit.fitted.result, fit.fitter.panel.blocks
    changes = np.hstack([fit.influence.with_leave_one_out(block).leave_one_out for block in blocks])
    changes = changes.reshape(*result.theta.shape, -1)
    distances, rows = _cooks_distances(fit, changes), result.basis.term_rows
    by_term = rows @ changes
    by_term[:, result.basis.aliased] = np.nan
    for cluster, determines in _lone_clusters(fit):
        by_term[:, determines, cluster], distances[:, cluster] = np.nan, np.inf

    order, labels = fit.dataset.in_memory()
    figures = {"cooks_distance": distances}
    for term in np.flatnonzero(~result.in_penalized_term):
        figures[f"dfbeta_{fit.fitted.reader.names[term]}"] = by_term[:, term]
    columns = {"size": np.tile(order.sizes, (len(changes), 1))}
    is_fitted = _is_fitted(fit)
    for name, values in figures.items():  # a cluster of singletons has no influence
        columns[name] = np.zeros(columns["size"].shape)
        columns[name][:, is_fitted] = values
    as_given = order.codes.argsort()
    index = make_index(fit.fitted.outer_level, labels[order.codes[as_given]], "group")
    return pd.DataFrame({name: one[:, as_given].ravel() for name, one in columns.items()}, index)


def _is_fitted(fit: Refit) -> Array | slice:
    if (absorption := fit.model.absorption) is None:
        return slice(None)
    return np.concatenate(list(map(absorption.keeps, fit.dataset.panel.blocks)))


def _lone_clusters(fit: Refit) -> Iterator[tuple[int, Array]]:
    """Each with the terms that it alone determines."""
    panel, rows = fit.fitter.leverage_design(fit.fitted.result)
    first = 0
    for block in panel.blocks:
        for cluster, axes in leverage_one_directions(block).items():
            if (determines := LeverageOne(1, axes @ axes.T).determines(rows)).any():
                yield first + cluster, determines
        first += len(block.clusters.sizes)


def _cooks_distances(fit: Refit, changes: Array) -> Array:
    bread, result = fit.bread, fit.fitted.result
    if bread is None:  # fixed effects have no naive covariance, and their level is no effect
        lead = int(result.basis.has_intercept and changes.shape[1] > 1)
        slopes, blocks = changes[:, lead:], diagonal_blocks(result.covariance, len(changes))
        precisions = np.linalg.pinv(blocks[:, lead:, lead:], hermitian=True)
        return (slopes * (precisions @ slopes)).sum(axis=1) / slopes.shape[1]
    distances = []
    all_matrices = map(Parameters.penalized, bread.fits, bread.all_matrices())
    for change, (matrix, information), scale in zip(
        changes, all_matrices, bread.scales, strict=True
    ):
        scores = matrix @ change
        distances.append((scores * np.linalg.solve(information, scores)).sum(axis=0) / scale)
    return np.array(distances) / result.n_terms
