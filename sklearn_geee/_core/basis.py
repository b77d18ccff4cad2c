"""Replace the columns of the design by an orthonormal basis of their span.

The solver works on coordinates θ in that basis, so nothing in it depends on the location, scale or
collinearity of the columns. `orthonormalize` makes the change, and `Basis` maps θ back to the
user's coefficients β.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from sklearn_geee._core.blocks import Block
from sklearn_geee._core.panel import Panel, Reduction
from sklearn_geee._typing import Array

EPS = float(np.finfo(float).eps)
# A column's pivot is the norm of the part that earlier columns do not explain. Both limits are
# relative to the column's norm. The Gram matrix squares the condition number, so its Cholesky
# factor is trusted only if every pivot is above the first. Below the second, a column is aliased.
_MIN_CHOLESKY_PIVOT = 1e-3
_ALIASED_PIVOT = 1e-11


@dataclass(frozen=True, eq=False)
class Basis:
    """The map between the user's coefficients β and the solver's coordinates θ.

    The terms are the intercept, if there is one, and then the columns. With T = `transform`, a row
    x of terms becomes (x − center)ᵀT, and the linear predictor is (x − center)ᵀTθ + y_center.

    In the methods, `rows` has shape (..., terms), and each row c stands for the function cᵀβ.
    """

    has_intercept: bool
    center: Array  # (terms,) what is subtracted from each term; zero for the intercept
    transform: Array  # (terms, rank) from centred terms to the basis
    y_center: float  # what is subtracted from the response
    aliased: Array  # (terms,) True for a combination of earlier terms, whose coefficient is zero
    relations: Array  # (terms, aliased) combinations of centred terms that vanish on the data
    spread: Array  # (terms,) root mean square of each centred term
    rounding: float = 0.0  # relative rounding error, if some columns came in below double precision

    @classmethod
    def empty(cls, n_terms: int, has_intercept: bool) -> "Basis":
        """Return a basis of rank zero with no aliased term, for a fit that needs no basis."""
        zeros, no_columns = np.zeros(n_terms), np.empty((n_terms, 0))
        return cls(has_intercept, zeros, no_columns, 0.0, zeros.astype(bool), no_columns, zeros)

    def centered(self, rows: Array) -> Array:
        """Return c − c₀·center, where c₀ is the intercept's entry: cᵀβ in the centred terms."""
        return rows - rows[..., :1] * self.center if self.has_intercept else rows

    def to_basis(self, rows: Array) -> Array:
        """Return the rows a, of shape (..., rank), for which cᵀβ = aᵀθ + `offset(c)`."""
        return self.centered(rows) @ self.transform

    def offset(self, rows: Array) -> Array:
        """Return the part of each cᵀβ that does not depend on θ."""
        return rows[..., 0] * self.y_center

    @property
    def term_rows(self) -> Array:
        """∂β/∂θ, of shape (terms, rank): each coefficient as a linear function of θ."""
        rows = self.transform.copy()
        if self.has_intercept:
            rows[0] -= self.center @ self.transform
        return rows

    def coefficients(self, theta: Array) -> Array:
        """Return β, as (..., terms), from θ, as (..., rank). An aliased term gets zero."""
        values = theta @ self.term_rows.T
        values[..., 0] += self.y_center
        return values

    def theta_of(self, coefficients: Array) -> Array:
        """Return θ, as (q, rank), from β, as (q, terms). The aliased terms are left out."""
        centered = coefficients.copy()
        centered[:, 0] += coefficients @ self.center - self.y_center
        kept = ~self.aliased
        return np.linalg.solve(self.transform[kept], centered[:, kept].T).T

    def changed_terms(self, direction: Array) -> Array:
        """Return a mask of the coefficients that change as θ moves in `direction`.

        A change counts if, times its term's spread, it is over 1% of the largest.
        """
        changes = abs(self.term_rows @ direction) * self.spread
        return changes > 0.01 * changes.max()

    def estimable(self, rows: Array) -> Array:
        """Return whether each cᵀβ is the same whichever aliased terms are left out.

        That holds if c is orthogonal to all `relations`, up to the rounding error in its entries.
        """
        centered = self.centered(rows)
        relative = 1e-7 + 64 * self.rounding
        errors = relative * abs(centered) + (64 * EPS + 4 * self.rounding) * abs(rows)
        errors += relative * abs(rows[..., :1]) * self.spread * self.has_intercept
        tolerance = errors @ abs(self.relations)
        return (abs(centered @ self.relations) <= tolerance).all(axis=-1)


def orthonormalize(
    panel: Panel,
    has_intercept: bool,
    ridge: Array | None = None,
    rounding: Array | None = None,
    centers_y: bool = True,
    ridge_per_row: Array | float = 0.0,
    references: Sequence[int] = (),
    magnitudes: Array | None = None,
) -> tuple[Basis, Array | None]:
    """Rewrite the panel in place, so that XᵀWX + K = I and the weights average 1.

    With centred terms X and the penalties Λ = diag(ridge), it factors XᵀWX + Λ = UᵀU and takes the
    transform T = U⁻¹√w̄, where w̄ is the mean weight. U is the Cholesky factor if the columns are
    clearly independent. Otherwise a second pass finds U by QR, and leaves out the aliased terms.

    Parameters
    ----------
    panel : Panel
        The data. Its columns do not include the intercept.
    has_intercept : bool
        Whether to add an intercept. Only then are the columns centred.
    ridge : ndarray of shape (terms,), default=None
        The penalty on each squared coefficient.
    rounding : ndarray of shape (columns,), default=None
        The relative rounding error of the columns that came in below double precision.
    centers_y : bool, default=True
        Whether to centre the response too, if there is an intercept.
    ridge_per_row : float or ndarray of shape (terms,), default=0
        A further penalty, which is multiplied by the total weight of the rows.
    references : sequence of int, default=()
        The terms to leave out in preference to later ones, where that resolves an aliasing.
    magnitudes : ndarray of shape (columns,), default=None
        The root mean square that each column had as given, if it has since been centred.

    Returns
    -------
    basis : Basis
        The map between θ and the coefficients.
    penalty : ndarray of shape (rank, rank) or None
        K = TᵀΛT / w̄, so that θᵀKθ = Σ ridge·β² / w̄. It is None without a penalty.
    """
    # 1. Form the Gram matrix of the terms.
    scatter = panel.sum(_scatter)
    mean_weight = scatter.weight / scatter.n_rows
    first_column = int(has_intercept)
    n_terms = first_column + len(scatter.mean)
    if ridge is None:
        ridge = np.zeros(n_terms)
    ridge = ridge + scatter.weight * ridge_per_row
    center, gram = np.zeros(n_terms), np.zeros((n_terms, n_terms))
    gram[first_column:, first_column:] = scatter.matrix
    if has_intercept:
        gram[0, 0], center[1:] = scatter.weight, scatter.mean
    else:
        gram += scatter.weight * np.outer(scatter.mean, scatter.mean)
    if not np.isfinite(gram).all():
        raise ValueError("X has values so large that their squares overflow. Rescale its columns.")
    spread = np.sqrt(gram.diagonal() / scatter.weight)

    # 2. Bound each term's rounding error by its norm before centring. A column near 1e9 is known
    #    only to 1e-7, and so is whatever was computed from it.
    raw_norms = np.hypot(spread, center) * np.sqrt(scatter.weight)
    if magnitudes is not None:
        raw_norms[first_column:] = magnitudes * np.sqrt(scatter.weight)
    term_rounding = np.zeros(n_terms)
    if rounding is not None:
        term_rounding[first_column:] = rounding * (ridge[first_column:] == 0)
    noise = np.maximum(16 * EPS, term_rounding) * raw_norms

    # 3. Factor the penalised Gram matrix.
    factor = _cholesky_if_well_conditioned(gram + np.diag(ridge), raw_norms, noise)
    kept, relations = np.ones(n_terms, dtype=bool), np.empty((n_terms, 0))
    if factor is None:
        qr_factor = panel.sum(partial(_block_qr_factor, center, has_intercept)).value
        columns = np.vstack([qr_factor, np.diag(np.sqrt(ridge))])
        factor, kept, relations = _independent_columns(columns, noise)
    if not kept.any():
        raise ValueError("Every column of X is zero. Pass predictors, or set fit_intercept=True.")
    transform = np.zeros((n_terms, len(factor)))
    transform[kept] = np.linalg.inv(factor) * np.sqrt(mean_weight)
    for term in references:
        transform, kept, relations = _leave_out(term, references, transform, kept, relations)

    # 4. Put the blocks and the penalty in the new basis.
    y_center = scatter.y_total / scatter.weight if has_intercept and centers_y else 0.0
    basis = Basis(
        has_intercept, center, transform, y_center, ~kept, relations, spread, term_rounding.max()
    )
    panel.replace(partial(_block_in_basis, basis, mean_weight))
    penalty = (transform.T * ridge) @ transform / mean_weight if ridge.any() else None
    return basis, penalty


def centered_terms(center: Array, has_intercept: bool, block: Block) -> Array:
    """Return the intercept, if there is one, and the centred columns, as (terms, rows)."""
    first_column = int(has_intercept)
    terms = np.empty((len(center), len(block.y)))
    terms[:first_column] = 1.0
    np.subtract(block.X, center[first_column:, None], out=terms[first_column:])
    return terms


class _Scatter(NamedTuple):
    """The weighted mean and scatter matrix of the columns, over some of the rows."""

    n_rows: int
    weight: float  # Σ w
    y_total: float  # Σ w·y
    mean: Array  # (columns,) x̄ = Σ w·x / Σ w
    matrix: Array  # (columns, columns) Σ w·(x − x̄)(x − x̄)ᵀ

    def merge(self, other: "_Scatter") -> "_Scatter":
        """Combine two sets of rows, by the pairwise update of Chan, Golub and LeVeque (1979)."""
        weight = self.weight + other.weight
        shift = other.mean - self.mean
        between = np.outer(shift, shift) * (self.weight * other.weight / weight)
        mean = self.mean + shift * (other.weight / weight)
        matrix = self.matrix + other.matrix + between
        return _Scatter(
            self.n_rows + other.n_rows, weight, self.y_total + other.y_total, mean, matrix
        )


def _scatter(block: Block) -> _Scatter:
    """Return the mean and scatter matrix of one block. The caller reports any overflow."""
    weights = block.clusters.row_weights
    weight = float(weights.sum())
    with np.errstate(over="ignore", invalid="ignore"):
        mean = np.dot(block.X, weights) / weight
        matrix = block.gram - weight * np.outer(mean, mean)
        if not _can_center_afterwards(mean, matrix.diagonal() / weight):
            centered = block.clusters.root_weigh(block.X - mean[:, None])
            matrix = centered @ centered.T
    return _Scatter(len(weights), weight, float(block.y @ weights), mean, matrix)


def _can_center_afterwards(mean: Array, variance: Array) -> bool:
    """Return whether centring after a product, which saves a copy, loses at most one digit."""
    return bool((mean * mean <= 10 * variance).all())


def _cholesky_if_well_conditioned(gram: Array, raw_norms: Array, noise: Array) -> Array | None:
    """Return the upper Cholesky factor of `gram`, or None if the columns may be collinear.

    `raw_norms` has the norm of each term before centring, and `noise` that of its rounding error.
    """
    norms = np.sqrt(gram.diagonal())
    if (norms <= _ALIASED_PIVOT * raw_norms).any():
        return None
    try:
        factor = np.linalg.cholesky(gram).T
    except np.linalg.LinAlgError:
        return None
    min_pivot = max(_MIN_CHOLESKY_PIVOT, 10 * (noise / norms).sum())
    return factor if (factor.diagonal() > min_pivot * norms).all() else None


def _block_qr_factor(center: Array, has_intercept: bool, block: Block) -> Reduction[Array]:
    """Return the triangular factor U in W^½X = QU, for one block's centred terms."""
    terms = block.clusters.root_weigh(centered_terms(center, has_intercept, block))
    return Reduction(np.asarray(np.linalg.qr(terms.T, mode="r")), _merge_qr_factors)


def _merge_qr_factors(left: Array, right: Array) -> Array:
    """Return the triangular factor of two sets of rows, which is that of their stacked factors."""
    return np.asarray(np.linalg.qr(np.vstack([left, right]), mode="r"))


def _independent_columns(columns: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Run Gram-Schmidt from left to right, and skip each column that earlier ones explain.

    `columns` has shape (any, terms), and `noise` has the norm of each column's rounding error.
    Return the upper triangular factor of the kept columns, as (rank, rank), a mask of those
    columns, and for each skipped column the combination that vanishes, as (terms, aliased).
    """
    n_terms = columns.shape[1]
    axes, factor = np.zeros((n_terms, len(columns))), np.zeros((n_terms, n_terms))
    kept, relations, rank = np.zeros(n_terms, dtype=bool), np.eye(n_terms), 0
    for term, column in enumerate(columns.T):
        residual, coordinates = column, np.zeros(rank)
        for _ in range(2):  # the second round removes the rounding error of the first
            projection = axes[:rank] @ residual
            residual = residual - projection @ axes[:rank]
            coordinates = coordinates + projection
        if rank:
            relations[kept, term] = -solve_triangular(factor[:rank, :rank], coordinates)
        residual_noise = abs(relations[:, term]) @ noise
        pivot = np.linalg.norm(residual)
        if pivot > np.maximum(_ALIASED_PIVOT * np.linalg.norm(column), residual_noise):
            axes[rank] = residual / pivot
            factor[:rank, rank], factor[rank, rank] = coordinates, pivot
            kept[term] = True
            rank += 1

    # Entries that are only rounding error would tie unrelated terms to an aliased one.
    contributions = abs(relations) * np.linalg.norm(columns, axis=0)[:, None]
    negligible = np.maximum(_ALIASED_PIVOT * contributions.diagonal(), noise @ abs(relations))
    relations[(contributions < negligible) & ~np.eye(n_terms, dtype=bool)] = 0.0
    return factor[:rank, :rank], kept, relations[:, ~kept]


def _leave_out(
    term: int, references: Sequence[int], transform: Array, kept: Array, relations: Array
) -> tuple[Array, Array, Array]:
    """Leave out `term` in place of the first aliased term that depends on it and is no reference.

    Let n be their relation, scaled so that n[term] = 1. As Xn = 0, the transform T − n·T[term]
    gives the same basis as T, and a zero coefficient for `term`. Return the new transform, mask of
    kept terms and relations, which are the old ones if no such aliased term exists.
    """
    aliased = np.flatnonzero(~kept)
    choices = np.flatnonzero((relations[term] != 0) & ~np.isin(aliased, references))
    if not kept[term] or not len(choices):
        return transform, kept, relations
    choice = choices[0]
    relation = relations[:, choice] / relations[term, choice]
    reduced = relations - np.outer(relation, relations[term])
    reduced[abs(reduced) < 1e-7 * abs(relations)] = 0.0  # These entries cancel, up to rounding.
    reduced[:, choice], aliased[choice] = relation, term
    kept = ~np.isin(np.arange(len(kept)), aliased)
    return transform - np.outer(relation, transform[term]), kept, reduced[:, aliased.argsort()]


def _block_in_basis(basis: Basis, mean_weight: float, block: Block) -> Block:
    """Return the block with X in the basis, y centred, and the weights divided by their mean."""
    if basis.has_intercept and _can_center_afterwards(basis.center, basis.spread**2):
        X = np.dot(basis.transform[1:].T, block.X)
        X += (basis.transform[0] - basis.center @ basis.transform)[:, None]
    else:
        X = basis.transform.T @ centered_terms(basis.center, basis.has_intercept, block)
    return Block(X, block.y - basis.y_center, block.clusters.normalized(mean_weight), block.offset)
