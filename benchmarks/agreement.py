"""False alarms and power of the selector's agreement check, and what a missed bias costs."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks import designs, harness
from sklearn_geee import CorrelationSelector, ExpectileGridRegressor


def checked(random: np.random.Generator, **cell: Any) -> dict[str, Any]:
    study, slope = designs.feedback(random, **cell)
    selector = CorrelationSelector(ExpectileGridRegressor(taus=(0.1, 0.5, 0.9)))
    results = pd.DataFrame(study.fit(selector).cv_results_).set_index("correlation")
    guarded = results[results["agreement_p"] >= 0.01]["asym_cic"].idxmin()
    found = {
        "ar1_rejected": results["agreement_p"]["ar1"] < 0.01,
        "left_independence": selector.best_correlation_ != "independence",
        "warns": results["agreement_p"][selector.best_correlation_] < 0.01,
    }
    for label, name in (("chosen", selector.best_correlation_), ("guarded", guarded)):
        lower, upper = selector.candidates_[name].coef_table().loc[(0.5, "x0"), ["lower", "upper"]]
        found[f"cover_{label}"] = lower <= slope <= upper
    return found


def main() -> None:
    options, errors = harness.parse(__doc__, replications=1000), ("normal", "chi2", "t3")
    cells = harness.design(n_subjects=(30, 100, 250), errors=errors, strength=[0.0])
    cells += harness.design(n_subjects=[200], errors=["normal"], strength=[0.15, 0.3, 0.5])
    rows = [
        cell | pd.DataFrame(found).mean().to_dict()
        for cell, found in harness.run(checked, cells, options)
    ]
    harness.save(pd.DataFrame(rows), "agreement.csv", options)


if __name__ == "__main__":
    main()
