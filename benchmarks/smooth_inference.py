"""Smooths: silent misses of bands and adjusted treatments, false warnings, and tests of shape."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import designs, harness
from sklearn_geee import ExpectileGEERegressor

N_VISITS = 4
CURVES = {
    "line": lambda x: x,
    "mild bump": lambda x: 0.5 * np.exp(-(((x - 0.55) / 0.15) ** 2)),
    "mild wave": lambda x: 0.25 * np.sin(3 * np.pi * x),
    "clear wave": lambda x: np.sin(2 * np.pi * x),
    "kink": lambda x: 2 * np.maximum(x - 0.6, 0),
    "sharp bump": lambda x: np.exp(-(((x - 0.3) / 0.05) ** 2)),
}
SETTINGS = {"normal": 0.5, "chi2": 0.9}  # the τ that goes with each distribution of the errors
GRID, CENTER = pd.DataFrame({"x": np.linspace(0.03, 0.97, 16)}), pd.DataFrame({"x": [0.5]})


def panel(random: np.random.Generator, n_subjects: int, layout: str, errors: str) -> pd.DataFrame:
    """Return a uniform x, and errors y of variance 1 whose normal scores have the correlation ½."""
    ids = np.arange(n_subjects).repeat(N_VISITS)
    x = random.random(n_subjects)[ids] if layout == "between" else random.random(len(ids))
    normal = (random.standard_normal(n_subjects)[ids] + random.standard_normal(len(ids))) / 2**0.5
    y = designs.standardized(normal, errors)
    return pd.DataFrame({"id": ids, "arm": ids % 2, "x": x, "y": y})


def fitted(
    table: pd.DataFrame, formula: str, errors: str, correlation: str = "independence"
) -> ExpectileGEERegressor:
    model = ExpectileGEERegressor(SETTINGS[errors], correlation=correlation, formula=formula)
    return model.set_params(group_column="id", interval="skew_corrected").fit(table)


def watched(call: Callable[[], pd.DataFrame]) -> tuple[pd.DataFrame, bool]:
    """Return the table that `call` gives, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), bool(caught)


def covers(table: pd.DataFrame, truth: Any) -> np.ndarray:
    return ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()


def width_ratio(table: pd.DataFrame, other: pd.DataFrame) -> float:
    return ((table["upper"] - table["lower"]) / (other["upper"] - other["lower"])).mean()


def bands(random: np.random.Generator, curve: str, errors: str) -> dict[str, Any]:
    """Cover the rise from x = ½ to 16 points, in 200 subjects who each have one x."""
    table, f = panel(random, 200, "between", errors), CURVES[curve]
    model = fitted(table.assign(y=table["y"] + f(table["x"])), "y ~ s(x)", errors)
    rise, truth = partial(model.predict_difference, GRID, CENTER), f(GRID["x"]) - f(0.5)
    (pointwise, warns), wald = watched(rise), rise(interval="wald")
    band, band_warns = watched(partial(rise, interval="simultaneous"))
    return {
        "wald_misses": 1 - covers(wald, truth).mean(),
        "silent_misses": (1 - covers(pointwise, truth).mean()) * (not warns),
        "band_silent_misses": not (covers(band, truth).all() or band_warns),
        "warns": warns or band_warns,
        "width": width_ratio(pointwise, wald),
    }


def treatment(random: np.random.Generator, curve: str, errors: str) -> dict[str, Any]:
    """Cover the null effect of a treatment that 10 to 90% get, following the confounder's curve."""
    table, f = panel(random, 200, "between", errors), CURVES[curve]
    shape = f(table["x"])
    chance = 0.1 + 0.8 * (shape - shape.min()) / np.ptp(shape)
    table = table.assign(arm=1.0 * (random.random(200)[table["id"]] < chance), y=table["y"] + shape)
    effect = partial(fitted(table, "y ~ arm + s(x)", errors).contrast_table, "arm")
    (skewed, warns), wald = watched(effect), effect(interval="wald")
    return {
        "wald_misses": not covers(wald, 0).all(),
        "silent_misses": not (covers(skewed, 0).all() or warns),
        "warns": warns,
        "width": width_ratio(skewed, wald),
    }


def shape(
    random: np.random.Generator, per_group: int, layout: str, curve: str, errors: str
) -> dict[str, Any]:
    """Reject at 5% where two groups have one curve. "flat" and "linear" are of the first group."""
    table = panel(random, 2 * per_group, layout, errors)
    table["y"] += 0 if curve == "flat" else CURVES[curve](table["x"])
    correlation = "exchangeable" if layout == "within" else "independence"
    tests, warns = watched(fitted(table, "y ~ s(x, by=arm)", errors, correlation).smooth_test)
    p_values = tests["p_value"].groupby("hypothesis", sort=False).first()
    return (p_values < 0.05).to_dict() | {"warns": warns}


def agreement(random: np.random.Generator, layout: str, curve: str, errors: str) -> dict[str, Any]:
    """Warn of disagreement in a sound exchangeable model, in which z is correlated with x."""
    table = panel(random, 200, layout, errors)
    table["z"] = np.sin(2 * np.pi * table["x"]) + random.standard_normal(200)[table["id"]]
    table["y"] += CURVES[curve](table["x"])
    model = fitted(table, "y ~ arm + z + s(x)", errors, "exchangeable")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.coef_table()
    disagrees = any("disagrees" in str(warning.message) for warning in caught)
    return {"disagrees": disagrees, "warns": bool(caught)}


def main() -> None:
    options, layouts = harness.parse(__doc__, replications=100), ("between", "within")
    wavy = ("mild wave", "clear wave")
    studies = {
        agreement: harness.design(layout=layouts, curve=wavy, errors=SETTINGS),
        bands: harness.design(curve=CURVES, errors=SETTINGS),
        treatment: harness.design(curve=("mild bump", *wavy), errors=SETTINGS),
        shape: harness.design(
            per_group=[50], layout=layouts, curve=("flat", "clear wave"), errors=SETTINGS
        ),
    }
    for replicate, cells in studies.items():
        times = 4 if replicate is shape and not options.quick else 1
        outcomes = harness.run(replicate, cells[:1] if options.quick else cells, options, times)
        table = pd.DataFrame([cell | harness.means(outcome) for cell, outcome in outcomes])
        harness.save(table, f"smooth_{replicate.__name__}.csv", options)


if __name__ == "__main__":
    main()
