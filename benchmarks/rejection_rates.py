"""How often the tests across expectiles reject at 5%, with 50 subjects and nine expectiles."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks import harness
from sklearn_geee import ExpectileGEERegressor, ExpectileGridRegressor
from sklearn_geee.datasets import make_panel


def p_values(random: np.random.Generator, **cell: Any) -> dict[str, Any]:
    data = make_panel(50, rho=0.5, balanced=False, **cell, random_state=random)
    grid = ExpectileGridRegressor(ExpectileGEERegressor(correlation="ar1"))
    grid.fit(data.X, data.y, groups=data.groups)
    return {
        f"{name}_{method}": getattr(grid, f"{name}_test")(method=method).pvalue
        for name in ("heteroscedasticity", "symmetry")
        for method in ("trend", "differences")
    }


def main() -> None:
    options = harness.parse(__doc__, replications=2000)
    cells = harness.design(gamma=(0.0, 0.3), errors=("normal", "chi2"))
    rows = [
        cell | {name: np.mean(values < 0.05) for name, values in found.items()}
        for cell, found in harness.run(p_values, cells, options)
    ]
    harness.save(pd.DataFrame(rows), "rejection_rates.csv", options)


if __name__ == "__main__":
    main()
