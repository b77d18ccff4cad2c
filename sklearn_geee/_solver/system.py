"""Joining the equations of the expectiles that are solved together.

Coefficients are an array (expectiles, rank). With shared terms they are θ = Cφ, and the
equations are Lᵀ S = 0, where L is C with the shared part of expectile k weighted by w_k / σ_k².
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from scipy.linalg import block_diag, lapack

from sklearn_geee._panel.basis import Basis
from sklearn_geee._solver.equation import Parameters
from sklearn_geee._solver.model import Model
from sklearn_geee._typing import Array

AtTau = TypeVar("AtTau")


class Separate:
    """Each expectile has its own coefficients: C = L = I."""

    is_joint = False

    def solved_together(self, each: Sequence[AtTau]) -> list[Sequence[AtTau]]:
        return [[one] for one in each]

    def nearest_allowed(self, parameters: Sequence[Parameters]) -> Sequence[Parameters]:
        return parameters

    def inverse(self, slopes: Sequence[Array], scales: Sequence[float]) -> Array:
        """The matrix that turns the stacked scores into Newton's step: B⁻¹."""
        return _block_inverse(slopes)

    def equations(self, score: Array, scales: Sequence[float]) -> Array:
        """Lᵀ S, which is zero at the root."""
        return score

    def precision(self, informations: Sequence[Array], scales: Sequence[float]) -> Array:
        """The inverse of the model-based variance of Lᵀ S."""
        return _block_inverse([scale * G for scale, G in zip(scales, informations, strict=True)])


class Shared(Separate):
    """The linear functions `rows` of the coefficients are the same at every expectile."""

    is_joint = True

    def __init__(self, rows: Array, tau_weights: Sequence[float]) -> None:
        axes = np.linalg.qr((rows / np.linalg.norm(rows, axis=1)[:, None]).T, mode="complete")[0]
        self._common = axes[:, : len(rows)]
        self._own = np.kron(np.eye(len(tau_weights)), axes[:, len(rows) :])
        self._tau_weights = np.array(tau_weights)
        self.span = self._map(np.ones(len(tau_weights)))  # C, with orthonormal columns

    def _map(self, weights: Array) -> Array:
        return np.hstack(
            [self._own, np.kron(weights[:, None] / np.hypot.reduce(weights), self._common)]
        )

    def solved_together(self, each: Sequence[AtTau]) -> list[Sequence[AtTau]]:
        return [each]

    def nearest_allowed(self, parameters: Sequence[Parameters]) -> Sequence[Parameters]:
        stacked = np.concatenate([one.theta for one in parameters])
        thetas = np.split(self.span @ (stacked @ self.span), len(parameters))
        return [one._replace(theta=theta) for one, theta in zip(parameters, thetas, strict=True)]

    def _maps(self, scales: Sequence[float]) -> tuple[Array, Array]:
        """L and C."""
        return self._map(self._tau_weights * (min(scales) / np.array(scales))), self.span

    def inverse(self, slopes: Sequence[Array], scales: Sequence[float]) -> Array:
        left, right = self._maps(scales)
        return right @ np.linalg.solve(left.T @ block_diag(*slopes) @ right, left.T)

    def equations(self, score: Array, scales: Sequence[float]) -> Array:
        # S itself stays large if the terms are not truly shared, and its square would round badly.
        return score @ self._maps(scales)[0]

    def precision(self, informations: Sequence[Array], scales: Sequence[float]) -> Array:
        left = self._maps(scales)[0]
        variance = block_diag(*(scale * G for scale, G in zip(scales, informations, strict=True)))
        return _inverse(left.T @ variance @ left)


def system_of(basis: Basis, model: Model) -> Separate:
    shared = [term for term in model.shared if not basis.aliased[term]]
    if not shared or len(model.taus) == 1:
        return Separate()
    return Shared(basis.transform[shared], model.tau_weights)


def _block_inverse(blocks: Sequence[Array]) -> Array:
    return _inverse(blocks[0]) if len(blocks) == 1 else block_diag(*map(_inverse, blocks))


def _inverse(matrix: Array) -> Array:
    # In a small fit, the checks around np.linalg.inv cost more than the inversion.
    *_, inverse, info = lapack.dgesv(matrix, np.eye(len(matrix)))
    if info:
        raise np.linalg.LinAlgError("Singular matrix")
    return inverse
