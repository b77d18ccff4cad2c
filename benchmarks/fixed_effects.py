"""Fixed effects in a tail: what is lost, and coverage."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks import designs, harness, populations
from benchmarks.trust import judged, watched
from sklearn_geee import ExpectileGEERegressor
from sklearn_geee.preprocessing import WithinBetween

TAU, N_UNITS = 0.9, 300
VISITS = ("4", "8", "20", "2 to 14", "1 to 7")  # the warning's rule was set on these
OTHER_VISITS = ("6", "3 to 12", "5 to 25")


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
    found = absorbed(table, 1 + part)
    return found | {"lost": -found["error"] / part if part else np.nan}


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
        "absorbed": model.set_params(formula="y ~ x | unit").fit(table).coef_[0],
        "dummies": model.set_params(formula="y ~ x + C(unit)").fit(table).coef_[0],
        "within_between": model.set_params(formula="y ~ x_within + x_between").fit(split).coef_[0],
    }
    return {name: (1 + part - slope) / part for name, slope in slopes.items()}


def main() -> None:
    options = harness.parse(__doc__, replications=1000)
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
