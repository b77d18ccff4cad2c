"""Coverage and width of each 95% interval in the hardest cells of the paper's design."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import harness
from sklearn_geee import ExpectileGEERegressor, ExpectileGridRegressor
from sklearn_geee.datasets import make_panel
from sklearn_geee.inspection import cluster_bootstrap

TAUS = (0.1, 0.9)
CELLS = harness.design(errors=("t3", "chi2"), gamma=(0.0, 0.3), balanced=(True, False))
simulate = partial(make_panel, 50, rho=0.9)


def grid(cov_type: str) -> ExpectileGridRegressor:
    return ExpectileGridRegressor(ExpectileGEERegressor(correlation="ar1", cov_type=cov_type), TAUS)


def bounds(table: pd.DataFrame) -> np.ndarray:
    return table[["lower", "upper"]].to_numpy().T


def analytic(random: np.random.Generator, **cell: Any) -> dict[str, Any]:
    data = simulate(**cell, random_state=random)
    robust, reduced = (
        grid(name).fit(data.X, data.y, groups=data.groups) for name in ("robust", "bias_reduced")
    )
    return {
        "robust": bounds(robust.coef_table()),
        "bias_reduced": bounds(reduced.coef_table()),
        "skew_corrected": bounds(reduced.coef_table(interval="skew_corrected")),
    }


def bootstrap(random: np.random.Generator, **cell: Any) -> dict[str, Any]:
    data = simulate(**cell, random_state=random)
    resampled = cluster_bootstrap(
        grid("robust"), data.X, data.y, groups=data.groups, n_resamples=199, random_state=random
    )
    return {"bootstrap": bounds(resampled.coef_table()), "failed": resampled.n_failed}


def summarize(cell: harness.Cell, found: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    true_coef = make_panel(1, **cell).true_coef
    truth = np.concatenate([true_coef(tau) for tau in TAUS])
    failed, rows = found.pop("failed", np.zeros(1, dtype=int)).sum(), []
    for interval, values in found.items():
        lower, upper = values.swapaxes(0, 1)
        coverage = ((lower <= truth) & (truth <= upper)).mean(axis=0)
        for k, place in enumerate(harness.design(tau=TAUS, term=("intercept", "x1", "x2"))):
            figures = {
                "coverage": coverage[k],
                "median_width": np.median(upper[:, k] - lower[:, k]),
            }
            counts = {"replications": len(values), "failed_resamples": failed}
            rows.append({"interval": interval} | cell | place | figures | counts)
    return rows


def main() -> None:
    options = harness.parse(__doc__, replications=400)
    cells, rows = CELLS[:1] if options.quick else CELLS, []
    for replicate, times in ((analytic, 10), (bootstrap, 1)):
        for cell, found in harness.run(replicate, cells, options, times):
            rows += summarize(cell, found)
    table = pd.DataFrame(rows)
    harness.save(table, "intervals.csv", options, show=False)
    table["width"] = table["median_width"] / table.groupby(
        ["errors", "gamma", "balanced", "tau", "term"]
    )["median_width"].transform("first")
    by_interval = table.groupby(["errors", "interval"], sort=False)[["coverage", "width"]]
    print(
        by_interval.agg(["min", "mean", "max"]).round(3).sort_index(level=0, sort_remaining=False)
    )


if __name__ == "__main__":
    main()
