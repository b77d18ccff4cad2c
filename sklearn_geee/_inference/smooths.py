"""What smooths add to a result: their degrees of freedom, and an allowance for their bias."""

from functools import partial
from typing import NamedTuple

import numpy as np

from sklearn_geee._inference.sandwich import Sandwich
from sklearn_geee._panel.basis import Basis
from sklearn_geee._panel.blocks import Block
from sklearn_geee._solver.equation import Parameters
from sklearn_geee._solver.schall import Roughness, Sums
from sklearn_geee._solver.smoothing import sums_of
from sklearn_geee._typing import Array


class Smoothing(NamedTuple):
    edf: Array  # (expectiles, curves)
    bias: Array | None = None  # φ·H⁻¹(λK)H⁻ᵀ, which is added to every covariance


def measure_smoothing(sandwich: Sandwich) -> Smoothing:
    problem, model = sandwich.problem, sandwich.model
    edf = np.full((len(sandwich.fits), len(model.smooths)), np.nan)
    if not model.smooths:
        return Smoothing(edf)
    roughness, pulls = Roughness(problem, model), []
    all_sums = problem.panel.sum(partial(_sums, sandwich.fits))
    for index, (root, sums) in enumerate(zip(sandwich.roots, all_sums, strict=True)):
        lambdas = roughness.first if root.smoothing is None else root.smoothing
        sizes = np.zeros(len(lambdas))
        if not sandwich.failed[index]:
            inverse = np.linalg.inv(sandwich.slopes[index])
            edf[index] = roughness.edf(lambdas, inverse)
            sizes = np.sqrt(lambdas * roughness.dispersions(inverse, sums))
        pulls.append(roughness.bends.T * (sizes @ roughness.is_own))
    # The curves of different expectiles bend alike, so their biases go together.
    factor = sandwich.inverse @ np.vstack(pulls)
    return Smoothing(edf, factor @ factor.T)


def rows_beside_lines(basis: Basis, bends: list[int]) -> Array:
    """The terms as functions of θ. All but the bends are taken as if each curve were a line.

    The basis hardly penalises the bends. Beside them, a term such as the main effect of `by` would
    seem to rest on the one cluster at the end of a curve.
    """
    rows = basis.term_rows
    if n_bends := np.count_nonzero(~basis.aliased[bends]):
        rows[: bends[0], -n_bends:] = 0.0
    return rows


def _sums(fits: list[Parameters], block: Block) -> list[Sums]:
    return [sums_of(one, block) for one in fits]
