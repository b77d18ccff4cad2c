import numpy as np
import pandas as pd
import pytest

from sklearn_geee import ExpectileGridRegressor, Summary
from sklearn_geee.datasets import make_panel
from tests.helpers import build, fit


def test_summary(data):
    model = fit(build("single"), data)
    text = str(model.summary())
    for expected in (
        f"ar1, alpha = {model.correlation_.alpha:.4g}",
        f"{len(data.y)}",
        f"80, of size {np.bincount(data.groups).min()} to 5",
        f"{np.mean(data.y < model.predict(data.X)):.1%} of responses",
        str(model.wald_test()),
    ):
        assert expected in text
    assert fit(build("single", tau=0.5), data).summary().notes == []
    assert (
        fit(build("single", cov_type="bias_reduced"), data).summary(interval="skew_corrected").notes
        == []
    )


def test_names_stay_text_in_html(data, kind):
    X = pd.DataFrame(data.X, columns=["<script>", "a & b", "$x$"]).assign(**{"<b>": 0.0})
    html = fit(build(kind), data, X=X).summary()._repr_html_()
    assert "&lt;script&gt;" in html
    assert "<script>" not in html
    assert "<b>" not in html


def test_a_penalised_fit_says_that_its_intervals_ignore_the_bias(data, kind):
    model = fit(build(kind, alpha=1.0), data)
    assert "shrinkage bias" in str(model.coef_table())
    assert "shrinkage bias" in " ".join(model.summary().notes)


@pytest.mark.parametrize("n_clusters", [60, 4000])
def test_the_effective_number_of_clusters(n_clusters):
    panel = make_panel(n_clusters, random_state=0)
    X = np.column_stack([panel.groups < 6, panel.X[:, 1]])
    model = fit(build("single", tau=0.5), panel, X=X)
    (table,) = model.summary().tables.values()
    design = np.column_stack([np.ones(len(X)), X])
    shares = pd.DataFrame(np.linalg.pinv(design).T ** 2).groupby(panel.groups).sum()
    expected = shares.sum() ** 2 / (shares**2).sum()
    assert np.allclose(table["effective_clusters"].clip(0, 1000), expected.clip(0, 1000), rtol=1e-3)
    assert 6 < table["effective_clusters"]["x0"] < 7.5
    assert "Few effective clusters support 'x0' (" in " ".join(model.summary().notes)
    assert model.summary(interval="skew_corrected").notes == []
    X[:, 0] = panel.groups < 2
    notes = fit(model, panel, X=X).summary(interval="skew_corrected").notes
    assert "can be trusted" in " ".join(notes)


@pytest.mark.parametrize("kind", ["single", "grid"])
def test_the_details_go_last_and_empty_rows_go(frame, kind):
    model = build(kind, formula="y ~ dose + I(0 * dose)", group_column="id").fit(frame)
    for text in (str(model.summary()), model.summary()._repr_html_()):
        places = [text.index(one) for one in ("Clusters", "Coefficients", "Notes", "CIC")]
        assert places == sorted(places)
        assert text.index("Converged") > text.index("Notes")
        assert text.count("I(0 * dose)") == 1


@pytest.mark.parametrize("n_taus", [1, 3, 9])
@pytest.mark.parametrize("length", [1, 30, 100])
def test_a_summary_fits_in_80_columns(data, n_taus, length):
    X = pd.DataFrame(data.X * [1, 1e-7, 1e7], columns=[letter * length for letter in "abc"])
    grid = ExpectileGridRegressor(taus=np.linspace(0.1, 0.9, n_taus))
    model = fit(grid if n_taus > 1 else build("single"), data, X=X)
    text = str(model.summary())
    assert max(map(len, text.splitlines())) <= 80
    assert text.index("a" * min(length, 20), text.index("Coefficients")) < text.index("Intercept")
    for name in ("estimate", "lower", "upper"):
        limits = model.summary().tables.popitem()[1][name].filter(like="Intercept")
        assert all(f"{x:.2f}" in text or f"{x:.3f}" in text for x in limits)


def test_any_table_is_printed_in_80_columns():
    levels = [[0.1, 0.9], ["s(" + "x" * 90 + ")"], ["flat", "linear"]]
    index = pd.MultiIndex.from_product(levels, names=["tau", "smooth", "hypothesis"])
    tests = pd.DataFrame({"statistic": [1.0, 2, 3, 44], "df": 2.5, "p_value": 0.5}, index)
    tables = {
        "Tests": tests,
        "Two levels": tests.droplevel(0)[:2],
        "Across": tests.T,
        "Wide " * 30: pd.DataFrame(np.arange(60).reshape(2, 30) * 1001),
        "Text": pd.DataFrame({"estimate": ["word " * 40], "b": [None]}),
        "Only estimates": pd.DataFrame({"estimate": [1.5]}),
        "Empty": tests[:0],
        "No columns": tests[[]],
    }
    summary = Summary("Title", {"name " * 20: "fact " * 30}, tables, ["note " * 30])
    assert max(map(len, str(summary).splitlines())) <= 80
    for text in (str(summary), summary._repr_html_()):
        assert all(part in text for part in ("44.00", "linear", "tau = 0.9", "59059"))
        assert text.count("word") == 40


@pytest.mark.parametrize("kind", ["single", "grid"])
def test_the_overall_test_leaves_out_a_term_of_few_clusters(frame, kind):
    frame = frame.assign(rare=frame["age"] * (frame["id"] < 2))
    model = build(kind, formula="y ~ arm + dose + rare", group_column="id", interval="wald")
    summary = model.fit(frame).summary()
    name = "Test of equal slopes" if kind == "grid" else "Wald test, all slopes"
    test = (model.heteroscedasticity_test if kind == "grid" else model.wald_test)(["arm", "dose"])
    assert summary.facts[name] == f"{test}, without 'rare' (too few effective clusters)"
    assert str(summary).index(name) > str(summary).index("Coefficients")
