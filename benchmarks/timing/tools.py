"""The longer jobs, each as a ratio to its nearest peer."""

import tracemalloc
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from sklearn.linear_model import Lasso, LassoCV
from sklearn.model_selection import GroupKFold

from benchmarks import designs, peers, populations, workloads
from benchmarks.timing.measure import Effort, Row, compare, peak_megabytes, row
from sklearn_geee import (
    DropoutModel,
    ExpectileElasticNetCV,
    ExpectileGEERegressor,
    ExpectileGridRegressor,
    inspection,
)


def regressor(**options: object) -> ExpectileGEERegressor:
    return ExpectileGEERegressor(0.9, correlation="exchangeable").set_params(**options)


def sparse_truth(n_rows: int, n_columns: int) -> workloads.Visits:
    """Ten of the columns matter."""
    data = workloads.visits(n_rows, 10, (5, 5))
    noise = np.random.default_rng(1).standard_normal((n_rows, n_columns - 10))
    return data._replace(X=np.hstack([data.X, noise]))


def lassos(shrink: int, effort: Effort) -> Iterator[Row]:
    for shape in ((5000 // shrink, 100), (500, 5000 // shrink)):
        X, y, groups, _ = sparse_truth(*shape)
        folds = list(GroupKFold(5).split(X, groups=groups))
        ours = partial(ExpectileElasticNetCV(regressor(), cv=folds).fit, X, y, groups=groups)
        path = ours().alphas_
        largest = abs(X.T @ (y - y.mean())).max() / len(y)  # where their own path starts
        theirs = LassoCV(alphas=largest * path / path[0], cv=folds)
        tasks = {"LassoCV": partial(theirs.fit, X, y), "ExpectileElasticNetCV": ours}
        yield from compare("{:,} × {:,}".format(*shape), tasks, [tuple(tasks)[::-1]], effort)
    X, y, groups, _ = sparse_truth(2500 // shrink, 2400 // shrink)
    ours = partial(regressor(alpha=0.1 * len(y), l1_ratio=1.0).fit, X, y, groups=groups)
    tasks = {"Lasso": partial(Lasso(0.1).fit, X, y), "lasso": ours}
    yield from compare("{:,} × {:,}".format(*X.shape), tasks, [("lasso", "Lasso")], effort)


def fixed_effects(shrink: int, effort: Effort) -> Iterator[Row]:
    if not peers.is_installed("pyfixest"):
        return
    from pyfixest import feols

    formula = "y ~ x0 + x1 + x2 | unit + year"
    for n_units, n_years in ((4000, 8), (100_000 // shrink, 10)):
        data = workloads.visits(n_units * n_years, 3, (n_years, n_years))
        table = (
            pd.DataFrame(data.X).add_prefix("x").assign(y=data.y, unit=data.groups, year=data.time)
        )
        ours = {
            f"τ = {tau}": partial(ExpectileGEERegressor(tau, formula=formula).fit, table)
            for tau in (0.5, 0.9)
        }
        tasks = {"pyfixest": partial(feols, formula, table, vcov={"CRV1": "unit"}), **ours}
        work = f"{n_units:,} units × {n_years} years"
        yield from compare(work, tasks, [(name, "pyfixest") for name in ours], effort)
        yield row(
            work,
            "τ = 0.9",
            "the table",
            [(peak_megabytes(ours["τ = 0.9"]), table.memory_usage().sum() / 1e6)],
            "MB",
        )


def smooth(shrink: int, effort: Effort) -> Iterator[Row]:
    if not peers.is_installed("pygam"):
        return
    data = workloads.visits(100_000 // shrink**2, 1, (5, 5))
    x = data.X[:, 0]
    table = pd.DataFrame({"x": x, "y": data.y + np.sin(2 * x)})
    tasks = {
        "pyGAM": partial(peers.pygam_curve, x, table["y"].to_numpy(), 0.9),
        "s(x)": lambda: regressor(formula="y ~ s(x)").fit(table, groups=data.groups).predict(table),
    }
    yield from compare(f"{len(x):,} rows", tasks, [("s(x)", "pyGAM")], effort._replace(rounds=1))


def tools(shrink: int, effort: Effort) -> Iterator[Row]:
    wages, count = populations.rows_of("wages"), 999 // shrink**2
    grid = ExpectileGridRegressor(
        regressor(formula="lwage ~ educ + exper + union", group_column="nr")
    )
    resample = partial(inspection.cluster_bootstrap, grid, wages, n_resamples=count, random_state=0)
    tasks = {"one fit": partial(grid.fit, wages), f"{count} resamples": resample}
    yield from compare("wages, nine τ", tasks, [tuple(tasks)[::-1]], effort._replace(rounds=1))

    data = workloads.visits(18_000 // shrink, 3, (5, 5))
    site = pd.Categorical(data.groups % 100)
    table = pd.DataFrame(data.X).add_prefix("x").assign(y=data.y, id=data.groups, site=site)
    model = regressor(formula="y ~ x0 + x1 + x2 + site", group_column="id", interval="wald")
    tasks = {
        "one fit": partial(model.fit, table),
        "effects of 100 levels": partial(inspection.average_effects, model, table, feature="site"),
        "band over 900 rows": partial(
            model.predict_difference, table[1:901], table[:1], interval="simultaneous"
        ),
    }
    work = f"{len(table):,} rows"
    yield from compare(work, tasks, [(name, "one fit") for name in list(tasks)[1:]], effort)
    tracemalloc.start()
    tasks["band over 900 rows"]()
    kept, peak = np.divide(tracemalloc.get_traced_memory(), 1e6)
    tracemalloc.stop()
    yield row(work, "band over 900 rows, kept", "its peak", [(kept, peak)], "MB")


def dropout(shrink: int, effort: Effort) -> Iterator[Row]:
    random = np.random.default_rng(0)
    groups, time = designs.layout(random.integers(1, 200, 4000 // shrink).clip(1, 100))
    X = random.standard_normal((len(groups), 5))
    y = X.sum(axis=1) + random.standard_normal(len(X))
    fit = partial(regressor(dropout=DropoutModel()).fit, X, y, groups=groups, time=time)
    work = f"{len(y):,} × 5, 100 visits"
    yield row(work, "dropout", "16·n·p bytes", [(peak_megabytes(fit), 16 * X.size / 1e6)], "MB")


def against_nearest_peers(quick: bool) -> Iterator[Row]:
    shrink, effort = (10, Effort(1, 1)) if quick else (1, Effort(3, 1))
    for part in (lassos, fixed_effects, smooth, tools, dropout):
        yield from part(shrink, effort)
