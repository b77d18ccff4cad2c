"""Coverage of the 95% intervals of average effects and predictions, with 50 subjects."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks import designs, harness
from sklearn_geee import ExpectileGEERegressor, ExpectileGridRegressor
from sklearn_geee.inspection import average_effects, average_predictions
from sklearn_geee.metrics import expectile

TAUS = (0.1, 0.5, 0.9)
SHARES = (np.arange(200_000) + 0.5) / 200_000
SHIFTS = {name: expectile(designs.LAWS[name].ppf(SHARES), TAUS) for name in ("normal", "chi2")}


def expectiles(X: np.ndarray, errors: str, noise: np.ndarray) -> np.ndarray:
    """Linear under normal errors, and a scale family with a log link under χ² errors."""
    arm, visit, x = X.T[:3]
    eta = 1 + 0.3 * arm + 0.1 * visit - 0.15 * arm * visit + 0.3 * x
    return eta + noise if errors == "normal" else np.exp(eta) * noise


def averaged(random: np.random.Generator, errors: str) -> dict[str, Any]:
    groups, visit = designs.layout(np.full(50, 4))
    X = np.column_stack([groups % 2, visit, random.standard_normal(200)])
    noise = designs.to_law(designs.ar1_noise(random, (50, 4), 0.5).ravel(), errors)
    table = pd.DataFrame(X, columns=["arm", "visit", "x"]).assign(
        id=groups, y=expectiles(X, errors, noise)
    )
    regressor = ExpectileGEERegressor(
        correlation="ar1",
        family="gaussian" if errors == "normal" else "gamma",
        formula="y ~ arm * visit + x",
        group_column="id",
    )
    grid = ExpectileGridRegressor(regressor, TAUS).fit(table)
    treated, control = (
        expectiles(X * [0, 1, 1] + [arm, 0, 0], errors, SHIFTS[errors][:, None]).mean(axis=1)
        for arm in (1, 0)
    )
    found = {}
    for interval in ("wald", "skew_corrected"):
        for name, truth, rows in (
            (
                "effect",
                treated - control,
                average_effects(grid, table, feature="arm", interval=interval),
            ),
            (
                "prediction",
                treated,
                average_predictions(grid, table, at={"arm": 1}, interval=interval),
            ),
        ):
            found[f"{name}_{interval}"] = (rows["lower"] <= truth) & (truth <= rows["upper"])
    return found


def main() -> None:
    options = harness.parse(__doc__, replications=2000)
    tables = [
        pd.DataFrame(cell | {"tau": TAUS} | {name: one.mean(axis=0) for name, one in found.items()})
        for cell, found in harness.run(averaged, harness.design(errors=SHIFTS), options)
    ]
    harness.save(pd.concat(tables), "averages.csv", options)


if __name__ == "__main__":
    main()
