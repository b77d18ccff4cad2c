"""Time and memory of the whole public fit, as ratios to least squares and to other GEE software."""

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression
from tqdm.auto import tqdm

from benchmarks import harness, peers, workloads
from benchmarks.workloads import Visits
from sklearn_geee import CorrelationSelector, ExpectileGEERegressor, ExpectileGridRegressor
from sklearn_geee.correlation import AR1, Exchangeable

STRUCTURES = ("exchangeable", "ar1")
Task = Callable[[], Any]
Row = dict[str, Any]


def fit(estimator: Any, data: Visits) -> Any:
    estimator.fit(data.X, data.y, groups=data.groups, time=data.time)
    if not estimator.converged_:
        raise RuntimeError(f"{estimator} did not converge, so its time means nothing.")
    return estimator


def tail(data: Visits, correlation: str, **params: Any) -> Task:
    return partial(fit, ExpectileGEERegressor(0.9, correlation=correlation, **params), data)


def grid(data: Visits, correlation: str) -> Task:
    return partial(
        fit, ExpectileGridRegressor(ExpectileGEERegressor(correlation=correlation)), data
    )


def least_squares(data: Visits) -> Task:
    return partial(LinearRegression().fit, data.X, data.y)


def median_seconds(tasks: dict[str, Task], rounds: int) -> dict[str, float]:
    """The tasks take turns, so that a slow spell of the machine falls on all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in tasks}
    for _ in range(rounds):
        for name, task in tasks.items():
            start = perf_counter()
            task()
            seconds[name].append(perf_counter() - start)
    return {name: median(values) for name, values in seconds.items()}


def peak_megabytes(task: Task) -> float:
    """What NumPy and Python allocate beyond the input."""
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def row(work: str, name: str, unit: str, value: float, against: str, reference: float) -> Row:
    figures = {"value": value, "against": against, "reference": reference}
    return {"work": work, "fit": name, "unit": unit} | figures | {"ratio": value / reference}


def against_least_squares(
    work: str, data: Visits, tasks: dict[str, Task], rounds: int
) -> Iterator[Row]:
    seconds = median_seconds({"LinearRegression": least_squares(data), **tasks}, rounds)
    for name in tasks:
        yield row(work, name, "s", seconds[name], "LinearRegression", seconds["LinearRegression"])


def size(data: Visits) -> str:
    return "{:,} × {}".format(*data.X.shape)


def large(n_rows: int, rounds: int) -> Iterator[Row]:
    data = workloads.visits(n_rows, 20)
    shuffled = workloads.shuffled_with_text_ids(data)
    tasks = {"XᵀX": lambda: data.X.T @ data.X, "LinearRegression": least_squares(data)}
    for name in STRUCTURES:
        tasks[name] = tail(data, name)
        tasks[f"{name}, shuffled with text ids"] = tail(shuffled, name)
        tasks[f"{name}, nine τ"] = grid(data, name)
    seconds = median_seconds(
        tasks | {"selector": partial(fit, CorrelationSelector(), data)}, rounds
    )
    pairs = [(name, "LinearRegression") for name in tasks if name != "LinearRegression"]
    for name, against in pairs + [("selector", f"{name}, nine τ") for name in STRUCTURES]:
        yield row(size(data), name, "s", seconds[name], against, seconds[against])


def small(rounds: int) -> Iterator[Row]:
    data = workloads.visits(500, 3)
    tasks = {name: tail(data, name) for name in STRUCTURES}
    yield from against_least_squares(size(data), data, tasks, 100 * rounds)


def scaling(n_rows: int, rounds: int) -> Iterator[Row]:
    tenth, data = workloads.visits(n_rows // 10, 20), workloads.visits(n_rows, 20)
    for name in STRUCTURES:
        tasks = {"tenth": tail(tenth, name), "all": tail(data, name)}
        seconds = median_seconds(tasks, rounds)
        peaks = {part: peak_megabytes(task) for part, task in tasks.items()}
        yield row(size(data), name, "s", seconds["all"], size(tenth), seconds["tenth"])
        yield row(size(data), name, "MB", peaks["all"], size(tenth), peaks["tenth"])
        yield row(size(data), name, "MB", peaks["all"], "X", data.X.nbytes / 1e6)


def awkward(n_rows: int, rounds: int) -> Iterator[Row]:
    """Shapes of data and options at which a cliff could hide."""
    for n_visits in (10, 50):
        data = workloads.with_missed_visits(n_rows, 20, n_visits)
        tasks = {name: tail(data, name) for name in ("unstructured", "ar1")}
        work = f"{size(data)}, {n_visits} visits, a fifth missed"
        yield from against_least_squares(work, data, tasks, rounds)
    for remark, data in {
        "": workloads.visits(n_rows // 10, 200),
        ", 20 clusters": workloads.visits(n_rows, 20, (n_rows // 20, n_rows // 20)),
        ", uneven times": workloads.with_uneven_times(workloads.visits(n_rows, 20)),
    }.items():
        tasks = {name: tail(data, name) for name in STRUCTURES}
        yield from against_least_squares(size(data) + remark, data, tasks, rounds)
    data = workloads.visits(n_rows, 20)
    tasks = {
        "ar1, bias_reduced": tail(data, "ar1", cov_type="bias_reduced"),
        "ar1, loglinear": tail(data, "ar1", variance="loglinear"),
        "stationary": tail(data, "stationary"),
    }
    yield from against_least_squares(size(data), data, tasks, rounds)


def against_peers(n_rows: int, rounds: int) -> Iterator[Row]:
    data, others = workloads.visits(n_rows, 10), {"statsmodels": peers.statsmodels_gee}
    if peers.has_geepack():
        others["geepack"] = peers.geepack_gee
    else:
        tqdm.write("geepack is skipped: it needs Rscript and Debian's r-cran-geepack.")
    for name in STRUCTURES:
        for peer, peer_fit in others.items():
            theirs, ours = [], []
            for _ in range(rounds):
                theirs.append(peer_fit(data, name))
                # Seconds' worth of our fits, so that both sides see the machine's slow spells.
                ours.append(median_seconds({name: tail(data, name)}, 7 * rounds)[name])
            seconds = median(one.seconds for one in theirs)
            yield row(size(data), f"{peer}, {name}", "s", seconds, name, median(ours)) | {
                "disagreement": disagreement(data, name, theirs[0])
            }


def disagreement(data: Visits, correlation: str, theirs: peers.PeerFit) -> float:
    """In standard errors, at τ = 0.5 and their α, since each package estimates α its own way."""
    structure = (AR1 if correlation == "ar1" else Exchangeable)(theirs.alpha)
    table = fit(ExpectileGEERegressor(correlation=structure), data).coef_table()
    gaps = table[["estimate", "std_error"]].to_numpy().T - [theirs.coefficients, theirs.std_errors]
    largest = float(np.max(abs(gaps) / theirs.std_errors))
    if not largest < 1e-3:
        raise RuntimeError(f"The {correlation} fits differ by {largest:.2g} standard errors.")
    return largest


def main() -> None:
    options = harness.parse(__doc__)
    n_rows, rounds = (10_000, 1) if options.quick else (1_000_000, 7)
    parts = [
        small(rounds),
        large(n_rows, rounds),
        scaling(n_rows, rounds),
        against_peers(n_rows // 10, rounds),
        awkward(n_rows, min(rounds, 3)),
    ]
    rows = [row for part in tqdm(parts, desc="speed", unit="part") for row in part]
    harness.save(pd.DataFrame(rows), "speed.csv", options)


if __name__ == "__main__":
    main()
