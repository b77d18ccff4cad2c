"""The estimator that chooses the elastic-net penalty, and its folds of whole subjects."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import TypeAlias, cast

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import BaseCrossValidator, GroupKFold, PredefinedSplit, check_cv
from tqdm.auto import tqdm

from sklearn_geee._checks import check_count, check_fraction, check_probability
from sklearn_geee._columns.frames import as_table
from sklearn_geee._columns.memory import check_room
from sklearn_geee._core.blocks import Rows
from sklearn_geee._core.panel import Panel
from sklearn_geee._elastic_net.fit import (
    ElasticNetFitter,
    ElasticNetProblem,
    PenaltyPath,
    largest_alpha,
)
from sklearn_geee._elastic_net.search import PenaltySearch, check_path_size, path_coefficients
from sklearn_geee._estimators.fitting import (
    FullSpecification,
    check_structure,
    make_fitter,
    open_fitter,
)
from sklearn_geee._estimators.grid import ExpectileGridRegressor
from sklearn_geee._estimators.meta_estimators import Chooser, ExpectileColumns
from sklearn_geee._estimators.regressor import ExpectileGEERegressor
from sklearn_geee._input.dataset import Dataset, refuse_dask
from sklearn_geee._input.roles import Arguments
from sklearn_geee._results.diagnostics import fit_context, warn_after_fit
from sklearn_geee._typing import Array, Data

Splits: TypeAlias = Iterable[tuple[Array, Array]]
CrossValidation: TypeAlias = int | BaseCrossValidator | Splits | None
_DEFAULT_N_FOLDS = 5


class ExpectileElasticNetCV(Chooser, ExpectileColumns):
    """An elastic net whose `alpha` is chosen by cross-validation over whole subjects.

    Each fit along the path starts from the one before. Predictions, tables and fitted attributes
    such as `coef_` are those of the best estimator. A formula's transforms learn from all rows.

    Parameters
    ----------
    estimator : ExpectileGEERegressor or ExpectileGridRegressor, default=None
        The model; its own `alpha` and `l1_ratio` are not used. A grid gets one alpha for all τ.
    l1_ratio : float, default=1.0
        Above 0, and at most 1, which is the lasso.
    alphas : int or sequence of float, default=30
        The penalties, or their number. They are then spaced evenly on the log scale, down from the
        smallest penalty that keeps no term.
    eps : float, default=0.01
        The ratio of the smallest of those to the largest. The path is extended for as long as its
        last penalty is the best.
    cv : int, splitter or list of splits, default=5
        A number stands for `GroupKFold`, and None for 5. A splitter gets the rows that are fitted,
        with their ids as `groups`. No split may divide a subject.
    n_jobs : int, default=None
        Threads over the folds.
    verbose : bool, default=False
        Show a progress bar.

    Attributes
    ----------
    alpha_ : float
        The penalty with the least mean expectile loss on held-out subjects.
    alphas_ : ndarray of shape (n_alphas,)
        From the largest down.
    loss_path_ : ndarray of shape (n_alphas, n_folds)
        NaN for a fit that did not converge, which cannot win.
    coef_path_ : ndarray of shape (n_alphas, n_predictors)
        On all rows. A grid has an axis for τ in the middle.
    best_estimator_ : estimator

    Examples
    --------
    >>> import numpy as np
    >>> random = np.random.default_rng(0)
    >>> X = random.normal(size=(200, 300))
    >>> y = X[:, :3] @ [3, 2, 1] + random.normal(size=200)
    >>> model = ExpectileElasticNetCV(ExpectileGEERegressor(0.8), alphas=10)
    >>> np.argsort(-model.fit(X, y, groups=np.arange(200) // 4).coef_)[:3].tolist()
    [0, 1, 2]
    """

    _wraps = (ExpectileGEERegressor, ExpectileGridRegressor)

    def __init__(
        self,
        estimator: ExpectileGEERegressor | ExpectileGridRegressor | None = None,
        *,
        l1_ratio: float = 1.0,
        alphas: int | Sequence[float] = 30,
        eps: float = 0.01,
        cv: CrossValidation = 5,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.l1_ratio = l1_ratio
        self.alphas = alphas
        self.eps = eps
        self.cv = cv
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(
        self,
        X: Data,
        y: Data = None,
        sample_weight: Data = None,
        *,
        groups: Data = None,
        time: Data = None,
    ) -> "ExpectileElasticNetCV":
        """Fit the paths. The arguments are those of `ExpectileGEERegressor.fit`."""
        self._clear_fit()
        name = type(self).__name__
        refuse_dask(X, name)
        if not check_fraction("l1_ratio", self.l1_ratio):
            raise ValueError(
                "l1_ratio must be above 0. For a ridge, search alpha with GridSearchCV."
            )
        given = self._check_routing(Arguments(X, y, sample_weight, groups, time))
        # Any positive alpha prepares the data for an elastic net. The search sets the real ones.
        penalized = clone(self._inner()).set_params(**self._penalty_params(1.0))
        dataset, spec = penalized._prepare(given)
        folds = _make_folds(self.cv, dataset, X)

        with open_fitter(dataset, spec, name) as opened:
            fitter = cast(ElasticNetFitter, opened)
            problem = fitter.problem
            check_structure(spec.correlation, dataset, fitter)
            with tqdm(desc=name, total=0, disable=not self.verbose) as bar:
                search = PenaltySearch(
                    PenaltyPath(problem, spec),
                    spec,
                    folds,
                    dataset.reader.names,
                    partial(_fold_problem, spec),
                    self.n_jobs,
                    bar,
                )
                search.extend(self._initial_alphas(problem, spec))
                while isinstance(self.alphas, Integral) and len(smaller := search.next_alphas()):
                    search.extend(smaller)
            alphas, best = search.alphas, search.best()
            result = fitter.result_at(replace(spec, alpha=alphas[best]), search.fits[best])
        search.warn_about_path()
        warn_after_fit(fit_context(dataset.reader, result))

        self.alpha_, self.alphas_, self.loss_path_ = float(alphas[best]), alphas, search.losses
        penalty = self._penalty_params(self.alpha_)
        self.best_estimator_ = self._inner()._fitted_copy(dataset.reader, result, **penalty)
        first_slope = int(spec.has_intercept)
        slopes = [path_coefficients(problem, roots)[:, first_slope:] for roots in search.fits]
        self.coef_path_ = np.reshape(slopes, (len(alphas), *self.best_estimator_.coef_.shape))
        return self

    def _penalty_params(self, alpha: float) -> dict[str, float]:
        """Return `alpha` and `l1_ratio` as arguments of the inner estimator's `set_params`."""
        prefix = "estimator__" if isinstance(self.estimator, ExpectileGridRegressor) else ""
        return {f"{prefix}alpha": alpha, f"{prefix}l1_ratio": self.l1_ratio}

    def _initial_alphas(self, problem: ElasticNetProblem, spec: FullSpecification) -> Array:
        """Return the penalties that the search starts with, from the largest down."""
        if isinstance(self.alphas, Integral):
            eps, count = check_probability("eps", self.eps), check_count("alphas", self.alphas)
            check_path_size(count, spec)
            # The margin keeps rounding from letting a term in at the first penalty.
            largest = (largest_alpha(problem, spec) or 1.0) * (1 + 1e-9)
            return largest * np.geomspace(1, eps, count)
        alphas = np.array(self.alphas, dtype=float)
        if alphas.ndim != 1 or not len(alphas) or not (np.isfinite(alphas) & (alphas > 0)).all():
            raise ValueError(f"alphas must be a count, or positive numbers; got {self.alphas!r}.")
        return np.unique(alphas)[::-1]


def _fold_problem(spec: FullSpecification, panel: Panel) -> ElasticNetProblem:
    """Prepare the training rows of one fold, with dropout weights of their own."""
    return cast(ElasticNetFitter, make_fitter(panel, spec)).problem


def _make_folds(cv: CrossValidation, dataset: Dataset, X: Data) -> list[tuple[Rows, Rows]]:
    """Return the training and the test rows of each fold. Raise if a split divides a subject."""
    rows, _ = dataset.in_memory()
    cluster_of_row = np.full(len(rows.y), -1)  # a row that the fit leaves out stays at −1
    cluster_of_row[rows.order] = np.arange(len(rows.sizes)).repeat(rows.sizes)
    is_used = cluster_of_row >= 0
    folds = []
    for split in _splits(_DEFAULT_N_FOLDS if cv is None else cv, dataset, cluster_of_row, X):
        is_train, is_test = np.zeros((2, len(cluster_of_row)), dtype=bool)
        is_train[split[0]], is_test[split[1]] = True, True
        train_clusters = np.unique(cluster_of_row[is_train & is_used])
        test_clusters = np.unique(cluster_of_row[is_test & is_used])
        has_empty_side = not len(train_clusters) or not len(test_clusters)
        if has_empty_side or np.isin(train_clusters, test_clusters).any():
            raise ValueError(
                "cv must put whole subjects on each side of every split. Use a number of folds, or "
                "a splitter such as GroupKFold."
            )
        folds.append((rows.only(is_train), rows.only(is_test)))
    if not folds:
        raise ValueError("cv gives no split. A generator can be used only once: make it a list.")
    return folds


def _splits(
    cv: CrossValidation, dataset: Dataset, cluster_of_row: Array, X: Data
) -> Iterator[tuple[Array, Array]]:
    """Return the training and the test rows of each split, as positions in X."""
    rows, labels = dataset.in_memory()
    used = np.flatnonzero(cluster_of_row >= 0)
    clusters = cluster_of_row[used]
    if isinstance(cv, Integral):
        if int(cv) > len(rows.sizes):
            raise ValueError(
                f"cv={cv} needs as many subjects, and there are {len(rows.sizes)} "
                f"(n_samples={len(used)}). Use fewer folds."
            )
        _check_room_for_folds(int(cv), len(used))
        splits = GroupKFold(int(cv)).split(used, groups=_cluster_ranks(dataset)[clusters])
    else:
        splitter = check_cv(cv)
        if isinstance(splitter, PredefinedSplit) or not hasattr(cv, "split"):
            return splitter.split()  # these splits already refer to the rows of X
        # scikit-learn's own splitters warn of groups that they do not use.
        is_custom = not type(splitter).__module__.startswith("sklearn.")
        takes_groups = is_custom or splitter.get_metadata_routing().consumes("split", ["groups"])
        groups = np.asarray(labels)[rows.codes[clusters]] if takes_groups else None
        table = as_table(X)
        X_used = table.iloc[used] if isinstance(table, pd.DataFrame) else table[used]
        if hasattr(splitter, "get_n_splits"):
            n_folds = splitter.get_n_splits(X_used, rows.y[used], groups)
            _check_room_for_folds(int(n_folds), len(used))
        splits = splitter.split(X_used, rows.y[used], groups)
    return ((used[train], used[test]) for train, test in splits)


def _check_room_for_folds(n_folds: int, n_rows: int) -> None:
    """Raise unless there is memory for each fold's record of the rows' positions and times."""
    what = f"{n_folds:,} folds of {n_rows:,} rows"
    check_room(n_folds * (1000 + 24 * n_rows), what, "Give cv fewer folds")


def _cluster_ranks(dataset: Dataset) -> Array:
    """Return a rank for each cluster, so that the folds do not depend on the order of the rows.

    Clusters are ranked by their ids, of whatever type. Without ids each row is a cluster, and is
    ranked by its response and its first three columns.
    """
    rows, labels = dataset.in_memory()
    if not dataset.summary.has_groups:
        columns = rows.X if isinstance(rows.X, list) else list(rows.X.T)
        order = np.lexsort([column[rows.order] for column in (*columns[:3], rows.y)])
    elif labels.dtype.kind in "iufmM":
        order = np.argsort(np.asarray(labels)[rows.codes])
    else:
        keys = [_natural_sort_key(label) for label in np.asarray(labels, dtype=object)[rows.codes]]
        order = np.array(sorted(range(len(keys)), key=keys.__getitem__))
    return order.argsort()


def _natural_sort_key(label: object) -> tuple[list[str | int], str]:
    """Return a key under which "p2" comes before "p10", as 2 does before 10."""
    parts = re.split(r"(\d+)", str(label))  # the runs of digits are at the odd positions
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], repr(label)
