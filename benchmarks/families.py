"""Coverage of 95% intervals for overdispersed counts and gamma costs, with 100 subjects."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import designs, harness
from sklearn_geee import ExpectileGEERegressor, ExpectileGridRegressor
from sklearn_geee.metrics import expectile

TAUS = (0.1, 0.5, 0.9)


def law(family: str, mean: Any) -> Any:
    """Negative binomial counts with variance μ + μ²/2, and costs with a gamma shape of 1."""
    return stats.nbinom(2, 2 / (2 + mean)) if family == "poisson" else stats.gamma(1, scale=mean)


def mean_of(X: np.ndarray) -> np.ndarray:
    return np.exp(1.5 + X @ [-0.4, 0.5, 0.2])


@cache
def true_coef(family: str) -> np.ndarray:
    """The model is saturated, so that it holds at every τ although counts are no scale family."""
    cells = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 1]])
    shares = (np.arange(400_000) + 0.5) / 400_000
    values = [expectile(law(family, mean).ppf(shares), TAUS) for mean in mean_of(cells)]
    return np.linalg.solve(np.column_stack([np.ones(4), cells]), np.log(values)).T


def skewed(random: np.random.Generator, family: str, correlation: str) -> dict[str, Any]:
    """A treatment of subjects, a flag of visits and their product; five visits, a copula of 0.5."""
    groups, time = designs.layout(np.full(100, 5))
    treated, flag = groups % 2, random.integers(2, size=len(groups))
    X = np.column_stack([treated, flag, treated * flag])
    shares = stats.norm.cdf(designs.ar1_noise(random, (100, 5), 0.5).ravel())
    study = designs.Study(X, law(family, mean_of(X)).ppf(shares), groups, time)
    regressor = ExpectileGEERegressor(correlation=correlation, family=family)
    grid = study.fit(ExpectileGridRegressor(regressor, TAUS))
    return {
        interval: grid.coef_table(interval=interval)[["lower", "upper"]].to_numpy().T
        for interval in ("wald", "skew_corrected")
    }


def main() -> None:
    options, tables = harness.parse(__doc__, replications=2000), []
    cells = harness.design(family=("poisson", "gamma"), correlation=("independence", "ar1"))
    for cell, found in harness.run(skewed, cells[2:3] if options.quick else cells, options):
        truth = true_coef(cell["family"]).ravel()
        table = pd.DataFrame(harness.design(tau=TAUS, term=("intercept", "arm", "flag", "both")))
        for interval, bounds in found.items():
            table[f"cover_{interval}"] = ((bounds[:, 0] <= truth) & (truth <= bounds[:, 1])).mean(0)
        tables.append(table.assign(**cell))
    harness.save(pd.concat(tables), "families.csv", options)


if __name__ == "__main__":
    main()
