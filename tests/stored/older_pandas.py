"""The data and formulas behind `older_pandas.gz`, which release 0.1.0 wrote under pandas 2.2.2."""

import numpy as np
import pandas as pd

FORMULAS = [
    "y ~ x + arm",
    "np.log(y) ~ C(flag) + C(id % 3) + scale(x) + I(id**2)",
    "y ~ I(arm.map({'low': 1, 'mid': 2, 'high': 5})) + poly(x, 2)",
    "y ~ x + I(id == 3)",
]


def visits():
    row = np.arange(160)
    start = pd.Timestamp("2021-03-26 09:00", tz="Europe/Paris")
    return pd.DataFrame(
        {
            "id": row // 4,
            "when": pd.date_range(start, periods=4, freq="D")[row % 4],
            "x": np.sin(row),
            "arm": np.array(["low", "mid", "high"])[row % 7 % 3],
            "flag": row % 5 < 2,
            "y": 9 + np.sin(row) + np.cos(row // 4 * 3.0) + np.sin(row**2.0),
        }
    )
