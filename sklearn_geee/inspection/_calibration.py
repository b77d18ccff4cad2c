"""Whether predicted expectiles are too high or too low on new data."""

from typing import Any

import numpy as np
import pandas as pd

from sklearn_geee._estimators.regressor import ExpectileGEERegressor
from sklearn_geee._fitted.model import fitted_model
from sklearn_geee._input.roles import Arguments
from sklearn_geee._typing import Data


def calibration_table(
    estimator: Any,
    X: Data,
    y: Data = None,
    sample_weight: Data = None,
    *,
    groups: Data = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Per τ, by how much the predictions are too high on held-out subjects.

    The bias is minus the τ-expectile of the residuals: the constant that, taken from every
    prediction, would balance them. Its interval is cluster-robust and skew-corrected. It treats
    the fitted model as given, so with little training data the bias is seldom zero.

    Parameters
    ----------
    estimator : estimator
        A fitted regressor, grid or selector, alone or at the end of a Pipeline.
    X, y, sample_weight, groups
        Of subjects that the estimator was not fitted on.
    level : float, default=0.95

    Returns
    -------
    DataFrame
        By tau: `bias` in the unit of y, `std_error`, `p_value`, `lower`, `upper`, and the
        `share_below` of the responses.
    """
    model, X = fitted_model(estimator, X)
    result, cases = (
        model.result,
        model.read_observed(Arguments(X, y, sample_weight, groups), ["groups"]),
    )
    y, weights, codes = cases.values["y"], *map(cases.values.get, ("sample_weight", "groups"))
    if codes is None and result.max_size > 1:
        raise ValueError("The intervals need the held-out rows' subjects. Pass groups=.")
    rows, no_columns = [], pd.DataFrame(index=range(len(y)))
    for tau, predicted in zip(result.taus, model.expectiles(cases).T, strict=True):
        # Negating the residuals mirrors τ.
        excess = ExpectileGEERegressor(1 - tau, cov_type="bias_reduced")
        excess.fit(no_columns, predicted - y, weights, groups=codes)
        row = excess.coef_table(level, interval="skew_corrected").iloc[0].to_dict()
        rows.append(row | {"share_below": np.average(y < predicted, weights=weights)})
    table = pd.DataFrame(rows, pd.Index(result.taus, name="tau"))
    return table.drop(columns="statistic").rename(columns={"estimate": "bias"})
