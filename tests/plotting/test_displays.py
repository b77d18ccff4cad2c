"""The displays draw the numbers of the tables, label their axes, and keep names as text."""

import re
import sys
from io import BytesIO

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose
from sklearn.exceptions import FitFailedWarning, NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from sklearn_geee import CorrelationSelector, ExpectileGEERegressor, ExpectileGridRegressor
from sklearn_geee.correlation import Exchangeable
from sklearn_geee.exceptions import InferenceWarning
from sklearn_geee.inspection import (
    average_effects,
    calibration_table,
    cluster_bootstrap,
    cluster_influence,
)
from sklearn_geee.plotting import (
    CalibrationDisplay,
    CoefficientDisplay,
    CorrelationDisplay,
    DropoutDisplay,
    EffectDisplay,
    ExpectileFanDisplay,
    InfluenceDisplay,
    SelectionDisplay,
)
from tests.helpers import build, fit, paper_defaults

pytestmark = paper_defaults


def texts(display):
    """All text of the figure, once it has been drawn."""
    display.figure_.savefig(BytesIO(), format="png", dpi=30)
    return [text.get_text() for text in display.figure_.findobj(Text)]


def test_every_display_of_every_estimator(data, kind):
    model, ids = fit(build(kind), data), {"groups": data.groups, "time": data.time}
    for display in (
        CoefficientDisplay.from_estimator(model),
        ExpectileFanDisplay.from_estimator(model, data.X, data.y, feature=1),
        CorrelationDisplay.from_estimator(model, data.X, data.y, **ids),
        InfluenceDisplay.from_estimator(model, data.X, data.y, **ids),
        CalibrationDisplay.from_estimator(model, data.X, data.y, groups=data.groups),
    ):
        axes = np.ravel(display.ax_)
        assert all(ax.get_xlabel() for ax in axes)
        assert axes[0].get_ylabel() in texts(display)
        assert axes[0].get_ylabel()


@pytest.mark.parametrize("source", ["wald", "simultaneous", "bootstrap"])
def test_coefficients_and_their_band(data, source):
    model = fit(build("grid").set_params(taus=(0.8, 0.2, 0.5)), data)
    if source == "bootstrap":
        ids = {"groups": data.groups, "time": data.time}
        drawn = cluster_bootstrap(model, data.X, data.y, **ids, n_resamples=19, random_state=0)
        display = CoefficientDisplay.from_bootstrap(drawn, terms="x1", level=0.9)
        table = drawn.coef_table(0.9, interval="simultaneous")
    else:
        display = CoefficientDisplay.from_estimator(model, terms="x1", level=0.9, interval=source)
        table = model.coef_table(0.9, interval=source)
    rows = table.xs("x1", level="term").sort_index()
    assert_allclose(display.ax_.lines[0].get_xydata(), rows["estimate"].reset_index())
    outline = display.ax_.collections[0].get_paths()[0].vertices
    assert_allclose(np.unique(outline[:, 1]), np.unique(rows[["lower", "upper"]]))
    assert ("simultaneous" in display.ax_.get_ylabel()) == (source != "wald")


def test_structures_differ_without_colour(data):
    selector = fit(CorrelationSelector(), data)
    display = CoefficientDisplay.from_estimator(selector.candidates_, terms=["x0"])
    lines = display.ax_.lines[:3]
    assert len({line.get_marker() for line in lines}) == 3
    assert len({line.get_linestyle() for line in lines}) == 3
    assert set(selector.candidates_) <= set(texts(display))


def test_the_fan_follows_a_pipeline(data):
    X = data.X[:, 1:2]
    pipeline = make_pipeline(PolynomialFeatures(include_bias=False), ExpectileGridRegressor())
    display = ExpectileFanDisplay.from_estimator(pipeline.fit(X, data.y), X, data.y, feature=0)
    swept = display.curves.index.to_numpy()[:, None]
    assert (swept.min(), swept.max()) == (X.min(), X.max())
    drawn = np.transpose([line.get_ydata() for line in display.ax_.lines])
    assert_allclose(drawn, pipeline.transform(swept))


def test_the_fan_takes_its_response_from_the_formula(frame):
    model = build("grid", formula="np.log(y) ~ C(arm) + dose", group_column="id").fit(frame)
    display = ExpectileFanDisplay.from_estimator(model, frame, feature="dose")
    assert_allclose(display.y, np.log(frame["y"]))
    assert (display.ax_.get_xlabel(), display.ax_.get_ylabel()) == ("dose", "np.log(y)")


def test_correlation_matrices(data):
    model, ids = fit(build("single"), data), {"groups": data.groups, "time": data.time}
    display = CorrelationDisplay.from_estimator(model, data.X, data.y, **ids)
    assert_allclose(display.ax_[0].images[0].get_array(), model.working_correlation(range(5)))
    residuals, wide = data.y - model.predict(data.X), np.full((80, 5), np.nan)
    wide[data.groups, data.time.astype(int)] = np.where(residuals > 0, 0.8, 0.2) * residuals
    first, second = wide[np.isfinite(wide[:, [0, 3]]).all(axis=1)][:, [0, 3]].T
    expected = first @ second / np.linalg.norm(first) / np.linalg.norm(second)
    assert display.empirical.iloc[0, 3] == pytest.approx(expected)


def test_correlation_against_the_gap_for_irregular_times(data):
    time = data.time + np.random.default_rng(0).uniform(0, 0.5, len(data.y))
    model = fit(build("single"), data, time=time)
    display = CorrelationDisplay.from_estimator(
        model, data.X, data.y, groups=data.groups, time=time
    )
    gaps, working = display.ax_.lines[0].get_xydata().T
    assert_allclose(working, model.correlation_.alpha ** (gaps / model.correlation_.step))


def test_selection_shows_a_failed_candidate(data):
    with pytest.warns(FitFailedWarning):
        selector = fit(CorrelationSelector(None, ["independence", Exchangeable(-0.9), "ar1"]), data)
    display = SelectionDisplay.from_estimator(selector)
    assert_allclose(display.totals, selector.cv_results_["asym_cic"])
    assert_allclose(display.by_tau.sum(), display.totals.dropna())
    assert f"{selector.best_correlation_}\n(chosen)" in texts(display)
    assert "exchangeable, alpha = -0.9\n(no value)" in texts(display)


def test_influence_names_the_largest(data):
    model, groups = build("single"), np.char.add("id", data.groups.astype(str))
    given = {"X": data.X, "y": data.y, "groups": groups, "time": data.time}
    display = InfluenceDisplay.from_estimator(model, **given, n_labels=3)
    largest = cluster_influence(model, **given)["cooks_distance"].nlargest(3)
    assert [text.get_text() for text in display.ax_.texts] == largest.index.tolist()


def test_calibration(data):
    model = fit(build("grid"), data)
    given = {"X": data.X, "y": data.y + 1, "groups": data.groups}
    display = CalibrationDisplay.from_estimator(model, **given)
    assert_allclose(display.ax_.lines[0].get_ydata(), calibration_table(model, **given)["bias"])


def test_names_stay_text(frame):
    name = r"$\nonsense{$ in US$"
    X = frame[["dose"]].rename(columns={"dose": name})
    y, groups = frame["y"].rename(name), name + frame["id"].astype(str)
    model = build("grid").fit(X, y, groups=groups)
    for display in (
        CoefficientDisplay.from_estimator({name: model, "_hidden": model}),
        ExpectileFanDisplay.from_estimator(model, X, y, feature=name),
        InfluenceDisplay.from_estimator(model, X, y, groups=groups),
    ):
        assert any(name in text.replace(r"\$", "$") for text in texts(display))
    shown = texts(CoefficientDisplay.from_estimator({"a": model, "_hidden": model}))
    assert "_hidden" in map(str.strip, shown)


def test_the_callers_axes_are_used(data):
    model, (figure, axes) = fit(build("grid"), data), plt.subplots(2, 2)
    assert CoefficientDisplay.from_estimator(model, ax=axes).figure_ is figure
    assert len(plt.get_fignums()) == 1
    with pytest.raises(ValueError, match="needs 4 axes, and ax has 2"):
        CoefficientDisplay.from_estimator(model, ax=axes[0])


def test_errors(data, monkeypatch):
    model = fit(build("grid"), data)
    with pytest.raises(ValueError, match="Did you mean 'Intercept'"):
        CoefficientDisplay.from_estimator(model, terms=["intercept"])
    with pytest.raises(TypeError, match="must be a CorrelationSelector"):
        SelectionDisplay.from_estimator(model)
    with pytest.raises(NotFittedError):
        CoefficientDisplay.from_estimator(build("grid"))
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        CoefficientDisplay.from_estimator(model)


def test_the_fan_of_categories_by_a_column_and_with_bands(frame):
    frame["site"] = np.where(frame["age"] > 0, "north", "east")
    model = build("grid", formula="y ~ arm * C(t) + dose + site", group_column="id").fit(frame)
    display = ExpectileFanDisplay.from_estimator(model, frame, feature="t", by="arm", level=0.9)
    held = {
        "dose": frame["dose"].sort_values().iloc[len(frame) // 2],
        "site": frame["site"].mode()[0],
    }
    rows = pd.DataFrame({"t": np.arange(5.0), "arm": 1.0, **held})
    values, std = model.predict_expectiles(rows, return_std=True)
    assert_allclose(display.curves.loc[1.0], values)
    assert_allclose(display.margins.loc[1.0], 1.644854 * std, rtol=1e-6)
    assert [len(ax.collections[0].get_offsets()) for ax in display.ax_] == frame.groupby(
        "arm"
    ).size().tolist()
    assert re.match(r"The curves hold dose = \S+, site = \w+;", display.caption)
    display = ExpectileFanDisplay.from_estimator(model, frame, feature="site")
    assert {"east", "north"} <= set(texts(display))
    assert "arm = " in display.caption


def test_factors_and_long_names_among_the_coefficients(frame):
    name = "a very long name of a column, as a questionnaire has them"
    table = frame.assign(year=np.arange(len(frame)) % 12, **{name: 30 * frame["dose"]})
    model = build(
        "grid", formula=f"I(y + 9 * dose) ~ C(t) + C(year) + `{name}`", group_column="id"
    ).fit(table)
    axes = CoefficientDisplay.from_estimator(model).ax_
    assert [len(axes), len(axes[5].lines)] == [7, 12]
    assert max(len(line) for ax in axes for line in ax.get_title().splitlines()) <= 30
    assert axes[6].get_ylim()[0] > 0.2
    assert len(CoefficientDisplay.from_estimator(model, terms=["t"]).ax_) == 4


def test_row_order_is_not_called_time(data):
    display = CorrelationDisplay.from_estimator(build("single"), data.X, data.y, groups=data.groups)
    assert display.ax_[0].get_xlabel() == "Row within the subject"


def test_an_effect_against_time_or_tau(frame, kind):
    model = build(kind, formula="y ~ arm * C(t)", group_column="id").fit(frame)
    display = EffectDisplay.from_estimator(model, frame, feature="arm", by="t", ratio=True)
    expected = average_effects(model, frame, feature="arm", by="t", ratio=True)["estimate"]
    assert_allclose(np.ravel([ax.lines[0].get_ydata() for ax in np.ravel(display.ax_)]), expected)
    assert "arm: 1 / 0\n(95% interval)" in texts(display)
    assert EffectDisplay.from_estimator(model, frame, feature="t").ax_.get_xlabel() == "Expectile τ"


def assert_legends_cover_no_axes(display):
    display.figure_.draw_without_rendering()
    axes = np.ravel(display.ax_)
    legends = [*display.figure_.legends, *filter(None, (ax.get_legend() for ax in axes))]
    assert legends
    for legend in legends:
        assert not any(legend.get_window_extent().overlaps(ax.bbox.padded(-1)) for ax in axes)


def test_points_stand_at_their_tau_and_legends_cover_nothing(frame):
    frame = frame.assign(site=(frame["id"] % 3).astype(str), tau=frame["t"] - 2)
    options = {"formula": "y ~ C(site) * tau", "group_column": "id", "time_column": "t"}
    grid = build("grid", family="gamma", **options).fit(frame)
    effects = EffectDisplay.from_estimator(grid, frame, feature="site")
    ratios = CoefficientDisplay.from_estimator(
        {"a": grid, "b": grid}, terms="tau", exponentiate=True
    )
    for display in (effects, ratios):
        assert [list(line.get_xdata()) for line in display.ax_.lines[:2]] == [[0.2, 0.5, 0.8]] * 2
        assert_legends_cover_no_axes(display)
    assert_allclose(ratios.ax_.lines[0].get_ydata(), np.exp(grid.coef_[:, 2]))
    by_tau = EffectDisplay.from_estimator(grid, frame, feature="site", by="tau")
    assert (by_tau.ax_[0].get_title(), by_tau.ax_[0].get_xlabel()) == ("τ = 0.2", "tau")
    assert_legends_cover_no_axes(by_tau)


def test_an_event_study(frame):
    frame["since"] = (frame["t"] - 2).astype(int)
    grid = build("grid", formula="y ~ C(since) + dose", group_column="id").fit(frame)
    display = EffectDisplay.from_estimator(grid, frame, feature="since", reference=-1)
    for ax, coef in zip(display.ax_, grid.coef_, strict=True):
        assert_allclose(
            ax.lines[0].get_xydata().T, [range(-2, 3), np.append(0, coef[:4]) - coef[0]], atol=1e-12
        )
    one = EffectDisplay.from_estimator(grid, frame, feature="since", at={"since": [-2, -1]})
    assert one.ax_.get_ylabel().startswith("since: −1 vs −2")


def test_dropout_by_arm(frame):
    model = ExpectileGEERegressor(formula="y ~ dose", group_column="id", time_column="t")
    display = DropoutDisplay.from_estimator(model, frame, by="arm")
    for arm, rows in frame.groupby("arm"):
        assert_allclose(
            display.retention[arm], DropoutDisplay.from_estimator(model, rows).retention
        )
    assert len(display.ax_) == 3
    assert_legends_cover_no_axes(display)


def test_an_event_study_is_drawn_or_the_empty_figure_warns():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": np.repeat(range(60), 6), "t": np.tile(range(6), 60)})
    rows = rows.assign(treated=rows["id"] % 2, y=rng.normal(size=len(rows)))
    rows["since"] = (rows["t"] - 3).where(rows["treated"] == 1, -1)
    formula = "y ~ treated:C(since, contr.treatment(-1)) | id + t"
    model = ExpectileGEERegressor(formula=formula, interval="wald").fit(rows)
    with (
        pytest.warns(InferenceWarning, match="Every estimate of average_effects is NaN"),
        pytest.warns(InferenceWarning, match="none of its effects is estimable.* `reference`"),
    ):
        EffectDisplay.from_estimator(model, rows, feature="treated", by="since")
    treated = rows[rows["treated"] == 1]
    display = EffectDisplay.from_estimator(model, treated, feature="since", reference=-1)
    means = rows.pivot_table("y", "t", "treated")
    gaps = means[1] - means[0]
    assert_allclose(display.table["estimate"], (gaps - gaps[2]).drop(2), atol=1e-8)
