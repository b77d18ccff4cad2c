"""The panel made ready for solving: what every expectile and every structure can share."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from sklearn_geee._panel.basis import orthonormalize
from sklearn_geee._panel.blocks import Panel
from sklearn_geee._panel.census import Census
from sklearn_geee._solver.descent import Separation
from sklearn_geee._solver.dropout import weigh_for_dropout
from sklearn_geee._solver.equation import Curvature
from sklearn_geee._solver.mean import fit_mean
from sklearn_geee._solver.model import Model
from sklearn_geee._solver.root import Root
from sklearn_geee._solver.variance import OfExpectile, Spread, fit_loglinear
from sklearn_geee._typing import Array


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

    def spread_at(self, theta: Array) -> Spread | None:
        return None if self.spread is None else self.spread.at(theta)


class Problem(Prepared):
    """A panel, rewritten in place in its orthonormal basis, with the fit of its mean.

    The models that are solved on it may differ from `model` in their correlation and taus.
    """

    def __init__(self, panel: Panel, census: Census, model: Model) -> None:
        super().__init__(panel, census, model)
        n_rows, response = census.n_rows, model.response
        self.basis, self.ridge = orthonormalize(
            panel,
            n_rows,
            model.has_intercept,
            model.penalties(),
            model.rounding,
            response.is_linear,
        )
        self.rank = self.n_terms = self.basis.transform.shape[1]
        if self.ridge is not None:
            # A penalty keeps collinear columns in the basis: there, XᵀWX is zero.
            self.n_terms = int((np.linalg.eigvalsh(self.ridge) < 1 - 1e-10).sum())
        with self.naming_separation():
            self.mean = fit_mean(panel, response, self.rank, self.ridge)
        self.residual_norm, theta = self.mean.residual_norm, self.mean.theta
        if callable(model.variance):
            self.spread = OfExpectile(model.variance, response.link, self.basis.y_center, theta)
        elif model.variance == "loglinear" and self.residual_norm:
            self.spread = fit_loglinear(panel, response.link, theta, n_rows)
        self.independent: dict[tuple[float, ...], list[Root]] = {}  # the roots, by taus

    @contextmanager
    def naming_separation(self) -> Iterator[None]:
        """Tell a `Separation` which terms run off."""
        try:
            yield
        except Separation as error:
            if error.direction is not None:
                error.terms = self.basis.moves(error.direction).nonzero()[0].tolist()
            raise

    def penalized_score(self, score: Array, theta: Array) -> Array:
        # Halved, because ψ = ½ at τ = 0.5, where the fit must equal ordinary ridge regression.
        return score if self.ridge is None else score - self.ridge @ theta / 2

    def penalized(self, curvature: Curvature) -> Curvature:
        if self.ridge is None:
            return curvature
        return Curvature(curvature.slope + self.ridge / 2, curvature.information + self.ridge)
