"""`Result`, the record of a fit. It is all that a fitted estimator keeps of the data.

It holds no cluster id, and nothing that grows with the rows. The estimate is stored as θ, in the
orthonormal basis of `basis.py`, and the methods turn it into coefficients and standard errors. In
shapes, q is the number of expectiles. The field names of these records are the pickle format.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np

from sklearn_geee._core.basis import Basis
from sklearn_geee._core.correlation.base import Independence, WorkingCorrelation
from sklearn_geee._core.covariance import COVARIANCE_TYPES, CovarianceType
from sklearn_geee._core.families import Family
from sklearn_geee._core.leverage import FEW_CLUSTERS, LeverageFactors, LeverageOne
from sklearn_geee._core.specification import PenalizedTerm
from sklearn_geee._typing import Array

# A term with few effective clusters gets this many degrees of freedom for each of them. The factor
# was set by simulation: a few skewed clusters carry less information than normal ones would.
_DF_PER_EFFECTIVE_CLUSTER = 0.6

_Record = TypeVar("_Record")


@dataclass(frozen=True)
class ExpectileStatistics:
    """What is reported of the fit at one τ, apart from its coefficients."""

    tau: float
    correlation: WorkingCorrelation  # R, with the estimate of α
    scale: float  # σ²
    cic: float
    qic: float
    share_below: float  # the weighted proportion of the rows below the fit
    n_iter: int
    failure: str | None  # why the solver stopped short of a root
    safeguard: str | None  # what was done to R to make it usable
    n_beyond: int | None = None  # the clusters with a row below the fit if τ < 0.5, else above it
    edf: tuple[float, ...] = ()  # the effective degrees of freedom of each penalised term


class Estimates(NamedTuple):
    """Estimates of linear functions of the coefficients. NaN marks what the data cannot support."""

    values: Array
    std_errors: Array

    @property
    def statistics(self) -> Array:
        """The Wald statistics: each value over its standard error."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.values / self.std_errors


class Comparison(NamedTuple):
    """What the agreement test needs to compare a correlated fit with the independence fit."""

    independent: Array  # (q, terms), the coefficients of the independence fit
    covariances: Array  # (terms, q, q), the covariances of the differences between the two fits

    def at(self, expectiles: slice) -> "Comparison":
        """Return the part that concerns these expectiles."""
        covariances = self.covariances[:, expectiles, expectiles].copy()
        return Comparison(self.independent[expectiles], covariances)


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The estimate at each expectile, its covariances, and what inference needs to know besides."""

    # The model; see `Specification`
    expectiles: tuple[ExpectileStatistics, ...]
    tau_weights: Array
    family: Family = field(default_factory=Family)
    variance: str
    cov_type: str
    is_for_prediction: bool = False  # it was fitted with cov_type=None
    alpha: float
    l1_ratio: float = 0.0
    unpenalized: tuple[int, ...] = ()
    shared: tuple[int, ...]
    penalized_terms: tuple[PenalizedTerm, ...] = ()

    # The data
    n_rows: int
    n_clusters: int
    min_size: int  # the rows in the smallest cluster
    max_size: int  # the rows in the largest cluster
    is_weighted: bool = False  # whether sample_weight was given
    is_binary: bool = False  # whether the response is binomial and always 0 or 1
    n_periods: int | None = None  # the distinct times; only under two-way clustering

    # The design; see `leverage.py`
    basis: Basis
    n_terms: int  # p, the linearly independent columns other than the penalised ones
    n_leverage_one_terms: int = 0  # how many of those are determined by single clusters
    n_between_terms: int | None = None  # how many vary only between clusters; None if terms are few
    leverage_one: LeverageOne | None = None
    effective_clusters: Array | None = None  # (terms,)
    leverages: LeverageFactors | None = None
    # (ΣWᵢ)² / ΣWᵢ² of the clusters' total weights; None for an unweighted Gaussian fit.
    effective_by_weight: float | None = None

    # The estimate, and its covariances. Each covariance is (q·rank, q·rank), ordered by expectile.
    theta: Array  # (q, rank)
    covariance: Array  # the one that `cov_type` asks for
    reduced_covariance: Array | None = None  # bias-reduced; None in some fits of release 0.1.0
    # The covariance of the skew-corrected interval, if it is not the bias-reduced one. Under a
    # family it has −∂S/∂θ for B, and each extension adds what its own intervals must allow for.
    observed_covariance: Array | None = None
    # The largest dᵢ behind the observed covariance, or else behind the bias-reduced one.
    largest_influences: Array | None = None  # (q·rank, N_KEPT)
    influence_shape: Array | None = None  # each term's Σd³ and Σd⁴, which fits up to 0.2.0 kept
    # The most bias that may be left in θ. The skew-corrected interval allows for any part of it.
    remaining_bias: Array | None = None  # (q, rank); only under fixed effects
    # That bias is itself estimated. Its error is taken to be that of θ, times these matrices.
    remaining_bias_factors: Array | None = None  # (q, rank, rank)
    why_no_covariance: str | None  # why there are no standard errors at all

    # The checks
    comparison: Comparison | None = None
    # The p-value of the common terms' trend over τ; only if the fit chose its `tau_weights`.
    sharing_p: float | None = None
    at_the_mean: Array | None = None  # the coefficients at τ = 0.5; only if some terms are common
    # Under two-way clustering, how many independent periods the data is worth, as (q, terms). It is
    # infinite for a term that owes most of its variance to the clusters, unless the design rests it
    # on a few periods; see `informative_periods`.
    effective_periods: Array | None = None
    # How far unequal exposure may move each coefficient, as (q, terms); only with an exposure.
    exposure_bias: Array | None = None
    # How far it may bend each smooth curve, as (q, curves); zero where that does not matter.
    exposure_bends: Array | None = None

    # What extensions report of the fit, with at most one record of each class. A record that
    # differs between the expectiles has a method `at(index)`, as this class does.
    extensions: tuple[object, ...] = ()

    def extension(self, kind: type[_Record]) -> _Record | None:
        """Return the record of this class, or None if the fit did not use that extension."""
        return next((record for record in self.extensions if isinstance(record, kind)), None)

    @property
    def covariance_type(self) -> CovarianceType:
        return COVARIANCE_TYPES[self.cov_type]

    @property
    def taus(self) -> Array:
        return np.array([expectile.tau for expectile in self.expectiles])

    @property
    def converged(self) -> bool:
        return not any(expectile.failure for expectile in self.expectiles)

    @property
    def is_correlated(self) -> bool:
        """Whether the working correlation has any effect on the fit."""
        return self.max_size > 1 and not isinstance(self.expectiles[0].correlation, Independence)

    @property
    def residual_df(self) -> int:
        """The degrees of freedom n − p, where p leaves out terms that single clusters determine.

        If n − p is under 1, as with many period dummies, `_single_term_df` takes its place.
        Under two-way clustering it is one less than the smaller count, of clusters or of times.
        """
        if self.n_periods is not None:
            return max(min(self.n_clusters, self.n_periods) - 1, 1)
        df = self.n_clusters - (self.n_terms - self.n_leverage_one_terms)
        return df if df >= 1 else self._single_term_df

    @property
    def _single_term_df(self) -> int:
        """The degrees of freedom of one term among many.

        They are half the number of clusters beyond the terms that vary only between clusters.
        """
        if self.n_between_terms is None or self.n_periods is not None:
            return 1
        return max((self.n_clusters - max(self.n_between_terms, 1)) // 2, 1)

    @property
    def reference_df(self) -> float:
        """The degrees of freedom of one estimate's t distribution, or infinity for the normal."""
        return self.residual_df if self.covariance_type.has_t_reference else np.inf

    def conservative_df(self, effective: Array | None = None) -> Array:
        """Return the degrees of freedom of each estimate: n − p, or less if few clusters inform it.

        `effective` has the estimates' effective numbers of clusters, by default those of the terms.
        """
        effective = self.effective_clusters if effective is None else effective
        most = float(max(self.residual_df, self._single_term_df))
        if effective is None:
            return np.full(len(self.basis.aliased), most)
        has_few = effective < min(FEW_CLUSTERS, self.n_clusters / 2)
        return np.where(has_few, (_DF_PER_EFFECTIVE_CLUSTER * effective).clip(1, most), most)

    def refuse_if_for_prediction(self) -> None:
        """Raise if the user asked for no covariance, and now asks for something that needs one."""
        if self.is_for_prediction:
            self.check_has_covariance()

    def check_has_covariance(self) -> None:
        """Raise a ValueError if the fit has no standard errors at all."""
        if self.why_no_covariance:
            raise ValueError(f"This fit has no standard errors or tests: {self.why_no_covariance}.")

    def check_joint(self) -> None:
        """Raise a ValueError if the covariance has no blocks between the expectiles."""
        if self.covariance_type.is_model_based:
            raise ValueError(
                "The naive covariance says nothing about how expectiles vary together. Refit with "
                "cov_type='robust' or 'bias_reduced' to combine or test them."
            )

    def criterion(self, name: str) -> float:
        """Return asymCIC for "cic", or asymQIC for "qic": q times the weighted mean over τ."""
        values = [getattr(expectile, name) for expectile in self.expectiles]
        # Weights that were chosen from the data differ between candidates, so equal ones are used.
        if self.sharing_p is not None:
            return float(sum(values))
        return float(len(values) * self.tau_weights @ values)

    def bias_reduced(self) -> "Result":
        """Return the same fit with its stored bias-reduced covariance, and t and F references.

        That covariance keeps the part by time of a two-way fit. In a large panel it may leave
        clusters of negligible leverage uncorrected.
        """
        if self.cov_type == "bias_reduced":
            return self
        covariance = self.reduced_covariance
        if covariance is None:
            covariance = np.full_like(self.covariance, np.nan)
        return replace(self, cov_type="bias_reduced", covariance=covariance)

    def skew_corrected(self) -> "Result":
        """Return the same fit with the covariance that the skew-corrected interval uses."""
        if self.observed_covariance is None:
            return self.bias_reduced()
        return replace(self.bias_reduced(), covariance=self.observed_covariance)

    def for_joint_test(self, is_skewed: bool) -> "Result":
        """Return the same fit with the covariance that a conservative joint test uses.

        That is the bias-reduced one. But beside skew-corrected intervals, a test allows as they do
        for the bias of penalised terms, and for common shocks that persist.
        """
        follows_intervals = is_skewed and (self.penalized_terms or self.n_periods)
        return self.skew_corrected() if follows_intervals else self.bias_reduced()

    def at(self, index: int) -> "Result":
        """Return the part that concerns the expectile at `index`."""
        rank, expectile = self.theta.shape[1], slice(index, index + 1)
        rows = slice(index * rank, (index + 1) * rank)
        largest, shape = self.largest_influences, self.influence_shape
        periods, exposure_bias = self.effective_periods, self.exposure_bias
        bias, factors = self.remaining_bias, self.remaining_bias_factors
        bends = self.exposure_bends

        def diagonal_block(covariance: Array | None) -> Array | None:
            return None if covariance is None else covariance[rows, rows].copy()

        return replace(
            self,
            expectiles=self.expectiles[expectile],
            tau_weights=np.ones(1),
            theta=self.theta[expectile],
            covariance=self.covariance[rows, rows].copy(),
            reduced_covariance=diagonal_block(self.reduced_covariance),
            observed_covariance=diagonal_block(self.observed_covariance),
            largest_influences=None if largest is None else largest[rows],
            influence_shape=None if shape is None else shape[:, expectile],
            remaining_bias=None if bias is None else bias[expectile],
            remaining_bias_factors=None if factors is None else factors[expectile],
            comparison=None if self.comparison is None else self.comparison.at(expectile),
            effective_periods=None if periods is None else periods[expectile],
            exposure_bias=None if exposure_bias is None else exposure_bias[expectile],
            exposure_bends=None if bends is None else bends[expectile],
            extensions=self._extensions_at(index),
        )

    def _extensions_at(self, index: int) -> tuple[object, ...]:
        """Return the extensions' records for the expectile at `index`."""
        return tuple(
            record.at(index) if hasattr(record, "at") else record for record in self.extensions
        )

    def coefficients(self) -> Array:
        """Return the coefficients β, as (q, terms), with zero for an aliased term."""
        values = self.basis.coefficients(self.theta)
        if self.shared:  # Make common coefficients exactly equal, and not only up to rounding.
            values[:, self.shared] = values[:1, self.shared]
        return values

    @property
    def edf(self) -> Array:
        """The effective degrees of freedom, as (penalised terms, q)."""
        return np.transpose([expectile.edf for expectile in self.expectiles])

    @property
    def in_penalized_term(self) -> Array:
        """For each column, whether it belongs to one of the `penalized_terms`."""
        columns = [column for term in self.penalized_terms for column in term.columns]
        return np.isin(np.arange(len(self.basis.aliased)), columns)

    def testable_terms(self) -> list[int]:
        """Return the terms that are not aliased, penalised or determined by a single cluster."""
        has_leverage_one = self.rests_on_one_cluster(self.basis.term_rows)
        is_testable = ~self.basis.aliased & ~has_leverage_one & ~self.in_penalized_term
        return is_testable.nonzero()[0].tolist()

    def term_covariance(self) -> Array:
        """Return the covariance of the coefficients, as (q·terms, q·terms), ordered by expectile.

        It is NaN for a term that is aliased or that a single cluster determines.
        """
        rows = self.basis.term_rows
        rows[self.basis.aliased | self.rests_on_one_cluster(rows)] = np.nan
        q, rank = self.theta.shape
        blocks = self.covariance.reshape(q, rank, q, rank).swapaxes(1, 2)
        covariance = (rows @ blocks @ rows.T).swapaxes(1, 2).reshape(q * len(rows), -1)
        return (covariance + covariance.T) / 2

    def term_estimates(self) -> Estimates:
        """Return the coefficients with their standard errors, each of shape (q, terms)."""
        values = np.where(self.basis.aliased, np.nan, self.coefficients())
        variances = self.term_covariance().diagonal().reshape(values.shape)
        return Estimates(values, np.sqrt(np.maximum(variances, 0)))

    def std_errors(self, rows: Array, tau_weights: Array) -> Array:
        """Return the standard error of Σₖ wₖ·xᵀβₖ for each x in `rows`, which is (rows, terms).

        `tau_weights` holds the wₖ, as (q,) or as (rows, q). A function that is not estimable, or
        that a single cluster determines, gets NaN.
        """
        q, rank = self.theta.shape
        used = np.flatnonzero(np.atleast_2d(tau_weights).any(axis=0))
        blocks = self.covariance.reshape(q, rank, q, rank).swapaxes(1, 2)[np.ix_(used, used)]
        in_basis, weights = self.basis.to_basis(rows), tau_weights[..., used]
        if weights.ndim == 1:
            covariance = np.einsum("k,l,klij->ij", weights, weights, blocks)
            variances = np.vecdot(in_basis @ covariance, in_basis)
        else:
            variances = np.zeros(len(rows))
            for k, other in np.ndindex(len(used), len(used)):
                between = np.vecdot(in_basis @ blocks[k, other], in_basis)
                variances += weights[:, k] * weights[:, other] * between
        variances[~self.basis.estimable(rows) | self.rests_on_one_cluster(in_basis)] = np.nan
        return np.sqrt(np.maximum(variances, 0))

    def rests_on_one_cluster(self, in_basis: Array) -> Array:
        """Return whether each linear function of θ, (..., rank), rests on a single cluster.

        Such a function leaves no residual from which a sandwich could estimate its variance. The
        model-based covariance needs none, so under it the answer is always False.
        """
        if self.leverage_one is None or self.covariance_type.is_model_based:
            return np.zeros(in_basis.shape[:-1], dtype=bool)
        return self.leverage_one.determines(in_basis)


@dataclass(frozen=True, eq=False, kw_only=True)
class ResultWithoutCovariance(Result):
    """A fit that has no covariance: one for prediction only, or a lasso's.

    A lasso stores no (terms, terms) matrix. Its basis is empty, and its θ are the coefficients.
    """

    def at(self, index: int) -> "ResultWithoutCovariance":
        expectile = slice(index, index + 1)
        statistics, theta = self.expectiles[expectile], self.theta[expectile]
        return replace(
            self,
            expectiles=statistics,
            tau_weights=np.ones(1),
            theta=theta,
            extensions=self._extensions_at(index),
        )

    def coefficients(self) -> Array:
        return super().coefficients() if self.basis.transform.size else self.theta.copy()

    def testable_terms(self) -> list[int]:
        return []

    def term_covariance(self) -> Array:
        size = len(self.theta) * len(self.basis.aliased)
        return np.broadcast_to(np.nan, (size, size))

    def std_errors(self, rows: Array, tau_weights: Array) -> Array:
        return np.full(len(rows), np.nan)
