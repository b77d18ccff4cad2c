"""Writes pyfixest.csv. Run it with `python -m tests.reference.pyfixest_figures`."""

from pathlib import Path

import numpy as np
import pandas as pd

# The formula, the cluster, whether it is weighted, and whether the errors are by year too.
CASES = {
    "unit": ("y ~ x + treated | firm", "firm", False, False),
    "unit and year": ("y ~ x + treated | firm + year", "firm", True, False),
    "firms within states": ("y ~ x + treated | state + firm + year", "state", True, False),
    "year by sector": ("y ~ x * treated | firm + sector^year", "firm", False, False),
    "year alone": ("y ~ x + treated | year", "firm", True, False),
    "two-way": ("y ~ x + treated | firm + year", "firm", True, True),
    "two-way, pooled": ("y ~ x + treated", "firm", False, True),
}


def firms(n_firms=150):
    """An unbalanced panel with singletons, missing values and weights, in shuffled rows."""
    random = np.random.default_rng(0)
    firm, year = (random.random((n_firms, 9)) < random.uniform(0.1, 1, (n_firms, 1))).nonzero()
    level, shock = random.normal(size=n_firms)[firm], random.normal(size=9)[year]
    x = random.normal(size=len(firm)) + level / 2 + shock * (firm % 2)
    treated = 1.0 * (year > random.integers(2, 14, n_firms)[firm])
    noise = (1 + treated / 2) * (random.gamma(4, 0.5, len(firm)) + shock * (firm % 2))
    table = pd.DataFrame(
        {
            "firm": firm,
            "state": firm // 5,
            "sector": np.array(["food", "steel", "trade"])[firm % 3],
            "year": 2000 + year,
            "x": np.where(random.random(len(firm)) < 0.03, np.nan, x),
            "treated": treated,
            "w": random.uniform(0.5, 2, len(firm)),
            "y": 2 * level + shock + x + treated + noise,
        }
    )
    return table.iloc[random.permutation(len(table))].reset_index(drop=True)


if __name__ == "__main__":
    import pyfixest

    rows = []
    for name, (formula, cluster, is_weighted, by_year) in CASES.items():
        fit = pyfixest.feols(
            formula,
            firms(),
            vcov={"CRV1": f"{cluster}+year" if by_year else cluster},
            weights="w" if is_weighted else None,
            ssc=pyfixest.ssc(k_adj=False, G_adj=False),
            demeaner=pyfixest.MapDemeaner(fixef_tol=1e-13),
        )
        rows += [
            (name, term, fit.coef()[term], fit.se()[term], fit._N) for term in fit.coef().index
        ]
    table = pd.DataFrame(rows, columns=["case", "term", "estimate", "std_error", "n_rows"])
    table.to_csv(Path(__file__).with_name("pyfixest.csv"), index=False, float_format="%.12g")
