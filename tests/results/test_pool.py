"""Rubin's rules, against the figures of R's mice (tests/reference/mice.R)."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_geee import ExpectileGEERegressor, ExpectileGridRegressor, ExpectileQuantileRegressor
from sklearn_geee.exceptions import InferenceWarning
from sklearn_geee.inspection import average_effects, average_predictions, cluster_bootstrap
from sklearn_geee.tables import pool

REFERENCE = Path(__file__).parent.parent / "reference"


@pytest.mark.parametrize("df", [12, np.inf])
def test_against_mice(df):
    each = pd.read_csv(REFERENCE / "mice_each.csv", index_col="term").groupby("imputation")
    expected = pd.read_csv(REFERENCE / "mice_pooled.csv", index_col="term").query("dfcom == @df")
    found = pool((table for _, table in each), df=df)
    columns = ["estimate", "std_error", "p_value", "lower", "upper", "df", "fmi"]
    assert_allclose(found[columns], expected[columns], rtol=1e-9)


@pytest.fixture
def imputed(frame):
    random = np.random.default_rng(0)
    is_filled = random.random(len(frame)) < 0.2
    noise = random.normal(size=(5, len(frame))) * is_filled
    return [frame.assign(y=abs(frame["y"] + one) + 1) for one in noise]


def fits(imputed, **options):
    model = ExpectileGEERegressor(formula="y ~ arm + dose", group_column="id", **options)
    return [ExpectileGridRegressor(model, (0.3, 0.7)).fit(one) for one in imputed]


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_the_tables_tell_their_degrees_of_freedom(imputed, level):
    models = fits(imputed, cov_type="bias_reduced", interval="wald")
    tables = [one.coef_table(level) for one in models]
    shuffled = [tables[0], *(one[::-1] for one in tables[1:])]
    assert_allclose(pool(shuffled), pool(tables, df=models[0].n_groups_ - 3), rtol=1e-6)


def test_ratios_are_pooled_as_logs(imputed):
    models = fits(imputed, family="gamma", interval="skew_corrected")
    logs, ratios = (
        pool([one.coef_table(exponentiate=is_ratio) for one in models])
        for is_ratio in (False, True)
    )
    assert_allclose(
        ratios[["estimate", "lower", "upper"]], np.exp(logs[["estimate", "lower", "upper"]])
    )
    assert_allclose(ratios[["p_value", "fmi"]], logs[["p_value", "fmi"]], rtol=1e-6)
    effects = [
        average_effects(one, X, feature="arm", ratio=True)
        for one, X in zip(models, imputed, strict=True)
    ]
    assert_allclose(pool(effects), ratios.xs("arm", level="term"), rtol=1e-5)


def test_with_nothing_missing_a_skewed_interval_keeps_its_shape(imputed):
    table = fits(imputed[:1], interval="skew_corrected")[0].coef_table()
    pooled = pool([table] * 3)

    def lopsidedness(one):
        return (one["upper"] - one["estimate"]) / (one["estimate"] - one["lower"])

    assert_allclose(lopsidedness(pooled), lopsidedness(table))
    assert_allclose(pooled["upper"] - pooled["lower"], table["upper"] - table["lower"], rtol=0.03)


def test_refusals(imputed):
    (model,) = fits(imputed[:1], interval="wald")
    table = model.coef_table()
    for tables, message in [
        (table, "several imputed"),
        ([table, table[1:]], "differ in the rows"),
        ([table, table.drop(columns="std_error")], "lacks estimates"),
        ([model.coef_table(interval="simultaneous")] * 2, "cannot be pooled"),
    ]:
        with pytest.raises(ValueError, match=message):
            pool(tables)
    with pytest.raises(TypeError, match="coef_table"):
        pool([model, model])


def test_tables_of_other_scales_or_levels_are_refused(frame):
    model = ExpectileGEERegressor(family="gamma", formula="abs(y) ~ arm + dose", interval="wald")
    table = model.fit(frame).coef_table()
    with pytest.raises(ValueError, match="Table 2 holds ratios, and table 1 does not"):
        pool([table, model.coef_table(exponentiate=True)])
    with pytest.raises(ValueError, match="differ in their level"):
        pool([table, model.coef_table(0.9)])


def test_labels_in_columns_keep_the_rows_together(frame):
    regressor = ExpectileGEERegressor(formula="y ~ arm + dose", interval="wald")
    table = ExpectileGridRegressor(regressor, (0.2, 0.8)).fit(frame).coef_table()
    flat = [table.reset_index(), table[::-1].reset_index()]
    pd.testing.assert_frame_equal(pool(flat), pool([table, table]))


def test_a_pooled_count_stays_in_its_range(frame):
    model = ExpectileGEERegressor(family="poisson", formula="abs(y) ~ dose", interval="wald")
    far_out = {"at": {"dose": -40}}
    halves = frame[::2], frame[1::2]
    tables = [average_predictions(model.fit(one), one, **far_out) for one in halves]
    pooled = pool(tables).iloc[0]
    assert pooled["lower"] > 0 > pooled["estimate"] - 2 * pooled["std_error"]
    assert_allclose(pooled["estimate"], np.mean([table["estimate"] for table in tables]))
    assert_allclose(pooled["lower"] * pooled["upper"], pooled["estimate"] ** 2)


def through_csv(tables):
    return [pd.read_csv(io.StringIO(table.to_csv())) for table in tables]


MODELS = {
    "identity": {"formula": "y ~ arm + dose"},
    "log": {"formula": "abs(y) ~ arm + dose", "family": "poisson"},
    "logit": {"formula": "I(1.0 * (y > 8)) ~ arm + dose", "family": "binomial"},
}
INTERVALS = {
    "normal": {"interval": "wald"},
    "t": {"interval": "wald", "cov_type": "bias_reduced"},
    "skewed": {"interval": "skew_corrected"},
}
TABLES = {
    "terms": lambda model, X, level: model.coef_table(level),
    "ratios": lambda model, X, level: model.coef_table(level, exponentiate=True),
    "means": lambda model, X, level: average_predictions(model, X, by="arm", level=level),
    "effect": lambda model, X, level: average_effects(model, X, feature="dose", level=level),
    "ratio": lambda model, X, level: average_effects(
        model, X, feature="dose", ratio=True, level=level
    ),
}


@pytest.mark.parametrize("interval", INTERVALS)
@pytest.mark.parametrize("link", MODELS)
def test_copies_give_the_table_back_at_any_level(frame, link, interval):
    model = ExpectileGEERegressor(0.6, group_column="id", **MODELS[link], **INTERVALS[interval])
    model.fit(frame)
    for name, make in TABLES.items():
        table, at_80 = make(model, frame, 0.99), make(model, frame, 0.8)
        for expected, level in ((table, 0.99), (at_80, 0.8)):
            pooled = pool([table] * 3, level)
            assert_allclose(pooled[table.columns], expected, rtol=1e-5, err_msg=name)
            assert not pooled["fmi"].any()


@pytest.mark.parametrize("interval", INTERVALS)
@pytest.mark.parametrize("link", MODELS)
def test_a_trip_through_csv_changes_nothing_or_asks(imputed, link, interval):
    options = MODELS[link] | INTERVALS[interval]
    models = [ExpectileGEERegressor(0.6, group_column="id", **options).fit(X) for X in imputed[:3]]
    for name, make in TABLES.items():
        tables = [make(model, X, 0.99) for model, X in zip(models, imputed, strict=False)]
        read, told = through_csv(tables), {}
        if name == "means" and interval != "normal" and link != "identity":  # every p-value is 0
            with pytest.warns(InferenceWarning, match="table_level|scale="):
                pool(read)
            told = {"table_level": 0.99, "scale": link}
        elif name == "means" and interval != "normal":
            told = {"table_level": 0.99}
        assert_allclose(pool(read, **told), pool(tables), rtol=1e-6, err_msg=name)


def test_ratios_without_their_statistic(imputed):
    models = fits(imputed, family="gamma", interval="wald")
    tables = [model.coef_table(exponentiate=True) for model in models]
    cut = [table.drop(columns="statistic") for table in tables]
    assert_allclose(pool(cut), pool(tables))
    assert_allclose(pool(through_csv(cut)), pool(tables), rtol=1e-6)
    bare = through_csv([table[["estimate", "std_error"]] for table in tables])
    with pytest.warns(InferenceWarning, match="scale='ratio'"):
        pool(bare, df=np.inf)
    with pytest.warns(InferenceWarning, match="Keep those columns, or pass df"):
        assert_allclose(pool(bare, scale="ratio"), pool(tables), rtol=1e-6)


def test_what_was_rounded_or_adjusted_is_asked_for(imputed):
    models = fits(imputed, family="gamma", interval="wald")
    tables = [model.coef_table(0.99, exponentiate=True) for model in models]
    rounded = through_csv([table.round(4) for table in tables])
    bands = through_csv([model.coef_table(interval="simultaneous") for model in models])
    for read in (rounded, bands):
        with pytest.warns(InferenceWarning, match="table_level"):
            pool(read)
    columns = ["estimate", "lower", "upper"]
    assert_allclose(pool(rounded, df=np.inf)[columns], pool(tables)[columns], rtol=1e-3)
    with pytest.raises(ValueError, match="differ in their level"):
        pool(through_csv([models[0].coef_table(0.9), models[1].coef_table()]))
    with pytest.raises(ValueError, match="needs estimates from 0 to 1"):
        pool(tables, scale="logit")


def test_copies_of_a_bootstrap_or_a_clipped_table(frame):
    model = ExpectileGEERegressor(formula="y ~ dose", group_column="id", interval="wald")
    table = cluster_bootstrap(model, frame, n_resamples=39, random_state=0).coef_table()
    assert_allclose(pool([table] * 2)[table.columns], table)
    model.set_params(**MODELS["logit"]).fit(frame[:40])
    table = model.predict_difference(frame[:1].assign(dose=9), frame[:1].assign(dose=-9), 0.999)
    assert table["upper"].item() == 1
    assert_allclose(pool([table] * 2, 0.999)[table.columns], table)
    wider = pool(through_csv([table] * 2), 0.9999, df=np.inf, scale="identity")
    assert wider["upper"].item() == 1


def test_ratios_and_differences_in_one_table(imputed):
    models = fits(imputed, family="gamma", interval="wald")
    parts = [[model.coef_table(exponentiate=flag) for model in models] for flag in (False, True)]
    joined = [pd.concat(pair, keys=["log", "ratio"]) for pair in zip(*parts, strict=True)]
    assert_allclose(pool(joined), pd.concat(map(pool, parts)), rtol=1e-6)


def test_labels_after_the_figures_keep_the_rows_together(imputed):
    tables = [model.coef_table() for model in fits(imputed[:2], interval="wald")]
    flat = [table.reset_index() for table in (tables[0], tables[1][::-1])]
    last = [
        table[[*tables[0], "tau", "term"]].assign(imputation=k, odds=np.exp(table["estimate"]))
        for k, table in enumerate(flat)
    ]
    renamed = [table.rename(columns={"tau": "level", "term": "name"}) for table in last]
    for given in (last, renamed, through_csv(last), [table.set_index("tau") for table in last]):
        assert_allclose(pool(given), pool(tables), rtol=1e-6)
    with pytest.raises(ValueError, match="differ in the rows"):
        pool([renamed[0], renamed[1].replace({"dose": "age"})])


@pytest.mark.parametrize("interval", ["wald", "skew_corrected"])
def test_columns_transformed_by_hand_are_noticed(imputed, interval):
    tables = [model.coef_table() for model in fits(imputed[:2], family="gamma", interval=interval)]
    columns = ["estimate", "lower", "upper"]
    ratios = [table.assign(**np.exp(table[columns])) for table in tables]
    for given in (ratios, through_csv(ratios), [table.round(3) for table in ratios]):
        for scale in (None, "ratio"):
            with pytest.raises(ValueError, match="were exponentiated"):
                pool(given, scale=scale)
    percent = [table.assign(**100 * table[columns]) for table in tables]
    for given in (percent, [table.drop(columns="statistic") for table in ratios]):
        with pytest.warns(InferenceWarning, match="contradicts"):
            pool(given, scale="identity")
    for decimals in (2, 3, 6):
        pool([table.round(decimals) for table in tables])


def single(formula="y ~ arm + dose", interval="wald", **options):
    return ExpectileGEERegressor(formula=formula, group_column="id", interval=interval, **options)


@pytest.mark.parametrize(
    "table_of",
    [
        lambda model, X: model.coef_table(exponentiate=True),
        lambda model, X: model.contrast_table("dose"),
        lambda model, X: model.predict_difference(X[:3], X[-1:]),
        lambda model, X: average_effects(model, X, feature="dose"),
        lambda model, X: average_predictions(model, X),
        lambda model, X: cluster_bootstrap(model, X, n_resamples=39, random_state=0).coef_table(),
    ],
)
def test_tables_of_different_expectiles_are_refused(imputed, table_of):
    tables = [table_of(single(tau=tau).fit(imputed[0]), imputed[0]) for tau in (0.4, 0.6)]
    with pytest.raises(ValueError, match=r"differ in their tau: 0\.4 and 0\.6"):
        pool(tables)


@pytest.mark.filterwarnings("ignore::sklearn_geee.exceptions.InferenceWarning")
def test_quantile_models_are_compared_by_their_level_and_not_their_tau(imputed):
    def table_of(level, X):
        return ExpectileQuantileRegressor(single(), level).fit(X).coef_table()

    tables = [table_of(0.4, X) for X in imputed[:2]]
    assert pool(tables).attrs["quantile"] == 0.4
    with pytest.raises(ValueError, match="differ in their quantile"):
        pool([tables[0], table_of(0.6, imputed[1])])
    with pytest.raises(ValueError, match="differ in their curve"):
        pool([tables[0], single(tau=0.4).fit(imputed[1]).coef_table()])


def test_an_argument_does_not_excuse_tables_that_differ(imputed):
    model = single().fit(imputed[0])
    table = model.coef_table()
    with pytest.raises(ValueError, match="differ in their link"):
        pool([table, single(family="gamma").fit(imputed[1]).coef_table()], scale="identity")
    with pytest.raises(ValueError, match="differ in their level"):
        pool([table, model.coef_table(0.8)], table_level=0.95)
    with pytest.raises(ValueError, match="holds ratios"):
        pool([table, model.coef_table(exponentiate=True)], scale="identity")


def test_tables_of_different_analyses_warn(imputed):
    X = imputed[0].assign(twice=2 * imputed[0]["dose"] ** 2, filled=imputed[1]["y"])
    table = single().fit(X).coef_table()
    pool([table, single("filled ~ arm + dose").fit(X).coef_table()])
    others = {
        "response": single("np.log(y) ~ arm + dose"),
        "interval": single(interval="skew_corrected"),
    }
    for fact, model in others.items():
        with pytest.warns(InferenceWarning, match=f"differ in their {fact}"):
            pool([table, model.fit(X).coef_table()])
    model = single("y ~ dose + twice").fit(X)
    with pytest.warns(InferenceWarning, match="differ in their feature"):
        pool([average_effects(model, X, feature=name) for name in ("dose", "twice")])
    with pytest.warns(InferenceWarning, match="differ in their row labels"):
        pool([average_predictions(model, X, at={name: [0, 1]}) for name in ("dose", "twice")])


def test_a_stated_scale_that_contradicts_the_tables_warns(imputed):
    models = fits(imputed, family="gamma", interval="wald")
    with pytest.warns(InferenceWarning, match="have the scale 'ratio'"):
        pool([model.coef_table(exponentiate=True) for model in models], scale="identity")


def test_tables_saved_in_one_file_with_its_row_numbers(imputed):
    tables = [model.coef_table() for model in fits(imputed, interval="wald")]
    stacked = pd.concat([table.assign(copy=k) for k, table in enumerate(tables)]).reset_index()
    saved = pd.read_csv(io.StringIO(stacked.to_csv()))
    assert_allclose(pool(part for _, part in saved.groupby("copy")), pool(tables), rtol=1e-6)


def test_rows_without_labels_are_not_matched_in_silence(imputed):
    tables = [model.coef_table() for model in fits(imputed, interval="wald")]
    saved = [pd.read_csv(io.StringIO(table.to_csv(index=False))) for table in tables]
    with pytest.warns(InferenceWarning, match="matched by position"):
        pool(saved)
    assert_allclose(pool(table.rename_axis("row") for table in saved), pool(tables), rtol=1e-6)
