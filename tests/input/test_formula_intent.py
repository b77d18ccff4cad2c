"""Reference levels, the main effect of `by`, and names in backticks mean what was written."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_geee import ExpectileGEERegressor
from sklearn_geee.exceptions import DataWarning, InferenceWarning

SINCE = "C(since, contr.treatment(-1))"


@pytest.fixture
def table():
    random = np.random.default_rng(0)
    unit, year = np.indices((60, 8)).reshape(2, -1)
    table = pd.DataFrame({"unit": unit, "year": year, "since": year - 4, "treated": unit % 2})
    table["x"], table["z"], noise = random.normal(size=(3, len(table)))
    table["site"], table["flag"] = unit % 3 + 1, unit % 4 == 0
    table["arm"] = np.where(unit % 5 < 2, "arm A", "arm B")
    return table.assign(y=table["treated"] * (year >= 4) + 3 * (table["site"] == 2) + noise)


def fit(formula, table, tau=0.5):
    model = ExpectileGEERegressor(tau, formula=formula, group_column="unit", interval="wald")
    return model.fit(table)


@pytest.mark.parametrize(
    ("rest", "tau"),
    [("| unit + year", 0.5), ("| unit + year", 0.7), ("- 1 | unit + year", 0.5)],
)
def test_the_stated_reference_is_left_out(table, rest, tau):
    dummies = {f"d{k}": table["treated"] * (table["year"] == k) for k in range(8) if k != 3}
    expected = fit(f"y ~ {' + '.join(dummies)} {rest}", table.assign(**dummies), tau)
    model = fit(f"y ~ treated:{SINCE} {rest}", table, tau)
    assert model.aliased_ == [f"treated:{SINCE}[-1]"]
    assert_allclose(model.coef_table().drop(model.aliased_), expected.coef_table(), rtol=1e-6)
    assert "stated reference level" in " ".join(str(model.summary()).split())


@pytest.mark.parametrize("term", ["{}:treated", "C(site):{}", "treated:{} + I(1 - treated):x"])
def test_the_reference_goes_beside_dummies_too(table, term):
    formula = "y ~ " + term.format(SINCE)
    absorbed = fit(formula + " | unit + year", table).coef_table()["estimate"]
    chosen = absorbed[absorbed.index.str.contains(":")].dropna()
    assert not chosen.index.str.contains("[-1]", regex=False).any()
    if "site" not in term:
        plain = fit(formula + " + C(unit) + C(year)", table)
        assert_allclose(pd.Series(plain.coef_, plain.terms_[1:])[chosen.index], chosen, rtol=1e-6)


def test_other_aliasing_warns_only_if_it_changes_a_meaning(table):
    with pytest.warns(InferenceWarning, match=r"determine 'treated:C\(since\)\[3\]'.*meaning"):
        fit("y ~ treated:C(since) | unit + year", table)
    staggered = table.assign(since=table["year"] - 3 - table["site"])
    with pytest.warns(InferenceWarning, match="changes the meaning"):
        fit(f"y ~ {SINCE} | unit + year", staggered)
    fit("y ~ treated * I(year > 3) | unit + year", table)
    fit("y ~ x + s(x) + I(0 * z)", table)


def test_a_linear_term_is_not_the_main_effect_of_three_codes(table):
    expected = fit("y ~ C(site) + s(x, by=site, k=5)", table)
    with pytest.warns(InferenceWarning, match="determine 'site'"):
        model = fit("y ~ site + s(x, by=site, k=5)", table)
    assert_allclose(model.predict(table), expected.predict(table), atol=1e-6)
    assert not fit("y ~ poly(site, 2) + s(x, by=site, k=5)", table).aliased_
    assert not fit("y ~ treated + s(x, by=treated, k=5)", table).aliased_
    coarse = fit("y ~ year + s(x, by=year > 3, k=5)", table)
    assert "C(year > 3)[T.True]" in coarse.terms_


@pytest.mark.parametrize(("by", "main"), [("arm", "arm"), ("flag", "flag"), ("site", "C(site)")])
def test_the_added_main_effect_has_its_usual_name(table, by, main):
    added = fit(f"y ~ s(x, by={by}, k=5)", table)
    written = fit(f"y ~ {main} + s(x, by={by}, k=5)", table)
    pd.testing.assert_frame_equal(added.coef_table(), written.coef_table())
    if by == "arm":
        terms = added._fitted().reader.terms
        assert terms.find("C(arm)") == terms.find("C(arm)[T.arm B]") == terms.find("arm")


@pytest.mark.parametrize(
    "name", ["kg/m²", "dose (µg)", "µg", "class", "C", "s", "a", "it's", "1st", "a)b", "z b"]
)
def test_any_name_works_in_backticks(table, name):
    table = table.assign(z_b=table["z"] ** 2)
    for column, formula in [
        ("x", "y ~ s({}, k=5)"),
        ("site", "y ~ s(z, by={}, k=5)"),
        ("x", "y ~ center({0} + z_b) + np.where(`arm` == 'arm A', {0}, 0) + {{{0} ** 2}}"),
    ]:
        renamed = table.rename(columns={column: name})
        model = pickle.loads(pickle.dumps(fit(formula.format(f"`{name}`"), renamed)))
        expected = fit(formula.format(column).replace("`", ""), table)
        assert_allclose(model.predict(renamed[:9]), expected.predict(table[:9]), atol=1e-8)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("s(x, bs='cr')", "not bs='cr'"),
        ("s(x, z)", "not z"),
        ("s(*x)", r"not \*x"),
        ("s(x, k=5, k=6)", "twice"),
        ("s(x, by=None)", "not a column"),
        ("s(x, by=3)", "not a column"),
        ("s('x')", "not a column"),
        ("s(x, by=[arm, site])", "single column"),
        ("s(x, by=arm:site)", "A smooth is written"),
        ("np.log(s(x))", "term of its own"),
        ("Intercept", "column named 'Intercept'"),
        ("Intercept * x", "column named 'Intercept'"),
    ],
)
def test_refusals(table, term, message):
    with pytest.raises(ValueError, match=message):
        fit(f"y ~ {term}", table.assign(Intercept=table["z"]))


@pytest.mark.parametrize("beside", ["x", "s(x, k=5)", "s(x, k=5, by=flag)"])
def test_a_slope_that_is_shared_with_the_curves_of_by_warns(table, beside):
    with pytest.warns(InferenceWarning, match=r"by=arm\)\[arm B\].*meaning.*without x or s\(x\)"):
        fit(f"y ~ {beside} + s(x, k=5, by=arm)", table)


@pytest.mark.parametrize("terms", ["x + s(x, k=5) + s(z, k=5)", "x * arm + s(x, k=5, by=arm)"])
def test_a_slope_for_each_curve_is_silent(table, terms):
    fit(f"y ~ {terms}", table)


@pytest.mark.parametrize("terms", ["`1` + x", "s(`1`, k=5) + x", "x + x:`1`", "`1` | unit"])
def test_a_column_named_1_is_not_taken_for_the_intercept(table, terms):
    renamed, formula = table.rename(columns={"z": "1"}), f"y ~ {terms}"
    with pytest.raises(ValueError, match=r"column named '1'.*Q\('1'\)"):
        fit(formula, renamed)
    expected = fit(formula.replace("`1`", "z"), table)
    assert_allclose(fit(formula.replace("`1`", "Q('1')"), renamed).coef_, expected.coef_)


@pytest.mark.parametrize(
    ("formula", "name"), [("z ~ x", "1"), ("y ~ 0 + z + x", "1"), ("y ~ z + x", "0")]
)
def test_a_numeral_names_a_column_where_no_intercept_shares_it(table, formula, name):
    model = fit(formula.replace("z", f"`{name}`"), table.rename(columns={"z": name}))
    assert_allclose(model.coef_, fit(formula, table).coef_)


@pytest.mark.parametrize("label", ["(3, 7]", "[3,7)", "a)", "(0", "{b", "}", "o`clock", "it's (a"])
def test_a_label_may_hold_unpaired_brackets(table, label):
    table["band"] = table["site"].map({1: "!", 2: label, 3: "~"})
    model = fit(f'y ~ C(band, contr.treatment("{label}"))', table)
    assert_allclose(model.coef_, fit("y ~ C(site, contr.treatment(2))", table).coef_)
    assert model.terms_[1] == f"C(band, contr.treatment({label!r}))[T.!]"
    flag = fit(f'y ~ {{band == "{label}"}} | year', table)
    assert_allclose(flag.coef_, fit("y ~ {site == 2} | year", table).coef_)


def test_the_curves_of_a_boolean_column_keep_their_released_names(table):
    names = list(fit("y ~ s(x, k=5, by=flag)", table).edf_)
    assert names == ["s(x, k=5, by=flag)[0.0]", "s(x, k=5, by=flag)[1.0]"]


@pytest.mark.parametrize("term", ["x.fillna(0)", "np.nan_to_num(x)"])
def test_a_term_that_fills_values_of_rows_left_out_warns(table, term):
    model = ExpectileGEERegressor(formula=f"y ~ {term}", group_column="unit", missing="drop")
    model.fit(table)
    with pytest.warns(DataWarning, match="never sees a missing value"):
        model.fit(table.assign(x=table["x"].where(table["year"] > 0)))
    assert model.n_dropped_ == 60


def test_arithmetic_in_by_warns_unless_it_is_marked(table):
    with pytest.warns(DataWarning, match="can share a curve"):
        fit("y ~ s(x, by=site * treated)", table)
    assert len(fit("y ~ s(x, by=I(site * treated))", table).edf_) == 4
