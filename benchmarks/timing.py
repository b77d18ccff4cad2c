"""Ratios of times from tasks that take turns, and their range over several runs."""

import tracemalloc
from collections.abc import Callable, Iterable, Iterator, Sequence
from statistics import median
from time import perf_counter
from typing import Any, NamedTuple

Task = Callable[[], Any]
Row = dict[str, Any]


class Effort(NamedTuple):
    runs: int  # each gives one ratio of medians
    rounds: int  # in a run


def median_seconds(tasks: dict[str, Task], rounds: int) -> dict[str, float]:
    """The tasks take turns, so that a slow spell of the machine falls on all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in tasks}
    for _ in range(rounds):
        for name, task in tasks.items():
            start = perf_counter()
            task()
            seconds[name].append(perf_counter() - start)
    return {name: median(values) for name, values in seconds.items()}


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
