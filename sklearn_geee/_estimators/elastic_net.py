"""Folds of whole subjects, which do not depend on the order of the rows.

The estimator that chooses the penalty.
"""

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
from sklearn_geee._core.blocks import Rows
from sklearn_geee._core.panel import Panel
from sklearn_geee._elastic_net.fit import (
    ElasticNetFitter,
    ElasticNetProblem,
    PenaltyPath,
    largest_alpha,
)
from sklearn_geee._elastic_net.search import PenaltySearch, path_coefficients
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
Folding: TypeAlias = int | BaseCrossValidator | Splits | None
_USUAL = 5


def make_folds(cv: Folding, dataset: Dataset, X: Data) -> list[tuple[Rows, Rows]]:
    """The rows to train on and to test on."""
    rows, _ = dataset.in_memory()
    cluster = np.full(len(rows.y), -1)  # which a row that is left out keeps
    cluster[rows.order] = np.arange(len(rows.sizes)).repeat(rows.sizes)
    folds = []
    for split in _splits(_USUAL if cv is None else cv, dataset, cluster, X):
        train, test = np.zeros((2, len(cluster)), dtype=bool)
        train[split[0]], test[split[1]] = True, True
        sides = [np.unique(cluster[side & (cluster >= 0)]) for side in (train, test)]
        if not all(map(len, sides)) or np.isin(sides[0], sides[1]).any():
            raise ValueError(
                "cv must put whole subjects on each side of every split. Use a number of folds, or "
                "a splitter such as GroupKFold."
            )
        folds.append((rows.only(train), rows.only(test)))
    if not folds:
        raise ValueError("cv gives no split. A generator can be used only once: make it a list.")
    return folds


def _splits(
    cv: Folding, dataset: Dataset, cluster: Array, X: Data
) -> Iterator[tuple[Array, Array]]:
    rows, labels = dataset.in_memory()
    used = np.flatnonzero(cluster >= 0)
    if isinstance(cv, Integral):
        if int(cv) > len(rows.sizes):
            raise ValueError(
                f"cv={cv} needs as many subjects, and there are {len(rows.sizes)} "
                f"(n_samples={len(used)}). Use fewer folds."
            )
        splits = GroupKFold(int(cv)).split(used, groups=_ranks(dataset)[cluster[used]])
    else:
        splitter = check_cv(cv)
        if isinstance(splitter, PredefinedSplit) or not hasattr(cv, "split"):
            return splitter.split()  # these name the rows as they were given
        # scikit-learn's own splitters warn of groups that they do not use.
        is_theirs = type(splitter).__module__.startswith("sklearn.")
        is_wanted = not is_theirs or splitter.get_metadata_routing().consumes("split", ["groups"])
        groups = np.asarray(labels)[rows.codes[cluster[used]]] if is_wanted else None
        table = as_table(X)
        kept = table.iloc[used] if isinstance(table, pd.DataFrame) else table[used]
        splits = splitter.split(kept, rows.y[used], groups)
    return ((used[train], used[test]) for train, test in splits)


def _ranks(dataset: Dataset) -> Array:
    """Of the clusters: by their ids, whatever type those have; or without ids, by their values."""
    rows, labels = dataset.in_memory()
    if not dataset.summary.has_groups:
        columns = rows.X if isinstance(rows.X, list) else list(rows.X.T)
        order = np.lexsort([one[rows.order] for one in (*columns[:3], rows.y)])
    elif labels.dtype.kind in "iufmM":
        order = np.argsort(np.asarray(labels)[rows.codes])
    else:
        keys = [_natural(label) for label in np.asarray(labels, dtype=object)[rows.codes]]
        order = np.array(sorted(range(len(keys)), key=keys.__getitem__))
    return order.argsort()


def _natural(label: object) -> tuple[list[str | int], str]:
    """A key under which "p2" comes before "p10", as 2 does before 10."""
    parts = re.split(r"(\d+)", str(label))
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], repr(label)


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
        The penalties; or how many, evenly on the log scale from the least that keeps no term.
    eps : float, default=0.01
        The smallest of those over the largest. While the best is the last, the path goes on.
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
        cv: Folding = 5,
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
        self._forget()
        refuse_dask(X, type(self).__name__)
        if not check_fraction("l1_ratio", self.l1_ratio):
            raise ValueError(
                "l1_ratio must be above 0. For a ridge, search alpha with GridSearchCV."
            )
        given = self._routed(Arguments(X, y, sample_weight, groups, time))
        dataset, model = clone(self._inner()).set_params(**self._penalty(1.0))._prepare(given)
        folds, name = make_folds(self.cv, dataset, X), type(self).__name__
        with open_fitter(dataset, model, name) as opened:
            fitter = cast(ElasticNetFitter, opened)
            problem = fitter.problem
            check_structure(model.correlation, dataset, fitter)
            with tqdm(desc=name, total=0, disable=not self.verbose) as bar:
                search = PenaltySearch(
                    PenaltyPath(problem, model),
                    model,
                    folds,
                    dataset.reader.names,
                    partial(_fold_problem, model),
                    self.n_jobs,
                    bar,
                )
                search.extend(self._alphas(problem, model))
                while isinstance(self.alphas, Integral) and len(more := search.further()):
                    search.extend(more)
            alphas, best = search.alphas, search.best()
            result = fitter.result_at(replace(model, alpha=alphas[best]), search.fits[best])
        search.warn_of_the_choice()
        warn_after_fit(fit_context(dataset.reader, result))
        self.alpha_, self.alphas_, self.loss_path_ = float(alphas[best]), alphas, search.losses
        penalty = self._penalty(self.alpha_)
        self.best_estimator_ = self._inner()._fitted_copy(dataset.reader, result, **penalty)
        slopes = [path_coefficients(problem, one)[:, model.has_intercept :] for one in search.fits]
        self.coef_path_ = np.reshape(slopes, (len(alphas), *self.best_estimator_.coef_.shape))
        return self

    def _penalty(self, alpha: float) -> dict[str, float]:
        """As parameters of the inner estimator."""
        prefix = "estimator__" if isinstance(self.estimator, ExpectileGridRegressor) else ""
        return {f"{prefix}alpha": alpha, f"{prefix}l1_ratio": self.l1_ratio}

    def _alphas(self, problem: ElasticNetProblem, model: FullSpecification) -> Array:
        if isinstance(self.alphas, Integral):
            shares = np.geomspace(
                1, check_probability("eps", self.eps), check_count("alphas", self.alphas)
            )
            return (largest_alpha(problem, model) or 1.0) * (1 + 1e-9) * shares
        alphas = np.array(self.alphas, dtype=float)
        if alphas.ndim != 1 or not len(alphas) or not (np.isfinite(alphas) & (alphas > 0)).all():
            raise ValueError(f"alphas must be a count, or positive numbers; got {self.alphas!r}.")
        return np.unique(alphas)[::-1]


def _fold_problem(spec: FullSpecification, panel: Panel) -> ElasticNetProblem:
    """Prepare the training rows of one fold, with dropout weights of their own."""
    return cast(ElasticNetFitter, make_fitter(panel, spec)).problem
