"""Which rows an average counts, and what an effect is of."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from sklearn_geee import DropoutModel, ExpectileGEERegressor, ExpectileGridRegressor
from sklearn_geee.exceptions import DataWarning, InferenceWarning
from sklearn_geee.inspection import average_effects, average_predictions, calibration_table
from sklearn_geee.preprocessing import Lagged, WithinBetween
from tests.helpers import assert_same_fit

IDS = {"group_column": "id", "time_column": "t"}


def model(formula, **params):
    return ExpectileGEERegressor(formula=formula, interval="wald", **IDS | params)


@pytest.fixture(scope="module")
def trial():
    """Everyone's visits, and which of them were `seen`."""
    random = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(4000).repeat(5), "t": np.tile(np.arange(5), 4000)})
    table = table.assign(base=random.uniform(-1, 1, 4000).repeat(5), x=random.normal(size=20_000))
    table["y"] = 1 + 0.5 * table["t"] + 2 * table["base"] + 0.3 * table["x"]
    leaves = pd.Series(random.random(20_000) > 1 / (1 + np.exp(0.5 * table["y"] - 2.8)))
    return table.assign(seen=leaves.groupby(table["id"]).cumsum() - leaves == 0)


def test_averages_after_dropout_describe_everyone(trial):
    seen = trial[trial["seen"]].sample(frac=1, random_state=0)
    fitted = model("y ~ C(t) + base", dropout=DropoutModel("y")).fit(seen)
    everyone = trial.groupby("t")["y"].mean()
    assert seen.groupby("t")["y"].mean()[4] < everyone[4] - 0.3
    for table, options in (
        (seen, {"by": "t"}),
        (seen, {"at": {"t": range(5)}}),
        (trial.query("t == 0"), {"at": {"t": range(5)}}),
    ):
        assert_allclose(
            average_predictions(fitted, table, **options)["estimate"], everyone, atol=0.04
        )
    for table in (seen.drop(columns="y"), seen.query("t == 4")):
        with pytest.warns(InferenceWarning, match="only those who stayed"):
            average_predictions(fitted, table)


def test_calibration_after_dropout_is_of_everyone(trial):
    seen = trial[trial["seen"]].sample(frac=1, random_state=0)
    known, new = seen.query("id < 2000"), seen.query("id >= 2000")
    fitted = model("y ~ C(t)", dropout=DropoutModel("y")).fit(known)
    errors = fitted.predict(trial) - trial["y"]
    assert errors[new.query("t == 4").index].mean() > 0.3
    everyone = errors[trial["id"] >= 2000].groupby(trial["t"]).mean()
    assert_allclose(calibration_table(fitted, new, by="t")["bias"], everyone, atol=0.05)


def test_a_value_that_only_the_dropout_formula_lacks(trial):
    seen = trial[trial["seen"]].query("id < 500")
    weighted = model("y ~ C(t)", dropout=DropoutModel("y + x"))
    right = clone(weighted).fit(seen)
    assert_same_fit(weighted.fit(seen.assign(x=seen["x"].where(seen["t"] < 4))), right)
    first_lacks = seen.assign(x=seen["x"].where(seen["t"] > 0))
    with pytest.raises(ValueError, match=r"dropout formula has a missing value .* 500 rows"):
        weighted.fit(first_lacks)
    weighted.set_params(missing="drop").fit(first_lacks)
    assert weighted.n_rows_ == len(seen)
    assert weighted.intercept_ + weighted.coef_[0] == pytest.approx(
        seen.query("t == 1")["y"].mean()
    )
    assert_same_fit(clone(weighted).fit(dd.from_pandas(first_lacks, npartitions=2)), weighted)
    with pytest.warns(InferenceWarning, match="lack a column of the dropout formula"):
        weighted.fit(seen.assign(x=seen["x"].where(seen["id"] % 9 > 0)))


@pytest.mark.parametrize("column", ["y", "age"])
def test_a_split_within_subjects_is_of_the_rows_that_are_fitted(frame, column):
    gappy = frame.assign(**{column: frame[column].where(frame["dose"] < 0.8)})
    inner = model("y ~ dose_within + dose_between + age", missing="drop")
    pipeline = make_pipeline(WithinBetween("dose", group_column="id"), inner)
    right = clone(pipeline).fit(gappy.dropna())
    assert_same_fit(pipeline.fit(gappy)[-1], right[-1])
    assert_allclose(
        average_predictions(pipeline, gappy, by="t"),
        average_predictions(right, gappy.dropna(), by="t"),
    )
    split = pipeline[0].transform(gappy)
    assert_same_fit(clone(inner).fit(dd.from_pandas(split, npartitions=3)), inner)
    with pytest.warns(DataWarning, match="centred on rows that the fit leaves out"):
        inner.set_params(time_column=None).fit(split.assign(id=split["id"] // 4))


def test_an_effect_through_a_split_says_which_it_is(frame):
    inner = model("y ~ dose_within + dose_between")
    pipeline = make_pipeline(WithinBetween("dose", group_column="id"), inner).fit(frame)
    effects = [
        average_effects(pipeline, frame, feature=one)["estimate"].to_dict()
        for one in ("dose_within", "dose")
    ]
    assert effects == [
        {"slope": pytest.approx(inner.coef_[0])},
        {"slope (between subjects)": pytest.approx(inner.coef_[1])},
    ]
    pipeline.set_params(expectilegeeregressor__formula="y ~ dose_within").fit(frame)
    with pytest.raises(ValueError, match="Name feature='dose_within'"):
        average_effects(pipeline, frame, feature="dose")


def test_an_effect_through_lags_says_which_it_is(frame):
    inner = model("y ~ dose + dose_lag1 + t", missing="drop")
    pipeline = make_pipeline(Lagged("dose", **IDS), inner).fit(frame)
    effects = [
        average_effects(pipeline, frame, feature=one)["estimate"].to_dict()
        for one in ("dose", "dose_lag1", "t")
    ]
    now, before, time = inner.coef_
    assert effects == [
        {"slope (summed over lags)": pytest.approx(now + before)},
        {"slope": pytest.approx(before)},
        {"slope": pytest.approx(time)},
    ]


@pytest.mark.parametrize("spread", [0.5, 3])
def test_the_slope_through_the_log_of_a_long_tail(frame, spread):
    frame["sales"] = np.exp(10 + spread * frame["dose"])
    fitted = model("y ~ np.log(sales) + age", family="gamma").fit(frame)
    expected = np.mean(fitted.predict(frame) * fitted.coef_[0] / frame["sales"])
    assert average_effects(fitted, frame, feature="sales")["estimate"].item() == pytest.approx(
        expected, rel=1e-5
    )


def test_a_step_is_a_dependence_but_has_no_slope(frame):
    fitted = model("y ~ I(dose > 0)").fit(frame)
    with pytest.raises(ValueError, match="only in steps"):
        average_effects(fitted, frame, feature="dose")
    table = average_effects(fitted, frame, feature="dose", at={"dose": [-1, 1]})
    assert table["estimate"].to_dict() == {"1 - -1": pytest.approx(fitted.coef_[0])}


def test_at_for_a_column_that_is_never_read(frame):
    for fitted in (model("y ~ dose"), make_pipeline(Lagged("dose", **IDS), model("y ~ dose"))):
        with pytest.warns(DataWarning, match="at sets 'age', which the model never reads"):
            average_predictions(fitted.fit(frame), frame, at={"age": [0, 1]})


def test_all_pairs_per_some_exposure(frame):
    frame = frame.assign(
        arm=pd.Categorical.from_codes(frame["id"] % 3, ["placebo", "low", "high"]),
        days=frame["t"] + 1,
    )
    fitted = model("y ~ arm + dose + offset(np.log(days))", family="poisson").fit(frame)
    table = average_effects(fitted, frame, feature="arm", at={"days": [1, 56]}, pairs=True)
    assert list(table.loc[56].index) == ["low - placebo", "high - placebo", "high - low"]
    low, high = (fitted.predict(frame.assign(arm=arm, days=56)).mean() for arm in ("low", "high"))
    assert table.loc[(56, "high - low"), "estimate"] == pytest.approx(high - low)
    assert_allclose(table.loc[56, "std_error"], 56 * table.loc[1, "std_error"])


@pytest.mark.parametrize(
    "formula", ["y ~ C(site) + dose", "y ~ C(site) * arm + dose + offset(age / 9)"]
)
def test_many_levels_take_a_short_road_to_the_same_place(frame, formula):
    frame["site"] = frame["id"] % 5
    grid = ExpectileGridRegressor(model(formula, family="gamma"), (0.3, 0.7)).fit(frame)
    short = average_effects(grid, frame, feature="site", by="t")
    long = average_effects(
        make_pipeline(FunctionTransformer().fit(frame), grid), frame, feature="site", by="t"
    )
    pd.testing.assert_frame_equal(short, long)


def test_labels_are_not_identities(frame):
    doses = np.array([1_000_001.0, 1_000_002.0, 1_000_003.0])
    frame = frame.assign(dose=doses[frame["id"] % 3], tau=frame["arm"], effect=frame["t"] > 1)
    grid = ExpectileGridRegressor(model("y ~ C(dose) * tau + effect"), (0.3, 0.7)).fit(frame)
    table = average_effects(grid, frame, feature="dose", by=["tau", "effect"])
    assert table.index.names == ["(tau)", "tau", "effect", "(effect)"]
    assert list(table.index.unique(-1)) == ["1000002 - 1000001", "1000003 - 1000001"]


def test_a_slope_is_in_the_unit_of_the_column_as_it_was_given(data):
    scaler = FrozenEstimator(make_pipeline(StandardScaler()).fit(10 * data.X))
    scaled = make_pipeline(scaler, ExpectileGEERegressor()).fit(data.X, data.y)
    slope = average_effects(scaled, data.X, feature=1)["estimate"].item()
    assert_allclose(slope, ExpectileGEERegressor().fit(data.X, data.y).coef_[1])
