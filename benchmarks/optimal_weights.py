"""The precision of a shared slope against that of an ordinary GEE, by the choice of weights."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import harness
from benchmarks.trust import watched
from sklearn_geee import ExpectileGEERegressor, ExpectileGridRegressor
from sklearn_geee.datasets import make_panel

TAUS = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98)
SLOPES = {"x0": 0.4, "x1": 1.2}  # of the subject, and of the visit


def shared_slope(random: np.random.Generator, term: str, **cell: Any) -> dict[str, Any]:
    data = make_panel(**cell, random_state=random)
    given = {"X": data.X, "y": data.y, "groups": data.groups}
    regressor = ExpectileGEERegressor(correlation="ar1")
    found = {"mean": regressor.fit(**given).coef_table()["estimate"][term]}
    for name, weights in (("equal", None), ("optimal", "optimal")):
        grid = ExpectileGridRegressor(regressor, TAUS, weights=weights, shared=term)
        _, warns = watched(partial(grid.fit, **given))
        found[name] = grid.coef_table()["estimate"][0.5, term]
    for interval in ("wald", "skew_corrected"):
        lower, upper = grid.coef_table(interval=interval).loc[(0.5, term), ["lower", "upper"]]
        found[f"cover_{interval}"] = lower <= SLOPES[term] <= upper
    return found | {"false_alarm": warns}


def main() -> None:
    options, rows = harness.parse(__doc__, replications=2000), []
    cells = harness.design(term=SLOPES, n_groups=[100], errors=("normal", "chi2", "t3"))
    for cell, found in harness.run(shared_slope, cells, options):
        variance = found.pop("mean").var()
        gains = {f"gain_{name}": variance / found.pop(name).var() for name in ("equal", "optimal")}
        rows.append(cell | gains | {name: values.mean() for name, values in found.items()})
    harness.save(pd.DataFrame(rows), "optimal_weights.csv", options)


if __name__ == "__main__":
    main()
