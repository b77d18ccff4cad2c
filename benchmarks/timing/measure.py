"""Ratios of times, and their range over several runs."""

import gc
import tracemalloc
from collections.abc import Callable, Iterable, Iterator, Sequence
from statistics import median
from timeit import repeat
from typing import Any, NamedTuple

Task = Callable[[], Any]
Row = dict[str, Any]


class Effort(NamedTuple):
    runs: int  # each gives one ratio of medians
    rounds: int  # in a run


def median_seconds(tasks: dict[str, Task], rounds: int) -> dict[str, float]:
    """Each task runs back to back. `Ridge` can take three times as long right after another."""
    return {
        name: median(repeat(task, gc.enable, number=1, repeat=rounds))
        for name, task in tasks.items()
    }


def compare(
    work: str, tasks: dict[str, Task], pairs: Iterable[tuple[str, str]], effort: Effort
) -> Iterator[Row]:
    """A row for each pair of a task and its yardstick."""
    runs = [median_seconds(tasks, effort.rounds) for _ in range(effort.runs)]
    for name, against in pairs:
        yield row(work, name, against, [(run[name], run[against]) for run in runs])


def row(
    work: str, name: str, against: str, runs: Sequence[tuple[float, float]], unit: str = "s"
) -> Row:
    """From each run's value and reference."""
    values, references = zip(*runs, strict=True)
    ratios = [value / reference for value, reference in runs]
    labels = {"work": work, "fit": name, "against": against, "unit": unit}
    medians = {"value": median(values), "reference": median(references), "ratio": median(ratios)}
    return labels | medians | {"lowest": min(ratios), "highest": max(ratios)}


def peak_megabytes(task: Task) -> float:
    """What NumPy and Python allocate beyond the input."""
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6
