"""Coverage and error of an ar1 slope when some of 100 subjects are retested after five minutes."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks import harness
from sklearn_geee import ExpectileGEERegressor

RETESTS = (0, 1, 10)


def retested(random: np.random.Generator, tau: float) -> dict[str, Any]:
    """Six monthly visits with a subject effect. A retest has noise of its own, like any visit."""
    groups, visit = np.divmod(np.arange(600), 6)
    x = random.normal(size=(600, 1))
    y = 1 + 2 * x[:, 0] + random.normal(size=100)[groups] + random.normal(size=600)
    found = {}
    for count in RETESTS:
        days = np.where((groups < count) & (visit == 1), 5 / 1440, 30.0 * visit)
        model = ExpectileGEERegressor(tau, correlation="ar1").fit(x, y, groups=groups, time=days)
        found[str(count)] = model.coef_table().loc["x0", ["estimate", "lower", "upper"]].to_numpy()
    return found


def main() -> None:
    options, rows = harness.parse(__doc__, replications=2000), []
    for cell, found in harness.run(retested, harness.design(tau=(0.5, 0.9)), options):
        errors = {count: np.mean((one[:, 0] - 2) ** 2) ** 0.5 for count, one in found.items()}
        for count, (_, lower, upper) in ((count, one.T) for count, one in found.items()):
            figures = {
                "coverage": np.mean((lower <= 2) & (upper >= 2)),
                "error_ratio": errors[count] / errors["0"],
            }
            rows.append(cell | {"retests": count} | figures)
    harness.save(pd.DataFrame(rows), "near_ties.csv", options)


if __name__ == "__main__":
    main()
