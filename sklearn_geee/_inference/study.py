"""Fitting several models to one panel without repeating what they share."""

from dataclasses import replace

from sklearn_geee._inference.covariance import conclude
from sklearn_geee._inference.result import Result
from sklearn_geee._panel.blocks import Panel
from sklearn_geee._panel.schedule import Schedule
from sklearn_geee._solver.model import Model
from sklearn_geee._solver.problem import Problem, make_problem
from sklearn_geee._solver.strategy import Solution, Start, solve, solve_independence


class Study:
    """A panel and the models on it, which may differ from `model` in correlation and taus."""

    def __init__(self, panel: Panel, model: Model) -> None:
        self.schedule = Schedule(panel)
        self._panel, self._model = panel, model
        self._problem: Problem | None = None
        self._starts: dict[tuple[float, ...], list[Start]] = {}

    @property
    def problem(self) -> Problem:
        # Made on demand, so that a structure can refuse the data before any work is done.
        if self._problem is None:
            self._problem = make_problem(self._panel, self.schedule, self._model)
        return self._problem

    def starts(self, model: Model) -> list[Start]:
        """The independence fits."""
        if model.taus not in self._starts:
            self._starts[model.taus] = solve_independence(self.problem, model)
        return self._starts[model.taus]

    def solve(self, model: Model) -> Solution:
        model = replace(model, correlation=model.correlation.prepare(self.schedule))
        return solve(self.problem, model, self.starts(model))

    def fit(self, model: Model) -> Result:
        solution = self.solve(model)
        return conclude(self.problem, model, solution)
