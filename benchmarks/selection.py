"""Whether a working correlation improves the lasso's selection and its held-out predictions."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks import designs, harness
from sklearn_geee import ExpectileElasticNetCV, ExpectileGEERegressor
from sklearn_geee.metrics import expectile

TRUTH = np.append(np.linspace(0.1, 0.5, 10), np.zeros(190))
NORMAL = designs.LAWS["normal"].ppf((np.arange(100_000) + 0.5) / 100_000)


def predictors(random: np.random.Generator, n_subjects: int, persistence: float) -> np.ndarray:
    """200 columns, each with the given correlation between a subject's consecutive visits."""
    values = designs.ar1_noise(random, (n_subjects * len(TRUTH), 5), persistence)
    return values.reshape(n_subjects, -1, 5).transpose(0, 2, 1).reshape(-1, len(TRUTH))


def lasso(
    random: np.random.Generator, tau: float, rho: float, persistence: float
) -> dict[str, Any]:
    """60 subjects of five visits, judged on 400 new ones against their true expectiles."""
    X, new = (predictors(random, n_subjects, persistence) for n_subjects in (60, 400))
    y = X @ TRUTH + designs.ar1_noise(random, (60, 5), rho).ravel()
    study, found = designs.Study(X, y, *designs.layout(np.full(60, 5))), {}
    for correlation in ("independence", "ar1"):
        regressor = ExpectileGEERegressor(tau, correlation=correlation)
        model = study.fit(ExpectileElasticNetCV(regressor, alphas=15, eps=0.02))
        errors = model.predict(new) - new @ TRUTH - expectile(NORMAL, tau)
        is_kept = model.coef_ != 0
        found[correlation] = [np.mean(errors**2), is_kept[:10].sum(), is_kept[10:].sum()]
    return found


def main() -> None:
    options, rows = harness.parse(__doc__, replications=50), []
    cells = [
        {"tau": tau, "rho": rho, "persistence": persistence}
        for tau in (0.5, 0.9)
        for rho, persistence in ((0.0, 0.0), (0.8, 0.0), (0.8, 0.8))
    ]
    for cell, found in harness.run(lasso, cells[1:2] if options.quick else cells, options):
        for name, values in found.items():
            means = dict(
                zip(("squared_error", "true_kept", "false_kept"), values.mean(axis=0), strict=True)
            )
            wins = np.mean(values[:, 0] < found["independence"][:, 0])
            rows.append(cell | {"correlation": name} | means | {"beats_plain": wins})
    harness.save(pd.DataFrame(rows), "selection.csv", options)


if __name__ == "__main__":
    main()
