"""What is to be fitted."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from sklearn_geee._correlation.contract import WorkingCorrelation
from sklearn_geee._family.families import Response
from sklearn_geee._panel.absorption import Absorption
from sklearn_geee._panel.attendance import Attendance
from sklearn_geee._typing import Array


@dataclass(frozen=True)
class Dropout:
    attendance: Attendance
    max_weight: float | None
    has_formula: bool
    names: tuple[str, ...] = ()  # of the formula's columns, or of the response and the predictors
    has_intercept: bool = False  # among those names
    allows_missing: bool = False  # values in the formula's columns


@dataclass(frozen=True)
class Model:
    """An estimator's validated parameters. A single fit is a grid of one."""

    taus: tuple[float, ...]
    tau_weights: tuple[float, ...]  # sum to 1
    correlation: WorkingCorrelation
    variance: str | Callable[[Array], Array]
    cov_type: str
    alpha: float
    has_intercept: bool
    max_iter: int
    tol: float
    response: Response = field(default_factory=Response)
    l1_ratio: float = 0.0
    unpenalized: tuple[int, ...] = ()  # terms, beside the intercept
    dropout: Dropout | None = None
    absorption: Absorption | None = None  # of fixed effects
    n_rows: int = 0
    n_terms: int = 0  # columns of the design, the intercept included
    is_weighted: bool = False  # by sample_weight
    optimal: bool = False  # the weights are to be chosen for the shared terms
    verbose: bool = False
    rounding: Array | None = None  # of the columns that came in short floats
    shared: tuple[int, ...] = ()  # terms with one coefficient for all expectiles
    smooths: tuple[tuple[int, ...], ...] = ()  # the terms of each curve: its line, then its bends

    @property
    def bends(self) -> list[int]:
        """They are the last terms."""
        return [term for curve in self.smooths for term in curve[1:]]

    def penalties(self) -> Array:
        """alpha for each term that is penalised, and else zero."""
        penalties = np.full(self.n_terms, self.alpha)
        penalties[[*self.unpenalized, *[0] * self.has_intercept, *chain(*self.smooths)]] = 0.0
        return penalties

    @property
    def needs_covariance(self) -> bool:
        """A lasso, or a ridge with more terms than rows, has none, and is solved without one."""
        if self.alpha and self.l1_ratio:
            return False
        return (
            not self.alpha
            or self.n_terms <= self.n_rows
            or bool(self.shared or self.smooths)
            or self.variance == "loglinear"
        )
