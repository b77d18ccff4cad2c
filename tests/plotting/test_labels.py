"""Labels stay whole and readable, and a fan plot with an offset shows rates."""

from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_geee import ExpectileGEERegressor
from sklearn_geee.plotting import CalibrationDisplay, ExpectileFanDisplay


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def counts():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"x": random.normal(size=400), "years": random.uniform(0.5, 8, 400)})
    events = random.poisson(table["years"] * np.exp(1 + 0.5 * table["x"]))
    return table.assign(events=events, log_years=np.log(table["years"]))


@pytest.mark.parametrize("n_curves", [1, 7, 99])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("scale", ["linear", "log"])
def test_labels_of_converging_curves_stay_inside_and_apart(n_curves, sign, scale):
    x, levels = np.linspace(0, 5, 50), pd.Index(np.arange(1, n_curves + 1) / 100, name="quantile")
    curves = pd.DataFrame(5 + sign * np.outer(np.exp(-x), levels), pd.Index(x, name="x"), levels)
    figure, ax = plt.subplots(figsize=(4, 2.5), subplot_kw={"yscale": scale})
    ExpectileFanDisplay(curves, x, curves.iloc[:, 0].to_numpy()).plot(ax)
    figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert len(boxes) >= min(n_curves, 7)
    assert all(ax.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert all(lower.y1 <= upper.y0 for lower, upper in pairwise(boxes))


@pytest.mark.parametrize(
    ("options", "label"),
    [
        ({"formula": "events ~ x + offset(log(years))"}, "events / years"),
        ({"formula": "events ~ x", "offset_column": "log_years"}, "events / exp(log_years)"),
    ],
)
def test_an_offset_gives_rates(options, label):
    table = counts()
    model = ExpectileGEERegressor(family="poisson", **options).fit(table)
    display = ExpectileFanDisplay.from_estimator(model, table, feature="x", level=0.95)
    assert_allclose(display.y, table["events"] / table["years"])
    rates = np.exp(model.intercept_ + model.coef_[0] * display.curves.index)
    assert_allclose(display.curves[0.5], rates)
    assert (display.limits[0] < display.curves).all(axis=None)
    assert display.ax_.get_ylabel() == label
    assert "years" not in display.caption


def test_a_plot_along_the_exposure_keeps_the_counts():
    table, formula = counts(), "events ~ x + offset(log(years))"
    model = ExpectileGEERegressor(family="poisson", formula=formula).fit(table)
    display = ExpectileFanDisplay.from_estimator(model, table, feature="years")
    assert_allclose(display.y, table["events"])


def test_calibration_bands_are_readable_and_the_axis_label_is_whole():
    bands = pd.qcut(np.linspace(0, 100_000 / 3, 50), 5).categories
    index = pd.MultiIndex.from_product([[0.9], bands], names=["quantile", "income"])
    table = pd.DataFrame({"share_below": 0.9, "lower": 0.85, "upper": 0.93}, index)
    display = CalibrationDisplay(table).plot()
    display.figure_.canvas.draw()
    assert display.ax_.get_xticklabels()[0].get_text() == "0 to 6,667"
    box = display.ax_.yaxis.label.get_window_extent()
    assert all(display.figure_.bbox.contains(*corner) for corner in box.corners())
