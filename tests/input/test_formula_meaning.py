"""A formula means what formulaic means by it, and a row's prediction is that row's alone."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sklearn_geee import ExpectileGEERegressor
from sklearn_geee.exceptions import DataWarning

RNG, N = np.random.default_rng(0), 150
TABLE = pd.DataFrame(
    {
        "x": RNG.normal(size=N),
        "short": RNG.choice([0.1, 0.2, 0.7], N).astype("float32"),
        "k": RNG.integers(1, 9, N),
        "a": RNG.random(N) < 0.5,
        "b": RNG.random(N) < 0.5,
        "arm": pd.Series(RNG.choice(["low", "mid", "high"], N), dtype=object),
        "dose": pd.Categorical.from_codes(RNG.integers(3, size=N), ["s", "m", "l"], ordered=True),
        "y": RNG.normal(size=N),
    }
)
ROWWISE = [
    *("x", "short", "k", "a", "arm", "dose", "C(k % 3)", "C(a)", "C(arm, contr.sum)", "center(k)"),
    *("I(a & b)", "I(~a)", "I(a | (k > 4))", "I(a ^ b)", "I(k & 1)", "I(k // 2)", "I(a * k)"),
    *("I(arm == 'low')", "I(short == 0.1)", "I(dose >= 'm')", "I(dose.cat.codes)", "scale(x)"),
    *("I(arm.map({'low': 1, 'mid': 2, 'high': 5}))", "C(arm.replace('mid', 'low'))"),
    *("I(arm.isin(['low', 'mid']))", "I(arm.str.len())", "np.where(a, x, 0)", "np.log(k)"),
    *("I(k.map({1: 0.5}).fillna(k))", "poly(x, 2)", "bs(x, df=4)", "I(x.clip(-1, 1))"),
]
NOT_ROWWISE = [
    *("I(x - x.mean())", "I(k / k.max())", "I(x > np.median(x))", "I(x.rank())", "I(k.cumsum())"),
    *("I(k - k.min())", "C(x > x.mean())", "I(arm.astype('category').cat.codes)"),
    *("I(x.groupby(arm).transform('mean'))", "center(x / x.std())", "I(x.diff().fillna(0))"),
]
TYPES = [
    lambda table: table,
    lambda table: table.astype({"k": "int8", "arm": "string"}),
    lambda table: table.astype({"k": "uint16", "a": "boolean"}),
    lambda table: table.astype({"k": object, "x": object, "b": object}),
    lambda table: table.astype({"k": "Int32", "x": "Float64", "short": "Float32"}),
    lambda table: table.astype({"k": "int16[pyarrow]", "a": "bool[pyarrow]"}),
    lambda table: pl.from_pandas(table).cast({"dose": pl.Enum(["s", "m", "l"])}),
    pa.Table.from_pandas,
]
term = st.lists(st.sampled_from(ROWWISE), min_size=1, max_size=2, unique=True).map(":".join)
terms = st.lists(term, min_size=1, max_size=3, unique=True).map(" + ".join)


@settings(max_examples=120)
@given(terms, st.sampled_from(TYPES), st.sampled_from(TYPES), st.integers(0, N - 3))
@pytest.mark.filterwarnings("ignore:The other terms determine")
def test_generated_formulas(right, in_fit, in_predict, row):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        design = np.asarray(formulaic.model_matrix(right, TABLE), dtype=float)
    model = ExpectileGEERegressor(formula=f"y ~ {right}").fit(in_fit(TABLE))
    assert len(model.terms_) == design.shape[1]
    predicted = model.predict(in_predict(TABLE))
    assert_allclose(predicted, design @ np.append(model.intercept_, model.coef_), atol=1e-5)
    for count in (1, 3):
        few = TABLE[row : row + count]
        assert_allclose(model.predict(in_predict(few)), predicted[row : row + count], atol=1e-10)
    few = few.assign(dose=few["dose"].cat.remove_unused_categories())
    assert_allclose(model.predict(few), predicted[row : row + 3], atol=1e-10)


@settings(max_examples=60)
@given(st.sampled_from(NOT_ROWWISE), terms, st.sampled_from("+*"), st.sampled_from(TYPES))
@pytest.mark.filterwarnings("ignore:The other terms determine")
def test_terms_that_depend_on_other_rows_warn(culprit, others, sign, convert):
    model = ExpectileGEERegressor(formula=f"y ~ {culprit} {sign} {others}")
    with pytest.warns(DataWarning, match="depends on the other rows.*center"):
        model.fit(convert(TABLE))
    with pytest.warns(DataWarning, match="depends on the other rows"):
        model.predict(TABLE)


@pytest.mark.parametrize(
    "term",
    ["I(n**3)", "I(n * n * n)", "np.power(n, 3)", "I((n & 15) * n**3)", "n:I(n + 1):I(2 * n)"],
)
def test_integers_do_not_overflow(term):
    table = TABLE.assign(n=TABLE["k"] * 10**7 + 1)
    model = ExpectileGEERegressor(formula=f"y ~ {term}").fit(table)
    cube = ExpectileGEERegressor(formula="y ~ I(k**3)").fit(table)
    assert_allclose(model.predict(table), cube.predict(table), atol=1e-6)


@pytest.mark.parametrize("term", ["I(a - b)", "I(k**-1)"])
def test_what_only_floats_allow(term):
    model = ExpectileGEERegressor(formula=f"y ~ {term}")
    expected = model.fit(TABLE.astype({"a": float, "b": float, "k": float})).coef_
    assert_allclose(model.fit(TABLE).coef_, expected)


def test_terms_keep_their_released_names():
    model = ExpectileGEERegressor(formula="y ~ a + C(b) + C(k > 4) + C(k % 2) + dose").fit(TABLE)
    names = ["a", "C(b)[T.1.0]", "C(k > 4)[T.True]", "C(k % 2)[T.1]", "dose[T.m]", "dose[T.l]"]
    assert model.terms_[1:] == names


@pytest.mark.parametrize("left", ["scale(`my y`)", "np.log(`my y` + 9)", "Q('my y')", "`my y`"])
def test_a_dot_never_holds_the_response(left):
    table = TABLE[["x", "y"]].rename(columns={"y": "my y"})
    assert ExpectileGEERegressor(formula=f"{left} ~ .").fit(table).terms_ == ["Intercept", "x"]


@pytest.mark.parametrize(
    ("name", "right"),
    [
        ("base.line", "np.log(base.line)"),
        ("dose (mg)", "dose (mg)"),
        ("blood pressure", "blood pressure"),
        ("pre-test", "pre-test"),
        ("2nd", "np.log(2nd)"),
    ],
)
def test_awkward_names_get_the_hint(name, right):
    table = TABLE[["k", "y"]].rename(columns={"k": name})
    with pytest.raises(ValueError, match="in backticks"):
        ExpectileGEERegressor(formula=f"y ~ {right}").fit(table)
    ExpectileGEERegressor(formula="y ~ " + right.replace(name, f"`{name}`")).fit(table)


def test_a_column_named_like_a_keyword():
    table = TABLE.rename(columns={"k": "class"})
    with pytest.raises(ValueError, match=r"write Q\('class'\)"):
        ExpectileGEERegressor(formula="y ~ C(class)").fit(table)
    assert len(ExpectileGEERegressor(formula="y ~ C(Q('class'))").fit(table).terms_) == 8


@pytest.mark.parametrize("unit", ["s", "us", "ns"])
def test_dates_as_levels(unit):
    day = pd.to_datetime(TABLE["k"] % 3, unit="D")
    model = ExpectileGEERegressor(formula="y ~ C(day)").fit(TABLE.assign(day=day))
    predicted = model.predict(TABLE.assign(day=day.dt.as_unit(unit)))
    assert_allclose(predicted, TABLE["y"].groupby(day).transform("mean"))


def test_an_unseen_level_is_caught_whatever_the_warning_filters():
    model = ExpectileGEERegressor(formula="y ~ arm + x").fit(TABLE)

    def is_refused(_):
        with pytest.raises(ValueError, match="'new', which was not seen"):
            model.predict(TABLE[:5].assign(arm="new"))
        return True

    with warnings.catch_warnings(), ThreadPoolExecutor(4) as pool:
        warnings.simplefilter("ignore")
        before = list(warnings.filters)
        assert all(pool.map(is_refused, range(40)))
        assert [one for one in warnings.filters if one not in before and one[0] == "error"] == []


def test_a_map_that_misses_a_level_is_refused():
    with pytest.raises(ValueError, match="has no value in row"):
        ExpectileGEERegressor(formula="y ~ C(arm.map({'low': 'l', 'mid': 'm'}))").fit(TABLE)
