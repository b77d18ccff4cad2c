"""Setting a column, through whatever stands in front of the model."""

from numpy.testing import assert_allclose
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_geee import ExpectileGEERegressor
from sklearn_geee.inspection import average_effects


def test_a_slope_is_in_the_unit_of_the_column_as_it_was_given(data):
    scaler = FrozenEstimator(make_pipeline(StandardScaler()).fit(10 * data.X))
    scaled = make_pipeline(scaler, ExpectileGEERegressor()).fit(data.X, data.y)
    slope = average_effects(scaled, data.X, feature=1)["estimate"].item()
    assert_allclose(slope, ExpectileGEERegressor().fit(data.X, data.y).coef_[1])
