"""The paper's simulation study: 108 cells, nine expectiles and three structures."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import harness
from sklearn_geee import CorrelationSelector, ExpectileGEERegressor, ExpectileGridRegressor
from sklearn_geee.datasets import make_panel

TAUS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
STRUCTURES = ("independence", "exchangeable", "ar1")
TERMS = ("intercept", "x1", "x2")
CELLS = harness.design(
    n_groups=(50, 100, 250),
    errors=("normal", "t3", "chi2"),
    gamma=(0.0, 0.3),
    rho=(0.1, 0.5, 0.9),
    balanced=(True, False),
)


def paper_design(random: np.random.Generator, **cell: Any) -> dict[str, Any]:
    data = make_panel(**cell, random_state=random)
    fits = {}
    for cov_type in ("robust", "bias_reduced"):
        grid = ExpectileGridRegressor(ExpectileGEERegressor(cov_type=cov_type), TAUS)
        selector = CorrelationSelector(grid, STRUCTURES).fit(data.X, data.y, groups=data.groups)
        fits[cov_type] = [selector.candidates_[name] for name in STRUCTURES]
    grids = fits["robust"]
    skewed = [grid.coef_table(interval="skew_corrected") for grid in fits["bias_reduced"]]
    middle = [grid.estimators_[TAUS.index(0.5)] for grid in grids]
    return {
        "estimate": [np.column_stack([grid.intercept_, grid.coef_]).ravel() for grid in grids],
        **{name: [np.sqrt(grid.covariance_.diagonal()) for grid in fits[name]] for name in fits},
        **{side: [table[side].to_numpy() for table in skewed] for side in ("lower", "upper")},
        "failed": [[not one.converged_ for one in grid.estimators_] for grid in grids],
        "safeguarded": [[bool(one.safeguard_) for one in grid.estimators_] for grid in grids],
        "steps": [grid.n_iter_ for grid in grids],
        "QIC": [one.qic_ for one in middle],
        "CIC": [one.cic_ for one in middle],
        "asymQIC": [grid.asym_qic_ for grid in grids],
        "asymCIC": [grid.asym_cic_ for grid in grids],
    }


def summarize_estimates(cell: harness.Cell, found: dict[str, np.ndarray]) -> pd.DataFrame:
    true_coef = make_panel(1, errors=cell["errors"], gamma=cell["gamma"]).true_coef
    truth = np.concatenate([true_coef(tau) for tau in TAUS])
    error, robust = found["estimate"] - truth, found["robust"]
    sd, normal = error.std(axis=0, ddof=1), stats.norm.ppf(0.975)
    student = stats.t.ppf(0.975, cell["n_groups"] - len(TERMS))
    figures = {
        "bias": error.mean(axis=0),
        "sd": sd,
        "se_over_sd": robust.mean(axis=0) / sd,
        "relative_efficiency": robust.mean(axis=0) / robust.mean(axis=0)[STRUCTURES.index("ar1")],
        "cover_robust": (abs(error) <= normal * robust).mean(axis=0),
        "cover_bias_reduced": (abs(error) <= student * found["bias_reduced"]).mean(axis=0),
        "cover_skew_corrected": ((found["lower"] <= truth) & (truth <= found["upper"])).mean(
            axis=0
        ),
        "skew_width": np.median((found["upper"] - found["lower"]) / (2 * normal * robust), axis=0),
    }
    index = pd.MultiIndex.from_product(
        [STRUCTURES, TAUS, TERMS], names=["structure", "tau", "term"]
    )
    table = pd.DataFrame({name: values.ravel() for name, values in figures.items()}, index)
    return pd.concat([pd.DataFrame(cell, range(len(table))), table.reset_index()], axis=1)


def summarize_cell(cell: harness.Cell, found: dict[str, np.ndarray]) -> dict[str, Any]:
    picks = {
        name: np.mean(found[name].argmin(axis=1) == STRUCTURES.index("ar1"))
        for name in ("QIC", "CIC", "asymQIC", "asymCIC")
    }
    counts = {name: found[name].sum() for name in ("failed", "safeguarded")}
    steps = {"median_steps": np.median(found["steps"]), "most_steps": found["steps"].max()}
    return cell | picks | {"fits": found["failed"].size} | counts | steps


def main() -> None:
    options = harness.parse(__doc__, replications=400)
    cells = CELLS[::13] if options.quick else CELLS
    estimates, by_cell = [], []
    for cell, found in harness.run(paper_design, cells, options):
        estimates.append(summarize_estimates(cell, found))
        by_cell.append(summarize_cell(cell, found))
    harness.save(pd.concat(estimates), "simulation_estimates.csv.gz", options, show=False)
    harness.save(pd.DataFrame(by_cell), "simulation_cells.csv", options)


if __name__ == "__main__":
    main()
