"""Contrasts, the tables of a paper, and how numbers are printed."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from maketables import ETable
from numpy.testing import assert_allclose

from sklearn_geee import ExpectileGEERegressor, ExpectileGridRegressor
from sklearn_geee.exceptions import InferenceWarning
from sklearn_geee.inspection import average_effects, average_predictions
from sklearn_geee.tables import for_latex, pool, regression_table
from tests.helpers import build, fit, paper_defaults

pytestmark = paper_defaults

IDS = {"group_column": "id", "time_column": "t"}


def test_contrasts(frame):
    model = build("grid", formula="y ~ arm * t", **IDS).fit(frame)
    assert_allclose(model.contrast_table("arm"), model.coef_table().xs("arm", level="term"))
    at_two = model.predict_difference(frame[:1].assign(arm=1, t=2), frame[:1].assign(arm=0, t=2))
    table = model.contrast_table({"arm": 1, "arm:t": 2})
    assert_allclose(table, at_two)
    assert table.index[0] == (0.2, "arm + 2 arm:t")
    assert model.contrast_table({"mid": {"arm": 1, "arm:t": 2}}).index[2] == (0.8, "mid")
    across = {(0.8, "arm"): 1, (0.2, "arm"): -1}
    for hypothesis in (across, np.kron([-1, 0, 1], [0, 1, 0, 0])):
        table = model.contrast_table(hypothesis)
        assert table.index.tolist() == ["arm at 0.8 - arm at 0.2"]
        assert table["p_value"].item() == pytest.approx(model.wald_test(across).pvalue)
    with pytest.raises(ValueError, match="naive covariance"):
        model.set_params(estimator__cov_type="naive").fit(frame).contrast_table(across)


def test_a_column_stands_for_the_terms_made_from_it(frame):
    model = build("single", formula="y ~ arm * C(t) + bs(dose, df=4)", **IDS).fit(frame)
    for short, full in (("t", "C(t)"), ("t:arm", "arm:C(t)"), ("dose", "bs(dose, df=4)")):
        assert model.wald_test(short) == model.wald_test(full)


def test_standard_errors_of_each_expectile(data):
    model = fit(build("grid"), data)
    far = 1e3 * data.X
    expected = np.array([one.predict(far, return_std=True) for one in model.estimators_])
    values, std = model.predict_expectiles(far, return_std=True)
    assert_allclose([values, std], expected.transpose(1, 2, 0))
    _, in_order = model.predict_expectiles(far, monotone=True, return_std=True)
    assert_allclose(in_order, np.take_along_axis(std, values.argsort(axis=1), axis=1))


def test_terms_down_and_expectiles_or_models_across(data):
    grid = fit(ExpectileGridRegressor(taus=np.linspace(0.1, 0.9, 9)), data)
    table, row = regression_table(grid, decimals=2), grid.coef_table().iloc[9]
    assert table.columns[2] == "0.3"
    assert table.loc["x0", "0.3"] == "{estimate:.2f} ({lower:.2f}, {upper:.2f})".format(**row)
    assert table.loc["Rows", "0.1"] == str(grid.n_rows_) == str(len(data.y))
    small, full = (
        fit(ExpectileGEERegressor(), data, X=data.X[:, :1]),
        fit(ExpectileGEERegressor(), data),
    )
    both = regression_table(
        {"a": small, "b": full}, terms=["x2", "x0"], uncertainty="std_error", counts=False
    )
    assert both.index.tolist() == ["x2", "x0"]
    assert both["a"]["x2"] == ""
    assert both["b"]["x2"] == "{estimate:.3f} ({std_error:.3f})".format(
        **full.coef_table().loc["x2"]
    )
    assert regression_table([grid, small]).columns[-1] == ("(2)", "0.5")


def test_maketables(data, kind, tmp_path):
    X = pd.DataFrame(data.X, columns=["R&D_50%", "<b>dose</b>", "age"])
    model = fit(build(kind), data, X=X, y=pd.Series(data.y, name="cost_$"))
    estimate = model.coef_table()["estimate"].iloc[1]
    html = ETable([model]).make(type="html")
    html = html if isinstance(html, str) else html.as_raw_html()
    assert f"{estimate:.3f}" in html
    assert "<b>dose" not in html
    cells = [
        cell.text for row in ETable([model]).make(type="docx").tables[0].rows for cell in row.cells
    ]
    assert {"cost_$", str(len(data.y)), "Clusters"} <= set(cells)
    assert any(cell.startswith("R&D_50%") for cell in cells)
    latex = ETable(for_latex(model)).make(type="tex")
    assert f"{estimate:.3f}" in latex
    for escaped in (r"R\&D\_50\%", r"cost\_\$", r"\textless{}b"):
        assert escaped in latex
    assert r"R\&D\_50\%" in regression_table(model).to_latex(escape=True)


def test_the_summary_reads_well(data):
    grid = ExpectileGridRegressor(taus=np.linspace(0.1, 0.9, 9))
    summary = fit(grid, data, y=1e4 * data.y).summary()
    for text in (str(summary), summary._repr_html_()):
        assert not re.search(r"0\.3000|\de\+|p = 0\b(?!\.)", text)
    assert len(str(summary).splitlines()) < 60
    text = str(fit(ExpectileGEERegressor(), data, y=data.y + 99 * data.X[:, 0]).summary())
    assert "after 1 step\n" in text
    assert "p < 0.0001" in text
    lines = [line for line in text.splitlines() if re.match(r"x\d|Intercept", line)]
    assert len({tuple(found.start() for found in re.finditer(r"\.", line)) for line in lines}) == 1


def test_an_interaction_has_one_row_whichever_way_round(frame):
    models = [
        build("single", formula=f"y ~ {terms}", group_column="id").fit(frame)
        for terms in ("C(arm) * dose", "dose * C(arm)")
    ]
    table = regression_table(models, counts=False)
    assert len(table) == 4
    assert table.iloc[:, 0].equals(table.iloc[:, 1])


def test_a_ratio_near_one_keeps_the_digits_that_matter(frame):
    model = build("single", formula="y ~ I(1e8 * dose)", family="gamma", group_column="id").fit(
        frame
    )
    cell = regression_table(model, exponentiate=True).iloc[1, 0]
    shown = [float(part.strip("(),")) - 1 for part in cell.split()]
    expected = model.coef_table(exponentiate=True).iloc[1][["estimate", "lower", "upper"]] - 1
    assert shown == pytest.approx(list(expected), rel=0.01)


def test_labels_and_which_models_are_exponentiated(frame):
    frame = frame.assign(y=abs(frame["y"]) + 1)
    options = {"formula": "y ~ arm * dose", "group_column": "id", "interval": "wald"}
    plain = ExpectileGEERegressor(**options).fit(frame)
    linked = ExpectileGEERegressor(family="gamma", **options).fit(frame)
    labels = {"dose:arm": "Extra per mg", "Intercept": "Baseline", "Clusters": "Patients"}
    shown = {"terms": ["arm", "arm:dose"], "decimals": 3, "labels": labels}
    table = regression_table([plain, linked], exponentiate=True, **shown)
    assert table.index.tolist() == ["arm", "Extra per mg", "Rows", "Patients"]
    assert table.iloc[0, 0].startswith(f"{plain.coef_[0]:.3f}")
    assert table.iloc[0, 1].startswith(f"{np.exp(linked.coef_[0]):.3f}")
    alone = regression_table(plain, exponentiate=True, **shown)  # as for a logged response
    assert alone.iloc[0, 0].startswith(f"{np.exp(plain.coef_[0]):.3f}")
    with pytest.raises(ValueError, match="Did you mean 'dose'"):
        regression_table(plain, labels={"dosee": "Dose"})


def test_labels_stay_text_in_excel(frame, tmp_path):
    X = frame.rename(columns={"dose": "=1+1", "age": "#N/A", "t": "=A1"})
    model = ExpectileGEERegressor(group_column="id", fixed_effects="=A1", interval="wald")
    model.fit(X.drop(columns="y"), X["y"])
    regression_table({"=B2": model}, labels={"arm": "=SUM(1)"}).to_excel(tmp_path / "table.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "table.xlsx").active
    cells = [cell for row in sheet.iter_rows() for cell in row if cell.value]
    assert {cell.data_type for cell in cells} == {"s"}
    assert {"=1+1", "#N/A", "=A1", "=B2", "=SUM(1)"} <= {cell.value.strip() for cell in cells}


def test_any_table_is_escaped_for_latex(frame):
    X = frame.assign(age_band=np.array(["18--65", "<18", ">65|x"])[frame["id"] % 3])
    model = ExpectileGEERegressor(formula="y ~ age_band", group_column="id", interval="wald").fit(X)
    table = regression_table({"R&D <1": model}, labels={"Intercept": "[0, 1)"})
    text = for_latex(table).to_latex()
    assert not set("<>|") & set(text)
    for code in (r"age\_band[T.\textless{}18]", r"R\&D \textless{}1", "\n{}[0, 1) &"):
        assert code in text
    means = X.groupby(["age_band", "arm"])[["y"]].mean()
    escaped = for_latex(means)
    assert escaped.index.names == [r"age\_band", "arm"]
    assert escaped.index[0] == ("18-{}-65", 0)
    assert_allclose(escaped, means)
    with pytest.raises(ValueError, match="finished table"):
        for_latex(table, exponentiate=True)


CELL = "{estimate:.2f} ({lower:.2f}, {upper:.2f})"


@pytest.fixture
def events(frame):
    return frame.assign(since=frame["t"].rank(method="dense").astype(int) - 4, arm=frame["id"] % 2)


def event_study(kind, events, terms="C(since, contr.treatment(base=-1)) + arm"):
    return build(kind, formula=f"y ~ {terms}", interval="wald", **IDS).fit(events)


def test_result_tables_stand_beside_models(events):
    grid = event_study("grid", events)
    effects, tau = average_effects(grid, events, feature="arm"), grid.coef_table().index[0][0]
    shifted = effects.assign(estimate=effects["estimate"] + 0.1)
    shifted["statistic"] = shifted["estimate"] / shifted["std_error"]
    pooled = pool([effects, shifted], df=50, scale="identity")
    sources = {"Observed": effects, "Model": grid, "Imputed": pooled}
    labels = {"arm": "Therapy", "1 - 0": "Therapy"}
    table = regression_table(sources, terms=list(labels), labels=labels, decimals=2)
    assert table.index.tolist() == ["Therapy", "Rows", "Clusters"]
    assert table.columns.unique(0).tolist() == list(sources)
    # Without an interaction, the average effect is the coefficient.
    assert table["Observed"].iloc[0].equals(table["Model"].iloc[0])
    assert table.loc["Therapy", ("Imputed", f"{tau:g}")] == CELL.format(**pooled.iloc[0])
    assert table.loc["Rows", "Observed"].eq("").all()
    assert regression_table(grid.coef_table()).equals(regression_table(grid, counts=False))


def test_the_rows_of_result_tables(events):
    model = event_study("single", events)
    means = average_predictions(model, events, by="arm", at={"since": [-2, 0]})
    table = regression_table(
        means[["estimate", "lower", "upper"]], labels={"arm": "Arm"}, decimals=2
    )
    assert table.loc["Arm = 1, since = −2", "estimate"] == CELL.format(**means.loc[1, -2])
    overall = average_predictions(model, events)
    contrast = model.contrast_table({"Twice": {"arm": 2}})
    assert regression_table([overall, contrast]).index.tolist() == ["all rows", "Twice"]
    effects = average_effects(model, events, feature="since", reference=-1)
    assert effects.index[0] == "-3 - -1"
    assert regression_table(effects).index.tolist() == [
        "−3 vs −1",
        "−2 vs −1",
        "0 vs −1",
        "1 vs −1",
    ]
    assert regression_table(effects, terms="-2 - -1").index.tolist() == ["−2 vs −1"]
    assert for_latex(effects).index[0] == "$-$3 vs $-$1"


def test_result_tables_that_cannot_be_shown(events):
    model = event_study("grid", events)
    table = model.coef_table()
    for sources, options, message in [
        ([model, model.coef_table(0.9)], {}, "level 0.9, where 0.95"),
        (table, {"level": 0.9}, "level 0.95, where 0.9 "),
        (table, {"exponentiate": True}, "finished table"),
        (table[["estimate"]], {}, "numeric columns"),
        (table.reset_index(), {}, "set_index"),
        (pd.concat([table, table]), {}, "told apart"),
        (table, {"terms": "armm"}, "Did you mean 'arm'"),
    ]:
        with pytest.raises(ValueError, match=message):
            regression_table(sources, **options)


def test_each_row_has_its_own_decimals(frame):
    plain, scaled = (
        regression_table(build("grid", formula=f"y ~ arm + {dose}", **IDS).fit(frame))
        for dose in ("dose", "I(1000 * dose)")
    )
    assert plain.loc["arm"].equals(scaled.loc["arm"])
    before, after = (
        {len(x) for x in re.findall(r"\.(\d+)", t.iloc[2].sum())} for t in (plain, scaled)
    )
    assert after == {before.pop() + 3}


def test_one_label_serves_a_factor(events):
    events["band"] = np.array(["(0, 5]", "[5, 9)", "a:b [mg]"])[events["id"] % 3]
    model = event_study("single", events, "C(since, contr.treatment(base=-1)) + band * arm")
    labels = {"band[T.[5, 9)]": "Middle", "band": "Band", "since": "Year", "arm:band": "Extra"}
    expected = ["Year: −3", "Year: −2", "Year: 0", "Year: 1", "Middle", "Band: a:b [mg]"]
    expected += ["Extra: [5, 9)", "Extra: a:b [mg]"]
    for source in (model, model.coef_table()):
        terms = ["since", "band", "arm:band"]
        assert (
            regression_table(source, terms=terms, labels=labels, counts=False).index.tolist()
            == expected
        )


@pytest.mark.parametrize("kind", ["single", "grid"])
def test_a_test_of_chosen_levels(events, kind):
    model = event_study(kind, events, "C(since, contr.treatment(base=-1)) * arm")
    names = [f"C(since, contr.treatment(base=-1))[T.{level}]" for level in (-3, -2)]
    test = model.wald_test("since", levels=[-3, -2])
    assert test == model.wald_test(names)
    assert test == model.wald_test("since", levels=np.array([-3.0, -2, -1, -2]))
    assert model.wald_test("arm:since", levels=-2) == model.wald_test(f"{names[1]}:arm")
    # That three levels are equal is one hypothesis, whichever of them is the reference.
    other = event_study(kind, events, "C(since) * arm").wald_test("since", levels=range(-3, 0))
    assert other.statistic == pytest.approx(test.statistic, rel=1e-4)
    for term, levels, message in [
        ("since", [-9], "exactly one factor"),
        ("since", [-1], "reference level"),
        ("since", [], "empty"),
        ("arm", [1], "not a factor"),
        (None, [-2], "one term"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.wald_test(term, levels=levels)
    with pytest.raises(ValueError, match="treatment contrasts"):
        event_study(kind, events, "C(since, contr.sum)").wald_test("since", levels=[-2])


@pytest.mark.parametrize("kind", ["single", "grid"])
def test_levels_find_the_only_term_with_that_factor(events, kind):
    factor = "C(since, contr.treatment(-1))"
    events["other"] = 1 - events["arm"]
    for terms in (f"arm:{factor}", f"since + arm:{factor}"):
        model = event_study(kind, events, terms)
        expected = model.wald_test([f"arm:{factor}[{level}]" for level in (-3, -2)])
        for name in ("since", factor, "arm:since"):
            assert model.wald_test(name, levels=[-3, -2]) == expected
    with pytest.raises(ValueError, match=r"neither a term .* 'arm:C\(since"):
        model.wald_test("sinse", levels=[-2])
    model = event_study(kind, events, f"arm:{factor} + other:{factor}")
    with pytest.raises(ValueError, match=r"several terms.* 'arm:C\(since.* 'other:C\(since"):
        model.wald_test("since", levels=[-2])


@pytest.mark.parametrize("kind", ["single", "grid"])
def test_a_skew_corrected_table_warns_of_the_shown_terms_of_few_clusters(frame, kind):
    frame = frame.assign(rare=frame["age"] * (frame["id"] < 2))
    model = build(kind, formula="y ~ arm + rare", interval="skew_corrected", **IDS).fit(frame)
    message = "Fewer than 4 effective clusters support 'rare'"
    for make_table in (model.coef_table, lambda: regression_table(model)):
        with pytest.warns(InferenceWarning, match=message):
            make_table()
    regression_table(model, terms="arm")
    model.coef_table(interval="wald")
    summary = model.summary()
    assert " ".join(summary.notes).count(message) == 1
    assert "skew-corrected t; joint tests use plain F" in " ".join(summary.facts.values())


def test_a_test_of_many_restrictions_gives_advice_that_applies():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": np.repeat(range(30), 12), "t": np.tile(range(12), 30)})
    rows = rows.assign(arm=rows["id"] % 2, y=rng.normal(size=len(rows)))
    regressor = ExpectileGEERegressor(formula="y ~ arm * C(t)", interval="wald", **IDS)
    model = ExpectileGridRegressor(regressor, [0.2, 0.5, 0.8]).fit(rows)
    with pytest.warns(
        InferenceWarning, match=r"effective clusters \(of 30 .* fewer coef"
    ) as caught:
        model.heteroscedasticity_test(["arm", "C(t)", "arm:C(t)"])
    assert "method=" not in str(caught[0].message)
    with pytest.warns(InferenceWarning, match="with method='trend'"):
        model.wald_test("arm", method="all")
