"""Smooths: squared error against pyGAM and mgcv, and coverage along the curve."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import designs, harness, peers, populations
from sklearn_geee import ExpectileGEERegressor

N_SUBJECTS, N_VISITS, SPREAD = 100, 5, 0.7
CURVES = {
    # The basis and the dispersion were settled on these three.
    "line": lambda x: 2 * x,
    "wave": lambda x: np.sin(2 * np.pi * x),
    "rise": lambda x: 2 / (1 + np.exp(-20 * (x - 0.5))),
    # These were judged afterwards.
    "bump": lambda x: 1.5 * np.exp(-(((x - 0.3) / 0.12) ** 2)),
    "growth": lambda x: 3 * np.sqrt(x + 0.01),  # with most visits early
}
LAYOUTS = ("between", "within", "independent")
GROUPS = np.arange(N_SUBJECTS).repeat(N_VISITS)


def predictor(random: np.random.Generator, layout: str, curve: str) -> np.ndarray:
    x = random.random(N_SUBJECTS)[GROUPS] if layout == "between" else random.random(len(GROUPS))
    return x**3 if curve == "growth" else x


def noise(random: np.random.Generator, layout: str, errors: str = "normal") -> np.ndarray:
    """With an exchangeable correlation of 0.5, unless the rows are independent."""
    share = 0.0 if layout == "independent" else 0.5
    normal = np.sqrt(share) * random.standard_normal(N_SUBJECTS)[GROUPS]
    normal += np.sqrt(1 - share) * random.standard_normal(len(GROUPS))
    return SPREAD * designs.standardized(normal, errors)


def fitted(table: pd.DataFrame, tau: float, **options: Any) -> ExpectileGEERegressor:
    formula = "y ~ " + " + ".join(f"s({name})" for name in table.columns.drop("y"))
    model = ExpectileGEERegressor(tau, correlation="exchangeable", formula=formula)
    return model.set_params(**options).fit(table, groups=GROUPS)


def against_pygam(random: np.random.Generator, layout: str, curve: str, tau: float) -> dict:
    x = predictor(random, layout, curve)
    table = pd.DataFrame({"x": x, "y": CURVES[curve](x) + noise(random, layout)})
    truth = CURVES[curve](x) + SPREAD * designs.expectile_of("normal", tau)
    found = {
        "ours": fitted(table, tau).predict(table),
        "theirs": peers.pygam_curve(x, table["y"].to_numpy(), tau),
    }
    return {name: np.mean((one - truth) ** 2) for name, one in found.items()}


def against_mgcv(count: int, layout: str, curve: str) -> dict[str, np.ndarray]:
    """All replications go to R at once."""
    random = np.random.default_rng([LAYOUTS.index(layout), list(CURVES).index(curve)])
    x = np.array([predictor(random, layout, curve) for _ in range(count)])
    y = CURVES[curve](x) + [noise(random, layout) for _ in range(count)]
    tables = [pd.DataFrame({"x": one, "y": other}) for one, other in zip(x, y, strict=True)]
    found = {
        "ours": [fitted(table, 0.5).predict(table) for table in tables],
        "theirs": peers.mgcv_curves(x, y, GROUPS),
    }
    return {name: np.mean((one - CURVES[curve](x)) ** 2, axis=1) for name, one in found.items()}


def covered(model: ExpectileGEERegressor, table: pd.DataFrame, truth: np.ndarray) -> dict:
    """The share of the rows at which the band holds: of the curve, and of its rise from row 0."""
    values, std = model.predict(table, return_std=True)
    rises = model.predict_difference(table[1:], table[:1], interval="skew_corrected")
    rise = truth[1:] - truth[0]
    return {
        "curve": np.mean(abs(values - truth) <= 1.96 * std),
        "rise": np.mean((rises["lower"] <= rise) & (rise <= rises["upper"])),
        "converged": model.converged_,
    }


def coverage(
    random: np.random.Generator, layout: str, curves: str, errors: str, tau: float
) -> dict:
    table = pd.DataFrame({name: predictor(random, layout, name) for name in curves.split()})
    mean = sum(CURVES[name](table[name].to_numpy()) for name in table)
    model = fitted(table.assign(y=mean + noise(random, layout, errors)), tau)
    return covered(model, table, mean + SPREAD * designs.expectile_of(errors, tau))


def real(random: np.random.Generator, population: str, tau: float) -> dict:
    """Along one predictor, in 100 clusters. The truth is the same model's fit to all of them."""
    source = populations.POPULATIONS[population]
    study = populations.draw(random, population, N_SUBJECTS, 0)
    x = study.X[:, source.predictors.index(populations.CURVED[population])]
    table = pd.DataFrame({"x": x, "y": study.y})
    model = ExpectileGEERegressor(tau, family=source.family, formula="y ~ s(x)")
    truth = populations.true_curve(population, tau).predict(table)
    return covered(model.fit(table, groups=study.groups), table, truth)


def errors(options: Namespace) -> pd.DataFrame:
    most, outcomes = 1 if options.quick else None, []
    if peers.is_installed("pygam"):
        cells = harness.design(layout=LAYOUTS, curve=CURVES, tau=(0.5, 0.9))[:most]
        outcomes += [("pygam", *one) for one in harness.run(against_pygam, cells, options)]
    if peers.is_installed("mgcv", in_r=True):
        for cell in harness.design(layout=LAYOUTS[:2], curve=CURVES)[:most]:
            found = against_mgcv(options.replications, **cell)
            outcomes.append(("mgcv", cell | {"tau": 0.5}, found))
    rows = [
        (peer, *cell.values(), found["ours"].mean() / found["theirs"].mean())
        for peer, cell, found in outcomes
    ]
    return pd.DataFrame(rows, columns=["peer", "layout", "curve", "tau", "ratio"])


def main() -> None:
    options, taus = harness.parse(__doc__, replications=100), (0.5, 0.9)
    curves, laws = [*CURVES, "line wave rise"], ("normal", "chi2")
    studies = {
        "smooths": (
            coverage,
            harness.design(layout=LAYOUTS[:2], curves=curves, errors=laws, tau=taus),
        ),
        "smooths_real": (real, harness.design(population=populations.CURVED, tau=taus)),
    }
    for name, (replicate, cells) in studies.items():
        outcomes = harness.run(replicate, cells[:1] if options.quick else cells, options, times=3)
        table = pd.DataFrame([cell | harness.means(found) for cell, found in outcomes])
        harness.save(table, f"{name}.csv", options)
    harness.save(errors(options), "smooths_peers.csv", options)


if __name__ == "__main__":
    main()
