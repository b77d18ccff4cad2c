"""Common shocks that persist, dominant clusters and unequal exposure."""

import pickle
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from benchmarks import designs
from sklearn_geee import ExpectileGEERegressor, ExpectileGridRegressor
from sklearn_geee.exceptions import InferenceWarning


def said_by(call):
    """Return the text of a call's warnings, or None."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(warning.message) for warning in caught) or None


def model_of(formula, tau=0.5, **options):
    return ExpectileGEERegressor(
        tau, formula=formula, group_column="id", interval="skew_corrected", **options
    )


def shocked(rho, n_periods=40, seed=0):
    random = np.random.default_rng(seed)
    unit, time = designs.layout(np.full(50, n_periods))
    table, exposure = pd.DataFrame({"id": unit, "t": time}), random.uniform(0, 2, 50)[unit]
    for name in "xzy":
        shocks = designs.ar1_noise(random, (1, n_periods), rho)[0, time]
        table[name] = exposure * shocks + random.standard_normal(len(unit))
    return table


def two_way(formula="y ~ x + z"):
    return model_of(formula, cov_type="two_way", time_column="t")


def test_persistence_adds_the_dense_variance():
    table = shocked(0.9)
    X, y = np.c_[np.ones(2000), table[["x", "z"]]], table["y"].to_numpy()
    to_beta = np.linalg.pinv(X)
    cells = (to_beta * (y - X @ to_beta @ y))[1:].reshape(2, 50, 40)
    by_time = cells.sum(axis=1)
    within = (cells[..., 1:] * cells[..., :-1]).sum(axis=(1, 2))
    r = ((by_time[:, 1:] * by_time[:, :-1]).sum(axis=1) - within) / (by_time**2).sum(axis=1)
    f = np.maximum(1 - (cells**2).sum(axis=(1, 2)) / (by_time**2).sum(axis=1), 4 / 40**0.5)
    a = r / f + (1 + 3 * r / f) / 40
    assert ((a > 0) & (a < 0.9)).all()
    by_shocks = (1 + f * 2 * a / (1 - a)) * ((by_time * 40 / 39) ** 2).sum(axis=1)
    by_unit = model_of("y ~ x + z").fit(table).coef_table()["std_error"].iloc[1:] ** 2
    with pytest.warns(InferenceWarning, match="Common shocks dominate.* 40 periods count as"):
        variances = two_way().fit(table).coef_table()["std_error"].iloc[1:] ** 2
    assert_allclose(variances, by_unit + by_shocks - (cells**2).sum(axis=(1, 2)), rtol=1e-8)


@pytest.mark.filterwarnings("ignore::sklearn_geee.exceptions.InferenceWarning")
def test_a_joint_test_allows_for_persistence():
    """The statistic follows from the standard errors of the two slopes and of their sum."""
    model = two_way().fit(shocked(0.9))
    t = model.coef_table()["statistic"].iloc[1:].to_numpy()
    both = model.contrast_table(np.array([[0.0, 1, 1]]))["std_error"].item() ** 2
    first, second = model.coef_table()["std_error"].iloc[1:]
    rho = (both - first**2 - second**2) / (2 * first * second)
    expected = t @ np.linalg.solve([[1, rho], [rho, 1]], t) / 2
    assert model.wald_test().statistic == pytest.approx(expected)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x | id + t", "y ~ x + C(t)"])
def test_independent_shocks_seldom_warn(formula):
    """A rate of 5% gives over 4 of 30 with a probability of 0.016."""
    models = (two_way(formula).fit(shocked(0.0, seed=seed)) for seed in range(30))
    assert sum("Common shocks" in (said_by(model.coef_table) or "") for model in models) <= 4


def with_policy(periods, seed, scale=1.0, rho=0.7, n_periods=40):
    """Return a null policy in `periods`. It is `x` for all units, and `some` for half of them."""
    random = np.random.default_rng(seed)
    unit, time = designs.layout(np.full(50, n_periods))
    shocks = scale * designs.ar1_noise(random, (2, n_periods), rho)
    x, (y, z) = 1.0 * np.isin(time, periods), random.standard_normal((2, len(unit)))
    y = y + shocks[0, time] + unit % 2 * shocks[1, time]
    return pd.DataFrame({"id": unit, "t": time, "x": x, "some": x * (unit % 2), "z": z, "y": y})


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x | id", "y ~ some | id + t"])
@pytest.mark.parametrize("periods", [[39], [38, 39], range(32, 40), range(15, 19), [5, 20, 35]])
def test_a_term_of_few_periods_warns(formula, periods):
    for seed in range(3):
        model = two_way(formula).fit(with_policy(periods, seed))
        assert "Common shocks" in said_by(model.coef_table)


def test_the_count_of_periods_follows_from_the_design():
    """Each of the last 8 of 40 periods has a tenth of the information, so 7 hold two thirds."""
    model = two_way("y ~ x").fit(with_policy(range(32, 40), 0, rho=0.0))
    assert "40 periods count as 7 independent" in said_by(model.coef_table)


@pytest.mark.parametrize("formula", ["y ~ s(t)", "y ~ s(z) + s(t)"])
def test_a_curve_in_time_warns(formula):
    for seed in range(4):
        table = with_policy([], seed, rho=0.6, n_periods=60)
        model = two_way(formula).fit(table)
        assert "Common shocks" in said_by(model.smooth_test)
    assert "Common shocks" in said_by(lambda: model.predict_difference(table[:3], table[9:10]))


@pytest.mark.parametrize(
    ("formula", "first", "scale"),
    [("y ~ x | id", 20, 1), ("y ~ s(z)", 20, 1), ("y ~ x | id", 38, 0), ("y ~ s(t)", 20, 0)],
)
def test_many_periods_or_no_shocks_seldom_warn(formula, first, scale):
    """A rate of 5% gives over 3 of 20 with a probability of 0.016."""
    tables = (with_policy(range(first, 40), seed, scale, rho=0.0) for seed in range(20))
    models = (two_way(formula).fit(table) for table in tables)
    assert sum("Common shocks" in (said_by(model.coef_table) or "") for model in models) <= 3


def sized(spread, n_clusters=100):
    random = np.random.default_rng(0)
    ids = np.arange(n_clusters).repeat(3)
    size = np.exp(spread * random.standard_normal(n_clusters))[ids]
    x, y = random.standard_normal(len(ids)), random.poisson(5 * size)
    return pd.DataFrame({"id": ids, "size": size, "x": x, "y": y})


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x | id"])
def test_dominant_weights_warn_with_kishs_count(formula):
    table = sized(2.0)
    totals = table.groupby("id")["size"].sum()
    count = totals.sum() ** 2 / (totals**2).sum()
    model = model_of(formula).fit(table, sample_weight=table["size"])
    assert f"100 clusters count as {count:.0f} of equal" in said_by(model.coef_table)


def test_heavy_counts_warn_and_the_remedy_is_silent():
    table, formula = sized(2.0), "y ~ x + np.log(size)"
    model = model_of(formula, family="poisson").fit(table)
    totals = np.bincount(table["id"], model.predict(table))
    count = totals.sum() ** 2 / (totals**2).sum()
    assert f"count as {count:.0f} of equal" in said_by(model.coef_table)
    model_of(formula, family=1.5).fit(table).coef_table()


@pytest.mark.parametrize(("spread", "n_clusters"), [(0.5, 100), (1.3, 5000)])
def test_even_weights_or_many_clusters_are_silent(spread, n_clusters):
    table = sized(spread, n_clusters)
    model_of("y ~ x").fit(table, sample_weight=table["size"]).coef_table()


def followed(years):
    """Two arms with one rate. Return a row for each year, and a row for each subject."""
    ids, _ = designs.layout(years)
    y = np.random.default_rng(0).poisson(2.0, len(ids))
    by_year = pd.DataFrame({"id": ids, "arm": ids % 2, "years": 1.0, "y": y})
    return by_year, by_year.groupby(["id", "arm"], as_index=False).sum()


def ratios(formula, table):
    model = model_of(formula, family="poisson")
    if table["id"].is_unique:
        model.set_params(group_column=None)
    return ExpectileGridRegressor(model, (0.1, 0.5, 0.9)).fit(table)


ARM = np.arange(2000) % 2
OFFSET = "y ~ arm + offset(np.log(years))"


def test_unequal_exposure_warns_of_about_the_false_effect():
    grid = ratios(OFFSET, followed(1 + ARM)[1])
    assert_allclose(grid._result.exposure_bias[:, 1], grid.coef_[:, 0], atol=0.06)
    assert "The offset differs with 'arm'" in said_by(grid.coef_table)
    assert "The offset differs" in said_by(grid.heteroscedasticity_test)
    assert "The offset differs" in said_by(pickle.loads(pickle.dumps(grid)).coef_table)
    assert said_by(grid.estimators_[1].coef_table) is None


def test_the_remedies_remove_the_false_effect():
    overlapping = followed(1 + np.random.default_rng(1).binomial(5, 0.25 + 0.35 * ARM))[1]
    for formula, table in (
        (OFFSET, followed(1 + ARM)[0]),
        ("y ~ arm + s(np.log(years))", overlapping),
        (OFFSET + " + s(np.log(years))", overlapping),
    ):
        statistics = ratios(formula, table).coef_table().xs("arm", level="term")["statistic"]
        assert (abs(statistics) < 3).all()


@pytest.mark.parametrize("formula", [OFFSET, OFFSET + " - 1 + I(1 - arm)"])
@pytest.mark.parametrize("most", [1, 6])
def test_exposure_that_is_alike_in_the_arms_is_silent(formula, most):
    table = followed(np.random.default_rng(1).integers(1, most + 1, 2000))[1]
    ratios(formula, table.assign(years=365 * table["years"])).coef_table()


def curved_exposure(log_exposure, z_values=None):
    """Counts with one rate, whose log exposure `o` is a function of z."""
    random = np.random.default_rng(0)
    z = random.uniform(-1, 1, 2000) if z_values is None else random.choice(z_values, 2000)
    table = pd.DataFrame({"id": np.arange(2000) // 2, "z": z, "o": log_exposure(z)})
    return table.assign(y=random.poisson(2 * np.exp(table["o"])), arm=table["id"] % 2)


@pytest.mark.parametrize("z_values", [None, (-1.0, -0.5, 0.0, 0.5, 1.0)])
@pytest.mark.parametrize("right", ["s(z)", "s(z, by=C(arm))"])
@pytest.mark.parametrize("shape", [lambda z: 2 * z**2, lambda z: np.cos(2 * np.pi * z)])
def test_exposure_that_bends_with_a_smooth_warns(shape, right, z_values):
    grid = ratios(f"y ~ {right} + offset(o)", curved_exposure(shape, z_values))
    assert "The offset differs with 's(z" in said_by(grid.smooth_test)
    assert "The offset differs with 's(z" in said_by(grid.estimators_[2].smooth_test)
    assert said_by(grid.estimators_[1].smooth_test) is None


@pytest.mark.parametrize("shape", [np.ones_like, lambda z: np.random.default_rng(1).random(len(z))])
def test_exposure_that_is_unrelated_to_a_smooth_is_silent(shape):
    ratios("y ~ s(z) + offset(o)", curved_exposure(shape)).smooth_test()


def rate_model():
    return model_of("y ~ arm", 0.9, family="poisson").set_params(group_column=None)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_weight_of_a_rate_is_an_exposure(dtype):
    table = followed(1 + 2 * ARM)[1]
    rates = table.assign(y=(table["y"] / table["years"]).astype(dtype))
    model = rate_model().fit(rates, sample_weight=table["years"])
    counts = model_of(OFFSET, 0.9, family="poisson").fit(table)
    assert_allclose(model._result.exposure_bias[:, 1], counts._result.exposure_bias[:, 1], 1e-4)
    expected = said_by(model.coef_table)
    assert "sample_weight or the offset differs with 'arm'" in expected
    parts = dd.from_pandas(rates, npartitions=3)
    assert said_by(model.fit(parts, sample_weight=parts["years"]).coef_table) == expected


def test_other_weights_are_not_an_exposure():
    table, model = followed(1 + 2 * ARM)[1], rate_model()
    for family, y in (
        ("poisson", table["y"]),
        ("binomial", 1.0 * (table["y"] > 3)),
        (1.5, table["y"] * np.pi),
    ):
        for weights in (table["years"], table["years"] * np.e):
            model.set_params(family=family).fit(table.assign(y=y), sample_weight=weights)
            assert model._result.exposure_bias is None
            model.coef_table()


@pytest.mark.parametrize(("family", "link"), [("poisson", "log"), (1, "log"), (1, "identity")])
def test_the_weight_of_a_rounded_rate_is_an_exposure(family, link):
    random = np.random.default_rng(0)
    population = (1 + 2 * ARM) * random.integers(500, 1500, 2000)
    rates = (random.poisson(0.004 * population) / population * 1e5).round(1)
    table = pd.DataFrame({"arm": ARM, "y": rates})
    model = rate_model().set_params(family=family, link=link).fit(table, sample_weight=population)
    assert "exposure in sample_weight" in said_by(model.coef_table)
    assert_allclose(model._result.exposure_bias[0, 1], model.coef_[0], rtol=0.35)
    model.fit(table, sample_weight=np.full(2000, 2.5)).coef_table()


def proportions(trials):
    """Two arms with one probability."""
    y = np.random.default_rng(0).binomial(trials, 0.3) / trials
    return pd.DataFrame({"arm": ARM, "trials": trials, "y": y})


@pytest.mark.parametrize("decimals", [2, 15])
@pytest.mark.parametrize("link", ["logit", "log", "identity"])
def test_the_trials_of_a_proportion_are_an_exposure(link, decimals):
    table = proportions(10 + 20 * ARM).round(decimals)
    model = rate_model().set_params(family="binomial", link=link)
    said = said_by(model.fit(table, sample_weight=table["trials"]).coef_table)
    assert "sample_weight" in said
    assert "differs with 'arm'" in said
    assert ("odds ratio" in said) == (link == "logit")
    # The true effect is zero, so the coefficient is the bias, which the check gives roughly.
    assert_allclose(model._result.exposure_bias[0, 1], model.coef_[0], rtol=0.35)


def test_trials_warn_alike_on_dask_and_with_weights_of_zero():
    table = proportions(10 + 20 * ARM)
    table.loc[:9, "trials"] = 0
    model = rate_model().set_params(family="binomial")
    expected = said_by(model.fit(table[10:], sample_weight=table["trials"][10:]).coef_table)
    assert "number of trials in sample_weight differs with 'arm'" in expected
    for rows in (table, dd.from_pandas(table, npartitions=3)):
        assert said_by(model.fit(rows, sample_weight=rows["trials"]).coef_table) == expected


def test_trials_that_are_alike_in_the_arms_are_silent_whatever_the_offset():
    table = proportions(np.random.default_rng(1).integers(5, 41, 2000)).assign(o=1.5 * ARM)
    for formula in ("y ~ arm", "y ~ arm + offset(o)"):
        model = rate_model().set_params(family="binomial", formula=formula)
        model.fit(table, sample_weight=table["trials"]).coef_table()


def test_a_smooth_of_log_trials_removes_the_false_effect():
    table = proportions(np.random.default_rng(1).integers(5 + 10 * ARM, 26 + 15 * ARM))
    model = rate_model().set_params(family="binomial", formula="y ~ arm + s(np.log(trials))")
    model.fit(table, sample_weight=table["trials"])
    assert abs(model.coef_table().loc["arm", "statistic"]) < 3


def test_a_smooth_of_log_exposure_removes_the_false_effect_that_a_line_leaves():
    random, arm = np.random.default_rng(0), np.arange(8000) % 2
    years = np.exp(random.normal(0.7 * arm, 0.3 + 0.5 * arm))
    table = pd.DataFrame(
        {"id": np.arange(8000) // 2, "arm": arm, "years": years, "y": random.poisson(years)}
    )
    offset, line, smooth = (
        model_of(f"y ~ arm + {term}(np.log(years))", 0.1, family="poisson").fit(table)
        for term in ("offset", "I", "s")
    )
    assert "s(np.log(years))" in said_by(offset.coef_table)
    assert abs(smooth.coef_table().loc["arm", "statistic"]) < 3
    assert abs(line.coef_table().loc["arm", "statistic"]) > 3


def test_the_warnings_are_the_same_on_dask():
    counts = model_of(OFFSET, 0.9, family="poisson"), followed(1 + ARM)[1]
    heavy = model_of("y ~ np.log(size)", family="poisson"), sized(2.0)
    for model, table in (counts, heavy, (two_way(), shocked(0.9))):
        expected = said_by(clone(model).fit(table).coef_table)
        assert expected
        assert said_by(model.fit(dd.from_pandas(table, npartitions=3)).coef_table) == expected
