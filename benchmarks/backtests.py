"""How often calibration_table rejects a correct value at risk, when firms share market shocks."""

import warnings
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import designs, harness
from sklearn_geee import ExpectileGEERegressor, ExpectileQuantileRegressor
from sklearn_geee.exceptions import InferenceWarning
from sklearn_geee.inspection import calibration_table

# The number of firms, the market's part of the variance, and its correlation from day to day.
MARKETS = {
    "no shocks": (40, 0.0, 0.0),
    "weak": (100, 0.2, 0.0),
    "strong": (40, 0.5, 0.0),
    "few firms": (10, 0.5, 0.0),
    "persistent": (40, 0.5, 0.5),
    "very persistent": (40, 0.5, 0.8),
}


def returns(random: np.random.Generator, market: str, days: int) -> pd.DataFrame:
    """Standard normal returns, so that the true value at risk is known."""
    firms, common, persistence = MARKETS[market]
    firm, day = np.divmod(np.arange(firms * days), days)
    shocks = designs.ar1_noise(random, (1, days), persistence).ravel()
    r = np.sqrt(common) * shocks[day] + np.sqrt(1 - common) * random.normal(size=len(day))
    return pd.DataFrame({"firm": firm, "day": day, "r": r})


@cache
def fitted(quantile: float, cov_type: str) -> tuple[ExpectileQuantileRegressor, float]:
    """A constant value at risk, and its error, by which the held-out returns are then shifted."""
    train = returns(np.random.default_rng(0), "no shocks", 500)
    regressor = ExpectileGEERegressor(
        formula="r ~ 1", group_column="firm", time_column="day", cov_type=cov_type
    )
    model = ExpectileQuantileRegressor(regressor, quantile).fit(train)
    return model, model.predict(train[:1]).item() - stats.norm.ppf(quantile)


def rejects(held_out: pd.DataFrame, quantile: float, cov_type: str, true_level: float) -> bool:
    """Whether the backtest rejects a value at risk that `true_level` of all returns fall below."""
    model, error = fitted(quantile, cov_type)
    shift = error + stats.norm.ppf(quantile) - stats.norm.ppf(true_level)
    table = calibration_table(model, held_out.assign(r=held_out["r"] + shift))
    return table["p_value"].item() < 0.05


def backtest(
    random: np.random.Generator, market: str, quantile: float, days: int
) -> dict[str, Any]:
    held_out = returns(random, market, days)
    outcome = {"rejected_by_firm_only": rejects(held_out, quantile, "robust", quantile)}
    fitted(quantile, "two_way")  # so that only the backtest's own warnings are recorded
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InferenceWarning)
        is_rejected = rejects(held_out, quantile, "two_way", quantile)
    return outcome | {
        "rejected": is_rejected,
        "warned": bool(caught),
        "rejected_in_silence": is_rejected and not caught,
    }


def power(random: np.random.Generator, quantile: float, days: int) -> dict[str, Any]:
    """Under strong shocks, with a value at risk that is exceeded twice as often as it states."""
    return {"rejected": rejects(returns(random, "strong", days), quantile, "two_way", 2 * quantile)}


def main() -> None:
    options = harness.parse(__doc__, replications=250)
    factors = {"quantile": (0.01, 0.05), "days": (60, 250, 500)}
    for replicate, cells, name in (
        (backtest, harness.design(market=MARKETS, **factors), "backtests.csv"),
        (power, harness.design(**factors), "backtests_power.csv"),
    ):
        outcomes = harness.run(replicate, cells, options)
        rows = [cell | harness.means(outcome) for cell, outcome in outcomes]
        harness.save(pd.DataFrame(rows), name, options)


if __name__ == "__main__":
    main()
