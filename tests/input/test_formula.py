import pickle
import sys

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GroupKFold, cross_val_score

from sklearn_geee import ExpectileGEERegressor, ExpectileGridRegressor
from tests.helpers import assert_same_fit, build, fit, paper_defaults

pytestmark = paper_defaults

IDS = {"group_column": "id", "time_column": "t"}
RICH = "y ~ site * center(dose) + C(level) + bs(age, df=4) + I(t**2)"


@pytest.fixture
def table(frame):
    return frame.assign(
        site=np.array(["north", "east", "west"])[frame["id"] % 3], level=frame["id"] % 4
    )


def test_a_formula_equals_its_columns(data, table, kind):
    model = build(kind, formula="y ~ arm * (t + I(t**2)) + site", **IDS).fit(table)
    arm, t, site = table["arm"], table["t"], table["site"]
    X = np.column_stack([arm, t, t**2, site == "north", site == "west", arm * t, arm * t**2])
    expected = fit(build(kind), data, X=X)
    assert_same_fit(model, expected)
    assert model.terms_[:5] == ["Intercept", "arm", "t", "I(t ** 2)", "site[T.north]"]
    assert_allclose(model.predict(table[["site", "t", "arm"]]), expected.predict(X))
    assert model.score(table) == pytest.approx(expected.score(X, data.y))
    assert model.wald_test("site").statistic == model.wald_test(model.terms_[4:6]).statistic
    assert model.wald_test("I(t**2)").statistic == model.wald_test("I(t ** 2)").statistic


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        pd.DataFrame.convert_dtypes,
        lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
        lambda table: table.astype(
            {"site": pd.CategoricalDtype(["east", "none", "north", "west"])}
        ),
        lambda table: pl.from_pandas(table).cast({"site": pl.Categorical}),
    ],
)
def test_any_table(table, convert):
    model, expected = (
        build("single", formula=RICH, **IDS).fit(one) for one in (convert(table), table)
    )
    assert_same_fit(model, expected)
    assert model.terms_ == expected.terms_
    assert_allclose(expected.predict(convert(table)), model.predict(table))


def test_transforms_keep_their_state_through_a_pickle(table, kind):
    model = build(kind, formula=RICH, **IDS).fit(table)
    assert_allclose(
        pickle.loads(pickle.dumps(model)).predict(table[7:8]), model.predict(table)[7:8]
    )


@pytest.mark.parametrize(
    "terms",
    [
        "C(arm, contr.sum) * center(dose)",
        "0 + C(arm):poly(dose, 2) + scale(age)",
        "C(arm, contr.treatment(base=1)) + cr(dose, df=3, constraints='center')",
        "C(age > 0) + I(dose > 0) + I(2 * dose)",
    ],
)
def test_one_new_row_is_read_as_it_was_in_training(frame, terms):
    model = build("single", formula=f"y ~ {terms}", correlation="independence").fit(frame)
    design = np.asarray(formulaic.model_matrix(terms, frame), dtype=float)
    expected = design @ model.coef_table()["estimate"]
    stored = pickle.dumps(model)
    assert b"formulaic" not in stored
    for row in range(4):
        assert_allclose(pickle.loads(stored).predict(frame.iloc[[row]]), expected[row])


def test_the_pickle_does_not_grow_with_the_data(table):
    many = pd.concat([table.assign(id=table["id"] + 120 * k) for k in range(20)])
    small, large = (
        len(pickle.dumps(build("single", formula=RICH, **IDS).fit(one))) for one in (table, many)
    )
    assert large < small + 100


def test_the_left_side_and_y(table):
    expected = build("single", formula="np.log(y) ~ dose", **IDS).fit(table)
    for formula in ("np.log(y) ~ dose", "dose", "~ dose"):
        assert_same_fit(
            build("single", formula=formula, **IDS).fit(table, np.log(table["y"])), expected
        )
    with pytest.raises(
        ValueError, match="y and the formula's left side are both given, and disagree"
    ):
        build("single", formula="np.log(y) ~ dose", **IDS).fit(table, table["y"])


def test_a_dot_leaves_out_the_ids(data, frame):
    assert_same_fit(build("single", formula="y ~ .", **IDS).fit(frame), fit(build("single"), data))


def test_no_intercept_and_only_an_intercept(table):
    by_formula = build("single", formula="y ~ 0 + site", **IDS).fit(table)
    by_parameter = build("single", formula="y ~ site", fit_intercept=False, **IDS).fit(table)
    assert by_formula.terms_ == by_parameter.terms_ == ["site[east]", "site[north]", "site[west]"]
    constant = ExpectileGEERegressor(formula="y ~ 1").fit(table)
    assert_allclose(constant.predict(table), table["y"].mean())


def test_only_the_columns_in_use_count_as_missing(table):
    table.loc[:4, "site"], table.loc[10:30, "arm"] = None, np.nan
    with pytest.raises(ValueError, match="'site' has a missing value"):
        build("single", formula=RICH, **IDS).fit(table)
    model = build("single", formula=RICH, missing="drop", **IDS).fit(table)
    assert_same_fit(model, build("single", formula=RICH, **IDS).fit(table[5:]))
    assert np.isnan(model.predict(table[5:].assign(site=None))).all()


def test_column_names_are_never_code(frame):
    names = {"arm": "1 / 0", "dose": "scale", "age": "a `b`"}
    model = build("single", formula="y ~ .", **IDS).fit(frame.rename(columns=names))
    assert model.terms_[1:] == list(names.values())
    assert_same_fit(model, build("single", formula="y ~ .", **IDS).fit(frame))


def test_a_column_may_share_a_name_with_a_transform(table):
    model = build("single", formula="y ~ C(level)", **IDS).fit(table.assign(C=1.0))
    assert model.feature_names_in_.tolist() == ["level"]


def test_powers_of_integers_do_not_overflow(table):
    table["big"] = (table["t"].astype(np.int64) + 1) * 10**7
    model, plain = (
        build("single", formula=f"y ~ I({x}**3)", **IDS).fit(table) for x in ("big", "(t + 1)")
    )
    assert_allclose(model.predict(table), plain.predict(table))


def test_sharing_a_whole_term(table):
    grid = ExpectileGridRegressor(build("single", formula=RICH, **IDS), shared=["site"]).fit(table)
    assert (np.ptp(grid.coef_, axis=0) == 0).tolist()[:3] == [True, True, False]


def test_cross_validation_without_y(table):
    model, folds = (
        build("single", formula="y ~ site + dose", **IDS),
        {"cv": GroupKFold(3), "groups": table["id"]},
    )
    assert_allclose(
        cross_val_score(model, table, **folds), cross_val_score(model, table, table["y"], **folds)
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"site": "south"}, "'site' has the level 'south', which was not seen"),
        ({"site": 1.0}, "'site' has the level 1.0"),
        ({"level": 9}, "'level' has the level 9"),
        ({"dose": "high"}, "'dose' is not numeric"),
        ({"age": 99.0}, "bs.*extrapolation"),
    ],
)
def test_bad_data_at_prediction(table, change, message):
    model = build("single", formula=RICH, **IDS).fit(table)
    with pytest.raises(ValueError, match=message):
        model.predict(table.assign(**change))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ dosee", "Did you mean 'dose'"),
        ("y ~ (dose", "cannot be read"),
        ("y ~ dose + (1 | id)", "group_column"),
        ("y + age ~ dose", "one numeric column"),
        ("site ~ dose", "one numeric column"),
        ("dose", "no left side"),
        ("y ~ np.log(t)", r"'np.log\(t\)' is -inf in row"),
        ("y ~ unknown(t)", "cannot be evaluated"),
        ("y ~ day", "dates or durations"),
    ],
)
def test_bad_formulas(table, formula, message):
    with pytest.raises(ValueError, match=message):
        build("single", formula=formula, **IDS).fit(table.assign(day=pd.Timestamp("2020")))


def test_a_missing_extra_names_its_install_command(table, monkeypatch):
    monkeypatch.setitem(sys.modules, "formulaic", None)
    with pytest.raises(ImportError, match=r'pip install ".\[formula\]"'):
        ExpectileGEERegressor(formula="y ~ dose").fit(table)
