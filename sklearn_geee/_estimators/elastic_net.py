"""The estimator that chooses the penalty."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import cast

import numpy as np
from sklearn.base import clone
from tqdm.auto import tqdm

from sklearn_geee._checks import check_count, check_fraction, check_share
from sklearn_geee._estimators.columns import ExpectileColumns
from sklearn_geee._estimators.fitting import check_structure, open_problem, warn_of
from sklearn_geee._estimators.folds import Folding, make_folds
from sklearn_geee._estimators.grid import ExpectileGridRegressor
from sklearn_geee._estimators.meta_estimators import Chooser
from sklearn_geee._estimators.penalty_search import PenaltySearch
from sklearn_geee._estimators.regressor import ExpectileGEERegressor
from sklearn_geee._inference import penalty_path
from sklearn_geee._inference.fit_model import result_without_covariance
from sklearn_geee._input.dataset import refuse_dask
from sklearn_geee._input.roles import Arguments
from sklearn_geee._solver.elastic_net import ElasticNetProblem, Path, largest_alpha
from sklearn_geee._solver.model import Model
from sklearn_geee._typing import Array, Data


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
        with open_problem(dataset, model, name) as opened:
            problem = cast(ElasticNetProblem, opened)
            check_structure(model.correlation, dataset, problem)
            with tqdm(desc=name, total=0, disable=not self.verbose) as bar:
                search = PenaltySearch(
                    Path(problem, model), model, folds, dataset.reader, self.n_jobs, bar
                )
                search.extend(self._alphas(problem, model))
                while isinstance(self.alphas, Integral) and len(more := search.further()):
                    search.extend(more)
            alphas, best = search.alphas, search.best()
            result = result_without_covariance(
                problem, replace(model, alpha=alphas[best]), search.fits[best]
            )
        search.warn_of_the_choice()
        warn_of(dataset, result)
        self.alpha_, self.alphas_, self.loss_path_ = float(alphas[best]), alphas, search.losses
        penalty = self._penalty(self.alpha_)
        self.best_estimator_ = self._inner()._fitted_copy(dataset.reader, result, **penalty)
        slopes = [
            penalty_path.coefficients(problem, one)[:, model.has_intercept :] for one in search.fits
        ]
        self.coef_path_ = np.reshape(slopes, (len(alphas), *self.best_estimator_.coef_.shape))
        return self

    def _penalty(self, alpha: float) -> dict[str, float]:
        """As parameters of the inner estimator."""
        prefix = "estimator__" if isinstance(self.estimator, ExpectileGridRegressor) else ""
        return {f"{prefix}alpha": alpha, f"{prefix}l1_ratio": self.l1_ratio}

    def _alphas(self, problem: ElasticNetProblem, model: Model) -> Array:
        if isinstance(self.alphas, Integral):
            shares = np.geomspace(
                1, check_share("eps", self.eps), check_count("alphas", self.alphas)
            )
            return (largest_alpha(problem, model) or 1.0) * (1 + 1e-9) * shares
        alphas = np.array(self.alphas, dtype=float)
        if alphas.ndim != 1 or not len(alphas) or not (np.isfinite(alphas) & (alphas > 0)).all():
            raise ValueError(f"alphas must be a count, or positive numbers; got {self.alphas!r}.")
        return np.unique(alphas)[::-1]
