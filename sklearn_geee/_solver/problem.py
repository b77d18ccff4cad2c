"""The panel made ready for solving: what every expectile and every structure can share."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import copy
from math import sqrt

import numpy as np

from sklearn_geee._correlation.contract import WorkingCorrelation
from sklearn_geee._correlation.matrices import eigenvalue_floor
from sklearn_geee._panel.basis import Basis, orthonormalize
from sklearn_geee._panel.census import Census
from sklearn_geee._panel.panel import Panel
from sklearn_geee._panel.sample import Sample, draw_sample
from sklearn_geee._solver.descent import Separation
from sklearn_geee._solver.dropout import weigh_for_dropout
from sklearn_geee._solver.equation import Parameters
from sklearn_geee._solver.loglinear import fit_loglinear
from sklearn_geee._solver.mean import MeanFit, fit_mean
from sklearn_geee._solver.model import Model
from sklearn_geee._solver.root import Root
from sklearn_geee._solver.variance import OfExpectile, Spread
from sklearn_geee._typing import Array

FIRST_PENALTY = 1e-3  # per row, on a smooth's bends: it leaves most of their freedom
_ROUNDING_ALLOWANCE = 16  # units in the last place, for the few operations from θ to the score


class Prepared:
    """What every way of solving starts from: the census, and the weights for dropout."""

    n_terms: int  # the p of the moments
    residual_norm: float  # zero if the fit is exact
    spread: Spread | None = None

    def __init__(self, panel: Panel, census: Census, model: Model) -> None:
        self.panel, self.census, self.response = panel, census, model.response
        self.dropout = None
        if model.dropout is not None:
            self.dropout = weigh_for_dropout(panel, census, model.dropout)

    def scale(self, squares: float) -> float:
        """σ² from Σ w·u², kept above zero so that it can divide."""
        return max(squares / max(self.census.n_rows - self.n_terms, 1), 1e-300)

    @property
    def floor(self) -> float:
        """For the eigenvalues of an estimated R. An exact fit leaves no residuals to correlate."""
        return eigenvalue_floor(self.census.n_clusters) if self.residual_norm else 1.0

    def has_moving_covariance(self, structure: WorkingCorrelation) -> bool:
        """Whether the working covariance depends on the coefficients."""
        return bool(structure.n_parameters) or isinstance(self.spread, OfExpectile)

    def spread_at(self, theta: Array) -> Spread | None:
        return None if self.spread is None else self.spread.at(theta)


class Problem(Prepared):
    """A panel, rewritten in place in its orthonormal basis, with the fit of its mean.

    The models that are solved on it may differ from `model` in their correlation and taus.
    """

    def __init__(
        self, panel: Panel, census: Census, model: Model, basis: Basis | None = None
    ) -> None:
        """`basis` says that the panel is orthonormal already."""
        super().__init__(panel, census, model)
        response, ridge = model.response, None
        if basis is None:
            on_bends = np.zeros(model.n_terms)
            on_bends[model.bends] = FIRST_PENALTY
            basis, ridge = orthonormalize(
                panel,
                model.has_intercept,
                model.penalties(),
                model.rounding,
                response.is_linear,
                on_bends,
            )
        self.basis = basis
        self.rank = self.n_terms = self.basis.transform.shape[1]
        # Halved, because ψ = ½ at τ = 0.5, where the fit must equal ordinary ridge regression.
        self.penalty = None if ridge is None else ridge / 2
        # The first axes span the terms before the bends, which alone count as parameters.
        self.n_terms = n_straight = self.rank - np.count_nonzero(~basis.aliased[model.bends])
        if ridge is not None:
            # A penalty keeps collinear columns in the basis: there, XᵀWX is zero.
            straight = ridge[:n_straight, :n_straight]
            self.n_terms = int((np.linalg.eigvalsh(straight) < 1 - 1e-10).sum())
        draw = draw_sample(panel, census, self.rank)
        with self.naming_separation():
            self.mean = self._fit_mean(draw, model)
        self.sample = None if draw is None else draw()
        self.residual_norm, theta = self.mean.residual_norm, self.mean.theta
        if callable(model.variance):
            self.spread = OfExpectile(model.variance, response.link, self.basis.y_center, theta)
        elif model.variance == "loglinear" and self.residual_norm:
            self.spread = fit_loglinear(panel, response.link, theta, census.n_rows, n_straight)
        self.independent: dict[tuple[float, ...], list[Root]] = {}  # the roots, by taus

    def _fit_mean(self, draw: Callable[[], Sample] | None, model: Model) -> MeanFit:
        """Under a family it takes many passes and serves only as a start, so a sample will do."""
        if draw is not None and not self.response.is_linear and model.variance != "loglinear":
            sample = draw()
            with suppress(ValueError):  # separation or a failed start, which all rows must confirm
                penalty = self._penalty_on(sample)
                found = fit_mean(sample.panel, self.response, self.rank, penalty, sample.share)
                if found.residual_norm and not found.is_binary:
                    return found.for_share(1 / sample.share)
        return fit_mean(self.panel, self.response, self.rank, self.penalty)

    def _penalty_on(self, sample: Sample) -> Array | None:
        return None if self.penalty is None else sample.share * self.penalty

    def on(self, sample: Sample) -> "Problem":
        """The same problem on its sample, in the same coordinates."""
        part = copy(self)
        part.panel, part.census, part.sample = sample.panel, sample.census, None
        part.penalty, part.mean = self._penalty_on(sample), self.mean.for_share(sample.share)
        part.independent = {}
        part.residual_norm = part.mean.residual_norm
        return part

    @contextmanager
    def naming_separation(self) -> Iterator[None]:
        """Tell a `Separation` which terms run off."""
        try:
            yield
        except Separation as error:
            if error.direction is not None:
                error.terms = self.basis.moves(error.direction).nonzero()[0].tolist()
            raise

    def tolerance(self, tol: float, current: Sequence[Parameters]) -> float:
        """`tol`, plus the distance that rounding θ alone can cause when the fit is near exact."""
        smallest_psi = min(min(one.tau, 1 - one.tau) for one in current)
        noise = smallest_psi * self.residual_norm / sqrt(self.census.n_rows)
        return tol + _ROUNDING_ALLOWANCE * self.mean.rounding / noise
