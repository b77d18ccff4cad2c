"""The manual's table of what does not combine is true: each pair works, or is refused in words."""

import re
from contextlib import nullcontext
from itertools import combinations, product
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

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_geee.exceptions.SafeguardWarning")

OPTIONS = {
    "a correlation": {"correlation": "unstructured"},
    "`nested`": {"correlation": "nested", "subgroup_column": "half"},
    "a family": {"family": "gamma", "offset_column": "offset"},
    "a variance function": {"variance": "loglinear"},
    "`dropout`": {"dropout": DropoutModel("y + x")},
    "a ridge": {"alpha": 3.0},
    "`l1_ratio`": {"alpha": 3.0, "l1_ratio": 0.5},
    "a formula that learns": {"term": "center(z)"},
    "a smooth": {"term": "s(w, k=6)"},
    "fixed effects": {"fixed_effects": ["t"]},
    "`two_way`": {"cov_type": "two_way"},
}


def in_a_grid(model, table):
    member = ExpectileGridRegressor(model, (0.3, 0.7)).fit(table).estimators_[1]
    assert_allclose(coefficients(member), coefficients(model.fit(table)), atol=1e-6)


def shared(model, table):
    grid = ExpectileGridRegressor(model, (0.3, 0.7), weights="optimal", shared=["arm"]).fit(table)
    assert grid.coef_[0, 0] == grid.coef_[1, 0]


def in_the_selector(model, table):
    selector = CorrelationSelector(model, ["exchangeable", model.correlation]).fit(table)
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


def influence(model, table):
    assert len(inspection.cluster_influence(model, table)) == 80


def bootstrap(model, table):
    assert inspection.cluster_bootstrap(model, table, n_resamples=3, random_state=0).n_failed == 0


def agreement(model, table):
    assert 0 < inspection.agreement_test(model, table).pvalue <= 1


def on_dask(model, table):
    found = clone(model).fit(dd.from_pandas(table, npartitions=3))
    assert_allclose(coefficients(found), coefficients(model.fit(table)), atol=1e-6)


PLACES = {
    "grid": in_a_grid,
    "`shared`": shared,
    "the selector": in_the_selector,
    "quantiles": for_quantiles,
    "weights": with_weights,
    "averages": averages,
    "the bootstrap": bootstrap,
    "influence": influence,
    "agreement": agreement,
    "Dask": on_dask,
}


def refused_pairs():
    page = (Path(__file__).parent.parent / "docs" / "choosing.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (.*) \| (.*) \|$", page.partition("## What does not")[2], re.M)[1:]
    pairs = {frozenset([first, one]) for first, others in rows for one in others.split(", ")}
    assert set().union(*pairs) <= {*OPTIONS, *PLACES}
    return pairs


REFUSED = refused_pairs()


# Each of these pairs is two values of one choice, so no model can have both.
ALTERNATIVES = [{"a correlation", "`nested`"}, {"a ridge", "`l1_ratio`"}]
PAIRS = [pair for pair in combinations(OPTIONS, 2) if set(pair) not in ALTERNATIVES]


def model_with(*options, beside=()):
    """The options `beside` are left out, but have their say in the default correlation."""
    needs_independence = {"fixed effects", "`two_way`"} & {*options, *beside}
    terms, params = ["arm", "x"], {}
    for option in options:
        added = dict(OPTIONS[option])
        if "term" in added:
            terms.append(added.pop("term"))
        assert not params.keys() & added.keys(), "one option would overwrite another"
        params |= added
    params.setdefault("correlation", "independence" if needs_independence else "ar1")
    formula = "y ~ " + " + ".join(terms)
    return ExpectileGEERegressor(0.7, formula=formula, group_column="id", time_column="t", **params)


def expect(first, second):
    if {first, second} not in REFUSED:
        return nullcontext()
    return pytest.raises((ValueError, InferenceWarning), match=r"cannot|needs standard errors")


@pytest.fixture
def table():
    data = family_panel("gamma")
    waves = np.random.default_rng(2).uniform(-2, 2, len(data.y))
    columns = {"id": data.groups, "t": data.time, "half": data.time // 3, "y": data.y}
    return pd.DataFrame(data.X, columns=["arm", "x", "z", "offset"]).assign(**columns, w=waves)


@pytest.mark.parametrize(("option", "place"), list(product(OPTIONS, PLACES)))
def test_an_option_in_a_place(table, option, place):
    with expect(option, place):
        PLACES[place](model_with(option), table)


def figures(model, table):
    """The first rows' predictions, and their standard errors where the fit has any."""
    return np.nan_to_num(np.concatenate(model.predict(table[:20], return_std=True)))


@pytest.mark.parametrize(("first", "second"), PAIRS)
def test_two_options(table, first, second):
    """Both take effect, and their joint fit does not depend on the order of the rows."""
    with expect(first, second):
        model = model_with(first, second).fit(table)
    if {first, second} in REFUSED:
        return
    both = figures(model, table)
    assert model.converged_
    assert (both[20:] > 0).all() == ("`l1_ratio`" not in (first, second))
    shuffled = clone(model).fit(table.sample(frac=1, random_state=0))
    assert_allclose(figures(shuffled, table), both, rtol=1e-5)
    for kept, left_out in ((first, second), (second, first)):
        if (kept, left_out) == ("`l1_ratio`", "`two_way`"):  # a lasso has no covariance to change
            continue
        alone = figures(model_with(kept, beside=[left_out]).fit(table), table)
        assert abs(alone - both).max() > 1e-3, f"{left_out} has no effect"
