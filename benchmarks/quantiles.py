"""ExpectileQuantileRegressor: held-out levels, shortfall, z-scores, intervals and convergence."""

import warnings
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import designs, harness, populations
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


@cache
def true_coefficients(population: str, quantile: float) -> np.ndarray:
    source, table = populations.POPULATIONS[population], populations.rows_of(population)
    model = ExpectileQuantileRegressor(ExpectileGEERegressor(family=source.family), quantile)
    fit = model.fit(table[source.predictors], table[source.response]).estimator_
    return np.append(fit.intercept_, fit.coef_)


def quantile_intervals(
    random: np.random.Generator, population: str, quantile: float
) -> dict[str, Any]:
    """For each coefficient, whether its interval misses with no warning, in 150 clusters."""
    study, truth = (
        populations.draw(random, population, 150, 0),
        true_coefficients(population, quantile),
    )
    regressor = ExpectileGEERegressor(family=populations.POPULATIONS[population].family)
    model, outcome = ExpectileQuantileRegressor(regressor, quantile), {}
    with warnings.catch_warnings(record=True) as of_fit:
        warnings.simplefilter("always")
        model.fit(study.X[:, :-1], study.y, groups=study.groups)
    for name, interval in (("default", None), ("skew_corrected", "skew_corrected")):
        with warnings.catch_warnings(record=True) as of_table:
            warnings.simplefilter("always")
            table = model.coef_table(interval=interval)
        covers = ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()
        outcome[f"{name}_covers"] = covers
        outcome[f"{name}_covers_or_warns"] = covers | bool(of_fit or of_table)
    return outcome


def overfitting(random: np.random.Generator, rows_per_column: float) -> dict[str, Any]:
    """For how many new rows a 5% curve with eight predictors has a level outside 2.5 to 10%."""
    n_rows = round(8 * rows_per_column / 0.05)
    X = random.normal(size=(n_rows + 5000, 8))
    model = ExpectileQuantileRegressor(quantile=0.05).fit(X[:n_rows], random.normal(size=n_rows))
    levels = stats.norm.cdf(model.predict(X[n_rows:]))
    return {"far_from_level": np.mean((levels < 0.025) | (levels > 0.1))}


def convex_fit(random: np.random.Generator, tau: float) -> dict[str, Any]:
    """Up to 100 columns and t errors, with a ridge in half the problems."""
    n_columns, df = random.choice([2, 10, 30, 100]), random.choice([1.5, 3, 30])
    X = random.standard_t(5, size=(n_columns * random.choice([3, 10, 40]) + 20, n_columns))
    y = X.sum(axis=1) + random.standard_t(df, len(X))
    model = ExpectileGEERegressor(tau, alpha=random.choice([0, 0, 0.01, 1]), max_iter=300)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model.fit(X, y)
    return {"fails": not model.converged_, "steps": model.n_iter_}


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

    cells = harness.design(
        population=("wages", "costs", "fares", "maths"), quantile=(0.1, 0.5, 0.9)
    )
    # More than a tenth of the costs are zero, so they have no quantile there.
    cells.remove({"population": "costs", "quantile": 0.1})
    runs = harness.run(quantile_intervals, cells[:1] if options.quick else cells, options, times=3)
    rows = [
        cell | {name: values.mean(axis=0).min() for name, values in outcomes.items()}
        for cell, outcomes in runs
    ]
    harness.save(pd.DataFrame(rows), "quantile_intervals.csv", options)

    runs = harness.run(overfitting, harness.design(rows_per_column=(1, 2, 5, 10)), options)
    rows = [cell | harness.means(outcomes) for cell, outcomes in runs]
    harness.save(pd.DataFrame(rows), "quantile_overfitting.csv", options)

    runs = harness.run(convex_fit, harness.design(tau=(1e-5, 1e-4, 1e-3, 0.01, 0.999)), options)
    rows = [
        cell | {"fails": outcomes["fails"].sum(), "most_steps": outcomes["steps"].max()}
        for cell, outcomes in runs
    ]
    harness.save(pd.DataFrame(rows), "convex_fits.csv", options)


if __name__ == "__main__":
    main()
