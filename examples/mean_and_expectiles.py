"""
The mean and the expectiles
===========================

The paper's first figure: a mean line misses a spread that five expectile lines show.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sklearn_geee import ExpectileGEERegressor, ExpectileGridRegressor
from sklearn_geee.plotting import ExpectileFanDisplay

random = np.random.default_rng(0)
X = pd.DataFrame({"x": random.uniform(0, 100, 90)})
y = (6 + 0.025 * X["x"] + (1 + 0.05 * X["x"]) * random.normal(size=len(X))).rename("y")

models = {
    "The mean": ExpectileGEERegressor(),
    "Five expectiles": ExpectileGridRegressor(taus=(0.1, 0.25, 0.5, 0.75, 0.9)),
}
figure, axes = plt.subplots(1, 2, figsize=(9.6, 3.6), sharey=True, layout="constrained")
for ax, (title, model) in zip(axes, models.items(), strict=True):
    ExpectileFanDisplay.from_estimator(model.fit(X, y), X, y, feature="x", ax=ax)
    ax.set_title(title)
    print(f"{title}: slope {model.coef_.ravel().round(3)}")

Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/mean_and_expectiles.png", dpi=130)
