"""Replacing the columns by an orthonormal basis of their span.

In that basis nothing downstream depends on the location, scale or collinearity of the columns.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from sklearn_geee._core.blocks import Block
from sklearn_geee._core.panel import Panel
from sklearn_geee._typing import Array

EPS = float(np.finfo(float).eps)
# The Gram matrix squares the condition number, so it is trusted only for pivots this large.
_CLEAR_PIVOT = 1e-3
_ALIASED_PIVOT = 1e-11


@dataclass(frozen=True, eq=False)
class Basis:
    """The map between the user's terms and the solver's coordinates θ.

    The terms are the intercept, if there is one, and then the columns.
    """

    has_intercept: bool
    center: Array  # (terms,) what is subtracted from each term; zero for the intercept
    transform: Array  # (terms, rank) from centred terms to the basis
    y_center: float
    aliased: Array  # (terms,) True for a combination of earlier terms: its coefficient is zero
    relations: Array  # (terms, aliased) combinations of centred terms that vanish on the data
    spread: Array  # (terms,) root mean square of each centred term
    rounding: float = 0.0  # relative, if some columns came in short floats

    @classmethod
    def empty(cls, n_terms: int, has_intercept: bool) -> "Basis":
        """Of a fit that needs none: no term is aliased."""
        zeros, none = np.zeros(n_terms), np.empty((n_terms, 0))
        return cls(has_intercept, zeros, none, 0.0, zeros.astype(bool), none, zeros)

    def centered(self, rows: Array) -> Array:
        return rows - rows[..., :1] * self.center if self.has_intercept else rows

    def to_basis(self, rows: Array) -> Array:
        """Linear functions of the coefficients, as linear functions of θ."""
        return self.centered(rows) @ self.transform

    @property
    def term_rows(self) -> Array:
        """Each coefficient as a linear function of θ."""
        rows = self.transform.copy()
        if self.has_intercept:
            rows[0] -= self.center @ self.transform
        return rows

    def coefficients(self, theta: Array) -> Array:
        """With zero for an aliased term."""
        values = theta @ self.term_rows.T
        values[..., 0] += self.y_center
        return values

    def theta_of(self, coefficients: Array) -> Array:
        """(expectiles, rank), if the coefficients of aliased terms are left out."""
        centered = coefficients.copy()
        centered[:, 0] += coefficients @ self.center - self.y_center
        kept = ~self.aliased
        return np.linalg.solve(self.transform[kept], centered[:, kept].T).T

    def offset(self, rows: Array) -> Array:
        """The part of those functions that does not depend on θ."""
        return rows[..., 0] * self.y_center

    def moves(self, direction: Array) -> Array:
        """Which coefficients change as θ moves in `direction`."""
        pulls = abs(self.term_rows @ direction) * self.spread
        return pulls > 0.01 * pulls.max()

    def estimable(self, rows: Array) -> Array:
        """Whether each function is the same whichever aliased terms are left out."""
        centered = self.centered(rows)
        relative = 1e-7 + 64 * self.rounding
        rounding = relative * abs(centered) + (64 * EPS + 4 * self.rounding) * abs(rows)
        rounding += relative * abs(rows[..., :1]) * self.spread * self.has_intercept
        slack = rounding @ abs(self.relations)
        return (abs(centered @ self.relations) <= slack).all(axis=-1)


def orthonormalize(
    panel: Panel,
    has_intercept: bool,
    ridge: Array | None = None,
    rounding: Array | None = None,
    centers_y: bool = True,
    ridge_per_row: Array | float = 0.0,
) -> tuple[Basis, Array | None]:
    """Rewrite the panel so that XᵀWX + K = I and the weights average 1.

    Returns the basis, and the ridge matrix K with θᵀKθ = Σ ridge·coef² (None without a penalty).
    `rounding` is the relative rounding of the columns that came in short floats.
    """
    scatter = panel.sum(_scatter)
    mean_weight = scatter.weight / scatter.n_rows
    lead = int(has_intercept)
    n_terms = lead + len(scatter.mean)
    center, ridge = np.zeros(n_terms), np.zeros(n_terms) if ridge is None else ridge
    ridge = ridge + scatter.weight * ridge_per_row
    gram = np.zeros((n_terms, n_terms))
    gram[lead:, lead:] = scatter.matrix
    if has_intercept:
        gram[0, 0], center[1:] = scatter.weight, scatter.mean
    else:
        gram += scatter.weight * np.outer(scatter.mean, scatter.mean)
    if not np.isfinite(gram).all():
        raise ValueError("X has values so large that their squares overflow. Rescale its columns.")
    spread = np.sqrt(gram.diagonal() / scatter.weight)
    raw_norms = np.hypot(spread, center) * np.sqrt(scatter.weight)

    coarse = np.zeros(n_terms)
    if rounding is not None:
        coarse[lead:] = rounding * (ridge[lead:] == 0)
    # A column near 1e9 is only known to 1e-7, and so is whatever was computed from it.
    noise = np.maximum(16 * EPS, coarse) * raw_norms

    factor = _clear_cholesky(gram + np.diag(ridge), raw_norms, noise)
    kept, relations = np.ones(n_terms, dtype=bool), np.empty((n_terms, 0))
    if factor is None:
        triangle = panel.sum(partial(_triangle, center, has_intercept)).matrix
        columns = np.vstack([triangle, np.diag(np.sqrt(ridge))])
        factor, kept, relations = _independent_columns(columns, noise)
    if not kept.any():
        raise ValueError("Every column of X is zero. Pass predictors, or set fit_intercept=True.")
    transform = np.zeros((n_terms, len(factor)))
    transform[kept] = np.linalg.inv(factor) * np.sqrt(mean_weight)

    y_center = scatter.y_total / scatter.weight if has_intercept and centers_y else 0.0
    basis = Basis(
        has_intercept, center, transform, y_center, ~kept, relations, spread, coarse.max()
    )
    panel.replace(partial(_rewrite, basis, mean_weight))
    return basis, (transform.T * ridge) @ transform / mean_weight if ridge.any() else None


class _Scatter(NamedTuple):
    n_rows: int
    weight: float
    y_total: float
    mean: Array
    matrix: Array  # about the mean

    def merge(self, other: "_Scatter") -> "_Scatter":
        weight = self.weight + other.weight
        shift = other.mean - self.mean
        between = np.outer(shift, shift) * (self.weight * other.weight / weight)
        mean = self.mean + shift * (other.weight / weight)
        matrix = self.matrix + other.matrix + between
        return _Scatter(
            self.n_rows + other.n_rows, weight, self.y_total + other.y_total, mean, matrix
        )


def _scatter(block: Block) -> _Scatter:
    weights = block.clusters.row_weights
    weight = float(weights.sum())
    with np.errstate(over="ignore", invalid="ignore"):
        mean = np.dot(block.X, weights) / weight
        matrix = block.gram - weight * np.outer(mean, mean)
        if not _is_near_zero(mean, matrix.diagonal() / weight):
            centered = block.clusters.root_weigh(block.X - mean[:, None])
            matrix = centered @ centered.T
    return _Scatter(len(weights), weight, float(block.y @ weights), mean, matrix)


def _is_near_zero(mean: Array, variance: Array) -> bool:
    """Whether centring after a product, which saves a copy, loses no more than a digit."""
    return bool((mean * mean <= 10 * variance).all())


def _clear_cholesky(gram: Array, raw_norms: Array, noise: Array) -> Array | None:
    """The upper Cholesky factor, if the columns are plainly independent."""
    norms = np.sqrt(gram.diagonal())
    if (norms <= _ALIASED_PIVOT * raw_norms).any():
        return None
    try:
        factor = np.linalg.cholesky(gram).T
    except np.linalg.LinAlgError:
        return None
    least = max(_CLEAR_PIVOT, 10 * (noise / norms).sum())
    return factor if (factor.diagonal() > least * norms).all() else None


class _Triangle(NamedTuple):
    matrix: Array  # R of a QR decomposition

    def merge(self, other: "_Triangle") -> "_Triangle":
        return _triangle_of(np.vstack([self.matrix, other.matrix]))


def _triangle_of(rows: Array) -> _Triangle:
    return _Triangle(np.asarray(np.linalg.qr(rows, mode="r")))


def centered_terms(center: Array, has_intercept: bool, block: Block) -> Array:
    lead = int(has_intercept)
    terms = np.empty((len(center), len(block.y)))
    terms[:lead] = 1.0
    np.subtract(block.X, center[lead:, None], out=terms[lead:])
    return terms


def _triangle(center: Array, has_intercept: bool, block: Block) -> _Triangle:
    terms = block.clusters.root_weigh(centered_terms(center, has_intercept, block))
    return _triangle_of(terms.T)


def _independent_columns(columns: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Gram-Schmidt from left to right, passing over columns that earlier ones explain."""
    n_terms = columns.shape[1]
    axes, factor = np.zeros((n_terms, len(columns))), np.zeros((n_terms, n_terms))
    kept, relations, rank = np.zeros(n_terms, dtype=bool), np.eye(n_terms), 0
    for term, column in enumerate(columns.T):
        rest, along = column, np.zeros(rank)
        for _ in range(2):  # the second round removes the rounding error of the first
            overlap = axes[:rank] @ rest
            rest, along = rest - overlap @ axes[:rank], along + overlap
        if rank:
            relations[kept, term] = -solve_triangular(factor[:rank, :rank], along)
        rounding = abs(relations[:, term]) @ noise
        pivot = np.linalg.norm(rest)
        if pivot > np.maximum(_ALIASED_PIVOT * np.linalg.norm(column), rounding):
            axes[rank], factor[:rank, rank], factor[rank, rank] = rest / pivot, along, pivot
            kept[term], rank = True, rank + 1
    # Entries that are mere rounding would tie unrelated terms to an aliased one.
    share = abs(relations) * np.linalg.norm(columns, axis=0)[:, None]
    least = np.maximum(_ALIASED_PIVOT * share.diagonal(), noise @ abs(relations))
    relations[(share < least) & ~np.eye(n_terms, dtype=bool)] = 0.0
    return factor[:rank, :rank], kept, relations[:, ~kept]


def _rewrite(basis: Basis, mean_weight: float, block: Block) -> Block:
    if basis.has_intercept and _is_near_zero(basis.center, basis.spread**2):
        X = np.dot(basis.transform[1:].T, block.X)
        X += (basis.transform[0] - basis.center @ basis.transform)[:, None]
    else:
        X = basis.transform.T @ centered_terms(basis.center, basis.has_intercept, block)
    return Block(X, block.y - basis.y_center, block.clusters.normalized(mean_weight), block.offset)
