"""The allowance for the bias that fixed effects leave, and the test for unequal effects."""

import pickle
from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from sklearn import clone

from benchmarks.designs import ar1_noise
from benchmarks.fixed_effects import bias_panel
from sklearn_geee import ExpectileGEERegressor, ExpectileGridRegressor
from sklearn_geee._fixed_effects.diagnostics import FixedEffectsFit, short_panel_messages
from sklearn_geee._inference.intervals import IntervalChoice, LinearFunctions, compute_intervals
from sklearn_geee.exceptions import InferenceWarning


def late_treatment(n_units, spread=0.0, unequal=0.0, rho=0.0, n_visits=9):
    """y = a + (1 + unequal·z)·x + v + (1 + spread·x)·e, where x starts late and stays on."""
    random = np.random.default_rng(0)
    errors = random.normal(size=(n_units, n_visits))
    for visit in range(1, n_visits):
        errors[:, visit] = rho * errors[:, visit - 1] + np.sqrt(1 - rho**2) * errors[:, visit]
    unit, time = np.indices(errors.shape).reshape(2, -1)
    x = 1.0 * (time >= random.integers(n_visits - 3, n_visits + 2, n_units)[unit])
    level, z = random.normal(size=(2, n_units))[:, unit]
    v = random.normal(size=len(x))
    y = level + (1 + unequal * z) * x + v + (1 + spread * x) * errors.ravel()
    return pd.DataFrame({"unit": unit, "time": time, "x": x, "v": v, "y": y})


def model_of(tau=0.9, formula="y ~ x + v | unit + time", interval="skew_corrected", **options):
    return ExpectileGEERegressor(tau, formula=formula, interval=interval, **options)


def record_of(model):
    return model._fitted().result.extension(FixedEffectsFit)


@pytest.fixture(scope="module")
def widening():
    return late_treatment(1500, spread=1.0, rho=0.5)


@pytest.mark.parametrize("tau", [0.1, 0.9])
def test_only_the_arm_away_from_the_mean_is_lengthened(widening, tau):
    model = model_of(tau).fit(widening)
    result, row = model._fitted().result, model.coef_table().loc["x"]
    without = compute_intervals(
        replace(result, remaining_bias=None),
        LinearFunctions.of_terms(result),
        0.95,
        IntervalChoice("skew_corrected"),
    )
    part = model.coef_[0] - model_of(0.5).fit(widening).coef_[0]
    rho = record_of(model).persistence
    lost = (1 + rho) / (1 - rho) / 9
    factor = result.remaining_bias_factors[0, 1, 1]
    assert 1 - 1e-9 < factor / (1 + factor) / lost < 1.15  # κ³, which is near 1 for normal errors
    added = factor * np.sqrt(part**2 - row["std_error"] ** 2)
    changes = [row["lower"] - without.lower[0, 1], row["upper"] - without.upper[0, 1]]
    assert_allclose(changes, [0, added] if tau > 0.5 else [-added, 0], atol=1e-10)
    truth = 1 + np.sign(tau - 0.5) * 0.8616
    assert row["lower"] < truth < row["upper"]


def test_tests_agree_with_the_interval(widening):
    model = model_of().fit(widening)
    row = model.coef_table().loc["x"]
    for limit in ("lower", "upper"):
        assert model.wald_test("x", value=row[limit]).pvalue == pytest.approx(0.05)
    within_allowance = row["estimate"] + row["std_error"]
    assert model.wald_test("x", value=within_allowance).pvalue == 1
    assert model.wald_test(["x", "v"], value=[row["upper"], model.coef_[1]]).pvalue > 0.05
    shifted = model.fit(widening.assign(y=widening["y"] - row["upper"] * widening["x"]))
    assert shifted.coef_table().loc["x", "p_value"] == pytest.approx(0.05)


def test_the_default_warns_only_where_the_bias_matters(widening):
    model = model_of(interval=None).fit(widening)
    with pytest.warns(InferenceWarning, match="too short for 'x'"):
        model.coef_table()
    with pytest.warns(InferenceWarning, match="or the fixed effects bias it"):
        model.wald_test("x", value=2.0)
    model.wald_test("x")  # The bias is toward this null value, so the test is conservative.
    ExpectileGridRegressor(model, (0.1, 0.9)).fit(widening).heteroscedasticity_test("x")


def test_a_grid_and_a_pickle_keep_the_allowance(widening):
    grid = ExpectileGridRegressor(model_of(), (0.1, 0.5, 0.9)).fit(widening)
    grid = pickle.loads(pickle.dumps(grid))
    for tau, part in zip((0.1, 0.5, 0.9), grid.estimators_, strict=True):
        assert_allclose(part.coef_table(), grid.coef_table().loc[tau], rtol=1e-8)
        limits = model_of(tau).fit(widening).coef_table()[["lower", "upper"]]
        assert_allclose(part.coef_table()[["lower", "upper"]], limits, atol=2e-3)


def test_very_persistent_errors_warn():
    with pytest.warns(InferenceWarning, match=r"correlation of 0\.(88|9[02]), so 9 visits cannot"):
        model_of().fit(late_treatment(1500, rho=0.9))


def test_a_model_stored_without_the_allowance_says_so(widening):
    context = model_of().fit(widening)._fitted().context
    stored = context._replace(result=replace(context.result, remaining_bias=None))
    assert short_panel_messages(stored)[0].endswith("Fit it again.")


def test_the_intercept_covers_in_the_short_tail_of_skewed_errors():
    random, (unit, time) = np.random.default_rng(0), np.indices((4000, 6)).reshape(2, -1)
    y = random.normal(size=4000)[unit] + random.lognormal(size=len(unit))
    table = pd.DataFrame({"unit": unit, "time": time, "x": random.normal(size=len(y)), "y": y})
    truth = stats.expectile(stats.lognorm(1).ppf((np.arange(10**5) + 0.5) / 10**5), 0.1)
    model = model_of(0.1, "y ~ x | unit + time").fit(table)
    wald, row = (model.coef_table(interval=kind).iloc[0] for kind in ("wald", "skew_corrected"))
    assert row["lower"] < truth < row["upper"]
    assert wald["upper"] < truth


def net_of_units_and_periods(values):
    return (values - values.mean(axis=0) - values.mean(axis=1)[:, None] + values.mean()).ravel()


def test_the_variance_of_the_effects_is_the_dense_regression():
    table = late_treatment(300, unequal=1.5)
    model = model_of().fit(table)
    ((term, tau, std, bias),) = record_of(model).unequal_effects
    assert (term, tau, record_of(model).serial_correlation > 0) == (1, 0.9, True)

    columns = pd.get_dummies(table, columns=["time"], drop_first=True, dtype=float)
    centered = columns.drop(columns="unit") - columns.groupby("unit").transform("mean")
    X = centered.drop(columns="y").to_numpy()
    b = np.linalg.lstsq(X, centered["y"])[0]
    r, x = (centered["y"].to_numpy() - X @ b).reshape(-1, 9), table["x"].to_numpy().reshape(-1, 9)
    designs, responses = [], []
    for lag in range(1, 5):
        first, second, of_lag = x[:, :-lag], x[:, lag:], np.eye(4)[lag - 1]
        others = np.outer(net_of_units_and_periods(first + second), of_lag)
        designs.append(np.column_stack([net_of_units_and_periods((first - second) ** 2), others]))
        responses.append(np.square(r[:, lag:] - r[:, :-lag]).ravel())
    variance = np.linalg.lstsq(np.vstack(designs), np.concatenate(responses))[0][0]
    # The fit subtracts ρˡc², for a mean lag between 1 and 4, from this coefficient.
    rho, c = record_of(model).serial_correlation, (model.coef_[0] - b[0]) / 0.8
    assert variance - rho * c**2 < std**2 < variance
    assert bias == pytest.approx(model.coef_[0] - b[0], rel=0.5)


def test_unequal_effects_warn_in_the_tails_alone():
    table = late_treatment(300, unequal=1.0)
    grid = ExpectileGridRegressor(model_of(), (0.1, 0.5, 0.9)).fit(table)
    for part, sign in ((grid.estimators_[0], "downward"), (grid.estimators_[2], "upward")):
        with pytest.warns(InferenceWarning, match=f"when 'x' changes. Either its effect.*{sign}"):
            part.coef_table()
    grid.estimators_[1].coef_table()
    assert "when 'v' changes" not in " ".join(str(grid.summary()).split())
    model_of().fit(late_treatment(300)).coef_table()


@pytest.mark.parametrize("noisier", ["early periods", "treated units", "short units"])
def test_noisier_periods_or_units_are_not_taken_for_unequal_effects(noisier):
    random, (unit, time) = np.random.default_rng(0), np.indices((1000, 12)).reshape(2, -1)
    visits = random.integers(4, 13, 1000)[unit] if noisier == "short units" else 12
    spread = {
        "early periods": 1.5 - time / 22,
        "treated units": 1 + unit % 2,
        "short units": 3 - visits / 6,
    }[noisier]
    x = unit % 2 * (time >= 3)
    table = pd.DataFrame({"unit": unit, "time": time, "x": x})
    table["y"] = x + spread * random.normal(size=len(x))
    model = model_of(formula="y ~ x | unit + time").fit(table[time < visits])
    assert not record_of(model).unequal_effects


def test_rare_events_are_seldom_taken_for_unequal_effects():
    random, (unit, time) = np.random.default_rng(0), np.indices((200, 10)).reshape(2, -1)
    table, n_found = pd.DataFrame({"unit": unit, "time": time}), 0
    for _ in range(40):
        x = 1.0 * (random.random(2000) < 0.03)
        sample = table.assign(x=x, y=x + random.normal(size=2000))
        model = model_of(formula="y ~ x | unit + time").fit(sample)
        n_found += bool(record_of(model).unequal_effects)
    assert n_found <= 2


def test_the_halves_show_a_persistence_that_noise_hides():
    random, (unit, time) = np.random.default_rng(0), np.indices((2000, 20)).reshape(2, -1)
    lasting, x = ar1_noise(random, (2000, 20), 0.95).ravel(), unit % 2 * (time >= 13)
    table = pd.DataFrame({"unit": unit, "time": time, "x": x})
    model = model_of(formula="y ~ x | unit + time")
    for rho in (0.0, 0.4, 0.7):  # For AR(1) errors the two estimates agree.
        effects = record_of(model.fit(table.assign(y=ar1_noise(random, (2000, 20), rho).ravel())))
        assert_allclose([effects.serial_correlation, effects.persistence], rho, atol=0.03)

    y = (1 + x / 2) * (lasting + random.normal(size=len(x))) / 2**0.5
    effects, row = record_of(model.fit(table.assign(y=y))), model.coef_table().loc["x"]
    assert effects.persistence > effects.serial_correlation + 0.2
    assert row["estimate"] + 2 * row["std_error"] < 0.8616 / 2 < row["upper"]


def test_a_wider_spread_of_persistent_errors_is_named_as_a_cause():
    table = late_treatment(3000, spread=1.0, rho=0.7)
    with pytest.warns(InferenceWarning, match="too few for errors"):
        model = model_of().fit(table)
    with pytest.warns(InferenceWarning, match="or it changes the spread of serially"):
        model.coef_table()


def test_a_capped_allowance_warns_only_with_a_tail_part():
    def short_tail(spread):
        return bias_panel(np.random.default_rng(0), 2000, "6", "late", "lognormal", 0.3, spread, 0)

    model = model_of(0.1, "y ~ x | unit + time")
    with pytest.warns(InferenceWarning, match="The spread changes with 'x', and 6 visits"):
        model.fit(short_tail(1.0))
    with pytest.warns(InferenceWarning, match="The spread changes with 'x', and 6 visits"):
        model.fit(dd.from_pandas(short_tail(1.0), npartitions=3))
    model.fit(short_tail(0.0))
    model.set_params(tau=0.5).fit(short_tail(1.0))


def test_unequal_effects_do_not_depend_on_how_the_data_is_given():
    table = late_treatment(300, unequal=1.0)
    model = model_of()
    expected = np.array(record_of(model.fit(table)).unequal_effects)
    assert len(expected) == 1
    for fitted in (
        clone(model).fit(table.sample(frac=1, random_state=0)),
        clone(model).fit(dd.from_pandas(table, npartitions=3)),
        clone(model).fit(table, sample_weight=np.full(len(table), 7.0)),
        clone(model).fit(table.assign(x=table["x"] + 1e4)),
    ):
        assert_allclose(record_of(fitted).unequal_effects, expected, rtol=1e-6)
    rescaled = clone(model).fit(table.assign(x=table["x"] * 1e3, y=table["y"] * 1e-3))
    assert_allclose(record_of(rescaled).unequal_effects, expected * [1, 1, 1e-6, 1e-6], rtol=1e-6)
    aliased = model_of(formula="y ~ 0 + unit + v + x | unit + time").fit(table)
    assert_allclose(record_of(aliased).unequal_effects, expected + np.eye(4)[0], rtol=1e-6)


def test_the_summary_says_what_the_proportion_below_measures(widening):
    model = model_of(0.5, "y ~ x | unit").fit(widening)
    residuals = widening["y"] - model.coef_[0] * widening["x"]
    residuals -= residuals.groupby(widening["unit"]).transform("mean")
    assert model.share_below_ == pytest.approx((residuals < 0).mean())
    assert "its own estimated fixed effects" in " ".join(str(model.summary()).split())


@pytest.mark.parametrize(("visits", "spread"), [("6", 1.0), ("8", 2.0), ("12", 0.5)])
def test_the_allowance_covers_a_treatment_that_starts_at_the_middle_visit(visits, spread):
    table = bias_panel(np.random.default_rng(0), 5000, visits, "middle", "normal", 0, spread, 0)
    model = model_of(formula="y ~ x | unit + time").fit(table)
    row, part = model.coef_table().loc["x"], 0.8616 * spread
    lost = 1 + part - row["estimate"]
    assert lost > max(part / int(visits), 2 * row["std_error"])
    assert row["lower"] < 1 + part < row["upper"]


def test_the_allowance_is_the_dense_formula_in_any_coding_of_the_terms():
    table = bias_panel(np.random.default_rng(0), 500, "12", "middle", "normal", 0, 1.0, 0)
    table["v"] = np.random.default_rng(1).normal(size=len(table)) + table["x"]
    model = model_of(formula="y ~ x + v | unit", time_column="time").fit(table)
    result = model._fitted().result

    X = table[["x", "v"]] - table.groupby("unit")[["x", "v"]].transform("mean")
    in_halves = X.groupby([table["unit"], table["time"] >= 6]).transform("mean")
    phi, axes = linalg.eigh(in_halves.T @ in_halves, X.T @ X)
    r = table["y"] - table.groupby("unit")["y"].transform("mean")
    b = np.linalg.lstsq(X, r)[0]
    r, design = r - X @ b, np.column_stack([X, table[["x", "v"]] - X])
    expectile = ExpectileGEERegressor(0.9).fit(design, r).predict(design).mean()
    kappa = max(1, 0.861592 * r.std(ddof=0) / expectile)
    rho = record_of(model).persistence
    lost = np.maximum(1, 3 * phi) * kappa**3 * (1 + rho) / (1 - rho) / 12
    expected = -axes * (lost / (1 - lost)) @ np.linalg.solve(axes, model.coef_ - b)
    assert_allclose(result.basis.term_rows[1:] @ result.remaining_bias[0], expected, rtol=1e-5)

    recoded = clone(model).fit(table.assign(v=3 * table["v"] - table["x"], x=2 * table["x"]))
    rows = table.head(2).assign(x=[0.0, 1.0], v=0.0)
    other_rows = rows.assign(v=-rows["x"], x=2 * rows["x"])
    assert_allclose(
        model.predict_difference(rows[1:], rows[:1]),
        recoded.predict_difference(other_rows[1:], other_rows[:1]),
        rtol=1e-6,
    )
