"""How much each cluster moves the fit."""

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from sklearn_geee._estimators.refit import refit
from sklearn_geee._inference.lone import Lone, lone_directions
from sklearn_geee._inference.sandwich import Sandwich
from sklearn_geee._input.roles import Arguments
from sklearn_geee._report.tables import make_index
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
        `cooks_distance` is that change squared in the naive covariance, per term. A cluster that
        alone determines a term has NaN there and an infinite distance.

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
    sandwich = fit.sandwich
    basis, panel = sandwich.problem.basis, sandwich.problem.panel
    changes = np.hstack([sandwich.influence.changes(block).reduced for block in panel.blocks])
    changes = changes.reshape(*fit.fitted.result.theta.shape, -1)
    distances = _cooks_distances(sandwich, changes)
    by_term = basis.term_rows @ changes
    by_term[:, basis.aliased] = np.nan
    first = 0
    for block in panel.blocks:
        for cluster, axes in lone_directions(block).items():
            by_term[:, Lone(1, axes @ axes.T).determines(basis.term_rows), first + cluster] = np.nan
            distances[:, first + cluster] = np.inf
        first += len(block.layout.sizes)

    order, labels = fit.dataset.in_memory()
    as_given = order.codes.argsort()
    columns = {"size": np.tile(order.sizes, (len(changes), 1)), "cooks_distance": distances}
    columns |= {f"dfbeta_{term}": by_term[:, k] for k, term in enumerate(fit.fitted.reader.names)}
    index = make_index(fit.fitted.outer_level, labels[order.codes[as_given]], "group")
    return pd.DataFrame({name: one[:, as_given].ravel() for name, one in columns.items()}, index)


def _cooks_distances(sandwich: Sandwich, changes: Array) -> Array:
    distances = []
    for change, curvature, scale in zip(
        changes, sandwich.curvatures(), sandwich.scales, strict=True
    ):
        slope, information = sandwich.fits[0].penalized(curvature)
        scores = slope @ change
        distances.append((scores * np.linalg.solve(information, scores)).sum(axis=0) / scale)
    return np.array(distances) / sandwich.problem.n_terms
