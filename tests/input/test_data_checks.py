"""Roles that cannot be meant, and hints that must lead the right way."""

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_geee import (
    CorrelationSelector,
    DropoutModel,
    ExpectileGEERegressor,
    ExpectileQuantileRegressor,
)
from sklearn_geee.exceptions import DataWarning, InferenceWarning
from sklearn_geee.preprocessing import WithinBetween


def model(formula=None, **params):
    return ExpectileGEERegressor(formula=formula, **{"group_column": "id"} | params)


@pytest.fixture
def counts(frame):
    days = np.random.default_rng(0).uniform(1, 30, len(frame))
    y = np.random.default_rng(1).poisson(days * np.exp(0.2 * frame["dose"]))
    return frame.assign(days=days, log_days=np.log(days), y=y)


def test_the_response_among_the_predictors(frame):
    for fit in (
        lambda: model().fit(frame, frame["y"]),
        lambda: model(".").fit(frame, frame["y"].to_numpy()),
        lambda: model("np.log(y) ~ dose + y").fit(frame),
        lambda: model("I(y - age) ~ age + I(y**2)").fit(frame),
        lambda: make_pipeline(StandardScaler(), model(group_column=None)).fit(
            frame, frame["y"], expectilegeeregressor__groups=frame["id"]
        ),
    ):
        with pytest.warns(DataWarning, match="response is among the predictors"):
            fit()
    assert model("I(y - age) ~ age").fit(frame).converged_


def test_a_dot_in_a_dropout_formula_takes_no_id(frame):
    fitted = model("y ~ dose", time_column="t", dropout=DropoutModel(".")).fit(frame)
    assert list(fitted.dropout_.coef_table().index) == ["Intercept", "arm", "dose", "age", "t", "y"]


@pytest.mark.filterwarnings("ignore::sklearn_geee.exceptions.SafeguardWarning")
def test_a_subgroup_that_is_coarser_than_its_group(frame):
    nested = model("y ~ dose", correlation="nested", subgroup_column="school")
    with pytest.warns(DataWarning, match="Swap them"):
        nested.fit(frame.assign(school=frame["id"] // 10))


def test_offsets(counts):
    def fit(offset, table=counts, **params):
        return model(f"y ~ dose {offset}", family="poisson", **params).fit(table)

    with pytest.raises(ValueError, match=r"\+ offset\(-z\)"):
        fit("- offset(log_days)")
    with pytest.warns(DataWarning, match="added twice"):
        fit("+ offset(np.log(days))", offset_column="log_days")
    for table in (
        counts,
        counts.assign(days=counts["days"].round() % 3 * 3 + 2),
        counts.assign(days=counts["days"] / 5),
    ):
        with pytest.warns(DataWarning, match="raw exposure"):
            fit("", table, offset_column="days")
    for shift in (0, 12):
        assert fit("", counts.assign(z=counts["log_days"] + shift), offset_column="z").converged_


def test_a_column_of_rounding_noise(frame):
    noise = (frame["dose"] + frame["age"]) - frame["dose"] - frame["age"]
    with pytest.warns(DataWarning, match="'z' is only rounding error"):
        model("y ~ dose + z").fit(frame.assign(z=noise))
    assert model("y ~ dose + z").fit(frame.assign(z=1e-16 * frame["age"])).converged_
    level = WithinBetween("z", group_column="id").fit_transform(frame.assign(z=frame["id"] + noise))
    assert model("y ~ z_within + z_between").fit(level).aliased_ == ["z_within"]


def test_the_selector_says_when_its_choice_rests_on_the_files_order(frame):
    listed = frame.sort_values(["id", "t"])
    for time_column in (None, "t"):
        selector = CorrelationSelector(model("y ~ dose", time_column=time_column), ["ar1"])
        notes = " ".join(selector.fit(listed).summary().notes)
        assert ("order of each cluster's rows" in notes) == (time_column is None)


def test_hints(frame):
    fitted = model("y ~ arm * dose + dose2 + C(t) + age_within", interval="wald").fit(
        frame.assign(dose2=frame["dose"] ** 2, age_within=frame["age"])
    )
    for call, hint in (
        (
            lambda: model(family="negative_binomial").fit(frame, "y"),
            "already allows for overdispersion",
        ),
        (lambda: model(family="Poison").fit(frame, "y"), "Did you mean 'poisson'"),
        (lambda: model(offset_column=frame["age"]).fit(frame, "y"), "add them to X as a column"),
        (lambda: fitted.wald_test("dosse"), "Did you mean 'dose'"),
    ):
        with pytest.raises((ValueError, TypeError), match=hint):
            call()
    for call in (
        *(
            lambda term=term: fitted.wald_test(term)
            for term in ("age", "dose3", "C(t)[T.7.0]", "arm:age")
        ),
        lambda: model("y ~ dose").fit(frame.rename(columns={"dose": "dose_lag1"})),
        lambda: model(correlation="ar2").fit(frame, "y"),
        lambda: model(link="cloglog").fit(frame, "y"),
    ):
        with pytest.raises(ValueError, match=r"not a (term|column)|must be one of") as caught:
            call()
        assert "Did you mean" not in str(caught.value)
    assert fitted.wald_test("dose:arm") == fitted.wald_test("arm:dose")


def test_the_median_of_a_response_that_is_mostly_zero():
    y = pd.Series(np.random.default_rng(0).poisson(0.1, 400))
    chart = ExpectileQuantileRegressor(ExpectileGEERegressor(family="poisson"), 0.5)
    with pytest.warns(
        InferenceWarning, match=f"nearest has {np.mean(y == 0):.2%}. Many responses are tied"
    ):
        chart.fit(pd.DataFrame(index=y.index), y)
