"""The influence of each cluster on the fit: its DFBETAs and Cook's distance."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from sklearn_geee._columns.memory import check_room
from sklearn_geee._core.equation import Parameters
from sklearn_geee._core.influence import diagonal_blocks
from sklearn_geee._core.leverage import LeverageOne, leverage_one_directions
from sklearn_geee._estimators.unwrap import Refit, refit
from sklearn_geee._input.roles import Arguments
from sklearn_geee._quantiles.chart import Chart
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
    model, result, blocks = fit.model, fit.model.result, fit.fitter.panel.blocks
    what = f"the influences of {result.n_clusters:,} clusters on {result.theta.size:,} coefficients"
    check_room(40 * result.n_clusters * result.theta.size, what, "Use fewer taus or columns")
    influences = np.hstack(
        [fit.influence.with_leave_one_out(block).leave_one_out for block in blocks]
    )
    influences = influences.reshape(*result.theta.shape, -1)  # (q, rank, clusters)
    distances = _cooks_distances(fit, influences)
    dfbetas = result.basis.term_rows @ influences  # (q, terms, clusters)
    dfbetas[:, result.basis.aliased] = np.nan
    for cluster, determined_terms in _leverage_one_clusters(fit):
        dfbetas[:, determined_terms, cluster] = np.nan
        distances[:, cluster] = np.inf

    measures = {"cooks_distance": distances}
    for term in np.flatnonzero(~result.in_penalized_term):
        measures[f"dfbeta_{model.reader.names[term]}"] = dfbetas[:, term]
    rows, labels = fit.dataset.in_memory()
    columns = {"size": np.tile(rows.sizes, (len(influences), 1))}
    in_fit = _clusters_in_fit(fit)
    for name, values in measures.items():
        columns[name] = np.zeros(columns["size"].shape)  # a cluster left out has no influence
        columns[name][:, in_fit] = values

    order = rows.codes.argsort()  # the clusters in the order in which they were given
    index = make_index(model.outer_level, labels[rows.codes[order]], "group")
    return pd.DataFrame({name: values[:, order].ravel() for name, values in columns.items()}, index)


def _cooks_distances(fit: Refit, influences: Array) -> Array:
    """Return dᵢᵀC⁻¹dᵢ / p as (q, clusters), for influences dᵢ of shape (q, rank, clusters).

    C is the naive covariance B⁻¹(Σ XᵀV⁻¹X)B⁻ᵀ. Fixed effects and charts have none, so there C is
    the fit's own covariance, without the intercept.
    """
    bread, result = fit.bread, fit.model.result
    if bread is None or result.extension(Chart) is not None:
        first_slope = int(result.basis.has_intercept and influences.shape[1] > 1)
        on_slopes = influences[:, first_slope:]
        covariances = diagonal_blocks(result.covariance, len(influences))
        precisions = np.linalg.pinv(covariances[:, first_slope:, first_slope:], hermitian=True)
        return (on_slopes * (precisions @ on_slopes)).sum(axis=1) / on_slopes.shape[1]
    distances = []
    all_matrices = map(Parameters.penalized, bread.fits, bread.all_matrices())
    for influence, matrices, scale in zip(influences, all_matrices, bread.scales, strict=True):
        bread_matrix, information = matrices
        scores = bread_matrix @ influence
        distances.append((scores * np.linalg.solve(information, scores)).sum(axis=0) / scale)
    return np.array(distances) / result.n_terms


def _leverage_one_clusters(fit: Refit) -> Iterator[tuple[int, Array]]:
    """Yield the position of each cluster that alone determines some terms, and a mask of those."""
    panel, term_rows = fit.fitter.leverage_design(fit.model.result)
    n_earlier = 0
    for block in panel.blocks:
        for cluster, directions in leverage_one_directions(block).items():
            determined_terms = LeverageOne(1, directions @ directions.T).determines(term_rows)
            if determined_terms.any():
                yield n_earlier + cluster, determined_terms
        n_earlier += len(block.clusters.sizes)


def _clusters_in_fit(fit: Refit) -> Array | slice:
    """Return which clusters the fit uses. Fixed effects leave out a cluster of singleton units."""
    if (absorption := fit.spec.absorption) is None:
        return slice(None)
    return np.concatenate([absorption.kept_clusters(block) for block in fit.dataset.panel.blocks])
