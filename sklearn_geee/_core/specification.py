"""The specification of a model: everything about a fit that is not the data."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sklearn_geee._core.correlation.base import WorkingCorrelation
from sklearn_geee._core.families import Family
from sklearn_geee._typing import Array


class PenalizedTerm(NamedTuple):
    """Columns of the design that are reported as one term, with a quadratic penalty of their own.

    The penalty is λ times the sum of the squared coefficients of the `penalized` columns. Either
    list may be empty. The penalised columns of all such terms are the last of the design.
    """

    unpenalized: tuple[int, ...]
    penalized: tuple[int, ...]

    @property
    def columns(self) -> tuple[int, ...]:
        return self.unpenalized + self.penalized

    @property
    def first(self) -> int:
        """The column that bears the term's name, and stands for the term in tables."""
        return self.columns[0]


@dataclass(frozen=True)
class Specification:
    """An estimator's validated parameters. A single fit is a grid of one expectile."""

    taus: tuple[float, ...]
    tau_weights: tuple[float, ...]  # the paper's W; they sum to 1
    correlation: WorkingCorrelation  # the structure of R, before it is estimated
    variance: str | Callable[[Array], Array]  # the variance function A, or its name
    cov_type: str  # a key of COVARIANCE_TYPES
    alpha: float  # the strength of the penalty, and not the α of the working correlation
    has_intercept: bool
    max_iter: int
    tol: float  # the length of step, in standard errors, at which the solver stops
    family: Family = field(default_factory=Family)
    l1_ratio: float = 0.0
    wants_covariance: bool = True  # False for cov_type=None, which fits for prediction only
    unpenalized: tuple[int, ...] = ()  # the columns, beside the intercept, that alpha leaves alone
    shared: tuple[int, ...] = ()  # the columns whose coefficient is common to all expectiles
    penalized_terms: tuple[PenalizedTerm, ...] = ()
    n_rows: int = 0
    n_terms: int = 0  # the columns of the design, the intercept included
    is_weighted: bool = False  # whether sample_weight was given
    rounding: Array | None = None  # the relative rounding error of columns that came as float32
    references: tuple[int, ...] = ()  # the columns to leave out first, if some are aliased

    @property
    def penalized_columns(self) -> list[int]:
        """The penalised columns of all `penalized_terms`."""
        return [column for term in self.penalized_terms for column in term.penalized]

    def penalties(self) -> Array:
        """Return `alpha` for each column that it applies to, and zero for the others."""
        penalties = np.full(self.n_terms, self.alpha)
        intercept = [0] if self.has_intercept else []
        in_penalized_terms = [column for term in self.penalized_terms for column in term.columns]
        penalties[[*intercept, *self.unpenalized, *in_penalized_terms]] = 0.0
        return penalties
