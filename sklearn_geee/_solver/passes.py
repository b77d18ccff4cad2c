"""Letting several solvers share each pass over the data.

A solver is a generator. It yields the jobs that it needs summed over all blocks, is sent their
sums, and in the end returns its result. So it reads as straight code, yet nine expectiles cost
one visit to each block rather than nine.
"""

from collections.abc import Callable, Generator, Sequence
from functools import partial
from typing import Any, TypeAlias, TypeVar

from sklearn_geee._panel.blocks import Block
from sklearn_geee._panel.panel import Panel, run_jobs

Result = TypeVar("Result")
Job: TypeAlias = Callable[[Block], Any]
Passes: TypeAlias = Generator[list[Job], Any, Result]


def run_together(panel: Panel, solvers: Sequence[Passes[Result]]) -> list[Result]:
    results: dict[int, Result] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(solvers)))
    while True:
        requests = {}
        for index, answer in answers.items():
            try:
                requests[index] = solvers[index].send(answer)
            except StopIteration as finished:
                results[index] = finished.value
        if not requests:
            return [results[index] for index in range(len(solvers))]
        sums = panel.sum(partial(_run_jobs, list(requests.values())))
        answers = dict(zip(requests, sums, strict=True))


def run_alone(panel: Panel, solver: Passes[Result]) -> Result:
    return run_together(panel, [solver])[0]


def _run_jobs(requests: list[list[Job]], block: Block) -> list[list[Any]]:
    return [run_jobs(jobs, block) for jobs in requests]
