"""Estimators pickled by each release still open whole, and give the answers that they gave then.

`python -m tests.test_stored` adds the file of the current release.
"""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_geee import (
    CorrelationSelector,
    ExpectileGEERegressor,
    ExpectileGridRegressor,
    ExpectileQuantileRegressor,
    __version__,
)
from sklearn_geee.correlation import AR1, Fixed, Stationary
from tests.helpers import STRUCTURES, gappy_panel

STORED = Path(__file__).parent / "stored"
NEW = pd.DataFrame({"arm": [0.0, 1.0], "dose": [0.3, -1.0], "age": [1.0, 0.5]})


def answers(model):
    """As plain lists, so that the stored file does not depend on pandas' own format."""
    if isinstance(model, ExpectileQuantileRegressor):
        return answers(model.estimator_) | {"shortfall": model.predict_shortfall(NEW).tolist()}
    is_grid = hasattr(model, "taus_")
    visits = pd.to_datetime(["2020-01-06", "2020-01-20"])
    found = {
        "predictions": model.predict(NEW, return_std=True),
        "table": model.coef_table(),
        "wald": model.wald_test("dose").statistic,
        "correlation": model.working_correlation(visits, 0.8 if is_grid else None),
        "covariance": model.covariance_,
    }
    if is_grid:
        found["skewed"] = model.coef_table(interval="skew_corrected")
        found["equal slopes"] = model.heteroscedasticity_test().statistic
    return {name: np.asarray(value).tolist() for name, value in found.items()}


@pytest.mark.parametrize("path", sorted(STORED.glob("*.pkl.gz")), ids=lambda path: path.name)
def test_a_stored_release(path):
    for model, expected in pickle.loads(gzip.decompress(path.read_bytes())):
        found = answers(model)
        for name, value in expected.items():
            assert_allclose(found[name], value, rtol=1e-9, err_msg=f"{name} of {model}")
        assert "Expectile GEE" in str(getattr(model, "estimator_", model).summary())
        assert set(type(model)().get_params()) <= set(model.get_params())


def test_the_current_release_is_stored():
    assert (STORED / f"{__version__}.pkl.gz").exists()


def store():
    def regressor(**params):
        return ExpectileGEERegressor(0.8, group_column="id", time_column="date", **params)

    data = gappy_panel()
    X = pd.DataFrame(data.X, columns=NEW.columns)
    X = X.assign(id=data.groups, date=pd.Timestamp("2020-01-06") + pd.to_timedelta(data.time, "W"))
    structures = [*STRUCTURES, Stationary(1), Fixed(AR1(0.4).matrix(range(5)))]
    grid = ExpectileGridRegressor(regressor(cov_type="bias_reduced"), (0.2, 0.8), shared=["arm"])
    models = [
        *(regressor(correlation=structure) for structure in structures),
        regressor(variance="loglinear", alpha=1.0, cov_type="naive", missing="drop"),
        regressor(formula="C(arm) + dose + bs(age, df=4)"),
        CorrelationSelector(grid),
        ExpectileQuantileRegressor(regressor()),
    ]
    pairs = [(model.fit(X, data.y), answers(model)) for model in models]
    with (STORED / f"{__version__}.pkl.gz").open("xb") as file:
        file.write(gzip.compress(pickle.dumps(pairs, protocol=5), mtime=0))


if __name__ == "__main__":
    store()
