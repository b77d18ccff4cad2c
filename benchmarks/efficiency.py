"""What the loglinear variance and shared coefficients gain over the paper's estimator."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks import designs, harness
from sklearn_geee import ExpectileGEERegressor, ExpectileGridRegressor
from sklearn_geee.datasets import make_panel

TAUS = (0.1, 0.5, 0.9)


def loglinear(random: np.random.Generator, gamma: float, errors: str) -> dict[str, Any]:
    data = make_panel(250, rho=0.5, balanced=False, gamma=gamma, random_state=random)
    centre, spread = 0.7 + data.X @ [0.4, 1.2], 1 + gamma * data.X[:, 1]
    y, found = centre + spread * designs.to_law((data.y - centre) / spread, errors), {}
    for variance in ("constant", "loglinear"):
        regressor = ExpectileGEERegressor(
            correlation="ar1", variance=variance, cov_type="bias_reduced"
        )
        grid = ExpectileGridRegressor(regressor, TAUS).fit(data.X, y, groups=data.groups)
        table = grid.coef_table(interval="skew_corrected").xs("x1", level="term")  # make_panel's x2
        found[variance] = table[["estimate", "lower", "upper"]].to_numpy().T
    return found


def sharing(random: np.random.Generator, weights: str) -> dict[str, Any]:
    """The effect of x1 is 0.4 at every τ; χ² errors make the low expectiles the precise ones."""
    data = make_panel(100, errors="chi2", gamma=0.3, balanced=False, random_state=random)
    regressor = ExpectileGEERegressor(correlation="ar1", cov_type="bias_reduced")
    values = {"equal": None, "falling": np.arange(9, 0, -1)}[weights]
    separate, shared = (
        ExpectileGridRegressor(regressor, weights=values, shared=names).fit(
            data.X, data.y, groups=data.groups
        )
        for names in (None, [0])
    )
    row = shared.coef_table().iloc[1]
    return {
        "separate": separate.coef_[[0, 4, 8], 0],
        "shared": row[["estimate", "lower", "upper"]].to_numpy(),
    }


def summarize_loglinear(cell: harness.Cell, found: dict[str, np.ndarray]) -> pd.DataFrame:
    law = designs.LAWS[cell["errors"]]
    standard = np.array([designs.expectile_of(cell["errors"], tau) for tau in TAUS])
    truth = 1.2 + cell["gamma"] * (law.mean() + law.std() * standard)
    (constant, *_), (estimate, lower, upper) = (found[name].swapaxes(0, 1) for name in found)
    figures = {
        "variance_ratio": constant.var(axis=0) / estimate.var(axis=0),
        "bias_in_sd": (estimate - truth).mean(axis=0) / estimate.std(axis=0),
        "coverage": ((lower <= truth) & (truth <= upper)).mean(axis=0),
    }
    return pd.DataFrame(cell | {"tau": TAUS} | figures)


def summarize_sharing(cell: harness.Cell, found: dict[str, np.ndarray]) -> dict[str, Any]:
    estimate, lower, upper = found["shared"].T
    ratios = found["separate"].var(axis=0) / estimate.var()
    return cell | {
        **{f"variance_ratio_at_{tau}": ratio for tau, ratio in zip(TAUS, ratios, strict=True)},
        "bias": estimate.mean() - 0.4,
        "coverage": np.mean((lower <= 0.4) & (upper >= 0.4)),
    }


def main() -> None:
    options = harness.parse(__doc__, replications=2000)
    cells = harness.design(gamma=(0.3, 0.0), errors=designs.LAWS)
    tables = [summarize_loglinear(*one) for one in harness.run(loglinear, cells, options)]
    harness.save(pd.concat(tables), "loglinear.csv", options)
    cells = harness.design(weights=("equal", "falling"))
    rows = [summarize_sharing(*one) for one in harness.run(sharing, cells, options)]
    harness.save(pd.DataFrame(rows), "sharing.csv", options)


if __name__ == "__main__":
    main()
