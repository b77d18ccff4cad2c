"""Fixed effects in a tail: what is lost, and coverage."""

import argparse
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import designs, harness, populations
from benchmarks.trust import judged, watched
from sklearn_geee import ExpectileGEERegressor
from sklearn_geee._inference.intervals import IntervalChoice, LinearFunctions, compute_intervals
from sklearn_geee.preprocessing import WithinBetween

TAU, N_UNITS = 0.9, 300
VISITS = ("4", "8", "20", "2 to 14", "1 to 7")
OTHER_VISITS = ("6", "3 to 12", "5 to 25")
BIAS_FACTORS = ("tau", "n_units", "visits", "treatment", "errors", "rho", "spread", "unequal")
BIAS_DESIGNS = (
    # The treatment only shifts the response, equally in all units.
    (0.9, 200, "4", "stays", "normal", 0.0, 0.0, 0.0),
    (0.9, 200, "6", "late", "normal", 0.5, 0.0, 0.0),
    (0.1, 200, "10", "late", "lognormal", 0.0, 0.0, 0.0),
    (0.1, 200, "6", "stays", "lognormal", 0.3, 0.0, 0.0),
    (0.1, 200, "8", "free", "chi2", 0.3, 0.0, 0.0),
    (0.9, 200, "10", "late", "chi2", 0.7, 0.0, 0.0),
    (0.75, 200, "3 to 12", "stays", "t3", 0.3, 0.0, 0.0),
    (0.9, 200, "10", "dose", "normal", 0.0, 0.0, 0.0),
    (0.9, 200, "4", "middle", "normal", 0.0, 0.0, 0.0),
    (0.1, 200, "8", "middle", "chi2", 0.3, 0.0, 0.0),
    # It also widens the spread.
    (0.9, 2000, "10", "middle", "normal", 0.2, 1.0, 0.0),
    (0.9, 1000, "7", "middle", "chi2", 0.0, 0.5, 0.0),
    (0.1, 1000, "16", "middle", "chi2", 0.3, 0.5, 0.0),
    (0.75, 2000, "6 to 14", "middle", "t3", 0.0, 1.0, 0.0),
    (0.9, 200, "10", "late", "normal", 0.5, 1.0, 0.0),
    (0.9, 200, "6", "free", "chi2", 0.0, 0.5, 0.0),
    (0.9, 200, "10", "dose", "normal", 0.3, 0.5, 0.0),
    (0.1, 200, "8", "stays", "chi2", 0.3, 0.5, 0.0),
    (0.1, 1000, "12", "stays", "lognormal", 0.0, 0.5, 0.0),
    (0.1, 500, "6", "late", "lognormal", 0.3, 1.0, 0.0),
    (0.1, 1000, "8", "stays", "chi2", 0.0, 0.5, 0.0),
    (0.9, 3000, "6", "stays", "normal", 0.0, 0.5, 0.0),
    (0.9, 1000, "8", "stays", "normal", 0.5, 0.5, 0.0),
    (0.9, 1000, "3 to 12", "stays", "normal", 0.3, 1.0, 0.0),
    (0.75, 500, "20", "late", "t3", 0.6, 1.0, 0.0),
    (0.9, 1000, "5", "free", "normal", 0.5, 1.0, 0.0),
    (0.9, 500, "10", "stays", "normal", 0.9, 1.0, 0.0),
    (0.9, 500, "2 to 6", "stays", "normal", 0.0, 1.0, 0.0),
    # It only shifts the response, by an amount that differs between units.
    (0.9, 300, "12", "late", "normal", 0.0, 0.0, 1.0),
    (0.9, 1000, "9", "late", "normal", 0.0, 0.0, 0.5),
    (0.1, 300, "9", "late", "chi2", 0.3, 0.0, 1.0),
    (0.9, 200, "6", "late", "t3", 0.0, 0.0, 1.0),
    (0.9, 500, "8", "stays", "normal", 0.0, 0.0, 1.0),
    (0.9, 300, "10", "free", "normal", 0.0, 0.0, 1.0),
    (0.9, 300, "10", "dose", "normal", 0.0, 0.0, 0.7),
    (0.9, 300, "9", "late", "lognormal", 0.0, 0.0, 1.0),
    (0.1, 400, "7", "late", "t3", 0.3, 0.0, 0.7),
    (0.9, 150, "12", "late", "chi2", 0.0, 0.0, 0.7),
)


def assigned(
    random: np.random.Generator, treatment: str, unit: np.ndarray, time: np.ndarray
) -> np.ndarray:
    if treatment == "free":
        return 1.0 * (random.random(len(unit)) < 0.5)
    return 1.0 * (time >= random.integers(1, np.bincount(unit) + 1)[unit])  # and it stays on


def panel(
    random: np.random.Generator, treatment: str, visits: str, rho: float, errors: str
) -> tuple[pd.DataFrame, float]:
    """y = a + x + (1 + x/2)·e, and the tail's part of the effect.

    Under "volatile" there is no such part, but units with more spread are treated more often.
    """
    fewest, most = int(visits.split()[0]), int(visits.split()[-1])
    unit, time = designs.layout(random.integers(fewest, most + 1, N_UNITS))
    noise = designs.standardized(
        designs.ar1_noise(random, (N_UNITS, most), rho)[unit, time], errors
    )
    if treatment == "volatile":
        share = random.uniform(0.1, 0.9, N_UNITS)[unit]
        x = 1.0 * (random.random(len(unit)) < share)
        spread, part = 0.5 + share, 0.0
    else:
        x = assigned(random, treatment, unit, time)
        spread, part = 1 + x / 2, designs.expectile_of(errors, TAU) / 2
    y = random.standard_normal(N_UNITS)[unit] + x + spread * noise
    return pd.DataFrame({"unit": unit, "time": time, "x": x, "y": y}), part


def absorbed(table: pd.DataFrame, truth: float, **options: Any) -> dict[str, Any]:
    model = ExpectileGEERegressor(TAU, formula="y ~ x | unit + time").set_params(**options)
    _, warns = watched(lambda: model.fit(table))
    found = judged(model, np.array([truth]), [1])
    return {
        "error": model.coef_[0] - truth,
        "default": found["default"][0],
        "skew": found["skew"][0],
        "warns": warns or found["skew_warns"],
    }


def simulated(random: np.random.Generator, **cell: Any) -> dict[str, Any]:
    table, part = panel(random, **cell)
    figures = absorbed(table, 1 + part)
    lost = -figures["error"] / part if part else np.nan
    return {"error": figures["error"], "default": figures["default"], "lost": lost}


def placebo(random: np.random.Generator, population: str, treatment: str) -> dict[str, Any]:
    study = populations.draw(random, population, N_UNITS, 0)
    x = assigned(random, treatment, study.groups, study.time)
    table = pd.DataFrame({"unit": study.groups, "time": study.time, "x": x, "y": study.y})
    return absorbed(table, 0.0)


def lost_by_others(random: np.random.Generator, visits: str) -> dict[str, Any]:
    table, part = panel(random, "free", visits, 0.0, "normal")
    model = ExpectileGEERegressor(TAU, group_column="unit")
    split = WithinBetween("x", group_column="unit").fit_transform(table)
    slopes = {
        "absorbed": model.set_params(formula="y ~ x | unit", time_column="time")
        .fit(table)
        .coef_[0],
        "dummies": model.set_params(formula="y ~ x + C(unit)").fit(table).coef_[0],
        "within_between": model.set_params(formula="y ~ x_within + x_between").fit(split).coef_[0],
    }
    return {name: (1 + part - slope) / part for name, slope in slopes.items()}


def bias_panel(
    random: np.random.Generator,
    n_units: int,
    visits: str,
    treatment: str,
    errors: str,
    rho: float,
    spread: float,
    unequal: float,
) -> pd.DataFrame:
    """y = a + (1 + unequal·z)·x + (1 + spread·x)·e, where a and z are normal in each unit.

    A lasting treatment reaches 60% of the units: at any visit, in the last third if it is "late",
    or at the "middle" visit. A "dose" is skewed and continuous.
    """
    fewest, most = int(visits.split()[0]), int(visits.split()[-1])
    sizes = random.integers(fewest, most + 1, n_units)
    unit, time = designs.layout(sizes)
    noise = designs.ar1_noise(random, (n_units, most), rho)[unit, time]
    if treatment == "dose":
        x = random.exponential(0.5, len(unit))
    elif treatment == "free":
        x = 1.0 * (random.random(len(unit)) < 0.3)
    else:
        start = random.integers(2 * sizes // 3 if treatment == "late" else 1, sizes.clip(2))
        start = sizes // 2 if treatment == "middle" else start
        x = 1.0 * ((time >= start[unit]) & (unit < 0.6 * n_units))
    level, z = random.standard_normal((2, n_units))[:, unit]
    y = level + (1 + unequal * z) * x + (1 + spread * x) * designs.standardized(noise, errors)
    return pd.DataFrame({"unit": unit, "time": time, "x": x, "y": y})


def allowance(random: np.random.Generator, tau: float, **cell: Any) -> dict[str, Any]:
    """The skew-corrected interval, and its width over that with no allowance for bias."""
    table, expectile = bias_panel(random, **cell), designs.expectile_of(cell["errors"], tau)
    truth = np.array([expectile, 1 + cell["spread"] * expectile])
    model = ExpectileGEERegressor(tau, formula="y ~ x | unit + time", interval="skew_corrected")
    _, fit_warns = watched(lambda: model.fit(table))
    rows, table_warns = watched(model.coef_table)
    result = model._fitted().result
    without = compute_intervals(
        replace(result, remaining_bias=None, observed_covariance=None),
        LinearFunctions.of_terms(result),
        0.95,
        IntervalChoice("skew_corrected"),
    )
    covers = ((rows["lower"] <= truth) & (truth <= rows["upper"])).to_numpy()
    covered = ((without.lower <= truth) & (truth <= without.upper))[0]
    widths = (rows["upper"] - rows["lower"]).to_numpy() / (without.upper - without.lower)[0]
    return {
        "covers_without": covered[1],
        "covers": covers[1],
        "warns": fit_warns or table_warns,
        "silent_miss": not (covers[1] or fit_warns or table_warns),
        "width": widths[1],
        "intercept_without": covered[0],
        "intercept": covers[0],
        "intercept_width": widths[0],
    }


def judge_intervals(options: argparse.Namespace) -> None:
    """Run the study of the skew-corrected interval, with a fifth of the replications."""
    options = copy(options)
    options.replications = max(options.replications // 5, 4)
    cells = [dict(zip(BIAS_FACTORS, levels, strict=True)) for levels in BIAS_DESIGNS]
    outcomes = harness.run(allowance, cells[:1] if options.quick else cells, options)
    count = {"replications": options.replications}
    table = pd.DataFrame([cell | count | harness.means(figures) for cell, figures in outcomes])
    harness.save(table, "fixed_effects_bias.csv", options)


def main() -> None:
    options = harness.parse(__doc__, replications=1000)
    judge_intervals(options)
    studies = {
        "fixed_effects": (
            simulated,
            harness.design(
                treatment=("free", "staggered", "volatile"),
                visits=VISITS,
                rho=(0.0, 0.5),
                errors=("normal", "chi2"),
            )
            + harness.design(
                treatment=("free", "staggered"),
                visits=OTHER_VISITS,
                rho=(0, 0.3),
                errors=["normal"],
            ),
        ),
        "fixed_effects_real": (
            placebo,
            harness.design(population=("wages", "fares", "maths"), treatment=("free", "staggered")),
        ),
        "fixed_effects_others": (lost_by_others, harness.design(visits=("4", "8", "20"))),
    }
    for name, (replicate, cells) in studies.items():
        outcomes = harness.run(replicate, cells[:1] if options.quick else cells, options)
        table = pd.DataFrame([cell | harness.means(found) for cell, found in outcomes])
        harness.save(table, f"{name}.csv", options)


if __name__ == "__main__":
    main()
