"""The sandwich covariance B⁻¹ M B⁻ᵀ, with the bread B = Σ Bᵢ and the meat M = Σ sᵢsᵢᵀ.

M is not formed here. With the influence dᵢ = B⁻¹sᵢ of cluster i, the sandwich is Σ dᵢdᵢᵀ, and
the bias-reduced sandwich of Mancl and DeRouen (2001) is the same sum of (B − Bᵢ)⁻¹sᵢ. `Bread` works
out B at the roots, `influence.py` gives the dᵢ, and `Sandwich` adds up their products. The score
sᵢ, B and the information G are defined in `equation.py`.

Barry, Oualkacha and Charpentier (2022) have B⁻¹ on both sides. B is not symmetric, so the right
side is transposed here.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from sklearn_geee._core.basis import Basis
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.equation import (
    Equation,
    Matrices,
    Parameters,
    RowSums,
    fast_bread,
    row_sums,
)
from sklearn_geee._core.influence import (
    GEEEInfluence,
    InfluenceFunction,
    LargestInfluences,
    influences_of,
)
from sklearn_geee._core.panel import Panel
from sklearn_geee._core.solver.iteration import Root, Stop, parameters_of
from sklearn_geee._core.solver.newton import system_of
from sklearn_geee._core.solver.problem import Problem
from sklearn_geee._core.specification import Specification
from sklearn_geee._typing import Array

# With more clusters than this, the leave-one-out correction of a cluster with little leverage is
# negligible, and would cost more than the fit. A grid's tests take differences between expectiles,
# so they need the correction at a lower leverage than a single fit does.
_MANY_CLUSTERS = 1000
_NEGLIGIBLE_LEVERAGE, _NEGLIGIBLE_LEVERAGE_IN_GRID = 2e-2, 1e-3


class Covariances(NamedTuple):
    """Covariances of θ. With q expectiles, each is (q·rank, q·rank), expectile by expectile."""

    reported: Array  # the one that `cov_type` asks for
    robust: Array
    bias_reduced: Array
    observed: Array | None  # bias-reduced, with −∂S/∂θ in the place of B; only under a family
    largest_influences: LargestInfluences
    of_difference: Array | None  # (terms, q, q), of the difference from the independence fit
    n_periods: int | None = None  # only under two-way clustering
    effective_periods: Array | None = None  # (q, terms); see `Result`


@dataclass(frozen=True)
class Sandwich:
    """The sandwich covariance of any estimate that has an influence function."""

    panel: Panel
    n_clusters: int
    basis: Basis
    influence: InfluenceFunction
    precision: Array  # (q, rank, rank), roughly that of θ; it only ranks the influences by size
    observed: InfluenceFunction | None = None  # with −∂S/∂θ in the place of B, under a family
    independent: InfluenceFunction | None = None  # of the independence fit, if that is another
    model_based: Callable[[], Array] | None = None  # gives the naive covariance, if there is one
    columns: Array | None = None  # the columns of a block's X that θ belongs to, if not all

    def by_cluster(self, corrects_every_cluster: bool = False) -> Covariances:
        """Sum dᵢdᵢᵀ over the clusters, in one pass. The robust covariance is the reported one.

        In a large panel the bias reduction skips clusters of negligible leverage, unless
        `corrects_every_cluster` is set.
        """
        negligible = -1.0
        if self.n_clusters > _MANY_CLUSTERS and not corrects_every_cluster:
            is_grid = len(self.precision) > 1
            negligible = _NEGLIGIBLE_LEVERAGE_IN_GRID if is_grid else _NEGLIGIBLE_LEVERAGE
        # The job is sent to Dask's workers, so it must not hold the panel.
        functions = self.influence, self.observed, self.independent
        job = partial(_products, *functions, self.precision, self.basis.term_rows, negligible)
        robust, bias_reduced, observed, largest, of_difference = self.panel.sum(job)
        return Covariances(robust, robust, bias_reduced, observed, largest, of_difference)


def _products(
    influence: InfluenceFunction,
    observed: InfluenceFunction | None,
    independent: InfluenceFunction | None,
    precision: Array,
    term_rows: Array,
    negligible: float,
    block: Block,
) -> tuple[Array, Array, Array | None, LargestInfluences, Array | None]:
    """Return one block's part of each sum in `Covariances`."""
    standard, corrected = influences_of(negligible, influence, block)  # (q·rank, clusters)
    robust = np.dot(standard, standard.T)
    bias_reduced = robust.copy() if corrected is standard else np.dot(corrected, corrected.T)

    for_skewness, of_observed = corrected, None
    if observed is not None:
        for_skewness = influences_of(negligible, observed, block).leave_one_out
        of_observed = np.dot(for_skewness, for_skewness.T)
    largest = LargestInfluences.among(for_skewness, influence_sizes(precision, for_skewness))

    of_difference = None
    if independent is not None:
        difference = corrected - influences_of(negligible, independent, block).leave_one_out
        by_term = (term_rows @ difference.reshape(*precision.shape[:2], -1)).swapaxes(0, 1)
        of_difference = by_term @ by_term.mT
    return robust, bias_reduced, of_observed, largest, of_difference


def influence_sizes(precision: Array, influences: Array) -> Array:
    """Return dᵢᵀ·precision·dᵢ for each cluster, summed over the expectiles."""
    by_tau = influences.reshape(*precision.shape[:2], -1)
    return np.einsum("kjc,kjc->c", precision @ by_tau, by_tau)


class Bread:
    """B = Σ Bᵢ at the root of each expectile, and what follows from it.

    Attributes
    ----------
    by_tau : list of ndarray of shape (rank, rank)
        B at each expectile, with the penalty.
    inverse : ndarray of shape (q·rank, q·rank)
        B⁻¹. It is block diagonal unless some coefficients are common to the expectiles.
    influence : GEEEInfluence
        It gives dᵢ = B⁻¹sᵢ.
    scales : list of float
        σ² at each expectile.
    row_sums : tuple of RowSums
        The sums over rows at each expectile, which are taken in the same pass as B.
    failed : ndarray of shape (q,)
        Whether the solver stopped short of each root.
    """

    def __init__(self, problem: Problem, spec: Specification, roots: Sequence[Root]) -> None:
        self.problem, self.roots = problem, roots
        self.fits = parameters_of(roots)
        self.failed = np.array([root.stop is not Stop.CONVERGED for root in roots])
        self._system = system_of(problem.basis, spec)
        sums = problem.panel.sum(partial(_bread_sums, self.fits))
        self.row_sums, self._unpenalized, self._informations, self._jacobians = zip(
            *sums, strict=True
        )
        self.scales = [problem.scale(rows.tilted_squares) for rows in self.row_sums]
        self.by_tau = self._penalized(self._unpenalized)
        self.inverse = self._invert(self.by_tau)
        self.influence = GEEEInfluence(self.fits, self.inverse, self._system.is_joint)

    def sandwich(self, independent: InfluenceFunction | None) -> Sandwich:
        """Return the sandwich on this bread. `independent` is for the agreement test."""
        problem, observed = self.problem, None
        if not problem.family.is_linear:  # Only then does −∂S/∂θ differ from B.
            inverse = self._invert(self._penalized(self._jacobians))
            observed = self.influence._replace(inverse=inverse, is_observed=True)
        precision = np.array(self.by_tau) / np.reshape(self.scales, (-1, 1, 1)).clip(1e-200)
        return Sandwich(
            problem.panel,
            problem.statistics.n_clusters,
            problem.basis,
            self.influence,
            precision,
            observed,
            independent,
            self.model_based,
        )

    def with_penalties(self, penalties: Sequence[Array | None]) -> "Bread":
        """Return the bread at the same roots under other penalties. It reads no data."""
        other = copy(self)
        other.fits = [fit._replace(penalty=P) for fit, P in zip(self.fits, penalties, strict=True)]
        other.by_tau = other._penalized(self._unpenalized)
        other.inverse = other._invert(other.by_tau)
        other.influence = self.influence._replace(fits=other.fits, inverse=other.inverse)
        return other

    def model_based(self) -> Array:
        """Return the naive covariance B⁻¹ (σ²G) B⁻ᵀ.

        It is NaN between expectiles, because the working covariance says nothing about those.
        """
        pairs = zip(self.scales, self.all_matrices(), strict=True)
        meats = [scale * matrices.information for scale, matrices in pairs]
        covariance = self.inverse @ block_diag(*meats) @ self.inverse.T
        return np.where(block_diag(*map(np.ones_like, meats)), covariance, np.nan)

    def all_matrices(self) -> list[Matrices]:
        """Return B and G at each root, without the penalty."""
        informations: Sequence[Array] = self._informations
        if informations[0] is None:
            informations = self.problem.panel.sum(partial(_informations, self.fits))
        return list(map(Matrices, self._unpenalized, informations))

    def _penalized(self, breads: Sequence[Array]) -> list[Array]:
        """Add the penalty. A failed fit reports nothing and its B may be singular, so it gets I."""
        return [
            np.eye(len(bread)) if failed else fit.penalized_bread(bread)
            for fit, bread, failed in zip(self.fits, breads, self.failed, strict=True)
        ]

    def _invert(self, breads: Sequence[Array]) -> Array:
        return self._system.inverse(breads, [fit.scale for fit in self.fits])


def _bread_sums(
    fits: Sequence[Parameters], block: Block
) -> list[tuple[RowSums, Array, Array | None, Array | None]]:
    """Return at each τ the row sums, B, G if it comes at no cost, and −∂S/∂θ under a family."""
    sums = []
    for fit in fits:
        equation = Equation(fit, block)
        jacobian = None if fit.family.is_linear else equation.jacobian()
        sums.append((row_sums(equation), *fast_bread(equation), jacobian))
    return sums


def _informations(fits: Sequence[Parameters], block: Block) -> list[Array]:
    """Return one block's part of G at each expectile."""
    return [Equation(fit, block).information() for fit in fits]
