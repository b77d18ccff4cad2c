"""Estimators pickled by each release still open whole, and give the answers that they gave then.

`python -m tests.stored.test_releases` adds the file of the current release.
"""

import gzip
import pickle
from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import clone
from sklearn.base import is_regressor
from sklearn.utils import estimator_html_repr

from sklearn_geee import (
    CorrelationSelector,
    DropoutModel,
    ExpectileElasticNetCV,
    ExpectileGEERegressor,
    ExpectileGridRegressor,
    ExpectileQuantileRegressor,
    __version__,
)
from sklearn_geee.correlation import AR1, Fixed, Stationary
from sklearn_geee.inspection import average_predictions
from sklearn_geee.preprocessing import Lagged, WithinBetween
from tests.helpers import STRUCTURES, build, gappy_panel, paper_defaults
from tests.stored import older_pandas

pytestmark = paper_defaults

STORED = Path(__file__).parent
NEW = pd.DataFrame({"arm": [0.0, 1.0], "dose": [0.3, -1.0], "age": [1.0, 0.5]})


def answers(model):
    """As plain lists, so that the stored file does not depend on pandas' own format."""
    if isinstance(model, ExpectileQuantileRegressor):
        return answers(model.estimator_) | {"shortfall": model.predict_shortfall(NEW).tolist()}
    if isinstance(model, Lagged | WithinBetween):
        added = model.transform(training_data(model)[0]).filter(like="dose_")
        return {"table": added.head(20).to_numpy().tolist()}
    if isinstance(model, ExpectileElasticNetCV):
        return {"table": model.coef_path_.tolist(), "predictions": model.predict(NEW).tolist()}
    is_grid = hasattr(model, "taus_")
    visits = pd.to_datetime(["2020-01-06", "2020-01-20"])
    found = {
        "predictions": model.predict(NEW, return_std=True),
        "table": model.coef_table(),
        "wald": model.wald_test("dose").statistic,
        "correlation": model.working_correlation(visits, model.taus_[-1] if is_grid else None),
        "covariance": model.covariance_,
    }
    found["edf"] = list(model.edf_.values())
    if model.dropout_ is not None:
        found["dropout"] = model.dropout_.coef_table()
    if is_grid:
        found["skewed"] = model.coef_table(interval="skew_corrected")
        found["equal slopes"] = model.heteroscedasticity_test().statistic
    return {name: np.asarray(value).tolist() for name, value in found.items()}


@pytest.mark.parametrize("path", sorted(STORED.glob("*.pkl.gz")), ids=lambda path: path.name)
def test_a_stored_release(path):
    for model, expected in pickle.loads(gzip.decompress(path.read_bytes())):
        found = answers(model)
        for name, value in expected.items():
            # Up to 0.2.0 the skew-corrected limits and p-values were Hall's, since corrected.
            kept = np.s_[:, :3] if name == "skewed" and path.name < "0.3" else ...
            now, then = np.array(found[name])[kept], np.array(value)[kept]
            assert_allclose(now, then, rtol=1e-9, err_msg=f"{name} of {model}")
        if is_regressor(model):
            assert "Expectile GEE" in str(getattr(model, "estimator_", model).summary())
            assert set(type(model)().get_params()) <= set(model.get_params())


@pytest.mark.parametrize("path", sorted(STORED.glob("*.pkl.gz")), ids=lambda path: path.name)
def test_a_stored_estimator_clones_prints_refits_and_is_stored_again(path):
    for model, expected in pickle.loads(gzip.decompress(path.read_bytes())):
        X, y = training_data(model)
        assert type(model).__name__ in repr(model)
        assert type(model).__name__ in estimator_html_repr(model)
        again = pickle.loads(pickle.dumps(model))
        # Up to 0.3.0 a chart with smooths was made of separate fits, which a refit corrects.
        has_smooths = "s(" in str(model.get_params().get("estimator__formula"))
        is_corrected = isinstance(model, ExpectileQuantileRegressor) and has_smooths
        refits = [clone(model).fit(X, y), model.fit(X, y)]
        for one in [again] if is_corrected and path.name < "0.4" else [again, *refits]:
            table = answers(one)["table"][: len(expected["table"])]  # a path may now go on
            assert_allclose(table, expected["table"], rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("name", ["0.1.0", "0.2.0"])
def test_an_earlier_fit_has_the_skew_corrected_intervals_that_it_had(name):
    models = [
        model
        for model, _ in pickle.loads(gzip.decompress((STORED / f"{name}.pkl.gz").read_bytes()))
    ]
    stored = next(model for model in models if isinstance(model, CorrelationSelector))
    X, y = training_data(stored)
    options, again = {"interval": "skew_corrected"}, clone(stored).fit(X, y)
    assert_allclose(
        stored.coef_table(**options), again.coef_table(**options), rtol=1e-5, atol=1e-12
    )
    old, new = (average_predictions(one, X, y, by="arm", **options) for one in (stored, again))
    assert_allclose(old, new, rtol=1e-5, atol=1e-12)
    with pytest.raises(ValueError, match=r"earlier release.*Fit it again"):
        stored.contrast_table({"arm": 1, "dose": 1}, **options)


@pytest.mark.filterwarnings("ignore:.*numpy.core:DeprecationWarning")
def test_what_was_stored_under_an_older_pandas():
    models, (bootstrap, intervals) = pickle.loads(
        gzip.decompress((STORED / "older_pandas.gz").read_bytes())
    )
    visits = older_pandas.visits()
    for model, predicted, table, correlation in models:
        for one in (model, pickle.loads(pickle.dumps(model))):
            assert_allclose(one.predict(visits), predicted, rtol=1e-12)
            assert_allclose(one.coef_table(), table, rtol=1e-9)
            assert_allclose(one.working_correlation(visits["when"][:3]), correlation)
    assert_allclose(bootstrap.coef_table(), intervals)


def test_an_earlier_fit_with_smooths_says_that_their_tests_need_a_refit():
    stored = pickle.loads(gzip.decompress((STORED / "0.3.0.pkl.gz").read_bytes()))
    models = [model for model, _ in stored if hasattr(model, "smooth_test")]
    models = [model for model in models if getattr(model, "edf_", None)]
    assert models
    for model in models:
        with pytest.raises(ValueError, match="smooth_test needs a refit"):
            model.smooth_test()
        assert "smooth_test needs a refit" in " ".join(model.summary().notes)


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        is_ours = module in ("sklearn_geee", "sklearn_geee.correlation", "sklearn_geee.inspection")
        assert is_ours or module.partition(".")[0] in ("numpy", "builtins"), (module, name)
        return super().find_class(module, name)


@pytest.mark.parametrize("zone", ["Europe/Paris", "dateutil/Europe/Paris", "UTC", "+05:30"])
def test_a_pickle_names_only_public_classes_and_numpy(zone, kind):
    visits = older_pandas.visits()
    when = visits["when"].dt.tz_convert(zone)
    visits = visits.assign(
        when=when,
        band=pd.cut(visits["x"], 3),
        month=pd.period_range("2020-01", periods=3, freq="M")[visits["id"] % 3],
        wait=pd.to_timedelta(visits["id"] % 2, "D"),
    )
    formula = "y ~ C(when) + band + C(month) + C(wait) + bs(x, df=4) + I(id == 3)"
    model = build(kind, formula=formula, group_column="id", time_column="when").fit(visits)
    restored = PublicOnly(BytesIO(pickle.dumps(model))).load()
    assert_allclose(restored.predict(visits), model.predict(visits))
    assert_allclose(
        restored.working_correlation(when[:4], 0.8), model.working_correlation(when[:4], 0.8)
    )
    assert str(restored.summary()) == str(model.summary())


def test_a_format_from_the_future_is_refused():
    state = ExpectileGEERegressor().__getstate__() | {"_format": 99}
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        ExpectileGEERegressor().__setstate__(state)


def test_the_current_release_is_stored():
    assert (STORED / f"{__version__}.pkl.gz").exists()


def training_data(model):
    options = {name.rpartition("__")[2]: value for name, value in model.get_params().items()}
    data = gappy_panel()
    X = pd.DataFrame(data.X, columns=NEW.columns)
    date = pd.Timestamp("2020-01-06") + pd.to_timedelta(data.time, "W")
    if options.get("subgroup_column"):
        X["half"] = data.time // 2
    y = data.y if options.get("family", "gaussian") == "gaussian" else abs(data.y)
    return X.assign(id=data.groups, date=date), y


def store():
    def regressor(**params):
        return ExpectileGEERegressor(0.8, group_column="id", time_column="date", **params)

    structures = [*STRUCTURES, Stationary(1), Fixed(AR1(0.4).matrix(range(5)))]
    grid = ExpectileGridRegressor(regressor(cov_type="bias_reduced"), (0.2, 0.8), shared=["arm"])
    models = [
        *(regressor(correlation=structure) for structure in structures),
        regressor(variance="loglinear", alpha=1.0, cov_type="naive", missing="drop"),
        regressor(formula="C(arm) + dose + bs(age, df=4)"),
        CorrelationSelector(grid),
        ExpectileQuantileRegressor(regressor()),
        ExpectileQuantileRegressor(regressor(), (0.1, 0.5, 0.9)),
        regressor(family="poisson", formula="arm + dose + offset(age / 10)", correlation="ar1"),
        regressor(family=1.5, variance="loglinear"),
        regressor(correlation="nested", subgroup_column="half"),
        regressor(correlation="ar1", dropout=DropoutModel(max_weight=10)),
        regressor(correlation="ar1", dropout=DropoutModel("y + dose")),
        ExpectileGridRegressor(regressor(), (0.2, 0.5, 0.8), weights="optimal", shared=["arm"]),
        ExpectileElasticNetCV(regressor(correlation="ar1", unpenalized="arm"), alphas=4),
        regressor(correlation="ar1", family="gamma", interval="skew_corrected"),
        regressor(formula="dose + s(age, by=arm, k=8)", correlation="exchangeable"),
        ExpectileQuantileRegressor(regressor(formula="dose + s(age)"), (0.1, 0.5, 0.9)),
        ExpectileGridRegressor(regressor(formula="dose + age | date"), (0.2, 0.8)),
        regressor(formula="dose + age | id + date").set_params(tau=0.5),
        regressor(cov_type="two_way"),
        WithinBetween("dose", group_column="id"),
        Lagged("dose", group_column="id", time_column="date"),
    ]
    pairs = [(model.fit(*training_data(model)), answers(model)) for model in models]
    with (STORED / f"{__version__}.pkl.gz").open("xb") as file:
        file.write(gzip.compress(pickle.dumps(pairs, protocol=5), mtime=0))


if __name__ == "__main__":
    store()
