"""Notation that Python reads differently from R gets a warning or a hint, and sound use neither."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_geee import ExpectileGEERegressor
from sklearn_geee.exceptions import DataWarning


@pytest.fixture
def table():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(300, 3)), columns=["x", "y", "z"])
    table["a"], table["b"], table["c"] = random.random((3, 300)) > 0.5
    table["n"], table["flag"] = random.integers(1, 9, 300), random.integers(0, 2, 300)
    return table.assign(unit=np.arange(300) // 3)


def fit(formula, table):
    return ExpectileGEERegressor(formula=formula, group_column="unit", interval="wald").fit(table)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ I(n^2)", "write **"),
        ("y ~ x + offset(n^2)", "write **"),
        ("y ~ center(`n`^2)", "write **"),
        ("y ~ I(a + b)", "To count"),
        ("y ~ I(a + b + x)", "To count"),
        ("y ~ C((x > 0) + (z > 0))", "To count"),
        ("y ~ I(~flag)", "To negate"),
        ("y ~ I(-a * x)", "logical not"),
        ("y ~ x + x*x", "I(x**2)"),
        ("y ~ I(n & flag)", "bits of integers"),
        ("y ~ I(x > 1 & flag)", "in parentheses"),
        ("y ~ I(a & b == 0)", "in parentheses"),
        ("y - z ~ x", "I(y - z)"),
        ("(y - z) ~ x", "For arithmetic"),
        ("y - 1 ~ x", "I(y - 1)"),
        ("y^2 ~ x", "I(y**2)"),
        ("y:z ~ x", "I(y*z)"),
        ("y ~ x + x^2", "I(x**2)"),
        ("y ~ np.log(n)**2", "I(np.log(n)**2)"),
        ("y ~ x - z", "'z' is not among"),
        ("y ~ -z + x", "'z' is not among"),
        ("y ~ n + (x - n):z", "'n' is not among"),
        ("y ~ x - zz", "'zz' is not among"),
        ("y ~ x - 2", "'2' is not among"),
        ("y ~ 2:x", "labelled 'x'"),
        ("y ~ x:0.5", "labelled 'x'"),
        ("y ~ (x + z)/2", "I((a + b) / 2)"),
        ("2:y ~ x", "I(2*y)"),
        ("y ~ x/n", "I(x / n)"),
        ("y ~ np.log(n)/x", "I(np.log(n) / x)"),
        ("y ~ x^10", "I(x**10)"),
        ("y ~ (x)^2", "I(x**2)"),
        ("y ~ (x*z)^2", "a power crosses"),
        ("y ~ x*z*x", "I(x**2)"),
        ("y ~ x*(x + z)", "I(x**2)"),
        ("y ~ `x`*x", "I(x**2)"),
        ("y ~ np.log(n):np.log( n )", "I(np.log(n)**2)"),
        ("y ~ (x - 1):z", "I(x - 1)"),
        ("y ~ (0 + x)", "end the formula"),
    ],
)
def test_a_misreading_warns(table, formula, advice):
    with pytest.warns(DataWarning, match=re.escape(advice)) as caught:
        fit(formula, table)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "formula",
    [
        "I(y - z) ~ x - 1",
        "{y - z} ~ -1 + I(x - n)",
        "y ~ x*z - z:x",
        "y ~ (x + z + n)^2 - x:n",
        "y ~ . - unit - z",
        "y ~ I(a ^ b) + I(~c) + I(flag & a)",
        "y ~ I((n & 4) > 0) + I((x > 0) & (z < 0))",
        "y ~ I((x > 1) + (x < -1))",
        "y ~ I(a + b - c)",
        "y ~ flag/x",
        "y ~ C(n)/x",
        "y ~ 0 + x - 1",
        "y ~ (1 + x):z",
        "y ~ (x + z)*(x + z)",
        "y ~ x*(. - a - b - c)",
        "y ~ x + z:x + I(x*x)",
        "y ~ I(x * len('x^2 - offset(z) . '))",
    ],
)
def test_sound_use_is_silent(table, formula):
    fit(formula, table)


def test_the_remedy_counts(table):
    expected = np.polyfit(table[["a", "b"]].sum(axis=1), table["y"], 1)[0]
    assert_allclose(fit("y ~ I(1 * a + b)", table).coef_, [expected])


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ I(x^2)", "with **"),
        ("y ~ I(!a)", "I(a == 0)"),
        ("y ~ I(n %% 2)", "% and //"),
        ("y ~ I(0 < x < 1)", "in parentheses"),
        ("y ~ ifelse(a, x, z)", "np.where"),
        ("y ~ I(a == T)", "True and False"),
        ("y ~ log(n, 2)", "np.log(base)"),
        ("y/n ~ x", "I("),
        ("y*2 ~ x", "I("),
        ("y + z ~ x", "I("),
        ("-y ~ x", "I("),
        ("y ~ x/100", "I(x / 100)"),
        ("y ~ x*2", "I(2 * x)"),
        ("y ~ C(n, 3)", "contr.treatment(3)"),
        ("y ~ x^0.5", "I(x**0.5)"),
        ("y ~ x^-1", "inside I()"),
        ("y ~ (x + 1)^2", "inside I()"),
        ("y ~ x:-z", "inside I()"),
        ("y ~ (x + z + n)^40", "a * b * c"),
        ("y ~ x - (z + offset(n))", "offset(-z)"),
    ],
)
def test_an_error_gives_the_python_notation(table, formula, advice):
    with pytest.raises(ValueError, match=re.escape(advice)):
        fit(formula, table)


def test_a_name_in_backticks_holds_no_operator(table):
    fit("y ~ `x^2` + `2:z`", table.rename(columns={"x": "x^2", "z": "2:z"}))
    with pytest.warns(DataWarning, match=re.escape("I(`x 1`**2)")):
        fit("y ~ `x 1`^2", table.rename(columns={"x": "x 1"}))
