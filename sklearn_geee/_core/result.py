"""The record of a fit: all that an estimator keeps. It holds no id, and nothing that grows."""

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

# Of a scarce term's effective clusters, the share that counts as degrees of freedom. It was set by
# simulation: a few skewed clusters say less than normal ones would.
_SCARCE_DF = 0.6

_Record = TypeVar("_Record")


@dataclass(frozen=True)
class ExpectileStatistics:
    """The figures of the fit at one τ."""

    tau: float
    correlation: WorkingCorrelation
    scale: float
    cic: float
    qic: float
    share_below: float
    n_iter: int
    failure: str | None  # why the solver stopped short of a root
    safeguard: str | None
    n_beyond: int | None = None  # clusters with a row on the tail's side of the fit
    edf: tuple[float, ...] = ()  # of each smooth curve


class Estimates(NamedTuple):
    """Linear functions of the coefficients. NaN marks what the data cannot support."""

    values: Array
    std_errors: Array

    @property
    def statistics(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.values / self.std_errors


class Comparison(NamedTuple):
    """Of a correlated fit with the independence fit."""

    independent: Array  # its coefficients: (expectiles, terms)
    covariances: Array  # of the differences: (terms, expectiles, expectiles)

    def at(self, own: slice) -> "Comparison":
        return Comparison(self.independent[own], self.covariances[:, own, own].copy())


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    # The model
    expectiles: tuple[ExpectileStatistics, ...]
    tau_weights: Array
    family: Family = field(default_factory=Family)
    variance: str
    cov_type: str
    alpha: float
    l1_ratio: float = 0.0
    unpenalized: tuple[int, ...] = ()
    shared: tuple[int, ...]
    penalized_terms: tuple[PenalizedTerm, ...] = ()

    # The data
    n_rows: int
    n_clusters: int
    min_size: int
    max_size: int
    is_weighted: bool = False  # by sample_weight
    is_binary: bool = False  # a binomial response that is always 0 or 1
    n_periods: int | None = None  # under two-way clustering

    # The design
    basis: Basis
    n_terms: int  # independent ones
    n_leverage_one_terms: int = 0  # of those, that single clusters determine
    n_between_terms: int | None = None  # that vary only between clusters; counted if terms are many
    leverage_one: LeverageOne | None = None
    effective_clusters: Array | None = None  # by term
    leverages: LeverageFactors | None = None

    # The estimate θ, which is (expectiles, rank), and its covariances, expectile by expectile
    theta: Array
    covariance: Array
    reduced_covariance: Array | None = None  # bias-reduced; None in some fits of release 0.1.0
    observed_covariance: Array | None = None  # the same with −∂S/∂θ for B, under a family
    largest_influences: Array | None = None  # the largest influences behind the last of those
    influence_shape: Array | None = None  # in their place up to 0.2.0: each term's Σd³ and Σd⁴
    why_no_covariance: str | None  # why there are no standard errors at all

    # The checks
    comparison: Comparison | None = None
    sharing_p: float | None = None  # of the shared terms' trend, where W was chosen
    at_the_mean: Array | None = None  # the coefficients at τ = 0.5, where some are shared

    # What extensions report of the fit, with at most one record of each class.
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
        return self.max_size > 1 and not isinstance(self.expectiles[0].correlation, Independence)

    @property
    def residual_df(self) -> int:
        """n − p; or where periods and the like leave none, what a single term has."""
        if self.n_periods is not None:
            return max(min(self.n_clusters, self.n_periods) - 1, 1)
        df = self.n_clusters - (self.n_terms - self.n_leverage_one_terms)
        return df if df >= 1 else self._single_term_df

    @property
    def _single_term_df(self) -> int:
        """Where terms are many: half the clusters that the terms between clusters leave."""
        if self.n_between_terms is None or self.n_periods is not None:
            return 1
        return max((self.n_clusters - max(self.n_between_terms, 1)) // 2, 1)

    @property
    def reference_df(self) -> float:
        """Of the t distribution for one estimate; infinite for the normal."""
        return self.residual_df if self.covariance_type.has_t_reference else np.inf

    def conservative_df(self, effective: Array | None = None) -> Array:
        """n − p, or less where few of the clusters stand behind an estimate; by default by term."""
        effective = self.effective_clusters if effective is None else effective
        most = float(max(self.residual_df, self._single_term_df))
        if effective is None:
            return np.full(len(self.basis.aliased), most)
        is_scarce = effective < min(FEW_CLUSTERS, self.n_clusters / 2)
        return np.where(is_scarce, (_SCARCE_DF * effective).clip(1, most), most)

    def check_has_covariance(self) -> None:
        if self.why_no_covariance:
            raise ValueError(f"This fit has no standard errors or tests: {self.why_no_covariance}.")

    def check_joint(self) -> None:
        """For whatever spans several expectiles."""
        if self.covariance_type.is_model_based:
            raise ValueError(
                "The naive covariance says nothing about how expectiles vary together. Refit with "
                "cov_type='robust' or 'bias_reduced' to combine or test them."
            )

    def criterion(self, name: str) -> float:
        """asymCIC or asymQIC, for "cic" or "qic"."""
        values = [getattr(expectile, name) for expectile in self.expectiles]
        if self.sharing_p is not None:  # weights that differ by candidate would bar comparison
            return float(sum(values))
        return float(len(values) * self.tau_weights @ values)

    def bias_reduced(self) -> "Result":
        """The same fit as if `cov_type` had been "bias_reduced"."""
        if self.cov_type == "bias_reduced":
            return self
        covariance = self.reduced_covariance
        if covariance is None:
            covariance = np.full_like(self.covariance, np.nan)
        return replace(self, cov_type="bias_reduced", covariance=covariance)

    def skew_corrected(self) -> "Result":
        """With the covariance that the skew-corrected interval takes."""
        if self.observed_covariance is None:
            return self.bias_reduced()
        return replace(self.bias_reduced(), covariance=self.observed_covariance)

    def at(self, index: int) -> "Result":
        """The part that concerns one expectile."""
        rank, one = self.theta.shape[1], slice(index, index + 1)
        own = slice(index * rank, (index + 1) * rank)

        def block(covariance: Array | None) -> Array | None:
            return None if covariance is None else covariance[own, own].copy()

        return replace(
            self,
            expectiles=self.expectiles[one],
            tau_weights=np.ones(1),
            theta=self.theta[one],
            covariance=self.covariance[own, own].copy(),
            reduced_covariance=block(self.reduced_covariance),
            observed_covariance=block(self.observed_covariance),
            largest_influences=None
            if self.largest_influences is None
            else self.largest_influences[own],
            influence_shape=None if self.influence_shape is None else self.influence_shape[:, one],
            comparison=None if self.comparison is None else self.comparison.at(one),
        )

    def coefficients(self) -> Array:
        """(expectiles, terms), with zero for an aliased term."""
        values = self.basis.coefficients(self.theta)
        if self.shared:  # equal to the last digit, not only up to rounding
            values[:, self.shared] = values[:1, self.shared]
        return values

    @property
    def edf(self) -> Array:
        """(smooth curves, expectiles)."""
        return np.transpose([one.edf for one in self.expectiles])

    @property
    def in_penalized_term(self) -> Array:
        """For each column, whether it belongs to one of the `penalized_terms`."""
        columns = [column for term in self.penalized_terms for column in term.columns]
        return np.isin(np.arange(len(self.basis.aliased)), columns)

    def testable_terms(self) -> list[int]:
        has_leverage_one = self.rests_on_one_cluster(self.basis.term_rows)
        return (
            (~self.basis.aliased & ~has_leverage_one & ~self.in_penalized_term)
            .nonzero()[0]
            .tolist()
        )

    def term_covariance(self) -> Array:
        """The covariance of the coefficients, expectile by expectile."""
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
        """Of Σ_k w_k · rows·β_k, for rows of terms. The weights may have a row for each row."""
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
        """Such functions leave no residual from which a sandwich could see their variance."""
        if self.leverage_one is None or self.covariance_type.is_model_based:
            return np.zeros(in_basis.shape[:-1], dtype=bool)
        return self.leverage_one.determines(in_basis)


@dataclass(frozen=True, eq=False, kw_only=True)
class ResultWithoutCovariance(Result):
    """A fit with no covariance, and nothing square. Its θ are the coefficients themselves."""

    def at(self, index: int) -> "ResultWithoutCovariance":
        one = slice(index, index + 1)
        return replace(
            self, expectiles=self.expectiles[one], tau_weights=np.ones(1), theta=self.theta[one]
        )

    def coefficients(self) -> Array:
        return self.theta.copy()

    def testable_terms(self) -> list[int]:
        return []

    def term_covariance(self) -> Array:
        return np.broadcast_to(np.nan, (self.theta.size, self.theta.size))

    def std_errors(self, rows: Array, tau_weights: Array) -> Array:
        return np.full(len(rows), np.nan)
