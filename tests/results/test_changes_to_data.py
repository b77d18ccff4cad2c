"""The summary counts the rows whose values a fit changed."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from sklearn_geee import CorrelationSelector, ExpectileGEERegressor, ExpectileGridRegressor
from sklearn_geee.preprocessing import WithinBetween

OPTIONS = {"group_column": "id", "time_column": "day", "missing": "drop", "interval": "wald"}


@pytest.fixture
def visits():
    random = np.random.default_rng(0)
    columns = {"id": np.arange(400) // 4, "day": np.arange(400) % 4 * 30.0}
    table = pd.DataFrame(columns).assign(x=random.normal(size=400), y=random.normal(size=400))
    return WithinBetween("x", group_column="id").fit_transform(table)


def regressor():
    return ExpectileGEERegressor(formula="y ~ x_within + x_between", correlation="ar1", **OPTIONS)


def test_nothing_is_said_of_data_that_is_left_alone(visits):
    visits.loc[:3, "y"] = np.nan  # A whole subject goes, so no mean changes.
    assert not {"Re-centred", "Times moved"} & set(regressor().fit(visits).summary().facts)


@pytest.mark.parametrize("how", ["alone", "grid", "selector", "dask"])
def test_the_changed_rows_are_counted(visits, how):
    # This leaves three rows of one subject, and two of another.
    visits.loc[[0, 4, 5], "y"] = np.nan
    visits.loc[[0, 9, 50, 103, 398], "day"] += 3  # The first of these rows is not fitted.
    wrappers = {"grid": ExpectileGridRegressor, "selector": CorrelationSelector}
    model = wrappers[how](regressor()) if how in wrappers else regressor()
    with dask.config.set(scheduler="synchronous"):
        model.fit(dd.from_pandas(visits, 3) if how == "dask" else visits)
    facts = pickle.loads(pickle.dumps(model)).summary().facts
    assert facts["Re-centred"].startswith("x_within and x_between, in 5 rows")
    assert facts["Times moved"] == "to the planned visit, in 4 rows"
