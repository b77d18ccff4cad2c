"""
The labor pain trial
====================

The paper's analysis of the labor pain trial (Davis 1991). It has the paper's Wald intervals.
The data are downloaded once.

R is 1 under medication and 0 under placebo, and T is the time in half hours.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sklearn_geee import CorrelationSelector, ExpectileGEERegressor, ExpectileGridRegressor
from sklearn_geee.datasets import fetch_labor_pain
from sklearn_geee.plotting import (
    CoefficientDisplay,
    CorrelationDisplay,
    ExpectileFanDisplay,
    InfluenceDisplay,
    SelectionDisplay,
)

ARMS = {0: "Placebo", 1: "Medication"}
PAIN, TIME = "Pain (0 to 100)", "Time (half hours)"


def save(figure, name):
    Path("figures").mkdir(exist_ok=True)
    figure.savefig(Path("figures", f"labor_{name}.png"), dpi=130)


def side_by_side(count):
    return plt.subplots(1, count, figsize=(9.6, 3.6), sharey=True, layout="constrained")


trial = fetch_labor_pain().frame
trial = trial.assign(R=trial["treatment"], T=trial["time"] // 30)

# The responses
figure, axes = side_by_side(2)
for ax, (arm, rows) in zip(axes, trial.groupby("R"), strict=True):
    parts = ax.boxplot(
        [pain for _, pain in rows.groupby("T")["pain"]],
        showmeans=True,
        meanline=True,
        medianprops={"color": "black", "linewidth": 1.8},
        meanprops={"color": "#d55e00", "linewidth": 1.8},
    )
    ax.set(title=ARMS[arm], xlabel=TIME)
axes[0].set_ylabel(PAIN)
lines = [parts["medians"][0], parts["means"][0]]
figure.legend(lines, ["Median", "Mean"], loc="outside upper center", ncols=2, frameon=False)
save(figure, "boxes")
print(f"Women with all six ratings: {(trial.groupby('subject').size() == 6).sum()}")
print("\nSkewness of pain")
print(trial.groupby(["R", "T"])["pain"].skew().unstack().rename(ARMS).round(2))

# The working correlation
regressor = ExpectileGEERegressor(
    formula="pain ~ R * (T + I(T**2))", group_column="subject", time_column="T", interval="wald"
)
model = CorrelationSelector(ExpectileGridRegressor(regressor)).fit(trial)
print(f"\n{model.summary()}")
save(SelectionDisplay.from_estimator(model).figure_, "selection")
save(CorrelationDisplay.from_estimator(model, trial).figure_, "correlation")
print("\nCIC at tau = 0.5")
for name, grid in model.candidates_.items():
    print(f"  {name:<13}{grid.estimators_[4].cic_:6.2f}")

# The coefficients, and the curves that they make
tables = [grid.coef_table() for grid in model.candidates_.values()]
apart = [abs(a["estimate"] - b["estimate"]) / a["std_error"] for a in tables for b in tables]
print(f"\nThe structures differ by at most {np.max(apart):.1f} standard errors")
start, end = model.predict_expectiles(pd.DataFrame({"R": 0, "T": [1, 6]}))
print(f"Rise in pain under placebo, by expectile: {(end - start).round()}")
save(CoefficientDisplay.from_estimator(model.candidates_).figure_, "coefficients")
figure, axes = side_by_side(2)
for ax, (arm, rows) in zip(axes, trial.groupby("R"), strict=True):
    ExpectileFanDisplay.from_estimator(model, rows, feature="T", ax=ax)
    ax.set(title=ARMS[arm], xlabel=TIME, ylabel="" if arm else PAIN)
save(figure, "curves")
save(InfluenceDisplay.from_estimator(model, trial).figure_, "influence")

print(f"\nEqual slopes: {model.heteroscedasticity_test()}")
rise = model.wald_test({(0.9, "Intercept"): 1, (0.1, "Intercept"): -1})
print(f"\nEqual intercepts at tau = 0.1 and 0.9: {rise}")
print("\nNo effect of treatment: R, R:T and R:T² all zero")
for one in model.estimators_:
    print(f"  tau = {one.tau}: {one.wald_test(['R', 'R:T', 'R:I(T**2)'])}")

# The effect of treatment over time
times = pd.DataFrame({"T": np.linspace(1, 6, 51)}).set_index("T", drop=False)
effect = model.predict_difference(times.assign(R=1), times.assign(R=0))
print("\nMedication less placebo, at 30, 90 and 180 minutes")
print(effect.loc[[0.1, 0.5, 0.9], [1.0, 3.0, 6.0], :].round(3))
figure, axes = side_by_side(3)
for ax, tau in zip(axes, (0.1, 0.5, 0.9), strict=True):
    rows = effect.loc[tau]
    ax.fill_between(rows.index, rows["lower"], rows["upper"], color="#0b3c5d", alpha=0.18, lw=0)
    ax.plot(rows["estimate"], color="#0b3c5d")
    ax.axhline(0, color="0.45", linewidth=0.7)
    ax.set(title=f"τ = {tau}", xlabel=TIME)
axes[0].set_ylabel("Pain, medication less placebo\n(95% interval)")
save(figure, "effect")
