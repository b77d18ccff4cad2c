"""The values of the `__maketables_*__` attributes, through which maketables reads a model."""

import pandas as pd

from sklearn_geee._fixed_effects.diagnostics import FixedEffectsFit
from sklearn_geee._results.model import FittedModel

_COLUMNS = {
    "estimate": "b",
    "std_error": "se",
    "statistic": "t",
    "p_value": "p",
    "lower": "ci95l",
    "upper": "ci95u",
}
MAKETABLES_STATISTICS = {
    "tau": "Expectile",
    "quantile": "Quantile",
    "n_clusters": "Clusters",
    "correlation": "Correlation",
    "cic": "CIC",
}


def maketables_table(table: pd.DataFrame) -> pd.DataFrame:
    """Return a `coef_table` under maketables' names. A grid's τ goes into the row labels."""
    if "edf" in table:  # a smooth has no estimate, so its edf is shown instead
        smooths = table.index.get_level_values(-1)[table["edf"].notna()]
        table = table.assign(estimate=table["estimate"].fillna(table["edf"])).drop(columns="edf")
        table = table.rename({name: f"{name}, edf" for name in smooths})
    if table.index.nlevels == 2:
        name = table.index.names[0]
        table = table.set_axis([f"{term} ({name} = {curve:.10g})" for curve, term in table.index])
    return table.rename(columns=_COLUMNS).rename_axis(index="Coefficient", columns=None)


def maketables_response(model: FittedModel) -> str:
    """Return the name of the dependent variable."""
    return model.reader.response_name or "y"


def maketables_fixed_effects(model: FittedModel) -> str | None:
    """Return the absorbed effects, as in "unit+year", or None if there are none."""
    absorbed = model.result.extension(FixedEffectsFit)
    return None if absorbed is None else "+".join(absorbed.names)


def maketables_covariance(model: FittedModel) -> dict[str, str]:
    """Return the kind of covariance, or of interval if that is skew-corrected."""
    kind = "skew_corrected" if model.interval_choice().is_skewed else model.result.cov_type
    return {"vcov_type": kind.replace("_", "-")}


def maketables_default_statistics(model: FittedModel) -> list[str]:
    """Return the keys of the statistics that a table shows by default."""
    return [str(model.curves.name), "N", "n_clusters"]


def maketables_statistic(model: FittedModel, key: str) -> str | float | None:
    """Return the statistic with this key, or None if the model has no such statistic."""
    result = model.result
    statistics: dict[str, str | float] = {
        "N": result.n_rows,
        "n_clusters": result.n_clusters,
        str(model.curves.name): ", ".join(f"{curve:.10g}" for curve in model.curves),
        "correlation": result.expectiles[0].correlation.name,
        "cic": result.criterion("cic"),
    }
    return statistics.get(key)
