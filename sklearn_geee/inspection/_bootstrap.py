"""The studentised cluster bootstrap."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.parallel import Parallel, delayed
from tqdm.auto import tqdm

from sklearn_geee._checks import check_count, check_option, check_probability
from sklearn_geee._columns.memory import check_room
from sklearn_geee._core.blocks import Rows
from sklearn_geee._core.panel import MemoryPanel
from sklearn_geee._core.result import Estimates, Result
from sklearn_geee._estimators.fitting import FullSpecification, make_fitter
from sklearn_geee._estimators.unwrap import refit
from sklearn_geee._inference.intervals import Intervals
from sklearn_geee._input.roles import Arguments
from sklearn_geee._results.tables import (
    exponentiated,
    make_index,
    make_table,
    one_row_per_smooth,
    origin,
)
from sklearn_geee._stored.state import Stored
from sklearn_geee._typing import Array, Data, Seed
from sklearn_geee.exceptions import InferenceWarning, warn

_BATCH_SIZE = 25  # replicates in one parallel job
# A replicate fails if a standard error is below this fraction of the full fit's. That happens when
# a term rests on copies of one cluster, which agree perfectly and leave only rounding error.
_NEGLIGIBLE_STD_ERROR = 1e-5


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
        check_probability("level", level)
        check_option("interval", interval, ("studentized", "simultaneous"))
        intervals = self._intervals(level, is_simultaneous=interval == "simultaneous")
        table = make_table(self._result, self._index, intervals)
        table.attrs.update(origin(self._result, self._curves, "bootstrap"))
        table = one_row_per_smooth(table, self._result)
        return exponentiated(table) if exponentiate else table

    def _intervals(self, level: float, is_simultaneous: bool) -> Intervals:
        """Return the bootstrap-t intervals and p-values, each of shape (expectiles, terms).

        A replicate's pivot is t* = (β* − β) / se*. With its order statistics t*_low and t*_high,
        the interval runs from β − t*_high·se to β − t*_low·se. A simultaneous band uses the
        largest |t*| over the expectiles on both sides.
        """
        n_replicates, n_tails = len(self.estimates), 1 if is_simultaneous else 2
        rank = int((n_replicates + 1) * (1 - float(level)) / n_tails + 1e-9)
        if rank < 1:
            raise ValueError(
                f"{n_replicates} replicates are too few for level={level}. Raise n_resamples."
            )
        fit = self._result.term_estimates()
        observed = fit.statistics
        pivots = Estimates(self.estimates - fit.values, self.std_errors).statistics
        if is_simultaneous:
            largest = np.sort(abs(pivots).max(axis=1, keepdims=True), axis=0)
            low, high = -largest[-rank], largest[-rank]
            n_as_extreme = (largest >= abs(observed)).sum(axis=0)
        else:
            low, high = np.sort(pivots, axis=0)[[rank - 1, -rank]]
            n_above, n_below = (pivots >= observed).sum(axis=0), (pivots <= observed).sum(axis=0)
            n_as_extreme = np.minimum(n_above, n_below)
        p_values = np.minimum(n_tails * (1 + n_as_extreme) / (n_replicates + 1), 1)
        p_values = np.where(np.isnan(observed), np.nan, p_values)
        lower, upper = fit.values - high * fit.std_errors, fit.values - low * fit.std_errors
        return Intervals(fit, p_values, lower, upper, level, is_simultaneous)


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
    model, result = fit.model, fit.model.result
    if result.covariance_type.clusters_by_time:
        raise ValueError(
            "The bootstrap cannot go with cov_type='two_way': resampling units leaves the common "
            "shocks as they are. Use the estimator's own intervals."
        )

    # A replicate has a seed, and a few copies of its estimates and their standard errors.
    n_bytes = n_resamples * (600 + 48 * model.coefficients.size)
    check_room(n_bytes, f"{n_resamples:,} replicates", "Lower n_resamples")
    n_jobs = n_jobs and min(n_jobs, -(-n_resamples // _BATCH_SIZE))  # no worker without a batch
    seeds = _spawn_seeds(random_state, n_resamples)
    rows, _ = fit.dataset.in_memory()
    min_std_errors = _NEGLIGIBLE_STD_ERROR * result.term_estimates().std_errors
    min_std_errors[:, result.in_penalized_term] = np.nan  # a replicate's smooth may be straight
    replicate = partial(_replicate, rows, fit.spec, result.coefficients(), min_std_errors)
    batches = Parallel(n_jobs=n_jobs, return_as="generator")(
        delayed(_run_batch)(replicate, seeds[first : first + _BATCH_SIZE])
        for first in range(0, n_resamples, _BATCH_SIZE)
    )
    outcomes: list[Array | str] = []
    verbose = verbose or fit.spec.verbose
    with tqdm(total=n_resamples, desc="cluster_bootstrap", disable=not verbose) as bar:
        for batch in batches:
            outcomes += batch
            bar.update(len(batch))

    failures = [outcome for outcome in outcomes if isinstance(outcome, str)]
    if failures:
        _report_failures(failures, n_resamples)
    replicates = np.array([outcome for outcome in outcomes if not isinstance(outcome, str)])
    index = make_index(model.outer_level, model.reader.names, "term")
    return ClusterBootstrap(result, index, replicates, len(failures), model.curves)


def _spawn_seeds(random_state: Seed, count: int) -> list[np.random.SeedSequence]:
    """Return a seed for each replicate, so that the result does not depend on `n_jobs`."""
    random = random_state
    if not isinstance(random, np.random.Generator):
        random = check_random_state(random)
    return np.random.SeedSequence(int.from_bytes(random.bytes(16), "little")).spawn(count)


def _run_batch(
    replicate: Callable[[np.random.Generator], Array | str], seeds: list[np.random.SeedSequence]
) -> list[Array | str]:
    return [replicate(np.random.default_rng(seed)) for seed in seeds]


def _replicate(
    rows: Rows,
    spec: FullSpecification,
    start: Array,
    min_std_errors: Array,
    random: np.random.Generator,
) -> Array | str:
    """Draw clusters with replacement, and fit them from the full fit's coefficients, `start`.

    Return the estimates and their standard errors as (2, expectiles, terms), or else the reason
    why there are none. A term is not checked where `min_std_errors` is NaN.
    """
    n_clusters = len(rows.sizes)
    panel = MemoryPanel(rows.take(random.integers(n_clusters, size=n_clusters)).blocks())
    try:
        estimates = make_fitter(panel, spec).replicate(spec, start)
    except ValueError as error:
        return str(error)
    if estimates is None:
        return "The fit did not converge. Raise max_iter."
    if not (np.isnan(min_std_errors) | (estimates.std_errors > min_std_errors)).all():
        return "Too few clusters were drawn to estimate a term. Merge rare levels."
    return np.array(estimates)


def _report_failures(failures: list[str], n_resamples: int) -> None:
    """Warn of the failed replicates with their commonest cause, or raise if all failed."""
    cause = max(sorted(set(failures)), key=failures.count)
    message = f"{len(failures)} of {n_resamples} replicates failed, most often because: {cause}"
    if len(failures) == n_resamples:
        raise ValueError(message)
    warn(f"{message} The intervals rest on the others.", InferenceWarning)
