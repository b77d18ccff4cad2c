"""Functions of the coefficients, in the linear form from which their intervals are made."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sklearn_geee._inference.influence import diagonal_blocks
from sklearn_geee._inference.result import Estimates, Result
from sklearn_geee._typing import Array

_CHUNK_ROWS = 2000


class Functions(NamedTuple):
    """Either each expectile has its own part of them, or there is one part that spans them all."""

    values: Array  # (parts, rows); NaN if it depends on which aliased terms were left out
    gradients: Array  # (parts, rows, width), in the part's own stretch of θ

    @classmethod
    def of_terms(cls, result: Result) -> "Functions":
        values = np.where(result.basis.aliased, np.nan, result.coefficients())
        rows = result.basis.term_rows
        return cls(values, np.broadcast_to(rows, (len(values), *rows.shape)))

    @classmethod
    def at_each(cls, result: Result, values: Array, gradients: Array) -> "Functions":
        """From gradients (expectiles, rows, terms) in each expectile's coefficients."""
        known = np.where(result.basis.estimable(gradients), values, np.nan)
        return cls(known, result.basis.to_basis(gradients))

    @classmethod
    def across(cls, result: Result, contrast: Array) -> "Functions":
        """From weights (rows, expectiles, terms)."""
        values = np.einsum("rkj,kj->r", contrast, result.coefficients())
        known = np.where(result.basis.estimable(contrast).all(axis=1), values, np.nan)
        in_basis = result.basis.to_basis(contrast)
        width = in_basis.shape[1] * in_basis.shape[2]
        return cls(known[None], in_basis.reshape(1, len(contrast), width))

    def rows(self, chosen: Array | slice | list[int]) -> "Functions":
        return Functions(self.values[:, chosen], self.gradients[:, chosen])

    def chunks(self) -> Iterator["Functions"]:
        """Of so few rows that a product with the leading clusters stays small."""
        for first in range(0, max(self.values.shape[1], 1), _CHUNK_ROWS):
            yield self.rows(slice(first, first + _CHUNK_ROWS))

    def by_expectile(self, result: Result) -> Array:
        """The gradients as (parts, rows, expectiles of a part, rank)."""
        q, rank = result.theta.shape
        return self.gradients.reshape(*self.values.shape, q // len(self.values), rank)

    def variances(self, result: Result) -> Array:
        """NaN for what the data cannot support."""
        if result.withheld:
            return np.full(self.values.shape, np.nan)
        blocks = diagonal_blocks(result.covariance, len(self.values))
        is_unknown = np.isnan(blocks)
        variances = np.vecdot(self.gradients @ np.where(is_unknown, 0.0, blocks), self.gradients)
        is_lone = result.rests_on_one_cluster(self.by_expectile(result)).any(axis=-1)
        lacks = np.isnan(self.values) | is_lone
        if is_unknown.any():
            is_used = self.gradients != 0
            lacks |= ((is_used @ is_unknown) & is_used).any(axis=-1)
        return np.where(lacks, np.nan, np.maximum(variances, 0))

    def estimates(self, result: Result) -> Estimates:
        return Estimates(self.values, np.sqrt(self.variances(result)))

    def in_all_of_theta(self) -> Array:
        """The gradients as (parts, rows, expectiles × rank)."""
        parts = np.eye(len(self.values))[:, None, :, None] * self.gradients[:, :, None]
        return parts.reshape(*self.values.shape, -1)


def term_estimates(result: Result) -> Estimates:
    """The coefficients with their standard errors: (expectiles, terms)."""
    return Functions.of_terms(result).estimates(result)
