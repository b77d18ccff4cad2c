"""The options and wrappers that tests combine, and a study on which all of them work."""

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline

from sklearn_geee import (
    CorrelationSelector,
    DropoutModel,
    ExpectileElasticNetCV,
    ExpectileGridRegressor,
    ExpectileQuantileRegressor,
)
from sklearn_geee.preprocessing import WithinBetween

OPTIONS = {
    "independence": {"correlation": "independence"},
    "exchangeable": {"correlation": "exchangeable"},
    "stationary": {"correlation": "stationary"},
    "unstructured": {"correlation": "unstructured"},
    "nested": {"correlation": "nested", "subgroup_column": "half"},
    "family": {"family": "gamma"},
    "offset": {"offset_column": "offset"},
    "loglinear": {"variance": "loglinear"},
    "dropout": {"dropout": DropoutModel()},
    "dropout formula": {"dropout": DropoutModel("y + C(half)")},
    "ridge": {"alpha": 3.0},
    "lasso": {"alpha": 3.0, "l1_ratio": 0.5},
    "bias reduced": {"cov_type": "bias_reduced"},
    "skew": {"interval": "skew_corrected"},
    "smooths": {"formula": "y ~ arm + dose + s(age, by=arm, k=8)"},
    "fixed effects": {"fixed_effects": ["id", "t"], "correlation": "independence"},
    "two-way": {"cov_type": "two_way", "correlation": "independence"},
    "interaction": {"formula": "y ~ arm * dose + bs(age, df=4)"},
}


WRAPPERS = {
    "alone": lambda model: model,
    "grid": lambda model: ExpectileGridRegressor(model, (0.2, 0.7)),
    "shared": lambda model: ExpectileGridRegressor(
        model, (0.2, 0.7), weights="optimal", shared=[0]
    ),
    "selector": lambda model: CorrelationSelector(model),
    "chart": lambda model: ExpectileQuantileRegressor(model, [0.25, 0.75]),
    "smooth chart": lambda model: ExpectileQuantileRegressor(
        model.set_params(formula="y ~ arm + dose + s(age, k=6)"), [0.1, 0.5, 0.75]
    ),
    "path": lambda model: ExpectileElasticNetCV(model, alphas=3, cv=3),
    "split": lambda model: make_pipeline(
        WithinBetween("dose", group_column="id"),
        model.set_params(formula=model.formula.replace("dose", "(dose_within + dose_between)")),
    ),
}


def study(seed):
    """Sixty subjects who miss visits and drop out, with missing values in y and in a predictor."""
    random = np.random.default_rng(seed)
    ids, t = np.arange(60).repeat(6), np.tile(np.arange(6), 60)
    dose, age, offset = random.normal(size=(3, 360))
    arm = np.where(ids % 2, "drug", "placebo")
    level = 0.3 * (ids % 2) + 0.2 * dose + 0.1 * offset + 0.3 * random.normal(size=60)[ids]
    y = random.gamma(8, np.exp(1 + level) / 8)
    columns = {"id": ids, "t": t, "half": t // 3, "arm": arm, "dose": dose, "offset": offset / 10}
    table = pd.DataFrame(columns).assign(
        age=np.where(random.random(360) < 0.03, np.nan, age),
        y=np.where(random.random(360) < 0.03, np.nan, y),
    )
    return table[(t < random.integers(3, 12, 60)[ids]) & (random.random(360) < 0.95)]
