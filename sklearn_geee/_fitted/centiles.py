"""Placing responses on a chart of quantile curves."""

from functools import partial

import numpy as np
from scipy.special import ndtri

from sklearn_geee._fitted.model import FittedModel
from sklearn_geee._input.dask.partitions import predict_lazily
from sklearn_geee._input.dataset import read_cases
from sklearn_geee._input.roles import Arguments
from sklearn_geee._input.tables.frames import is_dask
from sklearn_geee._typing import Array, Data


def z_scores(model: FittedModel, given: Arguments) -> Data:
    """Lazily if X is a Dask DataFrame."""
    if len(model.curves) < 2:
        raise ValueError(
            "A z-score or a centile needs several curves. Fit a chart, as with "
            "quantile=[0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 0.99]."
        )
    if not is_dask(given.X):
        return _of_rows(model, given.y, given.X)
    if not isinstance(given.y, str | None):
        raise TypeError("With Dask, keep the response in X and pass the name of its column as y.")
    return predict_lazily(partial(_of_rows, model, given.y), given.X, ["z_score"])["z_score"]


def _of_rows(model: FittedModel, y: Data, X: Data) -> Array:
    cases = read_cases(model.reader, model.name, Arguments(X, y), ["y"])
    rising = model.curves.to_numpy().argsort()
    normal = ndtri(model.curves.to_numpy()[rising])
    return _interpolated(cases.values["y"], model.expectiles(cases)[:, rising], normal)


def _interpolated(y: Array, curves: Array, normal: Array) -> Array:
    """`curves` are (rows, shares), in rising order, and `normal` is the z of each."""
    rows = np.arange(len(y))
    upper = (curves < y[:, None]).sum(axis=1).clip(1, len(normal) - 1)
    low, high = curves[rows, upper - 1], curves[rows, upper]
    slopes, widths = np.diff(normal)[upper - 1], high - low
    # Where the outer curves touch, the chart's whole width gives the scale.
    slopes = np.where(widths > 0, slopes, normal[-1] - normal[0])
    widths = np.where(widths > 0, widths, curves[:, -1] - curves[:, 0])
    start = np.where(y > high, normal[upper], normal[upper - 1])
    with np.errstate(divide="ignore", invalid="ignore"):
        return start + slopes * (y - np.where(y > high, high, low)) / widths
