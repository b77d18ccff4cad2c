"""Coverage of intervals and size of tests for a treatment of whole clusters, by design."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import designs, harness
from sklearn_geee import ExpectileGEERegressor, ExpectileGridRegressor
from sklearn_geee.exceptions import InferenceWarning

SHOWN = (0.1, 0.5, 0.9)


def treatment(random: np.random.Generator, design: str, errors: str) -> dict[str, Any]:
    study, correlation = designs.trial(random, design, errors)
    grid = study.fit(ExpectileGridRegressor(ExpectileGEERegressor(correlation=correlation)))
    found = {}
    for name, interval in (("robust", "wald"), ("skew", "skew_corrected")):
        table = grid.coef_table(interval=interval).xs("x0", level="term")
        found |= {f"cover_{name}_{tau}": table["p_value"][tau] >= 0.05 for tau in SHOWN}
    found["size_term"] = grid.wald_test("x0").pvalue < 0.05
    found["size_equal_slopes"] = grid.heteroscedasticity_test("x0").pvalue < 0.05
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InferenceWarning)
        try:
            found["size_all"] = float(grid.wald_test("x0", method="all").pvalue < 0.05)
        except ValueError:  # more restrictions than the clusters can bear
            found["size_all"] = np.nan
    support = grid.estimators_[0].summary().tables.popitem()[1]["effective_clusters"]
    return found | {"all_warns": bool(caught), "effective_clusters": support["x0"]}


def main() -> None:
    options = harness.parse(__doc__, replications=2000)
    cells = harness.design(design=designs.TRIALS, errors=("normal", "chi2", "lognormal"))
    rows = [
        cell | pd.DataFrame(found).mean().to_dict()
        for cell, found in harness.run(treatment, cells[::9] if options.quick else cells, options)
    ]
    harness.save(pd.DataFrame(rows), "trust.csv", options)


if __name__ == "__main__":
    main()
