"""The root of a model with smooths: solve, choose the penalties again, until they settle."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from sklearn_geee._panel.blocks import Block
from sklearn_geee._solver import shortcuts
from sklearn_geee._solver.equation import Equation, Parameters
from sklearn_geee._solver.passes import Passes
from sklearn_geee._solver.root import Root, all_converged, parameters_of
from sklearn_geee._solver.schall import Roughness, Sums

Search: TypeAlias = Callable[[Sequence[Parameters]], Passes[list[Root]]]

_SETTLED = 0.01  # degrees of freedom
# B jumps where a residual changes sign, so the rule can go back and forth for ever. After this many
# rounds each goes half as far as the one before.
_FULL_ROUNDS = 6


def settle(roughness: Roughness, search: Search, first: Sequence[Root]) -> Passes[list[Root]]:
    """From the `first` roots, which have the first penalty. `search` solves from a start."""
    roots = [root._replace(smoothing=roughness.first) for root in first]
    lambdas, n_rounds, share = np.array([roughness.first] * len(roots)), 0, 1.0
    while all_converged(roots):
        fits = parameters_of(roots)
        sums = yield [partial(sums_of, one) for one in fits]
        wanted, moves = zip(*map(roughness.choose, lambdas, fits, sums), strict=True)
        if n_rounds >= _FULL_ROUNDS:
            share /= 2
        if n_rounds and not share * max(moves) > _SETTLED:
            break
        lambdas, n_rounds = lambdas * (np.array(wanted) / lambdas) ** share, n_rounds + 1
        starts = [
            one._replace(penalty=roughness.penalty(own))
            for one, own in zip(fits, lambdas, strict=True)
        ]
        n_before = max(root.n_iter for root in roots)
        roots = [
            root._replace(smoothing=own, n_iter=n_before + root.n_iter)
            for root, own in zip((yield from search(starts)), lambdas, strict=True)
        ]
    return roots


def sums_of(fit: Parameters, block: Block) -> Sums:
    equation = Equation(fit, block)
    scores = equation.cluster_scores()
    return Sums(scores.sum(axis=1), shortcuts.cheap_curvature(equation)[0], scores @ scores.T)
