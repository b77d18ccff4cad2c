"""Fixed effects and two-way clusters, against pyfixest and a plain dense version of the steps."""

import pickle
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
    plotting,
)
from sklearn_geee.exceptions import DataWarning, InferenceWarning
from sklearn_geee.preprocessing import Lagged
from sklearn_geee.tables import regression_table
from tests.reference.pyfixest_figures import CASES, firms

FIGURES = pd.read_csv(Path(__file__).parent.parent / "reference" / "pyfixest.csv")
pytestmark = pytest.mark.filterwarnings("ignore:.*(too short|toward the mean)")


@pytest.fixture
def table():
    return firms().dropna()


def model_of(formula="y ~ x + treated | firm + year", tau=0.8, **options):
    return ExpectileGEERegressor(tau, formula=formula, **options)


def dense_steps(table, tau, weights):
    """b + 2γ − γ′ for x and treated, with the years as columns."""
    table = table.assign(w=weights).sort_values(["firm", "year"])
    table = table[table.groupby("firm")["y"].transform("size") > 1]
    w, y, firm = table["w"].to_numpy(), table["y"].to_numpy(), table["firm"].to_numpy()
    X = np.column_stack([table[["x", "treated"]], pd.get_dummies(table["year"]).iloc[:, 1:]]) * 1.0
    visits = table.groupby("firm")["y"]
    half = 2 * firm + (visits.cumcount() >= visits.transform("size") // 2).to_numpy()

    def means(values, runs):
        same = (runs[:, None] == runs) * w
        return same / same.sum(axis=1, keepdims=True) @ values

    def expectile_slopes(design, response, level):
        root = np.sqrt(w)
        for _ in range(30):
            theta = np.linalg.lstsq(design * root[:, None], response * root)[0]
            root = np.sqrt(w * np.where(response > design @ theta, level, 1 - level))
        return theta

    b = expectile_slopes(X - means(X, firm), y - means(y, firm), 0.5)
    design = np.column_stack([X, means(X, firm), np.ones(len(y))])

    def gamma(runs):
        response = y - means(y - X @ b, runs)
        return expectile_slopes(design, response, tau) - expectile_slopes(design, response, 0.5)

    return b[:2] + (2 * gamma(firm) - gamma(half))[:2]


@pytest.mark.parametrize("case", CASES)
def test_the_mean_is_pyfixests(case):
    formula, cluster, is_weighted, by_year = CASES[case]
    table, expected = firms(), FIGURES[FIGURES["case"] == case].set_index("term")
    model = model_of(formula, 0.5, group_column=cluster, missing="drop")
    if by_year:
        model.set_params(cov_type="two_way", time_column="year")
    found = model.fit(table, sample_weight=table["w"] if is_weighted else None).coef_table()
    columns = ["estimate", "std_error"]
    assert_allclose(found.loc[expected.index, columns], expected[columns], rtol=1e-9)
    assert f"{expected['n_rows'].iloc[0]:,} (" in str(model.summary())


@pytest.mark.parametrize("tau", [0.1, 0.8])
def test_a_tail_is_the_dense_steps(table, tau):
    model = model_of(tau=tau).fit(table, sample_weight=table["w"])
    assert_allclose(model.coef_, dense_steps(table, tau, table["w"]), rtol=1e-8)


def test_the_covariance_is_of_each_clusters_derivative():
    table = firms(30).dropna()
    base, changes = dense_steps(table, 0.8, table["w"]), []
    for firm in table["firm"].unique():
        weights = table["w"] * (1 + 1e-6 * (table["firm"] == firm))
        changes.append((dense_steps(table, 0.8, weights) - base) / 1e-6)
    model = model_of().fit(table, sample_weight=table["w"])
    assert_allclose(model.covariance_[1:, 1:], np.transpose(changes) @ changes, rtol=1e-4)


@pytest.mark.parametrize(("tau", "tolerance"), [(0.5, 1e-8), (0.8, 0.25)])
def test_influence_is_the_change_without_the_cluster(table, tau, tolerance):
    model = model_of(tau=tau).fit(table)
    found = inspection.cluster_influence(model, table)[["dfbeta_x", "dfbeta_treated"]]
    some = found.index[:40]
    exact = [model.coef_ - clone(model).fit(table[table["firm"] != one]).coef_ for one in some]
    assert np.linalg.norm(found.loc[some].to_numpy() - exact) < tolerance * np.linalg.norm(exact)


def test_every_way_to_name_the_effects(table):
    expected = model_of().fit(table).coef_table()
    columns = table[["x", "treated", "firm", "year"]]
    named = ExpectileGEERegressor(0.8, fixed_effects=["firm", "year"]).fit(columns, table["y"])
    placed = ExpectileGEERegressor(0.8, fixed_effects=[2, 3]).fit(columns.to_numpy(), table["y"])
    texts = table.assign(firm=table["firm"].astype(str), year=table["year"].astype(str))
    written = model_of("y ~ x + treated | C(year) + `firm`", group_column="firm")
    for model in (named, placed, written.fit(texts, time=table["year"])):
        assert_allclose(model.coef_table(), expected, rtol=1e-7)
    assert_allclose(named.predict(columns[["x", "treated"]]), named.predict(columns))


def test_levels_and_singletons_change_no_slope(table):
    expected = model_of().fit(table).coef_table()[1:]
    shifted = table.assign(y=table["y"] + 1e4 * np.sin(table["firm"]) + np.cos(table["year"]))
    singletons = table[:7].assign(firm=1000 + np.arange(7), y=99.0)
    model = model_of().fit(pd.concat([shifted, singletons]))
    assert_allclose(model.coef_table()[1:], expected, rtol=1e-6)
    n_singletons = 7 + (table["firm"].value_counts() == 1).sum()
    assert f"{n_singletons} singletons left out" in " ".join(str(model.summary()).split())


def test_predictions_are_for_a_unit_at_the_average_level(table):
    table = table[table.groupby("firm")["y"].transform("size") > 1]
    predicted = model_of(tau=0.5).fit(table).predict(table[["x", "treated"]])
    assert predicted.mean() == pytest.approx(table["y"].mean())


def test_terms_that_the_effects_determine_are_aliased(table):
    model = model_of("y ~ x + state + I(year / 7) + treated | firm + year").fit(table)
    assert_allclose(model.coef_[[0, 3]], model_of().fit(table).coef_, rtol=1e-8)
    notes = " ".join(str(model.summary()).split())
    assert "do not vary within any firm: 'state'" in notes
    assert "earlier terms determine them: 'I(year / 7)'" in notes


@pytest.mark.parametrize("interval", ["wald", "skew_corrected"])
@pytest.mark.parametrize("cov_type", ["robust", "two_way"])
def test_a_grid_with_its_tests_averages_and_tables(table, interval, cov_type):
    model = model_of(interval=interval, cov_type=cov_type)
    grid = ExpectileGridRegressor(model, (0.2, 0.5, 0.8)).fit(table)
    alone = model.fit(table).coef_table()
    assert_allclose(grid.coef_table().loc[0.8, "std_error"], alone["std_error"], rtol=1e-6)
    assert 0 < grid.heteroscedasticity_test("treated").pvalue < 1
    effect = inspection.average_effects(model, table, feature="treated")
    assert_allclose(effect.iloc[0], alone.loc["treated"], rtol=1e-6)
    shown = str(regression_table(grid))
    assert "firm, year" in shown
    assert "2003" not in shown
    assert_allclose(pickle.loads(pickle.dumps(grid)).coef_table(), grid.coef_table())


def test_the_bootstrap_gives_each_copy_of_a_firm_its_own_level(table):
    model = model_of(group_column="state").fit(table)
    found = inspection.cluster_bootstrap(model, table, n_resamples=200, random_state=0)
    assert_allclose(found.coef_table()["std_error"], model.coef_table()["std_error"], rtol=0.25)


@pytest.mark.parametrize("options", [{}, {"group_column": "state"}, {"cov_type": "two_way"}])
def test_on_dask(table, options):
    model = model_of("y ~ x + treated | firm + year + sector:year", **options)
    expected = clone(model).fit(table).coef_table(interval="skew_corrected")
    found = model.fit(dd.from_pandas(table, npartitions=3)).coef_table(interval="skew_corrected")
    assert_allclose(found, expected, rtol=1e-6)


def own_distributions(n_visits, rho, n_units=3000):
    """A unit's own 0.9-expectile rises by 1.431 with x."""
    random = np.random.default_rng(0)
    errors = random.normal(size=(n_units, n_visits))
    for visit in range(1, n_visits):
        errors[:, visit] = rho * errors[:, visit - 1] + np.sqrt(1 - rho**2) * errors[:, visit]
    x = 1.0 * (random.random(errors.shape) < 0.5)
    y = 2 * random.normal(size=(n_units, 1)) + x + (1 + x / 2) * errors
    unit, time = np.indices(x.shape).reshape(2, -1)
    return pd.DataFrame({"unit": unit, "time": time, "x": x.ravel(), "y": y.ravel()})


@pytest.mark.filterwarnings("error")
def test_it_recovers_a_units_own_effect_and_says_when_it_cannot():
    model = model_of("y ~ x | unit + time", 0.9)
    assert model.fit(own_distributions(8, 0.0)).coef_[0] == pytest.approx(1.431, abs=0.06)
    model.fit(own_distributions(8, 0.6))
    with pytest.warns(InferenceWarning, match=r"hold 100%.*Use tau=0.5, or WithinBetween"):
        model.fit(own_distributions(3, 0.0))
    with pytest.warns(InferenceWarning, match="two or three visits hold 20%"):
        model.fit(own_distributions(8, 0.0).query("time < 2 or unit % 2"))
    model.set_params(tau=0.5).fit(own_distributions(2, 0.6))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation": "ar1"}, "working correlation"),
        ({"link": "log"}, "family or a link"),
        ({"variance": "loglinear"}, "variance function"),
        ({"alpha": 1.0}, "penalty"),
        ({"dropout": DropoutModel(), "time_column": "year"}, "dropout"),
        ({"cov_type": "naive"}, "naive"),
        ({"fixed_effects": "firm"}, "Use only one"),
        ({"formula": "y ~ x | firm | year"}, "several bars"),
        ({"formula": "y ~ x | log(firm)"}, "must be a column"),
        ({"formula": "y ~ x | frim"}, "firm"),
        ({"formula": "y ~ x | w"}, "Every unit has one row"),
        ({"formula": "y ~ x", "cov_type": "two_way"}, "needs the unit and the time"),
        ({"formula": "y ~ x", "cov_type": "two_way", "correlation": "ar1"}, "mixes the periods"),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(ValueError, match=message):
        model_of().set_params(**options).fit(table)


def test_wrappers_that_cannot_take_them(table):
    shared = ExpectileGridRegressor(model_of(), shared=["x"])
    for wrapper in (
        shared,
        CorrelationSelector(model_of()),
        ExpectileQuantileRegressor(model_of()),
    ):
        with pytest.raises(ValueError, match=r"cannot go with fixed|Fixed effects cannot"):
            wrapper.fit(table)


def test_a_second_large_effect_is_refused():
    table = own_distributions(4, 0.0).assign(worker=lambda one: np.arange(len(one)) % 1499)
    with pytest.raises(ValueError, match=r"'worker' cannot be fitted.*1,499 levels"):
        model_of("y ~ x | unit + worker").fit(table)


def test_a_term_of_one_period_keeps_its_variance_under_two_way_clusters(table):
    model = model_of("y ~ x + C(year)", 0.5, group_column="firm", time_column="year")
    by_firm = clone(model).fit(table).coef_table(interval="skew_corrected")["std_error"]
    model.set_params(cov_type="two_way").fit(table)
    assert (model.coef_table(interval="skew_corrected")["std_error"] >= by_firm * 0.999999).all()
    with pytest.warns(InferenceWarning, match=r"too short.*C\(year\)"):
        model.coef_table()


def test_a_unit_that_is_not_the_cluster_is_not_absorbed_and_says_so(table):
    with (
        pytest.warns(InferenceWarning, match="'firm' does not lie within the clusters"),
        pytest.warns(DataWarning, match="'firm' was taken as the time"),
    ):
        model_of("y ~ x | year + firm").fit(table)
    reordered = model_of("y ~ x | year + firm", group_column="firm").fit(table)
    assert_allclose(reordered.coef_, model_of("y ~ x | firm + year").fit(table).coef_)


def test_a_lag_of_the_response_is_said_to_be_biased(table):
    lagged = Lagged(["y", "x"], group_column="firm", time_column="year").fit_transform(table)
    model_of("y ~ x_lag1 | firm", 0.5, missing="drop").fit(lagged)
    with pytest.warns(InferenceWarning, match=r"lag of the response \('y_lag1'\)"):
        model_of("y ~ x + y_lag1 | firm", 0.5, missing="drop").fit(lagged)


def test_tools_say_that_the_effects_are_not_in_the_predictions(table):
    model = model_of(interval="wald").fit(table)
    assert len(inspection.average_effects(model, table, feature="x", by="year")) > 1
    with pytest.raises(ValueError, match="'year' is a fixed effect"):
        inspection.average_effects(model, table, feature="year")
    with pytest.warns(DataWarning, match="average level of the fixed effect 'year'"):
        inspection.average_predictions(model, table, by="year")
    with pytest.warns(DataWarning, match="average level of the fixed effect 'year'"):
        plotting.ExpectileFanDisplay.from_estimator(model, table, feature="year")
    with pytest.warns(InferenceWarning, match="not calibrated for all rows"):
        inspection.calibration_table(model, table)


def test_averages_beside_a_moderator_that_the_units_determine(table):
    table["size"] = table["firm"] % 5
    whole, reduced = (
        model_of(f"y ~ x + {term} | firm + year", interval="wald").fit(table)
        for term in ("treated * size", "treated + treated:size")
    )
    options = {"at": {"treated": [0, 1]}, "by": "size"}
    found, expected = (
        inspection.average_predictions(one, table, **options) for one in (whole, reduced)
    )
    assert_allclose(found, expected, rtol=1e-7, atol=1e-12, equal_nan=False)
    with pytest.warns(InferenceWarning, match="Every estimate.*NaN.*'size'"):
        moved = inspection.average_predictions(whole, table, at={"size": [0, 4]})
    assert moved["estimate"].isna().all()


@pytest.mark.parametrize("spelling", ["{}", "{}-03-01", "{}Q2"])
def test_the_effect_that_stands_for_the_time(table, spelling):
    model = model_of("y ~ x | firm + treated + year")
    expected = clone(model).set_params(time_column="year").fit(table).coef_table()
    model.fit(table.assign(year=table["year"].map(spelling.format)))
    assert_allclose(model.coef_table(), expected, rtol=1e-7)
    assert "year taken as the time" in " ".join(str(model.summary()).split())
    with pytest.warns(DataWarning, match="No times were given.*Set time_column"):
        untimed = model_of("y ~ x | firm + treated").fit(table)
    assert "No times were given" in str(untimed.summary())
