"""The influence of each cluster on the estimate, from which `sandwich.py` builds the covariance.

Cluster i has the score sᵢ and the part Bᵢ of the bread B. Its influence comes in two forms:

    standard         dᵢ = B⁻¹sᵢ
    leave-one-out    dᵢ = (B − Bᵢ)⁻¹sᵢ

The second is the one-step effect of deleting the cluster. It gives the bias-reduced sandwich of
Mancl and DeRouen (2001). An array of influences has one column for each cluster, in which the q
expectiles are stacked, so its shape is (q·rank, clusters).
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from sklearn_geee._core.blocks import Block
from sklearn_geee._core.equation import Equation, Parameters
from sklearn_geee._core.leverage import LEVERAGE_ONE, N_KEPT, TIE_TOLERANCE
from sklearn_geee._typing import Array

# A singular value of I − B⁻¹Bᵢ up to this size counts as zero.
_SINGULAR = 1e-7
# A temporary array of the leave-one-out correction holds about this many values at most.
_CHUNK_VALUES = 2**20
# Up to this rank, forming each cluster's Bᵢ costs less than Woodbury's identity.
_FEW_TERMS = 6


class Influences(NamedTuple):
    """The influence of each cluster on θ. Both arrays are (q·rank, clusters)."""

    standard: Array  # B⁻¹sᵢ
    leave_one_out: Array  # (B − Bᵢ)⁻¹sᵢ


class InfluenceFunction(Protocol):
    """What an estimator must provide in order to have a sandwich covariance."""

    def by_cluster(self, block: Block) -> Array:
        """Return the standard influences, as (q·rank, clusters)."""

    def with_leave_one_out(self, block: Block) -> Influences:
        """Return the standard and the leave-one-out influences."""

    def by_row(self, block: Block) -> Array:
        """Return each row's part of its cluster's standard influence, as (q·rank, rows)."""


class GEEEInfluence(NamedTuple):
    """The `InfluenceFunction` of a root of the estimating equation."""

    fits: Sequence[Parameters]  # the root at each expectile
    inverse: Array  # B⁻¹, of shape (q·rank, q·rank)
    is_joint: bool = False  # whether B⁻¹ has blocks between the expectiles
    is_observed: bool = False  # whether −∂S/∂θ stands in the place of B

    def by_cluster(self, block: Block) -> Array:
        return self._standard([Equation(fit, block) for fit in self.fits])

    def with_leave_one_out(self, block: Block) -> Influences:
        rank = len(block.X)
        is_usual = not (self.is_joint or self.is_observed or (block.leverage > LEVERAGE_ONE).any())
        if is_usual and rank > _FEW_TERMS and block.clusters.sizes.max() <= rank:
            both = np.empty((2, len(self.fits), rank, len(block.clusters.sizes)))
            for index, inverse in enumerate(diagonal_blocks(self.inverse, len(self.fits))):
                _both_influences(Equation(self.fits[index], block), inverse, both[:, index])
            return Influences(*both.reshape(2, -1, both.shape[-1]))

        equations = [Equation(fit, block) for fit in self.fits]
        if self.is_observed:
            factors = [(equation.jacobian_factor(block.X), block.X) for equation in equations]
        else:
            factors = [equation.factors() for equation in equations]
        left, right = map(_stacked, zip(*factors, strict=True))
        standard = self._standard(equations)
        corrected = leave_one_out(standard, self.inverse, left, right, block, self.is_joint)
        return Influences(standard, corrected)

    def by_row(self, block: Block) -> Array:
        scores = [block.X * Equation(fit, block).row_scores() for fit in self.fits]
        return self.inverse @ np.concatenate(scores)

    def _standard(self, equations: Sequence[Equation]) -> Array:
        """Return B⁻¹sᵢ for each cluster."""
        scores = [equation.cluster_scores() for equation in equations]
        if self.is_joint:
            return self.inverse @ np.concatenate(scores)
        pairs = zip(diagonal_blocks(self.inverse, len(scores)), scores, strict=True)
        return np.concatenate([np.dot(inverse, score) for inverse, score in pairs])


def _both_influences(equation: Equation, inverse: Array, out: Array) -> None:
    """Write B⁻¹sᵢ and (B − Bᵢ)⁻¹sᵢ into `out`, of shape (2, rank, clusters).

    This is `leave_one_out` for the usual case of clusters with fewer rows than there are terms, and
    it makes far fewer large arrays. With sᵢ = P·u and Bᵢ = PQᵀ, the two influences are B⁻¹P·u and
    B⁻¹P (I − QᵀB⁻¹P)⁻¹ u. Q is X with each row scaled, so it need not be formed.
    """
    X, clusters = equation.block.X, equation.block.clusters
    P, u = equation.decorrelate(equation.times_derivative(X)), clusters.case_weigh(equation.tilted)
    scaling = equation.times_derivative(clusters.case_weigh(equation.psi()))
    for size, span, rows in clusters.runs:
        solved = np.dot(P[:, rows].T, inverse.T).reshape(-1, size, len(X))  # (B⁻¹P)ᵀ by cluster
        hats = (solved @ X[:, rows].reshape(len(X), -1, size).swapaxes(0, 1)).mT
        systems = np.eye(size) - hats * scaling[rows].reshape(-1, size, 1)
        residuals = u[rows].reshape(-1, size, 1)
        both = np.concatenate([residuals, np.linalg.solve(systems, residuals)], axis=2)
        out[:, :, span] = (both.mT @ solved).transpose(1, 2, 0)


def influences_of(negligible: float, influence: InfluenceFunction, block: Block) -> Influences:
    """Return a block's influences, correcting only the clusters of leverage above `negligible`.

    For the other clusters, the standard influence stands in for the leave-one-out one.
    """
    needs_correction = block.leverage > negligible
    if needs_correction.all():
        return influence.with_leave_one_out(block)
    standard = corrected = influence.by_cluster(block)
    if needs_correction.any():
        corrected = standard.copy()
        leveraged = block.select(needs_correction)
        corrected[:, needs_correction] = influence.with_leave_one_out(leveraged).leave_one_out
    return Influences(standard, corrected)


def leave_one_out(
    standard: Array, inverse: Array, left: Array, right: Array, block: Block, is_joint: bool = False
) -> Array:
    """Return (B − Bᵢ)⁻¹sᵢ = (I − B⁻¹Bᵢ)⁻¹·B⁻¹sᵢ for each cluster, as (q·rank, clusters).

    `standard` holds the B⁻¹sᵢ in that shape, and `inverse` is B⁻¹. `left` and `right` are
    (q, rank, rows), with Bᵢ = left·rightᵀ over the rows of cluster i. `is_joint` says that B⁻¹ has
    blocks between the expectiles.
    """
    q, rank, n_rows = left.shape
    by_tau, each = inverse.reshape(q, rank, q, rank), np.arange(q)
    vectors = standard.T.reshape(-1, q, rank, 1)
    maybe_singular = block.leverage > LEVERAGE_ONE

    # With few terms, form each cluster's B⁻¹Bᵢ, as (clusters, q, rank, rank), and solve directly.
    if not is_joint and rank <= _FEW_TERMS and q * rank**2 * n_rows <= _CHUNK_VALUES:
        solved = by_tau[each, :, each] @ left
        hats = block.clusters.sum(solved[:, :, None] * right[:, None]).transpose(3, 0, 1, 2)
        return _solve(np.eye(rank) - hats, vectors, maybe_singular).reshape(len(vectors), -1).T

    # Otherwise use Woodbury's identity, on a chunk of clusters of equal size at a time.
    columns = by_tau.reshape(-1, q, rank).swapaxes(0, 1) if is_joint else by_tau[each, :, each]
    corrected = standard.T.copy()
    for size, span, rows in block.clusters.runs:
        P, Q = (
            factor[..., rows].reshape(q, rank, -1, size).transpose(2, 0, 1, 3)
            for factor in (left, right)
        )
        length = max(_CHUNK_VALUES // (columns[..., 0].size * min(size, rank)), 1)
        for first in range(0, len(P), length):
            chunk = slice(first, first + length)
            corrected[span][chunk] += _woodbury(
                columns, P[chunk], Q[chunk], vectors[span][chunk], maybe_singular[span][chunk]
            )
    return corrected.T


def _woodbury(columns: Array, P: Array, Q: Array, standard: Array, maybe_singular: Array) -> Array:
    """Return what leaving a cluster out adds to its influence, as (clusters, q·rank).

    With Bᵢ = PQᵀ, Woodbury's identity gives that as B⁻¹P (I − QᵀB⁻¹P)⁻¹ Qᵀ·B⁻¹sᵢ.

    P and Q are (clusters, q, rank, size), and `standard` holds B⁻¹sᵢ as (clusters, q, rank, 1).
    `columns` holds the columns of B⁻¹ for each expectile. It is (q, q·rank, rank), or only the
    diagonal blocks (q, rank, rank) if there are no others.
    """
    n, q, rank, size = P.shape
    if size > rank:  # Factor Bᵢ as I·(QPᵀ)ᵀ, so that no matrix grows with the cluster's size.
        P, Q, size = np.broadcast_to(np.eye(rank), (n, q, rank, rank)), Q @ P.mT, rank
    solved, projected = columns @ P, Q.mT @ standard
    if columns.shape[1] == rank:  # Each expectile has a system of its own.
        hat = Q.mT @ solved
    else:  # The expectiles form one system, of q·size equations.
        solved = solved.swapaxes(1, 2).reshape(n, 1, q * rank, q * size)
        hat = (Q.mT @ solved.reshape(n, q, rank, -1)).reshape(n, 1, q * size, -1)
        projected = projected.reshape(n, 1, -1, 1)
    return (solved @ _solve(np.eye(hat.shape[-1]) - hat, projected, maybe_singular)).reshape(n, -1)


def _solve(matrices: Array, vectors: Array, maybe_singular: Array) -> Array:
    """Solve each cluster's system, by the pseudo-inverse for those marked `maybe_singular`.

    A singular system leaves open only the directions that its cluster alone determines, and those
    get no standard error.
    """
    if not maybe_singular.any():
        return np.linalg.solve(matrices, vectors)
    solved, is_regular = np.empty(vectors.shape), ~maybe_singular
    solved[is_regular] = np.linalg.solve(matrices[is_regular], vectors[is_regular])
    left, singular_values, right = np.linalg.svd(matrices[maybe_singular])
    divisors = np.where(singular_values > _SINGULAR, singular_values, np.inf)
    solved[maybe_singular] = right.mT @ (left.mT @ vectors[maybe_singular] / divisors[..., None])
    return solved


class LargestInfluences(NamedTuple):
    """The influences of the clusters that move the fit most, without the clusters' ids.

    The skew-corrected interval needs Σd³ and Σd⁴, which matter only where a few clusters dominate.
    So a fit keeps the `N_KEPT` largest influences and takes the others to be equal in size. That
    gives the skewness of any linear function of θ without a refit.
    """

    influences: Array  # (q·rank, clusters), with one cluster more than is kept, to detect ties
    sizes: Array  # (clusters,), the measure by which they are ranked

    @classmethod
    def among(cls, influences: Array, sizes: Array) -> "LargestInfluences":
        """Select the `N_KEPT` + 1 largest of `influences`."""
        if len(sizes) <= N_KEPT + 1:
            return cls(influences, sizes)
        largest = np.argpartition(sizes, -N_KEPT - 1)[-N_KEPT - 1 :]
        return cls(influences[:, largest], sizes[largest])

    def merge(self, other: "LargestInfluences") -> "LargestInfluences":
        return self.among(
            np.hstack([self.influences, other.influences]), np.append(self.sizes, other.sizes)
        )

    def kept(self) -> Array:
        """Return the influences to store, largest first, as (q·rank, `N_KEPT`).

        Zeros pad the array, so that the size of a fit does not depend on its data. Clusters that
        tie with the first one left out are dropped too, or the order of the rows would choose.
        """
        order = np.argsort(-self.sizes, kind="stable")
        if len(order) > N_KEPT:
            order = order[self.sizes[order] > self.sizes[order[-1]] * (1 + TIE_TOLERANCE)]
        kept = np.zeros((len(self.influences), N_KEPT))
        kept[:, : len(order)] = self.influences[:, order]
        return kept


def diagonal_blocks(matrix: Array, count: int) -> Array:
    """Return a view of the `count` equal blocks on the diagonal, as (count, size, size)."""
    size = len(matrix) // count
    return matrix.reshape(count, size, count, size).diagonal(axis1=0, axis2=2).transpose(2, 0, 1)


def symmetric_root(covariance: Array) -> Array:
    """Return the symmetric square root, with negative eigenvalues taken as zero.

    Unlike other roots from an eigendecomposition, it does not depend on the eigenvectors' signs.
    """
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(variances.clip(0))) @ axes.T


def _stacked(arrays: Sequence[Array]) -> Array:
    """Stack arrays along a new first axis, without a copy if there is only one."""
    return arrays[0][None] if len(arrays) == 1 else np.array(arrays)
