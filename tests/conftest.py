import os
import sys

import pandas as pd
import pytest
from hypothesis import settings

from sklearn_geee.datasets import fetch_labor_pain
from tests.helpers import gappy_panel

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile(
    "repeatable", derandomize=True, max_examples=25, deadline=None, database=None
)
settings.load_profile("repeatable")


@pytest.fixture
def data():
    return gappy_panel()


@pytest.fixture
def frame(data):
    columns = {"id": data.groups, "t": data.time, "y": data.y}
    return pd.DataFrame(data.X, columns=["arm", "dose", "age"]).assign(**columns)


@pytest.fixture(params=["single", "grid", "selector"])
def kind(request):
    return request.param


@pytest.fixture(scope="session")
def labor():
    try:
        frame = fetch_labor_pain(download_if_missing=False).frame
    except OSError:
        pytest.skip(
            "labor.rda is not cached: call fetch_labor_pain() once, or set SKLEARN_GEEE_DATA"
        )
    R, T = frame["treatment"], frame["time"] / 30
    return frame.assign(R=R, T=T, RT=R * T, T2=T**2, RT2=R * T**2)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
