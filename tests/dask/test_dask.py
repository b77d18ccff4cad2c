"""Fits on a real cluster of two worker processes, against the same fits in memory."""

import os
import signal
from contextlib import nullcontext

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from sklearn_geee import CorrelationSelector, ExpectileGridRegressor, ExpectileQuantileRegressor
from sklearn_geee._core.solver import problem
from sklearn_geee._dask.pairing import _REORDERS, _sources
from sklearn_geee._dask.panel import DaskPanel
from sklearn_geee.datasets import make_panel
from sklearn_geee.exceptions import DataWarning
from sklearn_geee.inspection import calibration_table, cluster_bootstrap, cluster_influence
from tests.helpers import assert_same_fit, build

pytestmark = [pytest.mark.xdist_group("dask"), pytest.mark.usefixtures("client")]
IDS = {"group_column": "id", "time_column": "t"}
COLUMNS = ["arm", "dose", "age", "id", "t"]


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster) as client,
    ):
        yield client


def scatter(frame):
    """Uneven partitions, one of them empty, with clusters across them and repeated labels."""
    cuts = [0, 3, 3, 150, 170, len(frame)]
    parts = [frame[cuts[k] : cuts[k + 1]].reset_index(drop=True) for k in range(5)]
    return dd.from_delayed(list(map(dask.delayed, parts)), meta=frame[:0])


def assert_same_on_dask(make, frame, columns=COLUMNS, weights=None):
    models = [
        make().fit(table[columns], table["y"], None if weights is None else table[weights])
        for table in (scatter(frame), frame)
    ]
    assert_same_fit(*models)
    assert str(models[0].summary().facts) == str(models[1].summary().facts)
    return models


def test_all_three_estimators(frame):
    assert_same_on_dask(lambda: build("single", **IDS), frame)
    assert_same_on_dask(
        lambda: ExpectileGridRegressor(build("single", **IDS), (0.2, 0.8), shared=["arm"]), frame
    )
    found, expected = assert_same_on_dask(
        lambda: CorrelationSelector(build("grid", **IDS), n_jobs=2), frame
    )
    assert_allclose(found.cv_results_["asym_cic"], expected.cv_results_["asym_cic"])


@pytest.mark.parametrize(
    "params",
    [
        {"correlation": "unstructured", "cov_type": "bias_reduced"},
        {"correlation": "exchangeable", "variance": "loglinear", "alpha": 2.0},
        {"correlation": "stationary", "variance": lambda mu: mu, "cov_type": "naive"},
    ],
)
def test_options(frame, data, params):
    frame = frame.assign(w=data.w * (data.w > 0.6), id="s" + frame["id"].astype(str))
    frame.loc[[5, 200], ["dose", "id"]] = np.nan
    assert_same_on_dask(
        lambda: build("single", missing="drop", **IDS, **params), frame, weights="w"
    )


def test_row_order_survives_the_shuffle(frame):
    assert_same_on_dask(lambda: build("single", group_column="id"), frame, COLUMNS[:-1])


def test_without_groups(frame):
    assert_same_on_dask(lambda: build("single", correlation="independence"), frame, COLUMNS[:3])


def test_monthly_dates(frame):
    frame["t"] = pd.date_range("2021-01-01", periods=5, freq="MS")[frame["t"].astype(int)]
    assert_same_on_dask(lambda: build("single", **IDS), frame)


def test_text_and_business_dates(frame):
    days = pd.date_range("2019-09-01", periods=5, freq="BME")[frame["t"].astype(int)]
    frame["t"] = days.strftime("%d/%m/%Y")
    assert_same_on_dask(lambda: build("single", correlation="stationary", **IDS), frame)


@pytest.mark.parametrize("kind", ["a blank", "categories", "units"])
def test_partitions_may_hold_the_id_in_different_types(frame, tmp_path, kind):
    first, second = frame[:150], frame[150:].assign(id=frame["id"].mask(frame.index == 200))
    if kind == "units":
        first, second = (
            part.assign(id=pd.to_datetime(part["id"], unit="D").dt.as_unit(unit))
            for part, unit in ((first, "ns"), (second, "us"))
        )
    first.to_parquet(tmp_path / "a.parquet")
    second.to_parquet(tmp_path / "b.parquet")
    table = dd.read_parquet(tmp_path).astype({"id": "category"} if kind == "categories" else {})
    model = build("single", missing="drop", **IDS).fit(table, "y")
    assert_same_fit(model, build("single", **IDS).fit(frame.drop(index=200), "y"))


def test_any_labels_and_the_index(frame):
    expected = build("single", **IDS).fit(frame, "y")
    numbered = scatter(frame.set_axis(range(6), axis=1))
    by_number = build("single", group_column=3, time_column=4)
    assert_same_fit(by_number.fit(numbered[[0, 1, 2, 3, 4]], numbered[5]), expected)
    indexed = dd.from_pandas(frame.set_index("id"), npartitions=3, sort=False)
    assert_same_fit(build("single", **IDS).fit(indexed, "y"), expected)
    by_argument = build("single", time_column="t").fit(indexed, "y", groups=indexed.index)
    assert_same_fit(by_argument, expected)
    parts = scatter(frame.assign(site=frame["id"] // 9, id=frame["id"] % 9))
    both = build("single", group_column=["site", "id"], time_column="t")
    assert_same_fit(both.fit(parts, "y"), expected)


def test_lookalike_ids_meet_across_partitions(frame):
    ids = ("P" + frame["id"].astype(str)).mask(frame.index == 0, f"p{frame['id'][0]} ")
    with pytest.warns(DataWarning, match="kept apart"):
        assert build("single", **IDS).fit(scatter(frame.assign(id=ids)), "y").n_groups_ == 81


def test_x_and_y_that_were_computed_apart(frame):
    table, model = scatter(frame), build("single", **IDS)
    sites = dd.from_pandas(pd.DataFrame({"id": range(80)}), npartitions=2)
    merged = table.merge(sites, on="id", broadcast=False)
    with pytest.raises(ValueError, match=r"computed apart after a merge.*fit\(frame, 'y'\)"):
        model.fit(merged[COLUMNS].persist(), merged["y"].persist())
    expected = build("single", **IDS).fit(frame, "y")
    assert_same_fit(model.fit(merged, "y"), expected)
    with pytest.warns(DataWarning, match="paired by position"):
        assert_same_fit(model.fit(table[COLUMNS].persist(), table["y"].persist()), expected)


def test_formulas_of_rowwise_and_categorical_terms(frame):
    frame = frame.assign(site=np.where(frame.index > 300, "late", "early"), unused="text")
    frame.loc[160, ["site", "dose"]] = "only in a dropped row", np.nan
    formula = "np.log(y) ~ site * I(dose**2) + C(id % 3) + C(t) + offset(age / 9)"
    models = [
        build("grid", formula=formula, missing="drop", **IDS).fit(one)
        for one in (scatter(frame), frame)
    ]
    assert_same_fit(*models)
    assert models[0].terms_ == models[1].terms_
    assert_allclose(models[0].predict(scatter(frame)).compute(), models[1].predict(frame))
    assert models[0].score(scatter(frame)) == pytest.approx(models[1].score(frame))


def test_scores(frame, data):
    frame = frame.assign(w=data.w)
    quantiles = ExpectileQuantileRegressor(build("single", **IDS), [0.2, 0.9])
    for model in (build("single", **IDS), build("selector", **IDS), quantiles):
        expected, table = model.fit(frame, "y", "w").score(frame, "y", "w"), scatter(frame)
        assert model.score(table, "y", "w") == pytest.approx(expected, rel=1e-9)
    assert model.score(table[COLUMNS], table["y"], table["w"]) == pytest.approx(expected, rel=1e-9)


@pytest.mark.filterwarnings("ignore:Running on a single-machine scheduler")
@pytest.mark.parametrize("scheduler", [None, "threads"])
def test_progress_during_the_shuffle(frame, capsys, scheduler):
    local = {"scheduler": scheduler, "dataframe.shuffle.method": "tasks"}
    with dask.config.set(local) if scheduler else nullcontext():
        build("single", verbose=True, **IDS).fit(scatter(frame), "y")
    shown = capsys.readouterr()
    assert shown.out == ""
    assert "100%" in shown.err.partition("passes")[0]


def test_a_large_panel_starts_from_a_sample(monkeypatch):
    monkeypatch.setattr(problem, "SUBSAMPLE_ROWS", 100)
    frame = make_panel(5000, as_frame=True, random_state=0).frame.rename(
        columns={"subject": "id", "time": "t"}
    )
    assert_same_on_dask(lambda: build("single", **IDS), frame, ["x1", "x2", "id", "t"])


def test_parquet(frame, tmp_path):
    scatter(frame.assign(**{f"unused{k}": 0.0 for k in range(30)})).to_parquet(tmp_path)
    table = dd.read_parquet(tmp_path)
    model = build("single", group_column="id").fit(table[COLUMNS[:-1]], table["y"])
    assert_same_fit(model, build("single", group_column="id").fit(frame[COLUMNS[:-1]], frame["y"]))


def test_predictions_are_lazy(frame):
    X = frame[COLUMNS]
    model, lazy = build("grid", **IDS).fit(X, frame["y"]), scatter(X)
    expected = (*model.predict(X, return_std=True), model.predict_expectiles(X))
    found = (*model.predict(lazy, return_std=True), model.predict_expectiles(lazy))
    assert all(map(dask.is_dask_collection, found))
    model.fit(X, -frame["y"])
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one.compute(), other)
    quantile = ExpectileQuantileRegressor(build("single", **IDS)).fit(X, frame["y"])
    assert_allclose(quantile.predict_shortfall(lazy).compute(), quantile.predict_shortfall(X))


def test_what_cannot_work_is_refused(frame):
    table, model = scatter(frame), build("single", **IDS)
    X, y = table[COLUMNS], table["y"]
    with pytest.raises(ValueError, match="formula cannot be used with Dask"):
        build("single", formula="y ~ center(dose)", **IDS).fit(table)
    with pytest.raises(ValueError, match="formula cannot be used with Dask"):
        build("single", formula="y ~ I(dose - dose.mean())", **IDS).fit(table)
    with pytest.raises(ValueError, match="must be a Dask Series"):
        model.fit(X, frame["y"])
    with pytest.raises(ValueError, match="hold different rows"):
        model.fit(X, y[y > 8])
    with pytest.raises(ValueError, match="'dose' has a missing value"):
        model.fit(X.assign(dose=np.nan), y)
    with pytest.raises(ValueError, match="more than once"):
        model.fit(X.assign(t=1), y)
    for function in (cluster_bootstrap, cluster_influence, calibration_table):
        with pytest.raises(TypeError, match="needs the data in memory"):
            function(model.fit(frame[COLUMNS], frame["y"]), X, y)


def test_a_worker_dies_in_mid_fit(client, frame, monkeypatch):
    passes, killed, original = [], [], DaskPanel._sum

    def kill_on_the_eighth_pass(panel, job):
        passes.append(job)
        if len(passes) == 8:
            held = client.has_what()
            victim = max(held, key=lambda worker: len(held[worker]))
            killed.append(client.run(os.getpid, workers=[victim])[victim])
            os.kill(killed[0], signal.SIGKILL)
        return original(panel, job)

    monkeypatch.setattr(DaskPanel, "_sum", kill_on_the_eighth_pass)
    assert_same_on_dask(lambda: build("single", group_column="id"), frame, COLUMNS[:-1])
    assert len(passes) > 12
    client.wait_for_workers(2)
    assert killed[0] not in client.run(os.getpid).values()


REORDERING = {
    "merge": lambda table, sites: table.merge(sites, on="id", broadcast=False),
    "broadcast": lambda table, sites: table.merge(sites, on="id", broadcast=True),
    "join": lambda table, sites: table.join(sites.rename(columns={"id": "site"}), on="id"),
    "shuffle": lambda table, sites: table.shuffle("id"),
    "sort_values": lambda table, sites: table.sort_values("dose"),
    "set_index": lambda table, sites: table.set_index("id"),
    "drop_duplicates": lambda table, sites: table.drop_duplicates(split_out=2),
}


@pytest.mark.parametrize("operation", REORDERING)
def test_dask_still_names_its_operations_as_the_guard_on_pairing_expects(frame, operation):
    """The guard reads private names of Dask. If those change, it would pass anything in silence."""
    table = dd.from_pandas(frame, npartitions=3)
    sites = dd.from_pandas(pd.DataFrame({"id": range(80)}), npartitions=2)
    reordered = REORDERING[operation](table, sites)
    assert _REORDERS.search(" ".join(_sources(reordered)))
    if operation in ("merge", "shuffle"):  # these keep their name in a persisted frame's keys
        assert _REORDERS.search(" ".join(_sources(reordered.persist())))


def test_dask_still_shows_which_collections_have_a_common_source(frame):
    table = dd.from_pandas(frame, npartitions=3)
    rowwise = table[table["dose"] > 0].assign(twice=table["dose"] * 2)
    assert not _REORDERS.search(" ".join(_sources(rowwise)))
    assert _sources(table[COLUMNS]) & _sources(table["y"])
    kept = table.persist()
    assert "FromGraph" in {type(step).__name__ for step in kept.expr.walk()}
    assert _sources(kept[COLUMNS]) & _sources(kept["y"])
    assert _sources(table[COLUMNS].persist()).isdisjoint(_sources(table["y"].persist()))
