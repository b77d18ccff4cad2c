"""Bias and coverage of a time trend when leaving depends on the last response."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks import designs, harness
from sklearn_geee import DropoutModel, ExpectileGEERegressor, ExpectileGridRegressor

TAUS, TREND = (0.1, 0.5, 0.9), 0.2


def leaving(random: np.random.Generator, errors: str, correlation: str) -> dict[str, Any]:
    """500 subjects and five visits, with ar1 errors of variance 1. About 57% complete."""
    law = designs.LAWS[errors]
    noise = (
        designs.to_law(designs.ar1_noise(random, (500, 5), 0.6), errors) - law.mean()
    ) / law.std()
    groups, time = designs.layout(np.full(500, 5))
    X = np.column_stack([time, groups % 2])
    y = X @ [TREND, 0.5] + noise.ravel()
    leaves = (random.random(len(y)) < expit(0.7 * y - 2.35)).reshape(500, 5)
    seen = (leaves.cumsum(axis=1) - leaves == 0).ravel()
    study = designs.Study(X[seen], y[seen], groups[seen], time[seen])
    found: dict[str, Any] = {"complete": seen[4::5].mean()}
    for name, dropout in (("unweighted", None), ("weighted", DropoutModel())):
        regressor = ExpectileGEERegressor(correlation=correlation, dropout=dropout)
        grid = study.fit(ExpectileGridRegressor(regressor, TAUS))
        wald, skewed = (
            grid.coef_table(interval=interval).xs("x0", level="term")
            for interval in ("wald", "skew_corrected")
        )
        covers = [(one["lower"] <= TREND) & (one["upper"] >= TREND) for one in (wald, skewed)]
        found[name] = np.array([wald["estimate"] - TREND, *covers], dtype=float)
    return found


def main() -> None:
    options, tables = harness.parse(__doc__, replications=1000), []
    cells = harness.design(
        errors=("normal", "chi2"), correlation=("independence", "exchangeable", "ar1")
    )
    for cell, found in harness.run(leaving, cells, options):
        shared = cell | {"complete": found.pop("complete").mean(), "tau": TAUS}
        for name, values in found.items():
            bias, wald, skewed = values.mean(axis=0)
            figures = {"bias": bias, "sd": values[:, 0].std(axis=0), "cover_wald": wald}
            tables.append(pd.DataFrame(shared | {"fit": name} | figures | {"cover_skew": skewed}))
    harness.save(pd.concat(tables), "dropout.csv", options)


if __name__ == "__main__":
    main()
