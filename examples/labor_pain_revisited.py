"""
Bounded scores and dropout
==========================

The labor pain trial (Davis 1991) with curves that respect the scale from 0 to 100, and with
weights for the women who left. The data are downloaded once.

R is 1 under medication and 0 under placebo, and T is the time in half hours.
"""

from pathlib import Path

import pandas as pd

from sklearn_geee import DropoutModel, ExpectileGEERegressor, ExpectileGridRegressor
from sklearn_geee.datasets import fetch_labor_pain
from sklearn_geee.plotting import DropoutDisplay, ExpectileFanDisplay

trial = fetch_labor_pain().frame
trial = trial.assign(R=trial["treatment"], T=trial["time"] // 30, share=trial["pain"] / 100)


def fit(**options):
    regressor = ExpectileGEERegressor(
        correlation="ar1",
        formula="share ~ R * (T + I(T**2))",
        group_column="subject",
        time_column="T",
        interval="skew_corrected",
        **options,
    )
    return ExpectileGridRegressor(regressor, (0.02, 0.1, 0.5, 0.9, 0.98)).fit(trial)


models = {
    "linear": fit(),
    "logit": fit(family="binomial"),
    "linear, weighted": fit(dropout=DropoutModel()),
    "logit, weighted": fit(family="binomial", dropout=DropoutModel()),
}
print("Range of the expectiles: in the trial, and an hour after its end")
for name, model in models.items():
    ranges = [100 * model.predict_expectiles(rows) for rows in (trial, trial.assign(T=8))]
    print(f"  {name:<18}" + ", ".join(f"{one.min():.0f} to {one.max():.0f}" for one in ranges))

print("\nPain at three hours, medication less placebo")
treated, control = (pd.DataFrame({"R": [arm], "T": 6}) for arm in (1, 0))
effects = pd.concat(
    {name: one.predict_difference(treated, control) for name, one in models.items()}
)
print((100 * effects[["estimate", "lower", "upper"]]).droplevel(-1).round(1))

dropout = models["logit, weighted"].dropout_
print(
    "\nLog odds of coming back, with weights from {:.1f} to {:.1f}".format(*dropout.weight_range_)
)
print(dropout.coef_table().round(2))

Path("figures").mkdir(exist_ok=True)
curves = ExpectileFanDisplay.from_estimator(models["logit"], trial, feature="T", by="R")
curves.figure_.savefig("figures/labor_logit.png", dpi=130)
leaving = DropoutDisplay.from_estimator(models["logit"], trial)
leaving.figure_.savefig("figures/labor_dropout.png", dpi=130)
