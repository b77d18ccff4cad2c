"""The manual's table of which options combine is true: each cell works, or is refused in words."""

import re
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import clone

from sklearn_geee import (
    CorrelationSelector,
    DropoutModel,
    ExpectileGEERegressor,
    ExpectileGridRegressor,
    ExpectileQuantileRegressor,
    inspection,
)
from sklearn_geee.exceptions import InferenceWarning
from tests.helpers import coefficients, family_panel

OPTIONS = {
    "a correlation": {"correlation": "unstructured"},
    "`nested`": {"correlation": "nested", "subgroup_column": "half"},
    "a family and an offset": {"family": "gamma", "offset_column": "offset"},
    "a variance function": {"variance": "loglinear"},
    "`dropout`": {"dropout": DropoutModel("y + x")},
    "a ridge": {"alpha": 3.0},
    "`l1_ratio`": {"alpha": 3.0, "l1_ratio": 0.5},
    "a formula that learns": {"formula": "y ~ arm + center(x)"},
}


def in_a_grid(model, table):
    member = ExpectileGridRegressor(model, (0.3, 0.7)).fit(table).estimators_[1]
    assert_allclose(coefficients(member), coefficients(model.fit(table)), atol=1e-6)


def shared(model, table):
    grid = ExpectileGridRegressor(model, (0.3, 0.7), weights="optimal", shared=["arm"]).fit(table)
    assert grid.coef_[0, 0] == grid.coef_[1, 0]


def in_the_selector(model, table):
    selector = CorrelationSelector(model, ["independence", model.correlation]).fit(table)
    assert selector.cv_results_["asym_cic"][1] == pytest.approx(model.fit(table).cic_)


def for_quantiles(model, table):
    chart = ExpectileQuantileRegressor(model, [0.2, 0.8]).fit(table)
    assert_allclose(chart.share_below_, [0.2, 0.8], atol=0.01)


def with_weights(model, table):
    expected = coefficients(clone(model).fit(table[10:]))
    weighted = model.fit(table, sample_weight=1.0 * (table.index >= 10))
    assert_allclose(coefficients(weighted), expected, atol=1e-6)


def averages(model, table):
    found = inspection.average_predictions(model.fit(table), table)["estimate"].item()
    # Dropout weights move it a little here, and have a test of their own.
    assert found == pytest.approx(model.predict(table).mean(), rel=0.01 if model.dropout else 1e-6)


def refitting_tools(model, table):
    assert len(inspection.cluster_influence(model, table)) == 80
    assert inspection.cluster_bootstrap(model, table, n_resamples=3, random_state=0).n_failed == 0


def agreement(model, table):
    assert 0 < inspection.agreement_test(model, table).pvalue <= 1


def on_dask(model, table):
    found = clone(model).fit(dd.from_pandas(table, npartitions=3))
    assert_allclose(coefficients(found), coefficients(model.fit(table)), atol=1e-6)


PLACES = {
    "grid": in_a_grid,
    "`shared`": shared,
    "selector": in_the_selector,
    "quantiles": for_quantiles,
    "weights": with_weights,
    "averages": averages,
    "bootstrap, influence": refitting_tools,
    "agreement": agreement,
    "Dask": on_dask,
}


def cells():
    page = (Path(__file__).parent.parent / "docs" / "choosing.md").read_text(encoding="utf-8")
    lines = re.findall(r"^\|(.*)\|$", page.partition("## Which options combine")[2], re.M)
    heading, _, *rows = ([cell.strip() for cell in line.split("|")] for line in lines)
    assert (heading[1:], [row[0] for row in rows]) == (list(PLACES), list(OPTIONS))
    return [(row[0], *cell) for row in rows for cell in zip(heading[1:], row[1:], strict=True)]


@pytest.fixture
def table():
    data = family_panel("gamma")
    columns = {"id": data.groups, "t": data.time, "half": data.time // 3, "y": data.y}
    return pd.DataFrame(data.X, columns=["arm", "x", "z", "offset"]).assign(**columns)


@pytest.mark.filterwarnings("ignore::sklearn_geee.exceptions.SafeguardWarning")
@pytest.mark.parametrize(("option", "place", "verdict"), cells())
def test_a_cell(table, option, place, verdict):
    model = ExpectileGEERegressor(0.7, correlation="ar1", formula="y ~ arm + x")
    model.set_params(group_column="id", time_column="t", **OPTIONS[option])
    if verdict == "yes":
        PLACES[place](model, table)
    else:
        with pytest.raises((ValueError, InferenceWarning), match=r"cannot|needs standard errors"):
            PLACES[place](model, table)


@pytest.mark.parametrize(
    ("first", "second"), [("`nested`", "`dropout`"), ("a variance function", "`l1_ratio`")]
)
def test_the_two_pairs_of_options_that_are_refused(table, first, second):
    model = ExpectileGEERegressor(formula="y ~ arm + x", group_column="id", time_column="t")
    with pytest.raises(ValueError, match="cannot"):
        model.set_params(**OPTIONS[first], **OPTIONS[second]).fit(table)


def test_the_others_go_together(table):
    model = ExpectileGEERegressor(0.7, formula="y ~ arm + x", group_column="id", time_column="t")
    for name in ("a correlation", "a family and an offset", "`dropout`", "`l1_ratio`"):
        model.set_params(**OPTIONS[name])
    assert model.fit(table).converged_
    assert np.isfinite(
        model.set_params(l1_ratio=0, variance="loglinear").fit(table).covariance_
    ).all()
