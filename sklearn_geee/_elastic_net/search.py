"""The penalties that have been tried, with their fits and their losses on held-out subjects.

Fits along a path of penalties, each started from the last, and their loss on other rows.
"""

from collections.abc import Callable, Iterator, Sequence
from math import ceil, log10

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.parallel import Parallel, delayed
from tqdm.auto import tqdm

from sklearn_geee._core.blocks import Block, Rows
from sklearn_geee._core.expectiles import tilt
from sklearn_geee._core.panel import MemoryPanel, Panel, in_this_context
from sklearn_geee._core.solver.descent import Separation, separation_message
from sklearn_geee._core.solver.iteration import Root, all_converged
from sklearn_geee._core.specification import Specification
from sklearn_geee._elastic_net.fit import ElasticNetProblem, PenaltyPath, Trails
from sklearn_geee._typing import Array
from sklearn_geee._warn import warn

_TIE = 1e-5  # losses this close are alike, and the larger penalty wins: so a flat path ends
_LONGEST = 1e-10  # the least penalty over the largest, to which a path may go on


class PenaltySearch:
    def __init__(
        self,
        path: PenaltyPath,
        spec: Specification,
        folds: list[tuple[Rows, Rows]],
        names: Sequence[str],
        prepare: Callable[[Panel], ElasticNetProblem],
        n_jobs: int | None,
        bar: tqdm,
    ) -> None:
        self._path, self._spec, self._folds = path, spec, folds
        self._names, self._n_jobs, self._bar = names, n_jobs, bar
        self._prepare = prepare  # makes the problem of a fold's training rows
        self.alphas, self.losses = np.empty(0), np.empty((0, len(folds)))
        self.fits: list[list[Root]] = []  # on all rows
        self._trails: list[Trails] = [{} for _ in folds]  # a fold's rows are let go in between

    def extend(self, alphas: Array) -> None:
        self._bar.total += len(alphas) * (len(self._folds) + 1)
        score = delayed(in_this_context(self._score_fold))
        threads = Parallel(n_jobs=self._n_jobs, require="sharedmem")
        losses = threads(score(number, alphas) for number in range(len(self._folds)))
        for alpha in alphas.tolist():
            self.fits.append(self._path.roots_at(alpha))
            self._bar.update()
        self.alphas = np.append(self.alphas, alphas)
        self.losses = np.vstack([self.losses, np.transpose(losses)])

    def further(self) -> Array:
        """Another half of a decade at the same pace, if the best penalty is the last."""
        alphas = self.alphas
        if not self._is_at_the_end() or alphas[-1] < _LONGEST * alphas[0]:
            return np.empty(0)
        pace = alphas[-1] / alphas[-2]
        return alphas[-1] * pace ** np.arange(1, ceil(-0.5 / log10(pace)) + 1)

    def best(self) -> int:
        losses = self._mean_losses()
        if np.isnan(losses).all():
            raise ValueError(f"{self._failures()}. Raise max_iter, or use a simpler correlation.")
        # The second term serves where the least loss is all but zero.
        slack = _TIE * np.nanmin(losses) + _TIE**2 * np.nanmax(losses)
        return int(np.argmax(losses <= np.nanmin(losses) + slack))

    def warn_of_the_choice(self) -> None:
        if np.isnan(self._mean_losses()).any():
            warn(f"{self._failures()}, and cannot win. Raise max_iter or eps.", ConvergenceWarning)
        if self._is_at_the_end():
            warn(
                f"The best penalty, {self.alphas[-1]:.3g}, is the smallest that was tried, and the "
                "loss is still falling. Add smaller ones, or give alphas as a count.",
                ConvergenceWarning,
            )

    def _is_at_the_end(self) -> bool:
        return self.best() == len(self.alphas) - 1 > 0

    def _mean_losses(self) -> Array:
        return np.where(list(map(all_converged, self.fits)), self.losses.mean(axis=1), np.nan)

    def _failures(self) -> str:
        count = np.isnan(self._mean_losses()).sum()
        return f"{count} of {len(self.alphas)} penalties had a fit that did not converge"

    def _score_fold(self, number: int, alphas: Array) -> list[float]:
        losses, (train, test) = [], self._folds[number]
        try:
            for loss in held_out_losses(
                self._prepare(MemoryPanel(train.blocks())),
                test,
                self._spec,
                alphas,
                self._trails[number],
            ):
                losses.append(loss)
                self._bar.update()
        except ValueError as error:
            cause = (
                separation_message(error.terms, self._names)
                if isinstance(error, Separation)
                else error
            )
            raise ValueError(
                f"Fold {number + 1} of {len(self._folds)} cannot be fitted on its "
                f"{len(train.sizes)} subjects; more folds would leave it more. {cause}"
            ) from error
        return losses


def path_coefficients(problem: ElasticNetProblem, roots: Sequence[Root]) -> Array:
    """(expectiles, terms), or NaN for a fit that did not converge."""
    found = np.array([problem.coefficients(root.parameters.theta) for root in roots])
    return found if all_converged(roots) else found * np.nan


def held_out_losses(
    problem: ElasticNetProblem, test: Rows, spec: Specification, alphas: Array, trails: Trails
) -> Iterator[float]:
    """The mean expectile loss at each alpha, which is for all rows: a fold gets its share of it."""
    blocks = test.blocks()
    weight = sum(block.clusters.row_weights.sum() for block in blocks)
    own = problem.mean_weight * problem.statistics.n_rows
    path = PenaltyPath(problem, spec, trails)
    for alpha in (alphas * own / (own + weight)).tolist():
        found = path_coefficients(problem, path.roots_at(alpha))
        yield sum(_loss(spec, found, block) for block in blocks) / weight


def _loss(spec: Specification, found: Array, block: Block) -> float:
    lead, total = int(spec.has_intercept), 0.0
    for tau, share, beta in zip(spec.taus, spec.tau_weights, found, strict=True):
        fitted = spec.family.link.inverse(beta[:lead].sum() + block.predictor(beta[lead:]))
        residuals = block.y - fitted
        total += share * float(block.clusters.weigh(residuals) @ tilt(residuals, tau))
    return total
