"""Data as analysts have it: tables, ids, missing values, and the errors for what is wrong."""

import copy
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from sklearn_geee import ExpectileGEERegressor
from sklearn_geee.exceptions import InferenceWarning, MissingGroupsWarning
from tests.helpers import assert_same_fit, build, fit

IDS = {"group_column": "id", "time_column": "t"}
PREDICTORS = ["arm", "dose", "age"]
TABLES = {
    "numpy": lambda frame: frame,
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda frame: frame.astype(object),
    "polars": pl.from_pandas,
}


@pytest.mark.parametrize("convert", TABLES.values(), ids=TABLES)
def test_id_columns_in_any_table(data, frame, kind, convert):
    expected, table = fit(build(kind), data), convert(frame)
    model = build(kind, **IDS).fit(table[["t", "arm", "id", "dose", "age"]], table["y"])
    assert_same_fit(model, expected)
    assert model.feature_names_in_.tolist() == PREDICTORS
    for columns in (PREDICTORS, [*PREDICTORS, "id"], ["id", "t", *PREDICTORS]):
        assert_allclose(model.predict(table[columns]), expected.predict(data.X))


def test_id_columns_by_position(data, kind):
    expected, X = fit(build(kind), data), np.column_stack([data.groups, data.X, data.time])
    model = build(kind, group_column=0, time_column=-1).fit(X, data.y)
    assert_same_fit(model, expected)
    assert_allclose([model.predict(X), model.predict(data.X)], [expected.predict(data.X)] * 2)


def test_other_containers(data):
    expected = fit(build("single"), data)
    for X in (
        data.X.tolist(),
        np.asfortranarray(data.X),
        sparse.csr_array(data.X),
        pd.DataFrame(data.X),
    ):
        assert_same_fit(fit(build("single"), data, X=X, y=data.y.tolist()), expected)
    rows = [[f"s{group}", *x] for group, x in zip(data.groups, data.X.tolist(), strict=True)]
    assert_same_fit(build("single", group_column=0).fit(rows, data.y, time=data.time), expected)


LABELS = {
    "huge": lambda g: [2**70 + int(k) for k in g],
    "uint64": lambda g: g.astype(np.uint64) + np.uint64(2**63),
    "signs": lambda g: [2**63 + int(k) if k % 2 else -int(k) for k in g],
    "text": lambda g: g.astype(str),
    "unused levels": lambda g: pd.Categorical(g, categories=range(500, -1, -1)),
    "1 and '1'": lambda g: [int(k) // 2 if k % 2 else str(k // 2) for k in g],
    "tuples": lambda g: [divmod(int(k), 7) for k in g],
    "multi-index": lambda g: pd.MultiIndex.from_arrays(divmod(g, 7)),
    "decimals": lambda g: [Decimal(int(k)) for k in g],
    "dates": lambda g: g.astype("datetime64[D]"),
    "column": lambda g: g[:, None],
    "polars": lambda g: pl.Series(g + 2**62),
    "polars categorical": lambda g: pl.Series(g.astype(str), dtype=pl.Categorical),
}


@pytest.mark.parametrize("label", LABELS.values(), ids=LABELS)
def test_group_labels(data, label):
    assert_same_fit(
        fit(build("single"), data, groups=label(data.groups)), fit(build("single"), data)
    )


def test_without_time_rows_are_in_time_order(data, kind):
    position = pd.Series(data.groups).groupby(data.groups).cumcount().to_numpy()
    assert_same_fit(fit(build(kind), data, time=None), fit(build(kind), data, time=position))


def test_without_groups_each_row_is_a_cluster(data, kind):
    with pytest.warns(MissingGroupsWarning, match="groups=subject"):
        model = build(kind).fit(data.X, data.y)
    plain = build(kind, correlation="independence").fit(data.X, data.y, groups=range(len(data.y)))
    assert_same_fit(model, plain)


@pytest.mark.parametrize("convert", TABLES.values(), ids=TABLES)
def test_missing_rows_are_dropped_together(data, frame, kind, convert):
    holes = frame.assign(w=data.w)
    for row, column in enumerate(["dose", "y", "id", "t", "w"]):
        holes.loc[3 * row, column] = np.nan
    table, complete = convert(holes), holes.dropna()
    X = table[[*PREDICTORS, "id", "t"]]
    model = build(kind, missing="drop", **IDS).fit(X, table["y"], table["w"])
    expected = build(kind, **IDS).fit(
        complete[[*PREDICTORS, "id", "t"]], complete["y"], complete["w"]
    )
    assert_same_fit(model, expected)
    assert "5 dropped for missing values" in str(model.summary())
    assert np.isnan(model.predict(X)).nonzero()[0].tolist() == [0]
    scored = holes.dropna(subset=["dose", "y"])
    assert model.score(X, table["y"]) == pytest.approx(
        expected.score(scored[PREDICTORS], scored["y"])
    )


def test_a_dropped_row_leaves_a_gap_even_without_time(data, kind):
    position = pd.Series(data.groups).groupby(data.groups).cumcount().to_numpy()
    y = np.ma.masked_array(data.y, np.arange(len(data.y)) % 6 == 0)
    model, kept = fit(build(kind, missing="drop"), data, y=y, time=None), ~y.mask
    expected = build(kind).fit(
        data.X[kept], data.y[kept], groups=data.groups[kept], time=position[kept]
    )
    assert_same_fit(model, expected)


def test_the_callers_data_is_not_changed(data, frame, kind):
    before = copy.deepcopy((vars(data), frame))
    for array in vars(data).values():
        array.flags.writeable = False
    fit(build(kind, variance="loglinear"), data, sample_weight=data.w).predict(data.X)
    build(kind, formula="y ~ center(dose)", **IDS).fit(frame).predict(frame)
    for name, array in vars(data).items():
        assert_array_equal(array, before[0][name])
    pd.testing.assert_frame_equal(frame, before[1])


def spoil(values, row, value):
    values = pd.Series(values, dtype=object).copy()
    values[row] = value
    return values


ERRORS = {
    "'dose' has a missing value .* row 4.*missing='drop'": lambda f: {
        "X": f[PREDICTORS].assign(dose=spoil(f["dose"], 4, None))
    },
    "'dose' is infinite .* row 4": lambda f: {
        "X": f[PREDICTORS].assign(dose=spoil(f["dose"], 4, np.inf))
    },
    "'dose' is not numeric.*'high'.*OneHotEncoder": lambda f: {
        "X": f[PREDICTORS].assign(dose=spoil(f["dose"], 4, "high"))
    },
    "'arm' is not numeric.*category": lambda f: {"X": f[PREDICTORS].astype({"arm": "category"})},
    "'day' is not numeric": lambda f: {"X": f[PREDICTORS].assign(day=pd.Timestamp("2020"))},
    "more than one column named 'arm'": lambda f: {"X": f[["arm", "arm"]]},
    "y has a missing value .* row 5": lambda f: {"y": spoil(f["y"], 5, pd.NA)},
    "groups has a missing value .* row 6": lambda f: {"groups": spoil(f["id"], 6, None)},
    "time has a missing value .* row 7": lambda f: {"time": spoil(f["t"], 7, np.nan)},
    r"group \d+ has the time 1.0 more than once": lambda f: {"time": f["t"].clip(1)},
    "groups has 5: inconsistent": lambda f: {"groups": f["id"][:5]},
    "X and y have the same index labels in another order": lambda f: {"y": f["y"].sort_values()},
    "y and time have the same index": lambda f: {
        "X": f[PREDICTORS].to_numpy(),
        "time": f["t"][::-1],
    },
    r"negative \(-2\) in row 8": lambda f: {"sample_weight": spoil(np.ones(len(f)), 8, -2)},
    "weight of zero": lambda f: {"sample_weight": np.zeros(len(f))},
    "time was given without groups": lambda f: {"groups": None},
    "ids may have been rounded": lambda f: {"groups": f["id"] + 1e17},
    "set group_column='id'": lambda f: {"groups": "id"},
    "pd.to_datetime": lambda f: {"time": f["t"].astype(str)},
    "one value per row": lambda f: {"y": f[["y", "t"]]},
}


@pytest.mark.parametrize("message", ERRORS)
def test_bad_data(frame, kind, message):
    given = {"X": frame[PREDICTORS], "y": frame["y"], "groups": frame["id"], "time": frame["t"]}
    with pytest.raises((ValueError, TypeError), match=message):
        build(kind).fit(**given | ERRORS[message](frame))


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"tau": 90}, "For 90%, pass 0.9"),
        ({"tau": [0.1, 0.9]}, "strictly between"),
        ({"correlation": "exchangable"}, "Did you mean 'exchangeable'"),
        ({"correlation": "AR(1)"}, "Did you mean 'ar1'"),
        ({"cov_type": "bias-reduced"}, "Did you mean 'bias_reduced'"),
        ({"variance": "log"}, "Did you mean 'loglinear'"),
        ({"missing": "omit"}, "'raise', 'drop'"),
        ({"alpha": -1}, "zero or more"),
        ({"max_iter": 0}, "1 or more"),
        ({"fit_intercept": "no"}, "True or False"),
        ({"group_column": "ID"}, "Did you mean 'id'"),
        ({"group_column": "arm"}, "groups and group_column are both given, and disagree"),
        ({"group_column": "id", "time_column": "id"}, "same column"),
    ],
)
def test_bad_parameters(frame, kind, params, message):
    with pytest.raises(ValueError, match=message):
        build(kind, **params).fit(frame.drop(columns="y"), frame["y"], groups=frame["id"])


def test_columns_in_another_order_are_refused(frame, kind):
    model = build(kind, **IDS).fit(frame.drop(columns="y"), frame["y"])
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame[PREDICTORS[::-1]])


def test_repeated_times_suit_structures_that_ignore_time(data):
    model = ExpectileGEERegressor(correlation="exchangeable")
    assert_same_fit(copy.copy(fit(model, data, time=data.time // 2)), fit(model, data))


def test_unstructured_refuses_too_many_visits(data, kind):
    with pytest.raises(ValueError, match="limit of 100 distinct visits"):
        fit(build(kind, correlation="unstructured"), data, time=np.arange(len(data.y)))
    with pytest.raises(ValueError, match="more clusters than distinct visits"):
        fit(build(kind, correlation="unstructured"), data, groups=data.groups % 8, time=None)


@pytest.mark.filterwarnings("ignore:The correlations cannot be compared", "ignore:Safeguard")
@pytest.mark.parametrize("cov_type", ["robust", "bias_reduced", "naive"])
@pytest.mark.parametrize("n_groups", [1, 4])
def test_too_few_clusters_predict_but_show_no_inference(data, kind, n_groups, cov_type):
    model = fit(build(kind, cov_type=cov_type), data, groups=data.groups % n_groups, time=None)
    assert model.score(data.X, data.y) > 0.3
    with pytest.warns(InferenceWarning, match="no standard errors"):
        assert model.coef_table().drop(columns="estimate").isna().all(axis=None)
    assert "more clusters" in str(model.summary())
    with pytest.raises(ValueError, match="no standard errors"):
        model.wald_test()


def test_a_column_named_intercept(frame):
    X = frame[["dose"]].rename(columns={"dose": "Intercept"})
    assert ExpectileGEERegressor().fit(X, frame["y"]).terms_ == ["(Intercept)", "Intercept"]
