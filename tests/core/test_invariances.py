"""Properties that hold for any data."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sklearn_geee import ExpectileGEERegressor
from tests.helpers import (
    STRUCTURES,
    assert_is_root,
    assert_matches,
    assert_same_fit,
    coefficients,
    fit,
    gappy_panel,
)

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_geee.exceptions.SafeguardWarning")

panels = st.builds(gappy_panel, st.integers(40, 90), st.integers(0, 10_000))
settings = st.fixed_dictionaries(
    {
        "tau": st.floats(0.05, 0.95),
        "correlation": st.sampled_from([*STRUCTURES, "stationary"]),
        "variance": st.sampled_from(["constant", "loglinear"]),
        "cov_type": st.sampled_from(["robust", "bias_reduced", "naive"]),
    }
)
factors = st.floats(-8, 8).map(lambda power: 10.0**power)


def run(params, data, **changes):
    return fit(ExpectileGEERegressor(**params), data, **changes)


@given(panels, settings, st.integers(0, 100))
def test_row_order_and_group_labels(data, params, seed):
    rng = np.random.default_rng(seed)
    rows, labels = rng.permutation(len(data.y)), rng.permutation(100).astype(str)
    changes = {"X": data.X[rows], "y": data.y[rows], "time": data.time[rows]}
    assert_same_fit(
        run(params, data, groups=labels[data.groups[rows]], **changes), run(params, data)
    )


@given(panels, settings, factors, st.integers(-2000, 2000))
def test_unit_and_origin_of_time(data, params, unit, origin):
    assert_same_fit(run(params, data, time=(data.time + origin) * unit), run(params, data))


@given(panels, settings, factors, st.floats(-1e4, 1e4))
def test_location_and_scale_of_y(data, params, scale, shift):
    plain, moved = run(params, data), run(params, data, y=(data.y + shift) * scale)
    expected = (coefficients(plain) + np.array([shift, 0, 0, 0])) * scale
    assert_matches(moved, expected, plain.covariance_ * scale**2)
    assert moved.cic_ == pytest.approx(plain.cic_, rel=1e-6)


@given(panels, settings)
def test_negating_y_mirrors_tau(data, params):
    plain, mirrored = run(params, data), run(params | {"tau": 1 - params["tau"]}, data, y=-data.y)
    assert_matches(mirrored, -coefficients(plain), plain.covariance_)


@given(panels, settings, factors)
def test_scale_of_the_weights(data, params, factor):
    assert_same_fit(
        run(params, data, sample_weight=data.w * factor), run(params, data, sample_weight=data.w)
    )


@given(panels, settings)
def test_a_weight_of_zero_is_a_missing_visit(data, params):
    kept = data.w > 0.65
    rest = {name: getattr(data, name)[kept] for name in ("X", "y", "groups", "time")}
    absent = run(params, data, sample_weight=data.w[kept], **rest)
    assert_same_fit(run(params, data, sample_weight=data.w * kept), absent)


@given(panels, settings)
def test_the_estimating_equation_is_zero(data, params):
    model = run(params | {"variance": "constant"}, data)
    assert_is_root(model, data.X, data.y, data.groups, data.time)
