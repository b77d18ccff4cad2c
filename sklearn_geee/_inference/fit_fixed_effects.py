"""From the fits of a fixed-effects problem to a result, which has the user's terms alone."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sklearn_geee._correlation.independence import Independence
from sklearn_geee._inference.covariance import Influences
from sklearn_geee._inference.design import PendingSupport, Support
from sklearn_geee._inference.lone import Lone
from sklearn_geee._inference.measuring import Estimate, described, measure
from sklearn_geee._inference.result import Absorbed, Expectile, Result
from sklearn_geee._inference.sandwich import RowSums, all_row_sums
from sklearn_geee._inference.serial import (
    SerialSums,
    serial_correlation,
    serial_sums,
    share_in_short_units,
    typical_visits,
)
from sklearn_geee._inference.within_influence import Part, WithinInfluence, response_slopes
from sklearn_geee._panel.basis import Basis
from sklearn_geee._panel.blocks import Block
from sklearn_geee._solver.equation import Equation, Parameters
from sklearn_geee._solver.fixed_effects import FixedEffectsProblem, Tail, in_halves
from sklearn_geee._solver.model import Model
from sklearn_geee._solver.root import Root, Stop
from sklearn_geee._typing import Array


def fit_fixed_effects(problem: FixedEffectsProblem, model: Model) -> tuple[Result, WithinInfluence]:
    census, is_absorbed = problem.census, problem.absorption.absorbed is not None
    basis, shown = _shown(problem, model.has_intercept)
    tails = problem.tails(model)
    width = len(tails[0].mean) if tails else problem.rank
    at_zero = Parameters(0.5, np.zeros(width), Independence())
    parts, mixture = _parts(problem, model, tails, at_zero)
    influence = WithinInfluence(problem.rank, is_absorbed, parts, mixture, shown)

    added = np.array([part.fit.theta[: problem.rank] for part in parts]).reshape(-1, problem.rank)
    theta = (problem.mean.theta + mixture @ added)[:, shown]
    roots = [[tail.roots[tau] for tail in tails if tau != 0.5] for tau in model.taus]
    fits = [
        own[0].parameters if own else at_zero._replace(tau=tau)
        for tau, own in zip(model.taus, roots, strict=True)
    ]
    rows, serial = problem.panel.sum(partial(_row_sums, fits))
    expectiles = tuple(map(partial(_figures, problem), model.taus, roots, rows))

    scales = np.array([one.scale for one in expectiles]).clip(1e-200)
    stiffness = np.eye(len(shown)) / scales[:, None, None]
    if model.has_intercept:  # the units' levels, which can be far apart, must not rank the clusters
        stiffness[:, 0, 0] *= problem.mean.residual_norm**2 / max(
            serial.level_squares, problem.mean.residual_norm**2, 1e-300
        )
    failed = np.array([one.failure is not None for one in expectiles])
    support, is_exact = _support(problem, basis, shown), not problem.mean.residual_norm
    estimate = Estimate(
        basis, problem.rank, Influences(influence, stiffness), support, failed, is_exact
    )
    measured, _ = measure(problem.panel, census, model, estimate)

    absorption = problem.absorption
    absorbed = Absorbed(
        names=absorption.names,
        unit=None if absorption.absorbed is None else absorption.names[absorption.absorbed],
        n_units=problem.n_units,
        n_singletons=problem.n_rows_given - census.n_rows,
        typical_visits=typical_visits(serial),
        share_in_short_units=share_in_short_units(serial),
        serial_correlation=serial_correlation(serial) if len(tails) == 2 else 0.0,
        clock=None if absorption.clock is None else absorption.names[absorption.clock],
        crossed={absorption.names[k]: len(levels) for k, levels in absorption.crossed.items()},
    )
    fields = described(census, model) | measured
    return Result(**fields, expectiles=expectiles, theta=theta, absorbed=absorbed), influence


def _shown(problem: FixedEffectsProblem, has_intercept: bool) -> tuple[Basis, Array]:
    """The basis of the user's terms, and its axes among those of b.

    The crossed effects come before the terms, so the last axes belong to the terms alone. The
    constant's axis holds the level of an average unit at the terms' means.
    """
    whole, n_hidden = problem.basis, problem.absorption.n_columns
    terms = np.arange(1 + n_hidden, len(whole.aliased))
    axes = np.arange(problem.rank - np.count_nonzero(~whole.aliased[terms]), problem.rank)
    center, y_center = np.zeros(len(terms)), 0.0
    if has_intercept:
        center, y_center = np.append(0.0, problem.means[n_hidden:-1]), float(problem.means[-1])
        terms, axes = np.append(0, terms), np.append(0, axes)
    if not len(axes):
        raise ValueError("No term varies within the fixed effects. Add one, or keep the intercept.")
    relations = whole.relations[terms][:, np.isin(whole.aliased.nonzero()[0], terms)]
    relations[: int(has_intercept)] = 0.0
    basis = Basis(
        has_intercept,
        center,
        whole.transform[np.ix_(terms, axes)],
        y_center,
        whole.aliased[terms],
        relations,
        whole.spread[terms],
        whole.rounding,
    )
    return basis, axes


def _parts(
    problem: FixedEffectsProblem, model: Model, tails: Sequence[Tail], at_zero: Parameters
) -> tuple[list[Part], Array]:
    """The fits of residuals, and how much of each goes into the estimate at each τ."""
    if not tails:
        return [], np.zeros((len(model.taus), 0))
    whole, *halves = tails
    is_at = {tau: 1.0 * (np.array(model.taus) == tau) for tau in whole.roots}
    found = [(whole.roots[tau], False, (1 + len(halves)) * at) for tau, at in is_at.items()]
    for half in halves:
        found += [(half.roots[tau], True, -at) for tau, at in is_at.items()]
        mean = Root(at_zero._replace(theta=half.mean), 0, Stop.CONVERGED)
        found.append((mean, True, sum(is_at.values(), np.zeros(len(model.taus)))))
    roots, are_in_halves, shares = zip(*found, strict=True)

    fits = [
        (root.parameters, is_in_halves)
        for root, is_in_halves in zip(roots, are_in_halves, strict=True)
    ]
    pulls = problem.panel.sum(partial(_pulls, fits, problem.rank, bool(halves)))
    parts = []
    for root, is_in_halves, pull in zip(roots, are_in_halves, pulls, strict=True):
        slope = np.eye(len(pull)) / 2  # at τ = 0.5; and for a failed fit, which reports nothing
        if root.curvature is not None and root.stop is Stop.CONVERGED:
            slope = root.curvature.slope
        parts.append(Part(root.parameters, is_in_halves, np.linalg.inv(slope), pull))
    return parts, np.transpose(shares)


def _pulls(
    fits: Sequence[tuple[Parameters, bool]], rank: int, is_absorbed: bool, block: Block
) -> list[Array]:
    """C for each fit."""
    slopes = {
        one: response_slopes(block, rank, is_absorbed, one) for one in {one for _, one in fits}
    }
    pulls = []
    for fit, is_in_halves in fits:
        psi = Equation(fit, in_halves(block) if is_in_halves else block).psi()
        pulls.append(-block.X @ (slopes[is_in_halves] * block.layout.weigh(psi)).T)
    return pulls


def _row_sums(fits: Sequence[Parameters], block: Block) -> tuple[list[RowSums], SerialSums]:
    own = replace(block, X=block.X[: len(fits[0].theta)])
    return all_row_sums(fits, own), serial_sums(block)


def _figures(
    problem: FixedEffectsProblem, tau: float, roots: Sequence[Root], sums: RowSums
) -> Expectile:
    n_rows, is_exact = problem.census.n_rows, not problem.mean.residual_norm
    n_levels = 0 if problem.absorption.absorbed is None else problem.n_units - 1
    return Expectile(
        tau=tau,
        correlation=Independence(),
        scale=0.0 if is_exact else sums.tilted_squares / max(n_rows - n_levels - problem.rank, 1),
        cic=np.nan,
        qic=np.nan,
        share_below=0.0 if is_exact else sums.weight_below / n_rows,
        n_beyond=sums.n_beyond,
        n_iter=max((root.n_iter for root in roots), default=1),
        failure=next((root.stop.value for root in roots if root.stop is not Stop.CONVERGED), None),
        safeguard=None,
    )


def _support(problem: FixedEffectsProblem, basis: Basis, shown: Array) -> Support:
    """Of least squares within units, as far as it concerns the user's terms."""
    rows = basis.term_rows @ np.eye(problem.rank)[shown]
    found = PendingSupport(problem.within, rows, problem.census.n_clusters).finish(problem.rank)
    lone, leverages = found.lone, found.leverages
    return found._replace(
        lone=lone and Lone(lone.n_clusters, lone.projector[np.ix_(shown, shown)]),
        leverages=leverages and leverages._replace(factors=leverages.factors[:, shown]),
    )
