"""The record of a fit: all that an estimator keeps. It holds nothing per row or per cluster."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from sklearn_geee._correlation.contract import WorkingCorrelation
from sklearn_geee._family.families import Response
from sklearn_geee._inference.effective_clusters import FEW
from sklearn_geee._inference.influence import Lone
from sklearn_geee._panel.basis import Basis
from sklearn_geee._solver.dropout import DropoutFit
from sklearn_geee._typing import Array


@dataclass(frozen=True)
class Expectile:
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


class Estimates(NamedTuple):
    """Linear functions of the coefficients. NaN marks what the data cannot support."""

    values: Array
    std_errors: Array


@dataclass(frozen=True, eq=False)
class Result:
    expectiles: tuple[Expectile, ...]
    tau_weights: Array
    n_rows: int
    n_clusters: int
    min_size: int
    max_size: int
    n_terms: int  # independent ones
    basis: Basis
    theta: Array  # (expectiles, rank)
    cov_type: str
    covariance: Array  # of θ, expectile by expectile
    reduced_covariance: Array | None  # bias-reduced; None in some fits of release 0.1.0
    influence_shape: Array | None  # (2, expectiles, terms): Σd³ and Σd⁴ where Σd² is 1
    withheld: str | None  # why there are no standard errors at all
    lone: Lone | None
    variance: str
    alpha: float
    shared: tuple[int, ...]
    effective_clusters: Array | None = None  # by term
    response: Response = field(default_factory=Response)
    is_binary: bool = False  # a binomial response that is always 0 or 1
    l1_ratio: float = 0.0
    unpenalized: tuple[int, ...] = ()
    is_weighted: bool = False  # by sample_weight
    dropout: DropoutFit | None = None
    n_lone_terms: int = 0  # of `n_terms`, that single clusters determine
    sharing_p: float | None = None  # of the shared terms' trend, where W was chosen

    @property
    def taus(self) -> Array:
        return np.array([expectile.tau for expectile in self.expectiles])

    @property
    def converged(self) -> bool:
        return not any(expectile.failure for expectile in self.expectiles)

    @property
    def residual_df(self) -> int:
        return self.n_clusters - (self.n_terms - self.n_lone_terms)

    @property
    def reference_df(self) -> float:
        """Of the t distribution for one estimate; infinite for the normal."""
        return max(self.residual_df, 1) if self.cov_type == "bias_reduced" else np.inf

    def tail(self, statistics: Array) -> Array:
        return stdtr(self.reference_df, -statistics)

    def critical(self, level: float) -> float:
        return float(-stdtrit(self.reference_df, (1 - level) / 2))

    def check_measured(self) -> None:
        if self.withheld:
            raise ValueError(f"This fit has no standard errors or tests: {self.withheld}.")

    def check_joint(self) -> None:
        """For whatever spans several expectiles."""
        if self.cov_type == "naive":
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

    def cautious_df(self, effective: Array | None = None) -> Array:
        """n − p, or less where few of the clusters stand behind an estimate; by default by term."""
        effective = self.effective_clusters if effective is None else effective
        most = float(max(self.residual_df, 1))
        if effective is None:
            return np.full(len(self.basis.aliased), most)
        # The factor was set by simulation: a few skewed clusters say less than normal ones would.
        is_scarce = effective < min(FEW, self.n_clusters / 2)
        return np.where(is_scarce, (0.6 * effective).clip(1, most), most)

    def at(self, index: int) -> "Result":
        """The part that concerns one expectile."""
        rank, shape = self.theta.shape[1], self.influence_shape
        reduced = self.reduced_covariance
        own = slice(index * rank, (index + 1) * rank)
        return replace(
            self,
            expectiles=(self.expectiles[index],),
            tau_weights=np.ones(1),
            theta=self.theta[index : index + 1],
            covariance=self.covariance[own, own].copy(),
            reduced_covariance=None if reduced is None else reduced[own, own].copy(),
            influence_shape=None if shape is None else shape[:, index : index + 1],
        )

    def coefficients(self) -> Array:
        """(expectiles, terms), with zero for an aliased term."""
        values = self.theta @ self.basis.term_rows.T
        values[:, 0] += self.basis.y_center
        if self.shared:  # equal to the last digit, not only up to rounding
            values[:, self.shared] = values[:1, self.shared]
        return values

    def testable_terms(self) -> list[int]:
        rows = self.basis.term_rows
        return (~self.basis.aliased & ~self.rests_on_one_cluster(rows)).nonzero()[0].tolist()

    def term_covariance(self) -> Array:
        """The covariance of the coefficients, expectile by expectile."""
        rows = self.basis.term_rows
        rows[self.basis.aliased | self.rests_on_one_cluster(rows)] = np.nan
        q, rank = self.theta.shape
        blocks = self.covariance.reshape(q, rank, q, rank).swapaxes(1, 2)
        covariance = (rows @ blocks @ rows.T).swapaxes(1, 2).reshape(q * len(rows), -1)
        return (covariance + covariance.T) / 2

    def term_estimates(self) -> Estimates:
        """The coefficients, as (expectiles, terms)."""
        values = np.where(self.basis.aliased, np.nan, self.coefficients())
        return Estimates(values, np.sqrt(self.term_covariance().diagonal()).reshape(values.shape))

    def estimates(self, values: Array, gradients: Array) -> Estimates:
        """Functions of each expectile's coefficients, with gradients (expectiles, rows, terms)."""
        std_errors = list(map(self.std_errors, gradients, np.eye(len(values))))
        known = np.where(self.basis.estimable(gradients), values, np.nan)
        return Estimates(known, np.array(std_errors))

    def covariance_of(self, contrast: Array) -> Array:
        """Of linear functions that may span the expectiles: (rows, expectiles, terms)."""
        in_basis = self.basis.to_basis(contrast)
        flat, is_unknown = in_basis.reshape(len(contrast), -1), np.isnan(self.covariance)
        covariance = flat @ np.where(is_unknown, 0, self.covariance) @ flat.T
        covariance[(flat != 0) @ is_unknown @ (flat != 0).T] = np.nan
        lacks = (~self.basis.estimable(contrast) | self.rests_on_one_cluster(in_basis)).any(axis=1)
        covariance[lacks] = covariance[:, lacks] = np.nan
        return covariance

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
        if self.lone is None or self.cov_type == "naive":
            return np.zeros(in_basis.shape[:-1], dtype=bool)
        return self.lone.determines(in_basis)


@dataclass(frozen=True, eq=False)
class Unmeasured(Result):
    """A fit with no covariance, and nothing square. Its θ are the coefficients themselves."""

    def at(self, index: int) -> "Unmeasured":
        own = self.expectiles[index], self.theta[index : index + 1]
        return replace(self, expectiles=own[:1], tau_weights=np.ones(1), theta=own[1])

    def coefficients(self) -> Array:
        return self.theta.copy()

    def testable_terms(self) -> list[int]:
        return []

    def term_covariance(self) -> Array:
        return np.broadcast_to(np.nan, (self.theta.size, self.theta.size))

    def covariance_of(self, contrast: Array) -> Array:
        return np.full((len(contrast), len(contrast)), np.nan)

    def std_errors(self, rows: Array, tau_weights: Array) -> Array:
        return np.full(len(rows), np.nan)
