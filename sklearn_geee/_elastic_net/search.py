"""Cross-validation of the elastic net's penalty, by the loss on held-out subjects."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from math import ceil, log10

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.parallel import Parallel, delayed
from tqdm.auto import tqdm

from sklearn_geee._checks import listed
from sklearn_geee._columns.memory import check_room
from sklearn_geee._core.blocks import Block, Rows
from sklearn_geee._core.correlation.base import Independence
from sklearn_geee._core.expectiles import tilt
from sklearn_geee._core.fit import GEEEFitter
from sklearn_geee._core.panel import MemoryPanel, Panel, in_this_context
from sklearn_geee._core.panel_statistics import PanelStatistics
from sklearn_geee._core.solver.descent import Separation, separation_message
from sklearn_geee._core.solver.iteration import Root, all_converged
from sklearn_geee._core.specification import Specification
from sklearn_geee._elastic_net.fit import ElasticNetProblem, PenaltyPath, WarmStarts
from sklearn_geee._typing import Array
from sklearn_geee.exceptions import warn

# Losses within this relative difference tie, and the larger penalty wins. So a path ends where
# the loss is flat.
_TIE = 1e-5
# A path is not extended once its last penalty is below this multiple of its first.
_MIN_ALPHA_RATIO = 1e-10


def check_path_size(n_alphas: int, spec: Specification, n_folds: int = 1) -> None:
    """Raise a ValueError if the fits and the losses at so many penalties exceed the memory."""
    per_alpha = len(spec.taus) * (500 + 24 * spec.n_terms) + 48 * n_folds
    what = f"{n_alphas:,} penalties on {spec.n_terms:,} columns"
    check_room(n_alphas * per_alpha, what, "Use fewer alphas, or a smaller eps")


class PenaltySearch:
    """The penalties that have been tried, with their fits and their cross-validated losses.

    `path` is on all rows. Each of `folds` has training and test rows, and `prepare` makes the
    problem of the training rows. `names` are those of the terms, for error messages.

    Attributes
    ----------
    alphas : ndarray of shape (penalties,)
        The penalties, in falling order.
    losses : ndarray of shape (penalties, folds)
        The mean expectile loss on each fold's test rows, or NaN if the fit did not converge.
    fits : list of list of Root
        For each penalty, the root at each expectile on all rows.
    """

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
        self._names, self._prepare, self._n_jobs, self._bar = names, prepare, n_jobs, bar
        self.alphas, self.losses = np.empty(0), np.empty((0, len(folds)))
        self.fits: list[list[Root]] = []
        # A fold's problem is freed between calls of `extend`. Only its warm starts are kept.
        self._warm_starts: list[WarmStarts] = [{} for _ in folds]

    def extend(self, alphas: Array) -> None:
        """Fit these further penalties, on each fold and on all rows."""
        check_path_size(len(self.alphas) + len(alphas), self._spec, len(self._folds))
        self._bar.total += len(alphas) * (len(self._folds) + 1)
        score = delayed(in_this_context(self._score_fold))
        n_jobs = self._n_jobs and min(self._n_jobs, len(self._folds))
        threads = Parallel(n_jobs=n_jobs, require="sharedmem")
        losses = threads(score(fold, alphas) for fold in range(len(self._folds)))
        for alpha in alphas.tolist():
            self.fits.append(self._path.roots_at(alpha))
            self._bar.update()
        self.alphas = np.append(self.alphas, alphas)
        self.losses = np.vstack([self.losses, np.transpose(losses)])

    def next_alphas(self) -> Array:
        """Return the penalties to try next. There are none unless the smallest so far is the best.

        They continue the geometric sequence for another half of a decade.
        """
        alphas = self.alphas
        if not self._is_smallest_best() or alphas[-1] < _MIN_ALPHA_RATIO * alphas[0]:
            return np.empty(0)
        ratio = alphas[-1] / alphas[-2]
        count = ceil(-0.5 / log10(ratio))
        check_path_size(count, self._spec)
        return alphas[-1] * ratio ** np.arange(1, count + 1)

    def best(self) -> int:
        """Return the position of the largest penalty whose mean loss ties with the least."""
        losses = self._mean_losses()
        if np.isnan(losses).all():
            remedy = self._describe_separation() or "Raise max_iter, or use a simpler correlation."
            raise ValueError(f"{self._describe_failures()}. {remedy}")
        # The second term keeps a tolerance when the least loss is almost zero.
        tolerance = _TIE * np.nanmin(losses) + _TIE**2 * np.nanmax(losses)
        return int(np.argmax(losses <= np.nanmin(losses) + tolerance))

    def warn_about_path(self) -> None:
        """Warn if some fits failed, or if a smaller penalty than any tried might be better."""
        if np.isnan(self._mean_losses()).any():
            remedy = self._describe_separation() or "Raise max_iter or eps."
            warn(
                f"{self._describe_failures()}, so they cannot be chosen. {remedy}",
                ConvergenceWarning,
            )
        if self._is_smallest_best():
            warn(
                f"The best penalty, {self.alphas[-1]:.3g}, is the smallest that was tried, and the "
                "loss is still falling. Add smaller penalties to alphas, or give alphas as a "
                "count, so that the path is extended automatically.",
                ConvergenceWarning,
            )

    def _is_smallest_best(self) -> bool:
        """Return whether the best of several penalties is the smallest."""
        return self.best() == len(self.alphas) - 1 and len(self.alphas) > 1

    def _mean_losses(self) -> Array:
        """Return each penalty's mean loss over the folds, or NaN if any of its fits failed."""
        is_converged = [all_converged(roots) for roots in self.fits]
        return np.where(is_converged, self.losses.mean(axis=1), np.nan)

    def _describe_failures(self) -> str:
        n_failed = np.isnan(self._mean_losses()).sum()
        return f"{n_failed} of {len(self.alphas)} penalties had a fit that did not converge"

    def _describe_separation(self) -> str | None:
        """Name the first fold that failed because of separation, with its terms, if any did."""
        for fold in np.flatnonzero(np.isnan(self.losses).any(axis=0)):
            if terms := _separating_terms(self._folds[fold][0], self._spec):
                return (
                    f"Separation in fold {fold + 1} of {len(self._folds)}: among its training "
                    f"subjects, the unpenalised terms {listed([self._names[k] for k in terms])} "
                    "single out rows whose responses are all at the edge of their range, such as "
                    "a level with only zeros, so a coefficient is infinite. Merge that level with "
                    "another, or take the term out of unpenalized."
                )
        return None

    def _score_fold(self, fold: int, alphas: Array) -> list[float]:
        """Return one fold's held-out loss at each penalty."""
        train, test = self._folds[fold]
        losses = []
        try:
            problem = self._prepare(MemoryPanel(train.blocks()))
            for loss in _test_losses(problem, test, self._spec, alphas, self._warm_starts[fold]):
                losses.append(loss)
                self._bar.update()
        except ValueError as error:
            cause = str(error)
            if isinstance(error, Separation):
                cause = separation_message(error.terms, self._names)
            raise ValueError(
                f"Fold {fold + 1} of {len(self._folds)} cannot be fitted on its {len(train.sizes)} "
                f"training subjects. With more folds, each has more subjects to train on. {cause}"
            ) from error
        return losses


def path_coefficients(problem: ElasticNetProblem, roots: Sequence[Root]) -> Array:
    """Return β at one penalty, of shape (q, terms). It is all NaN unless every root converged."""
    coefficients = np.array([problem.coefficients(root.parameters.theta) for root in roots])
    return coefficients if all_converged(roots) else coefficients * np.nan


def _separating_terms(rows: Rows, spec: Specification) -> list[int]:
    """Return the terms whose coefficients are infinite on these rows, whatever the penalty.

    Only unpenalised terms can diverge, so it is enough to fit the mean on those alone.
    """
    terms, first_slope = np.flatnonzero(spec.penalties() == 0), int(spec.has_intercept)
    columns = terms[first_slope:] - first_slope
    if spec.family.is_linear or not len(columns):
        return []
    panel = MemoryPanel(
        [Block(block.X[columns], block.y, block.clusters, block.offset) for block in rows.blocks()]
    )
    of_the_mean = replace(
        spec,
        taus=(0.5,),
        tau_weights=(1.0,),
        correlation=Independence(),
        variance="constant",
        alpha=0.0,
        l1_ratio=0.0,
        n_terms=len(terms),
        unpenalized=(),
        shared=(),
        rounding=None,
    )
    try:
        GEEEFitter(panel, PanelStatistics(panel), of_the_mean).solve(of_the_mean)
    except Separation as error:
        return terms[error.terms].tolist()
    except ValueError:  # The fit fails for another reason, so separation is not shown.
        pass
    return []


def _test_losses(
    problem: ElasticNetProblem,
    test: Rows,
    spec: Specification,
    alphas: Array,
    warm_starts: WarmStarts,
) -> Iterator[float]:
    """Fit `problem` at each penalty, and yield the mean expectile loss on the `test` rows.

    The penalties are meant for all rows, and S is a sum over rows. So they are scaled down by the
    training rows' proportion of the total weight.
    """
    blocks = test.blocks()
    test_weight = sum(block.clusters.row_weights.sum() for block in blocks)
    train_weight = problem.mean_weight * problem.statistics.n_rows
    path = PenaltyPath(problem, spec, warm_starts)
    for alpha in (alphas * train_weight / (train_weight + test_weight)).tolist():
        coefficients = path_coefficients(problem, path.roots_at(alpha))
        yield sum(_loss(spec, coefficients, block) for block in blocks) / test_weight


def _loss(spec: Specification, coefficients: Array, block: Block) -> float:
    """Return Σ w·ψ·r² over a block without an intercept column, as a weighted mean over τ."""
    first_slope, total = int(spec.has_intercept), 0.0
    for tau, tau_weight, beta in zip(spec.taus, spec.tau_weights, coefficients, strict=True):
        intercept, slopes = beta[:first_slope].sum(), beta[first_slope:]
        residuals = block.y - spec.family.link.inverse(intercept + block.predictor(slopes))
        total += tau_weight * float(block.clusters.weigh(residuals) @ tilt(residuals, tau))
    return total
