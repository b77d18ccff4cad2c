"""Coverage of intervals, size of tests, and whether a table warns where it misleads."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import designs, harness, populations
from sklearn_geee import ExpectileGEERegressor, ExpectileGridRegressor
from sklearn_geee.exceptions import InferenceWarning

SHOWN = (0.1, 0.5, 0.9)
SAMPLES = {  # clusters, and how many of them get the placebo
    "20": (20, 10),
    "50": (50, 25),
    "10 of 100": (100, 10),
    "200": (200, 100),
}


def watched(call: Callable[[], Any]) -> tuple[Any, bool]:
    """What it gives, and whether it warns."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InferenceWarning)
        return call(), any(one.category is InferenceWarning for one in caught)


def judged(model: ExpectileGEERegressor, truth: np.ndarray, terms: Any) -> dict[str, Any]:
    """Of the slopes at one τ. An interval that is not there does not cover."""

    def covers(table: pd.DataFrame) -> np.ndarray:
        return ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()

    default, warns = watched(lambda: model.coef_table().iloc[terms])
    skewed, skewed_warns = watched(lambda: model.coef_table(interval="skew_corrected").iloc[terms])
    return {
        "default": covers(default),
        "skew": covers(skewed),
        "silent_miss": ~covers(default) & (not warns),
        "skew_silent_miss": ~covers(skewed) & (not skewed_warns),
        "warns": warns,
        "skew_warns": skewed_warns,
        "skew_width": (skewed["upper"] - skewed["lower"]).to_numpy(),
    }


def sizes(grid: ExpectileGridRegressor, term: str) -> dict[str, Any]:
    """Of the grid's tests of a term with no effect, by default and skew-corrected."""
    found = {}
    for interval, suffix in ((None, ""), ("skew_corrected", "_skew")):
        grid.set_params(estimator__interval=interval)
        for name, test in {"term": grid.wald_test, "slopes": grid.heteroscedasticity_test}.items():
            outcome, warns = watched(lambda test=test: test(term))
            found[f"{name}{suffix}"] = outcome.pvalue < 0.05
            found[f"{name}{suffix}_silent"] = outcome.pvalue < 0.05 and not warns
            found[f"{name}{suffix}_warns"] = warns
    return found


def treatment(random: np.random.Generator, design: str, errors: str) -> dict[str, Any]:
    study, correlation = designs.trial(random, design, errors)
    grid = study.fit(ExpectileGridRegressor(ExpectileGEERegressor(correlation=correlation)))
    found = {}
    for model in grid.estimators_[::4]:
        figures = judged(model, np.zeros(1), [1])
        names = ("default", "skew", "silent_miss", "warns")
        found |= {f"{name}_{model.tau}": np.ravel(figures[name])[0] for name in names}
    try:
        found["all"] = float(grid.wald_test("x0", method="all").pvalue < 0.05)
    except ValueError:  # more restrictions than the clusters can bear
        found["all"] = np.nan
    support = grid.estimators_[0].summary().tables.popitem()[1]["effective_clusters"]
    return found | sizes(grid, "x0") | {"effective_clusters": support["x0"]}


def drawn(random: np.random.Generator, population: str, sample: str, model: Any) -> designs.Study:
    """Fit `model` to a sample. One with an infinite coefficient is refused, and drawn again."""
    while True:
        study = populations.draw(random, population, *SAMPLES[sample])
        try:
            study.fit(model)
        except ValueError as error:
            if "Separation" not in str(error):
                raise
        else:
            return study


def real(random: np.random.Generator, population: str, sample: str, tau: float) -> dict[str, Any]:
    model = ExpectileGEERegressor(tau, family=populations.POPULATIONS[population].family)
    study = drawn(random, population, sample, model)
    found = judged(model, populations.truth(population, tau), slice(1, None))
    reduced = study.fit(model.set_params(cov_type="bias_reduced")).coef_table(interval="wald")
    return found | {"width": found["skew_width"] / (reduced["upper"] - reduced["lower"]).iloc[1:]}


def placebo(random: np.random.Generator, population: str, sample: str) -> dict[str, Any]:
    source = populations.POPULATIONS[population]
    grid = ExpectileGridRegressor(ExpectileGEERegressor(family=source.family))
    drawn(random, population, sample, grid)
    return sizes(grid, f"x{len(source.predictors)}")


def stepped_wedge(
    random: np.random.Generator, n_clusters: int, errors: str, tau: float
) -> dict[str, Any]:
    study = designs.stepped_wedge(random, n_clusters, errors)
    return judged(study.fit(ExpectileGEERegressor(tau)), np.zeros(1), [1])


def worst_term(found: dict[str, np.ndarray]) -> dict[str, float]:
    return {
        **{name: found[name].mean(axis=0).min() for name in ("default", "skew")},
        **{name: found[name].mean(axis=0).max() for name in ("silent_miss", "skew_silent_miss")},
        **{name: found[name].mean() for name in ("warns", "skew_warns")},
    }


def with_widths(found: dict[str, np.ndarray]) -> dict[str, float]:
    median, upper = np.nanquantile(found["width"], [0.5, 0.9], axis=0).max(axis=1)
    return worst_term(found) | {"width_median": median, "width_90": upper}


def main() -> None:
    options = harness.parse(__doc__, replications=1000)
    every = {"population": populations.POPULATIONS, "sample": SAMPLES}
    extreme = harness.design(population=["costs"], sample=["50"], tau=[0.99])
    wedges = harness.design(n_clusters=(8, 10, 12), errors=("normal", "chi2"), tau=SHOWN)
    studies = {
        "trust": (
            treatment,
            harness.design(design=designs.TRIALS, errors=("normal", "chi2", "lognormal")),
            harness.means,
        ),
        "trust_real": (real, harness.design(**every, tau=SHOWN) + extreme, with_widths),
        "trust_placebo": (placebo, harness.design(**every), harness.means),
        "trust_wedge": (stepped_wedge, wedges, worst_term),
    }
    for name, (replicate, cells, summary) in studies.items():
        outcomes = harness.run(replicate, cells[:1] if options.quick else cells, options)
        table = pd.DataFrame([cell | summary(found) for cell, found in outcomes])
        harness.save(table, f"{name}.csv", options)


if __name__ == "__main__":
    main()
