"""Each public call at an ordinary size, and how many times as long it takes at ten times that."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from benchmarks import designs
from benchmarks.timing.measure import Row, median_seconds, row
from sklearn_geee import (
    CorrelationSelector,
    DropoutModel,
    ExpectileElasticNetCV,
    ExpectileGEERegressor,
    ExpectileGridRegressor,
    ExpectileQuantileRegressor,
    inspection,
    plotting,
    preprocessing,
    tables,
)


class Size(NamedTuple):
    subjects: int = 1000
    visits: int = 6
    columns: int = 5
    levels: int = 5
    curves: int = 3  # expectiles or shares


def directions(base: Size) -> dict[str, Size]:
    return {
        "rows": base._replace(subjects=10 * base.subjects),
        "visits": base._replace(visits=10 * base.visits),
        "cluster_size": base._replace(subjects=base.subjects // 10, visits=10 * base.visits),
        "columns": base._replace(columns=10 * base.columns),
        "levels": base._replace(levels=10 * base.levels),
        "curves": base._replace(curves=10 * base.curves),
    }


class Case:
    """A study of one size, in which half the subjects leave early, and fits of it."""

    def __init__(self, size: Size) -> None:
        random = np.random.default_rng(0)
        stays = random.integers(size.visits // 2, 3 * size.visits // 2 + 1, size.subjects)
        ids, t = designs.layout(stays.clip(1, size.visits))
        X = random.standard_normal((len(ids), size.columns))
        noise = designs.ar1_noise(random, (size.subjects, size.visits), 0.5)[ids, t]
        site = pd.Categorical(random.integers(size.levels, size=len(ids)))
        self.table = pd.DataFrame(X).add_prefix("x")
        self.terms = " + ".join(self.table.columns[1:])
        y = np.exp(1 + (np.sin(X[:, 0]) + X[:, 1] + noise) / 5)
        self.table = self.table.assign(id=ids, t=t, half=t % 2, site=site, y=y)
        self.curves = np.linspace(0.1, 0.9, size.curves).tolist()

    def model(self, terms: str = "x0 + site", **options: Any) -> ExpectileGEERegressor:
        options = {"correlation": "exchangeable", "interval": "skew_corrected"} | options
        formula = f"y ~ {self.terms} + {terms}"
        return ExpectileGEERegressor(
            0.9, formula=formula, group_column="id", time_column="t", **options
        )

    def fit(self, terms: str = "x0 + site", **options: Any) -> ExpectileGEERegressor:
        return self.model(terms, **options).fit(self.table)

    def fit_grid(self, terms: str = "x0 + site", **options: Any) -> ExpectileGridRegressor:
        return ExpectileGridRegressor(self.model(terms), self.curves, **options).fit(self.table)

    def fit_chart(self) -> ExpectileQuantileRegressor:
        return ExpectileQuantileRegressor(self.model(), self.curves).fit(self.table)

    grid = cached_property(fit_grid)
    chart = cached_property(fit_chart)

    @cached_property
    def smooth(self) -> ExpectileGridRegressor:
        return self.fit_grid("s(x0) + site")


def _drawn(display: Any, *arguments: Any, **options: Any) -> None:
    plt.close(display.from_estimator(*arguments, **options).figure_)


ABSORBED = {"terms": "x0 | id + t + site", "correlation": "independence"}
CALLS: dict[str, Callable[[Case], object]] = {
    **{
        name: lambda case, name=name: case.fit(correlation=name)
        for name in ("independence", "exchangeable", "ar1", "stationary", "unstructured")
    },
    "nested": lambda case: case.fit(correlation="nested", subgroup_column="half"),
    "gamma": lambda case: case.fit(family="gamma"),
    "loglinear": lambda case: case.fit(variance="loglinear"),
    "bias_reduced": lambda case: case.fit(cov_type="bias_reduced"),
    "dropout, exchangeable": lambda case: case.fit(dropout=DropoutModel()),
    "dropout, ar1": lambda case: case.fit(dropout=DropoutModel(), correlation="ar1"),
    "lasso": lambda case: case.fit(alpha=10.0, l1_ratio=1.0),
    "smooth": lambda case: case.fit("s(x0) + site"),
    "smooth by level": lambda case: case.fit("s(x0, by=site, k=8)"),
    "fixed effects": lambda case: case.fit(**ABSORBED),
    "two-way": lambda case: case.fit(**ABSORBED, cov_type="two_way"),
    "grid": Case.fit_grid,
    "shared": lambda case: case.fit_grid(shared=["x1"], weights="optimal"),
    "quantiles": Case.fit_chart,
    "selector": lambda case: CorrelationSelector(case.model()).fit(case.table),
    "penalty search": lambda case: ExpectileElasticNetCV(case.model(), alphas=10).fit(case.table),
    "predict": lambda case: case.grid.predict(case.table, return_std=True),
    "z_score": lambda case: case.chart.z_score(case.table),
    "coef_table": lambda case: case.grid.coef_table(interval="simultaneous"),
    "summary": lambda case: str(case.grid.summary()),
    "regression_table": lambda case: tables.regression_table(case.grid),
    "heteroscedasticity_test": lambda case: case.grid.heteroscedasticity_test(),
    "predict_difference": lambda case: case.grid.predict_difference(case.table, case.table[:1]),
    "average_predictions": lambda case: inspection.average_predictions(
        case.grid, case.table, by="t"
    ),
    "average_effects": lambda case: inspection.average_effects(
        case.grid, case.table, feature="site"
    ),
    "pairs": lambda case: inspection.average_effects(
        case.grid, case.table, feature="site", pairs=True
    ),
    "calibration": lambda case: inspection.calibration_table(case.grid, case.table, by="site"),
    "influence": lambda case: inspection.cluster_influence(case.grid, case.table),
    "bootstrap": lambda case: inspection.cluster_bootstrap(case.grid, case.table, n_resamples=10),
    "WithinBetween": lambda case: preprocessing.WithinBetween(
        "x0", group_column="id"
    ).fit_transform(case.table),
    "Lagged": lambda case: preprocessing.Lagged(
        "y", group_column="id", time_column="t"
    ).fit_transform(case.table),
    "fan": lambda case: _drawn(
        plotting.ExpectileFanDisplay, case.smooth, case.table, feature="x0", level=0.95
    ),
    "slope": lambda case: _drawn(
        plotting.EffectDisplay, case.smooth, case.table, feature="x0", by="x0"
    ),
}


def with_ten_times(quick: bool) -> Iterator[Row]:
    base, rounds = (Size(subjects=100), 1) if quick else (Size(), 3)
    calls = dict(list(CALLS.items())[: 2 if quick else None])

    def seconds(size: Size) -> dict[str, float]:
        case = Case(size)
        tasks = {name: partial(call, case) for name, call in calls.items()}
        return median_seconds(tasks, rounds)  # the median leaves out a first, shared fit

    ordinary = seconds(base)
    for direction, size in directions(base).items():
        for name, larger in seconds(size).items():
            yield row(
                f"ten times the {direction}", name, "ordinary size", [(larger, ordinary[name])]
            )
