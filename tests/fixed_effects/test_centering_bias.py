"""The warning that centring correlated errors gives a scheduled treatment a tail effect."""

import re

import numpy as np
import pandas as pd
import pytest

from sklearn_geee import ExpectileGEERegressor
from sklearn_geee.exceptions import InferenceWarning


def null_panel(n_visits, rho, treated_visits, n_units=1000, seed=0):
    """Return stationary normal AR(1) errors around unit levels, on which x has no effect."""
    rng = np.random.default_rng(seed)
    visits = np.arange(n_visits)
    errors = rng.multivariate_normal(
        np.zeros(n_visits), rho ** abs(visits[:, None] - visits), n_units, method="cholesky"
    )
    table = pd.DataFrame({"id": np.arange(n_units).repeat(n_visits), "t": np.tile(visits, n_units)})
    return table.assign(
        x=1.0 * table.t.isin(treated_visits),
        y=(errors + rng.normal(size=(n_units, 1))).ravel(),
        random=rng.normal(size=len(table)),
    )


def fit(table, formula="y ~ x | id", tau=0.9):
    model = ExpectileGEERegressor(tau, formula=formula, time_column="t", interval="skew_corrected")
    return model.fit(table)


def stated_bias(caught):
    """Return the bias in the warning. Persistent errors may bring a second, about the allowance."""
    text = " ".join(str(warning.message) for warning in caught)
    return float(
        re.search(r"where there is none.* biased by about (\S+),.*period effects", text)[1]
    )


@pytest.mark.parametrize(
    ("n_visits", "rho", "treated", "tau"),
    [
        (6, 0.5, [2, 3], 0.9),
        (10, 0.7, range(2, 10), 0.9),
        (12, 0.6, range(3, 9), 0.1),
        (5, 0.0, [2, 3, 4], 0.9),
    ],
)
def test_the_stated_bias_is_the_spurious_effect(n_visits, rho, treated, tau):
    with pytest.warns(InferenceWarning) as caught:
        model = fit(null_panel(n_visits, rho, treated, n_units=5000), tau=tau)
    stated = stated_bias(caught)
    row = model.coef_table().loc["x"]
    assert abs(row.estimate - stated) < 3 * row.std_error < abs(stated)


def test_it_accompanies_the_warning_of_bias_toward_the_mean():
    with pytest.warns(match="where there is none"), pytest.warns(match="toward the mean"):
        fit(null_panel(6, 0.85, [2, 3]))


def test_sound_designs_are_silent():
    for seed in range(20):  # The estimate of ρ is often positive by chance.
        fit(null_panel(6, 0.0, [2, 3], seed=seed))

    table = null_panel(6, 0.5, [2, 3])
    fit(table, tau=0.5)
    fit(table, "y ~ random | id")
    fit(table.assign(x=table.x * (table.id % 2)), "y ~ x | id + t")


def test_period_effects_do_not_protect_against_noisier_treated_units():
    table = null_panel(8, 0.6, [7], n_units=20_000)
    is_treated = table.id % 2
    table = table.assign(x=table.x * is_treated, y=table.y * (1 + is_treated))
    with pytest.warns(InferenceWarning) as caught:
        model = fit(table, "y ~ x | id + t")
    stated = stated_bias(caught)
    row = model.coef_table().loc["x"]
    assert abs(row.estimate - stated) < 3 * row.std_error < abs(stated)


def test_nor_against_treated_units_with_more_persistent_errors():
    treated, controls = null_panel(8, 0.7, [7], 2000), null_panel(8, 0.0, [], 2000, seed=1)
    with pytest.warns(match="where there is none"):
        fit(pd.concat([treated, controls.assign(id=controls.id + 2000)]), "y ~ x | id + t")
