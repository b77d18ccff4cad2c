"""Held-out coverage, shortfall and z-scores of ExpectileQuantileRegressor, with 2,000 subjects."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import designs, harness
from sklearn_geee import ExpectileGEERegressor, ExpectileQuantileRegressor
from sklearn_geee.datasets import make_panel

LAWS = {"normal": stats.norm(), "t3": stats.t(3), "chi2": stats.chi2(3)}


def held_out(random: np.random.Generator, errors: str, quantile: float) -> dict[str, Any]:
    train, test = (
        make_panel(n, errors=errors, gamma=0.3, random_state=random) for n in (2000, 10_000)
    )
    model = ExpectileQuantileRegressor(ExpectileGEERegressor(correlation="ar1"), quantile)
    model.fit(train.X, train.y, groups=train.groups)
    law = LAWS[errors]
    beyond = law.expect(lb=law.ppf(quantile), conditional=True)
    truth = 0.7 + test.X @ [0.4, 1.2] + (1 + 0.3 * test.X[:, 1]) * beyond
    return {
        "coverage": 100 * (np.mean(test.y < model.predict(test.X)) - quantile),
        "shortfall": 100 * (model.predict_shortfall(test.X).mean() / truth.mean() - 1),
    }


def z_scores(random: np.random.Generator, errors: str, outermost: float) -> dict[str, Any]:
    """On a chart of weight by age, with most visits early."""

    def children(count: int) -> pd.DataFrame:
        noise = designs.standardized(designs.ar1_noise(random, (count, 5), 0.7).ravel(), errors)
        age = 5 * random.random(5 * count) ** 2
        weight = (4 + 6 * np.sqrt(age + 0.1)) * (1 + 0.12 * noise)
        return pd.DataFrame({"child": np.arange(count).repeat(5), "age": age, "weight": weight})

    lower = sorted({outermost, 0.03, 0.1, 0.25})
    regressor = ExpectileGEERegressor(formula="weight ~ s(age)", group_column="child")
    chart = ExpectileQuantileRegressor(regressor, [*lower, 0.5, *np.subtract(1, lower)])
    scores = chart.fit(children(2000)).z_score(children(10_000))
    return {"mean": scores.mean(), "sd": scores.std()}


def main() -> None:
    options = harness.parse(__doc__, replications=100)
    rows = []
    for cell, found in harness.run(
        held_out, harness.design(errors=LAWS, quantile=(0.9, 0.95)), options
    ):
        rows.append(cell.copy())
        for name, limit in (("coverage", 1.5), ("shortfall", 3.0)):
            rows[-1] |= {
                f"{name}_error": found[name].mean(),
                f"{name}_sd": found[name].std(ddof=1),
                f"{name}_within_{limit:g}": np.mean(abs(found[name]) <= limit),
            }
    harness.save(pd.DataFrame(rows), "quantiles.csv", options)

    cells, rows = harness.design(errors=LAWS, outermost=(0.03, 0.005)), []
    for cell, found in harness.run(z_scores, cells[:1] if options.quick else cells, options):
        are_near = (abs(found["mean"]) <= 0.05) & (abs(found["sd"] - 1) <= 0.05)
        rows.append(cell | harness.means(found) | {"within_0.05": are_near.mean()})
    harness.save(pd.DataFrame(rows), "z_scores.csv", options)


if __name__ == "__main__":
    main()
