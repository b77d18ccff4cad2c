"""Time and memory of the whole public fit, as ratios to least squares and to other GEE software."""

import pickle
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from sklearn.linear_model import ElasticNet, Ridge

from benchmarks import peers, workloads
from benchmarks.timing.measure import (
    Effort,
    Row,
    Task,
    compare,
    median_seconds,
    peak_megabytes,
    row,
)
from benchmarks.workloads import Visits
from sklearn_geee import CorrelationSelector, ExpectileGEERegressor, ExpectileGridRegressor
from sklearn_geee._core.panel import MemoryPanel
from sklearn_geee.correlation import AR1, Exchangeable

STRUCTURES = ("exchangeable", "ar1")


def fit(estimator: Any, data: Visits, **given: Any) -> Any:
    estimator.fit(data.X, data.y, groups=data.groups, time=data.time, **given)
    if not estimator.converged_:
        raise RuntimeError(f"{estimator} did not converge, so its time means nothing.")
    return estimator


def regressor(correlation: str, **params: Any) -> ExpectileGEERegressor:
    return ExpectileGEERegressor(0.9, correlation=correlation, **{"n_jobs": -1} | params)


def tail(data: Visits, correlation: str, **params: Any) -> Task:
    return partial(fit, regressor(correlation, **params), data)


def ridge(data: Visits) -> Task:
    return partial(Ridge().fit, data.X, data.y)


def from_formula(data: Visits) -> Task:
    frame = pd.DataFrame(data.X).add_prefix("x")
    formula = "y ~ " + " + ".join(frame.columns)
    model = regressor("ar1", formula=formula, group_column="id", time_column="visit")
    return partial(model.fit, frame.assign(y=data.y, id=data.groups, visit=data.time))


def against_ridge(work: str, data: Visits, tasks: dict[str, Task], effort: Effort) -> Iterator[Row]:
    return compare(
        work, {"Ridge": ridge(data), **tasks}, [(name, "Ridge") for name in tasks], effort
    )


def size(data: Visits) -> str:
    return "{:,} × {}".format(*data.X.shape)


def large(n_rows: int, effort: Effort) -> Iterator[Row]:
    data = workloads.visits(n_rows, 20)
    weights = np.random.default_rng(1).uniform(0.5, 2, n_rows)
    main = {name: tail(data, name) for name in STRUCTURES}
    main["ar1, nine τ"] = partial(fit, ExpectileGridRegressor(regressor("ar1")), data)
    variants = {
        "one thread": tail(data, "ar1", n_jobs=None),
        "sample_weight": partial(fit, regressor("ar1"), data, sample_weight=weights),
        "DataFrame and formula": from_formula(data),
        "shuffled, with text ids": tail(workloads.shuffled_with_text_ids(data), "ar1"),
        "poisson": tail(workloads.as_counts(data), "ar1", family="poisson"),
    }
    pairs = [(name, "Ridge") for name in main] + [(name, "ar1") for name in variants]
    return compare(size(data), {"Ridge": ridge(data)} | main | variants, pairs, effort)


def small(effort: Effort) -> Iterator[Row]:
    data = workloads.visits(500, 3)
    tasks = {name: tail(data, name) for name in STRUCTURES}
    return against_ridge(size(data), data, tasks, effort._replace(rounds=50 * effort.rounds))


def passes(task: Task) -> int:
    """Over all the rows: those over the sample that gives the start are not counted."""
    with patch.object(MemoryPanel, "_sum", autospec=True, side_effect=MemoryPanel._sum) as made:
        task()
    panels = [call.args[0] for call in made.call_args_list]
    return sum(len(panel.blocks) == len(panels[0].blocks) for panel in panels)


def scaling(n_rows: int, effort: Effort) -> Iterator[Row]:
    tenth, data = workloads.visits(n_rows // 10, 20), workloads.visits(n_rows, 20)
    for name in STRUCTURES:
        tasks = {size(tenth): tail(tenth, name), name: tail(data, name)}
        yield from compare(size(data), tasks, [(name, size(tenth))], effort)
        of_tenth, peak = map(peak_megabytes, tasks.values())
        yield row(size(data), name, size(tenth), [(peak, of_tenth)], "MB")
        yield row(size(data), name, "X", [(peak, data.X.nbytes / 1e6)], "MB")
        yield row(size(data), name, "one pass", [(passes(tasks[name]), 1)], "passes")


def awkward(n_rows: int, effort: Effort) -> Iterator[Row]:
    """Shapes of data and options at which a cliff could hide."""
    for n_visits in (10, 50):
        data = workloads.with_missed_visits(n_rows, 20, n_visits)
        tasks = {name: tail(data, name) for name in ("unstructured", "ar1")}
        work = f"{size(data)}, {n_visits} visits, a fifth missed"
        yield from against_ridge(work, data, tasks, effort)
    for remark, data in {
        "": workloads.visits(n_rows // 10, 200),
        ", 20 clusters": workloads.visits(n_rows, 20, (n_rows // 20, n_rows // 20)),
        ", uneven times": workloads.with_uneven_times(workloads.visits(n_rows, 20)),
    }.items():
        tasks = {name: tail(data, name) for name in STRUCTURES}
        yield from against_ridge(size(data) + remark, data, tasks, effort)
    data = workloads.visits(n_rows, 20)
    tasks = {
        "ar1, bias_reduced": tail(data, "ar1", cov_type="bias_reduced"),
        "ar1, loglinear": tail(data, "ar1", variance="loglinear"),
        "stationary": tail(data, "stationary"),
        "selector, nine τ": partial(
            fit, CorrelationSelector(ExpectileGridRegressor(regressor("ar1"))), data
        ),
    }
    yield from against_ridge(size(data), data, tasks, effort)


def wide(n_columns: int, effort: Effort) -> Iterator[Row]:
    """More columns than rows, of which ten matter."""
    data = workloads.visits(n_columns // 10, 10)
    noise = np.random.default_rng(1).standard_normal((len(data.y), n_columns - 10))
    data = data._replace(X=np.hstack([data.X, noise]))
    for name, l1_ratio in {"lasso": 1.0, "elastic net": 0.5, "ridge": 0.0}.items():
        alpha = 0.1 * len(data.y)
        theirs = ElasticNet(0.1, l1_ratio=l1_ratio) if l1_ratio else Ridge(alpha)
        peer, ours = type(theirs).__name__, tail(data, "ar1", alpha=alpha, l1_ratio=l1_ratio)
        tasks = {peer: partial(theirs.fit, data.X, data.y), name: ours}
        yield from compare(size(data), tasks, [(name, peer)], effort)
        megabytes = data.X.nbytes / 1e6
        yield row(size(data), name, "X", [(peak_megabytes(ours), megabytes)], "MB")
        stored = len(pickle.dumps(ours())) / 1e6
        yield row(size(data), f"{name}, pickled", "X", [(stored, megabytes)], "MB")


def against_peers(n_rows: int, effort: Effort) -> Iterator[Row]:
    data, others = workloads.visits(n_rows, 10), {"statsmodels": peers.statsmodels_gee}
    if peers.is_installed("geepack", in_r=True):
        others["geepack"] = peers.geepack_gee
    cases = [
        (peer, peer_fit, name, "gaussian")
        for name in STRUCTURES
        for peer, peer_fit in others.items()
    ]
    cases.append(("statsmodels", peers.statsmodels_poisson_gee, "ar1", "poisson"))
    for peer, peer_fit, name, family in cases:
        rows, runs = workloads.as_counts(data) if family == "poisson" else data, []
        ours = {name: tail(rows, name, family=family)}
        for _ in range(effort.runs):
            theirs = peer_fit(rows, name)
            # About a second of our fits, so that both sides see the machine's slow spells.
            runs.append((theirs.seconds, median_seconds(ours, 10 * effort.rounds)[name]))
        gap = disagreement(rows, name, family, theirs)
        yield row(size(data), f"{peer}, {name}, {family}", name, runs) | {"disagreement": gap}


def disagreement(data: Visits, correlation: str, family: str, theirs: peers.PeerFit) -> float:
    """In standard errors, at τ = 0.5 and their α, since each package estimates α its own way."""
    structure = (AR1 if correlation == "ar1" else Exchangeable)(theirs.alpha)
    table = fit(ExpectileGEERegressor(correlation=structure, family=family), data).coef_table()
    gaps = table[["estimate", "std_error"]].to_numpy().T - [theirs.coefficients, theirs.std_errors]
    largest = float(np.max(abs(gaps) / theirs.std_errors))
    if not largest < 1e-3:
        raise RuntimeError(f"The {correlation} fits differ by {largest:.2g} standard errors.")
    return largest


def against_least_squares(quick: bool) -> Iterator[Row]:
    n_rows, effort = (10_000, Effort(1, 1)) if quick else (1_000_000, Effort(3, 1))
    yield from small(effort)
    yield from large(n_rows, effort)
    yield from scaling(n_rows, effort)
    yield from wide(1000 if quick else 5000, effort)
    yield from awkward(n_rows, effort)


def against_other_gee(quick: bool) -> Iterator[Row]:
    return against_peers(1000, Effort(1, 1)) if quick else against_peers(100_000, Effort(3, 1))
