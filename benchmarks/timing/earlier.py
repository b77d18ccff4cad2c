"""The present code against an earlier commit's full fit, at τ = 0.9 with ar1 and default threads.

Identical code differs by 20% between runs on a shared machine. So each side has a process of its
own, and the sides take turns fit by fit. A process is stopped between its turns, because its BLAS
threads would otherwise keep spinning on the cores that the next one needs.
"""

import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from benchmarks import harness
from benchmarks.timing.measure import Row, row

_RUNS = 5
# The rows, the columns, the number of expectiles, and the fits of each side in one run.
_SIZES = [
    (500, 3, 1, 100),
    (5000, 20, 1, 30),
    (5000, 20, 9, 10),
    (100_000, 200, 1, 1),
    (1_000_000, 20, 1, 3),
]
# These are fitted under independence, to 100,000 rows.
_FORMULAS = ["y ~ x0 + x1 + x2 | id + visit", "y ~ s(x0) + x1 + x2"]
# It answers each line with the seconds or the peak megabytes of one fit.
_WORKER = """
import sys, time, tracemalloc, warnings
import pandas as pd
sys.path[:0] = sys.argv[1:3]
from benchmarks.workloads import visits
from sklearn.linear_model import Ridge
from sklearn_geee import ExpectileGEERegressor, ExpectileGridRegressor

warnings.simplefilter("ignore")
n_rows, n_columns, n_expectiles = map(int, sys.argv[3:6])
X, y, groups, times = visits(n_rows, n_columns)
if formula := "".join(sys.argv[6:]):
    frame = pd.DataFrame(X).add_prefix("x").assign(y=y, id=groups, visit=times)
for line in sys.stdin:
    task, unit = line.split()
    cov_type = None if task == "prediction" else "robust"
    model = ExpectileGEERegressor(0.9, correlation="ar1", cov_type=cov_type)
    model = ExpectileGridRegressor(model) if n_expectiles > 1 else model
    if unit == "MB":
        tracemalloc.start()
    start = time.perf_counter()
    if task == "Ridge":
        Ridge().fit(X, y)
    elif formula:
        model.set_params(correlation="independence", formula=formula)
        model.fit(frame, groups=groups, time=times)
    else:
        model.fit(X, y, groups=groups, time=times)
    seconds = time.perf_counter() - start
    print(seconds if unit == "s" else tracemalloc.get_traced_memory()[1] / 1e6, flush=True)
    tracemalloc.stop()
"""


def against_commit(commit: str, work: Path, quick: bool) -> Iterator[Row]:
    root = harness.HERE.parent
    # The quick mode must work in a copy that has no history.
    folders = {"then": root if quick else harness.checkout(commit, work), "now": root}
    for *size, n_fits in [(500, 3, 1, 1)] if quick else _SIZES:
        yield from _one_size(commit, folders, size, n_fits)
    for formula in [] if quick else _FORMULAS:
        yield from _one_size(commit, folders, [100_000, 3, 1], 3, formula)


def _one_size(
    commit: str, folders: dict[str, Path], size: list[int], n_fits: int, formula: str = ""
) -> Iterator[Row]:
    tasks = {
        commit: ("then", "full"),
        "full fit": ("now", "full"),
        "cov_type=None": ("now", "prediction"),
        "Ridge": ("now", "Ridge"),
    }
    with ExitStack() as stack:
        workers = {}
        for name, (side, _) in tasks.items():
            arguments = map(str, [folders[side], folders["now"], *size, formula])
            command, pipe = [sys.executable, "-c", _WORKER, *arguments], subprocess.PIPE
            worker = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True)
            workers[name] = stack.enter_context(worker)
            stack.callback(worker.send_signal, signal.SIGCONT)

        def ask(name: str, unit: str) -> float:
            workers[name].send_signal(signal.SIGCONT)
            print(tasks[name][1], unit, file=workers[name].stdin, flush=True)
            answer = float(workers[name].stdout.readline())
            workers[name].send_signal(signal.SIGSTOP)
            return answer

        peaks = {name: ask(name, "MB") for name in tasks}  # which also warms each side up
        runs = []
        for _ in range(_RUNS):
            turns = [{name: ask(name, "s") for name in tasks} for _ in range(n_fits)]
            runs.append({name: median(turn[name] for turn in turns) for name in tasks})

    work = "{:,} × {}, {} τ".format(*size) + (formula and f", {formula}")
    for name in ("full fit", "cov_type=None"):
        for against in (commit, "Ridge"):
            yield row(work, name, against, [(run[name], run[against]) for run in runs])
        yield row(work, name, commit, [(peaks[name], peaks[commit])], "MB")
