"""The attributes by which the package maketables finds a model's table."""

from typing import Any, ClassVar

import pandas as pd

_COLUMNS = {
    "estimate": "b",
    "std_error": "se",
    "statistic": "t",
    "p_value": "p",
    "lower": "ci95l",
    "upper": "ci95u",
}


class TablePlugin:
    """A mixin with no state."""

    _fitted: Any

    __maketables_stat_labels__: ClassVar = {
        "tau": "Expectile",
        "n_clusters": "Clusters",
        "correlation": "Correlation",
        "cic": "CIC",
    }
    __maketables_default_stat_keys__: ClassVar = ["tau", "N", "n_clusters"]

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return plugin_table(self._fitted().estimator.coef_table())

    @property
    def __maketables_depvar__(self) -> str:
        return self._fitted().reader.response_name or "y"

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self._fitted().result.cov_type.replace("_", "-")}

    def __maketables_stat__(self, key: str) -> Any:
        result = self._fitted().result
        return {
            "N": result.n_rows,
            "n_clusters": result.n_clusters,
            "tau": ", ".join(f"{tau:g}" for tau in result.taus),
            "correlation": result.expectiles[0].correlation.name,
            "cic": result.criterion("cic"),
        }.get(key)


def plugin_table(table: pd.DataFrame) -> pd.DataFrame:
    """A `coef_table` under maketables' names. A grid's τ goes into the labels of its rows."""
    if table.index.nlevels == 2:
        table = table.set_axis([f"{term} (tau = {tau:g})" for tau, term in table.index])
    return table.rename(columns=_COLUMNS).rename_axis(index="Coefficient", columns=None)
