"""The estimator for one expectile."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from numbers import Integral

import numpy as np

from sklearn_geee._checks import (
    check_count,
    check_flag,
    check_fraction,
    check_nonnegative,
    check_option,
    check_probability,
)
from sklearn_geee._core.correlation.base import WorkingCorrelation
from sklearn_geee._core.correlation.operations import as_structure, can_take_planned_times
from sklearn_geee._core.covariance import COVARIANCE_TYPES
from sklearn_geee._core.families import as_family
from sklearn_geee._core.result import Result
from sklearn_geee._dropout.weights import DropoutFit
from sklearn_geee._estimators.base import ExpectileMethods, OneModel
from sklearn_geee._estimators.dropout import DropoutModel
from sklearn_geee._estimators.fitting import (
    FullSpecification,
    check_options,
    fit_one_model,
    read_dataset,
    warn_if_selecting_features,
)
from sklearn_geee._fixed_effects.absorption import check_fixed_effects
from sklearn_geee._inference.intervals import IntervalChoice
from sklearn_geee._inference.terms import TermNames
from sklearn_geee._input.dataset import Dataset, absorption_of, snap_to_planned_visits
from sklearn_geee._input.reader import Reader
from sklearn_geee._input.roles import ROLES, Arguments
from sklearn_geee._typing import Array, ColumnNames, Data


class ExpectileGEERegressor(ExpectileMethods, OneModel):
    """Regression of one expectile, for repeated measurements.

    It solves Σ Dᵢᵀ Vᵢ⁻¹ Ψᵢ (yᵢ − μᵢ) = 0 over the clusters i. Here μ = g⁻¹(Xβ + offset), D is its
    derivative in β, Ψ weighs a positive residual by τ and any other by 1 − τ, and V is the working
    covariance. At τ = 0.5 it is an ordinary GEE.

    Parameters
    ----------
    tau : float, default=0.5
        The expectile, strictly between 0 and 1. It is not a quantile: τ = 0.9 has about 81% of a
        normal sample below it.
    correlation : str or WorkingCorrelation, default="independence"
        "independence", "exchangeable", "ar1", "unstructured", "stationary", "nested", or an
        object from `sklearn_geee.correlation`.
    variance : "constant", "loglinear" or callable, default="constant"
        The working variance of a row. "constant" uses the family's variance function, which is
        constant only for a Gaussian. The others replace it: "loglinear" fits the spread as
        exp(xᵀγ), and a callable maps an array of fitted expectiles to positive variances.
    cov_type : {"robust", "bias_reduced", "naive", "two_way"} or None, default="robust"
        "robust" is the sandwich, and "bias_reduced" its small-sample form, with t and F references.
        "naive" is model-based. "two_way" clusters by time as well, for common shocks, and needs
        independence. With a smooth, all but "naive" are bias-reduced. None fits for prediction
        only: it is faster, and has no standard errors, criteria or tests.
    alpha : float, default=0.0
        The strength of the penalty, on the scale of `Ridge(alpha)`; it is not the correlation's α.
        The columns are not standardised for it.
    fit_intercept : bool, default=True
    formula : str, default=None
        Such as "pain ~ treatment * time", with smooths such as `s(age)` or `s(time, by=arm, k=20)`.
        A formula is code: never take one from an untrusted source. Needs the `formula` extra.
    group_column, time_column : column name or position, default=None
        Columns of X, or levels of its index, that hold the subject and the time. They are not
        predictors unless the formula uses them. A list of columns, such as site and patient,
        makes one id.
    missing : {"raise", "drop"}, default="raise"
        "drop" leaves out incomplete rows in `fit` and `score`, and predicts NaN for them.
    max_iter : int, default=100
        The maximum number of steps, those of the independence fit included.
    tol : float, default=1e-7
        Stop once a step is shorter than this many standard errors.
    verbose : bool, default=False
        Show a progress bar of the passes over the data.
    family : {"gaussian", "poisson", "gamma", "binomial"} or float, default="gaussian"
        The variance function: 1, μ, μ² or μ(1 − μ); a number is a Tweedie power, for μ^power. The
        scale is always estimated, so overdispersion is allowed for. "binomial" takes any response
        from 0 to 1.
    link : {"auto", "identity", "log", "logit"}, default="auto"
        "auto" is the identity for "gaussian", the logit for "binomial", and else the log.
    offset_column : column name or position, default=None
        A column of X that is added to the linear predictor, such as the log of an exposure. A
        formula can have `offset(...)` instead. Predictions need it too.
    dropout : DropoutModel, default=None
        Weights for subjects who leave because of their responses. `sample_weight` cannot do that
        under a correlation.
    subgroup_column : column name or position, default=None
        For `correlation="nested"`: the pupil within the school. Labels may repeat across clusters.
    l1_ratio : float, default=0.0
        The lasso's proportion of the penalty, from 0 to 1. At τ = 0.5 under independence the fit is
        `ElasticNet(alpha / n_rows, l1_ratio)`. Above 0 there are no standard errors.
    unpenalized : name, position or list of them, default=None
        Terms that the penalty leaves alone, as it does the intercept.
    n_jobs : int, default=None
        Threads over the blocks of rows. -1 uses all cores, and None follows joblib's
        `parallel_config`. The result does not depend on it.
    interval : {"skew_corrected", "wald"}, default=None
        For every table, test, summary and plot of this model, in whatever wraps it.
        "skew_corrected" keeps its level with few clusters and in the tails. None is the paper's
        Wald interval, with a warning where that is too short.
    fixed_effects : column or list of columns, default=None
        Effects to absorb, as in the formula "y ~ x | unit + year". A slope is then the change in a
        unit's own expectile, and predictions are for a unit and a year at the average level.
        Without groups, the first is the cluster. It needs independence and the identity link.

    Attributes
    ----------
    coef_ : ndarray of shape (n_predictors,)
    intercept_ : float
    covariance_ : ndarray of shape (n_terms, n_terms)
        Intercept first. NaN for terms whose variance the data cannot support.
    terms_ : list of str
        The names of those terms.
    aliased_ : list of str
        Terms that are a combination of earlier ones. Their coefficient is zero.
    edf_ : dict of str to float
        The effective degrees of freedom of each smooth curve; 1 for a straight line.
    correlation_ : WorkingCorrelation
        The fitted structure, with its `alpha` and `matrix(times)`.
    scale_ : float
        σ² of the tilted residuals; at τ = 0.5, a quarter of a Gaussian GEE's scale.
    cic_, qic_ : float
        Criteria for choosing the correlation. Lower is better.
    share_below_ : float
        The weighted proportion of the training responses that lie below the fit. With fixed
        effects, the fit here includes each unit's estimated level and precedes the bias correction.
        The error in those levels moves the proportion toward the one that normal errors would give.
    safeguard_ : str or None
        What the solver did to the working correlation, if anything.
    dropout_ : DropoutModel or None
        The fitted dropout model, with its `coef_table()`.
    converged_ : bool
    n_iter_, n_rows_, n_groups_, n_dropped_ : int
        Steps taken, rows and clusters used, and rows left out for missing values.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        The columns that `predict` needs.

    Examples
    --------
    >>> from sklearn_geee.datasets import make_panel
    >>> data = make_panel(2000, gamma=0.3, random_state=0)
    >>> model = ExpectileGEERegressor(tau=0.9, correlation="ar1")
    >>> model.fit(data.X, data.y, groups=data.groups, time=data.time).coef_.round(2).tolist()
    [0.42, 1.42]
    >>> data.true_coef(0.9)[1:].round(2).tolist()
    [0.4, 1.46]
    """

    def __init__(
        self,
        tau: float = 0.5,
        *,
        correlation: str | WorkingCorrelation = "independence",
        variance: str | Callable[[Array], Array] = "constant",
        cov_type: str | None = "robust",
        alpha: float = 0.0,
        fit_intercept: bool = True,
        formula: str | None = None,
        group_column: ColumnNames | None = None,
        time_column: Hashable | None = None,
        missing: str = "raise",
        max_iter: int = 100,
        tol: float = 1e-7,
        verbose: bool = False,
        family: str | float = "gaussian",
        link: str = "auto",
        offset_column: Hashable | None = None,
        dropout: DropoutModel | None = None,
        subgroup_column: ColumnNames | None = None,
        l1_ratio: float = 0.0,
        unpenalized: TermNames | None = None,
        n_jobs: int | None = None,
        interval: str | None = None,
        fixed_effects: ColumnNames | None = None,
    ) -> None:
        self.tau = tau
        self.correlation = correlation
        self.variance = variance
        self.cov_type = cov_type
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.formula = formula
        self.group_column = group_column
        self.time_column = time_column
        self.missing = missing
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose
        self.family = family
        self.link = link
        self.offset_column = offset_column
        self.dropout = dropout
        self.subgroup_column = subgroup_column
        self.l1_ratio = l1_ratio
        self.unpenalized = unpenalized
        self.n_jobs = n_jobs
        self.interval = interval
        self.fixed_effects = fixed_effects

    def fit(
        self,
        X: Data,
        y: Data = None,
        sample_weight: Data = None,
        *,
        groups: Data = None,
        time: Data = None,
    ) -> "ExpectileGEERegressor":
        """Fit the model.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_rows, n_columns)
            The predictors, in any row order: NumPy, pandas, polars or a Dask DataFrame.
        y : array-like of shape (n_rows,) or column name, default=None
            The response. It may be left out if the formula has a left side.
        sample_weight : array-like of shape (n_rows,) or column name, default=None
            Case weights. A row of weight zero is a missing visit.
        groups : array-like of shape (n_rows,), default=None
            The subject of each row. Without it, `group_column` or fixed effects, each row is its
            own cluster.
        time : array-like of shape (n_rows,), default=None
            The time of each row. Without it or `time_column`, the rows of a group are taken to
            be in time order, one step apart.

        Returns
        -------
        self
        """
        self._clear_fit()
        dataset, spec = self._prepare(Arguments(X, y, sample_weight, groups, time))
        self._store(dataset.reader, fit_one_model(dataset, spec, type(self).__name__))
        return self

    def _prepare(
        self, given: Arguments, structures: Sequence[WorkingCorrelation] = (), n_expectiles: int = 1
    ) -> tuple[Dataset, FullSpecification]:
        """Validate the parameters, read the data, and return it with the specification.

        A grid passes its `n_expectiles`, so that the memory check allows for their covariance.
        """
        spec = self._specification()
        reader = self._new_reader(spec)
        warn_if_selecting_features(self.formula, list(reader.wanted.values()))
        # Whether a penalised fit needs a covariance is known only once the rows are counted.
        # Without a covariance, the largest matrices are the solver's own, for one expectile.
        n_with_covariance = 0 if spec.alpha else n_expectiles if spec.wants_covariance else 1
        dataset = read_dataset(reader, given, n_with_covariance, self.n_jobs, spec.verbose)
        structures = structures or [spec.correlation]
        if can_take_planned_times(structures):
            dataset = snap_to_planned_visits(dataset)

        reader, summary = dataset.reader, dataset.summary
        unpenalized: Sequence[int] = ()
        if self.unpenalized is not None:
            unpenalized = reader.terms.find(self.unpenalized, "unpenalized")
        spec = replace(
            spec,
            has_intercept=reader.has_intercept,
            n_rows=summary.n_rows,
            n_terms=len(reader.names),
            unpenalized=tuple(unpenalized),
            rounding=summary.rounding,
            references=reader.references,
            is_weighted=summary.has_weights,
            dropout=None if self.dropout is None else self.dropout._specification(dataset),
            absorption=absorption_of(dataset),
            penalized_terms=reader.penalized_terms,
        )
        check_options(spec, dataset, structures)
        return dataset, spec

    def __sklearn_clone__(self) -> "ExpectileGEERegressor":
        """Warn of a feature selector here too: with n_jobs, its fits run in other processes."""
        columns = (getattr(self, role.parameter) for role in ROLES.values() if role.parameter)
        warn_if_selecting_features(self.formula, [name for name in columns if name is not None])
        return super().__sklearn_clone__()

    def _new_reader(self, spec: FullSpecification) -> Reader:
        """Return a reader that knows the formula and the special columns, but no data yet."""
        columns = {
            name: getattr(self, role.parameter) for name, role in ROLES.items() if role.parameter
        }
        if self.fixed_effects is not None:
            columns["effects"] = check_fixed_effects(self.fixed_effects)
        return Reader(
            has_intercept=check_flag("fit_intercept", self.fit_intercept),
            drops_missing=check_option("missing", self.missing, ("raise", "drop")) == "drop",
            formula=self.formula,
            dropout_formula=None if self.dropout is None else self.dropout.formula,
            family=spec.family,
            wanted={name: column for name, column in columns.items() if column is not None},
        )

    def _specification(self) -> FullSpecification:
        """Validate the parameters, and return the specification as far as it needs no data."""
        if self.n_jobs is not None and (not isinstance(self.n_jobs, Integral) or not self.n_jobs):
            raise ValueError(
                f"n_jobs must be None or a whole number other than 0; got {self.n_jobs!r}."
            )
        if isinstance(self.dropout, DropoutModel):
            self.dropout._check()
        elif self.dropout is not None:
            raise ValueError(f"dropout must be None or a DropoutModel(); got {self.dropout!r}.")
        IntervalChoice.of(None, self.interval)  # raises if the interval is unknown
        if not callable(self.variance):
            check_option("variance", self.variance, ("constant", "loglinear"), "a function")
        # The steps of a fit for prediction that need a covariance all the same take the default.
        cov_type = "robust" if self.cov_type is None else self.cov_type
        return FullSpecification(
            taus=(check_probability("tau", self.tau),),
            tau_weights=(1.0,),
            correlation=as_structure(self.correlation),
            variance=self.variance,
            cov_type=check_option("cov_type", cov_type, COVARIANCE_TYPES, "None"),
            wants_covariance=self.cov_type is not None,
            alpha=check_nonnegative("alpha", self.alpha),
            has_intercept=self.fit_intercept,
            max_iter=check_count("max_iter", self.max_iter),
            tol=check_nonnegative("tol", self.tol),
            family=as_family(self.family, self.link),
            l1_ratio=check_fraction("l1_ratio", self.l1_ratio),
            verbose=bool(self.verbose),
        )

    def _store(self, reader: Reader, result: Result) -> None:
        """Set the fitted attributes, which for one expectile have no axis for τ."""
        super()._store(reader, result)
        self.coef_, self.intercept_ = self.coef_[0], np.asarray(self.intercept_).item()
        (expectile,) = result.expectiles
        self.correlation_ = expectile.correlation
        self.scale_ = expectile.scale
        self.cic_ = expectile.cic
        self.qic_ = expectile.qic
        self.share_below_ = expectile.share_below
        self.edf_ = {name: float(edf[0]) for name, edf in self.edf_.items()}
        self.safeguard_ = expectile.safeguard
        self.n_iter_ = expectile.n_iter
        self.dropout_ = None
        if self.dropout is not None and (dropout := result.extension(DropoutFit)) is not None:
            self.dropout_ = self.dropout._fitted_copy(reader, dropout)
