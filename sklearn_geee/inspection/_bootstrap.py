"""The studentised cluster bootstrap."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.parallel import Parallel, delayed
from tqdm.auto import tqdm

from sklearn_geee._checks import check_count, check_option, check_probability
from sklearn_geee._core.blocks import Rows
from sklearn_geee._core.panel import MemoryPanel
from sklearn_geee._core.result import Estimates, Result
from sklearn_geee._estimators.fitting import FullSpecification, make_fitter
from sklearn_geee._estimators.unwrap import refit
from sklearn_geee._inference.intervals import Intervals
from sklearn_geee._input.roles import Arguments
from sklearn_geee._results.tables import exponentiated, make_index, make_table, one_row_per_smooth
from sklearn_geee._stored.state import Stored
from sklearn_geee._typing import Array, Data, Seed
from sklearn_geee.exceptions import InferenceWarning

_BATCH = 25
# Copies of one cluster agree perfectly, which leaves a standard error of rounding size.
_NEGLIGIBLE = 1e-5


class ClusterBootstrap(Stored):
    """What `cluster_bootstrap` returns.

    Attributes
    ----------
    taus : ndarray of shape (n_expectiles,)
    estimates, std_errors : ndarray of shape (n_replicates, n_expectiles, n_terms)
        Of the replicates that succeeded.
    n_failed : int
        Replicates that did not converge or could not estimate every term.
    """

    _curves: pd.Index | None = None

    def __init__(
        self,
        result: Result,
        index: pd.Index,
        replicates: Array,
        n_failed: int,
        curves: pd.Index | None = None,
    ) -> None:
        self._result, self._index, self._curves = result, index, curves
        self.estimates, self.std_errors = replicates.swapaxes(0, 1)
        self.n_failed = n_failed

    @property
    def taus(self) -> Array:
        return self._result.taus

    def __repr__(self) -> str:
        return f"<ClusterBootstrap: {len(self.estimates)} replicates, and {self.n_failed} failed>"

    def coef_table(
        self, level: float = 0.95, *, interval: str = "studentized", exponentiate: bool = False
    ) -> pd.DataFrame:
        """The estimator's table, with intervals and p-values from the bootstrap.

        Parameters
        ----------
        level : float, default=0.95
        interval : {"studentized", "simultaneous"}, default="studentized"
            Equal-tailed for each coefficient; or, for each term, a band that holds at all
            expectiles at once, with p-values adjusted likewise.
        exponentiate : bool, default=False
            As in the estimator's `coef_table`.
        """
        outside, count = 1 - check_probability("level", level), len(self.estimates)
        is_band = (
            check_option("interval", interval, ("studentized", "simultaneous")) == "simultaneous"
        )
        rank = int((count + 1) * outside / (1 if is_band else 2) + 1e-9)
        if rank < 1:
            raise ValueError(
                f"{count} replicates are too few for level={level}. Raise n_resamples."
            )
        fit = self._result.term_estimates()
        observed = fit.statistics
        pivots = Estimates(self.estimates - fit.values, self.std_errors).statistics
        if is_band:
            largest = np.sort(abs(pivots).max(axis=1, keepdims=True), axis=0)
            low, high = -largest[-rank], largest[-rank]
            as_extreme = 1 + (largest >= abs(observed)).sum(axis=0)
        else:
            low, high = np.sort(pivots, axis=0)[[rank - 1, -rank]]
            as_extreme = 2 + 2 * np.minimum(
                (pivots >= observed).sum(0), (pivots <= observed).sum(0)
            )
        p_values = np.where(np.isnan(observed), np.nan, np.minimum(as_extreme / (count + 1), 1))
        lower, upper = fit.values - high * fit.std_errors, fit.values - low * fit.std_errors
        table = make_table(
            self._result, self._index, Intervals(fit, p_values, lower, upper, level, is_band)
        )
        if self._curves is not None and self._index.nlevels == 1 and self._curves.name != "tau":
            table.attrs[self._curves.name] = float(self._curves[0])
        table = one_row_per_smooth(table, self._result)
        return exponentiated(table) if exponentiate else table


def cluster_bootstrap(
    estimator: BaseEstimator,
    X: Data,
    y: Data = None,
    sample_weight: Data = None,
    *,
    groups: Data = None,
    time: Data = None,
    n_resamples: int = 999,
    random_state: Seed = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> ClusterBootstrap:
    """Resample whole clusters and refit, studentising by the estimator's own covariance.

    The columns (a formula's or a Pipeline's transforms) are held fixed, and so are a selector's
    choice and a quantile regressor's τ.

    Parameters
    ----------
    estimator : estimator
        Any of this package's, or a wrapper of it. Its model is fitted anew, as a copy.
    X, y, sample_weight, groups, time
        As in `fit`.
    n_resamples : int, default=999
    random_state : int, RandomState or Generator, default=None
        The result does not depend on `n_jobs`.
    n_jobs : int, default=None
    verbose : bool, default=False
        Show a progress bar, as the estimator's `verbose` does.

    Returns
    -------
    ClusterBootstrap
    """
    n_resamples = check_count("n_resamples", n_resamples)
    fit = refit(estimator, Arguments(X, y, sample_weight, groups, time), "cluster_bootstrap")
    if fit.fitted.result.covariance_type.clusters_by_time:
        raise ValueError(
            "The bootstrap cannot go with cov_type='two_way': resampling units leaves the common "
            "shocks as they are. Use the estimator's own intervals."
        )
    random = random_state
    if not isinstance(random, np.random.Generator):
        random = check_random_state(random)
    seeds = np.random.SeedSequence(int.from_bytes(random.bytes(16), "little")).spawn(n_resamples)
    rows, _ = fit.dataset.in_memory()
    floor = _NEGLIGIBLE * fit.fitted.result.term_estimates().std_errors
    floor[:, fit.fitted.result.in_penalized_term] = np.nan  # a replicate's curve may be straight
    resampling = _Resampling(rows, fit.model, fit.fitted.result.coefficients(), floor)
    batches = Parallel(n_jobs=n_jobs, return_as="generator")(
        delayed(resampling.run)(seeds[start : start + _BATCH])
        for start in range(0, n_resamples, _BATCH)
    )
    outcomes: list[Array | str] = []
    verbose = verbose or fit.model.verbose
    with tqdm(total=n_resamples, desc="cluster_bootstrap", disable=not verbose) as bar:
        for batch in batches:
            outcomes += batch
            bar.update(len(batch))

    failures = [one for one in outcomes if isinstance(one, str)]
    if failures:
        cause = max(sorted(set(failures)), key=failures.count)
        message = f"{len(failures)} of {n_resamples} replicates failed, most often because: {cause}"
        if len(failures) == n_resamples:
            raise ValueError(message)
        warnings.warn(
            f"{message} The intervals rest on the others.", InferenceWarning, stacklevel=2
        )
    replicates = np.array([one for one in outcomes if not isinstance(one, str)])
    index = make_index(fit.fitted.outer_level, fit.fitted.reader.names, "term")
    return ClusterBootstrap(fit.fitted.result, index, replicates, len(failures), fit.fitted.curves)


class _Resampling(NamedTuple):
    rows: Rows
    model: FullSpecification
    start: Array  # the coefficients of the full fit
    floor: Array  # for a standard error

    def run(self, seeds: list[np.random.SeedSequence]) -> list[Array | str]:
        return [self._replicate(np.random.default_rng(seed)) for seed in seeds]

    def _replicate(self, random: np.random.Generator) -> Array | str:
        """The estimates and their standard errors, or why there are none."""
        n_clusters = len(self.rows.sizes)
        panel = MemoryPanel(self.rows.take(random.integers(n_clusters, size=n_clusters)).blocks())
        try:
            estimates = make_fitter(panel, self.model).replicate(self.model, self.start)
        except ValueError as error:
            return str(error)
        if estimates is None:
            return "The fit did not converge. Raise max_iter."
        if not (np.isnan(self.floor) | (estimates.std_errors > self.floor)).all():
            return "Too few clusters were drawn to estimate a term. Merge rare levels."
        return np.array(estimates)
