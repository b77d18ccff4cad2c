"""The attributes by which the package maketables finds an estimator's table."""

from typing import ClassVar

import pandas as pd

from sklearn_geee._fitted import maketables, tables
from sklearn_geee._fitted.model import FittedModel


class MaketablesPlugin:
    """A mixin with no state."""

    __maketables_stat_labels__: ClassVar = maketables.STATISTICS

    def _fitted(self) -> FittedModel:
        """The model, or a NotFittedError."""
        raise NotImplementedError

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return maketables.usual_statistics(self._fitted())

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return maketables.renamed(tables.coefficients(self._fitted()).warned())

    @property
    def __maketables_depvar__(self) -> str:
        return maketables.response(self._fitted())

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return maketables.fixed_effects(self._fitted())

    @property
    def __maketables_vcov_info__(self) -> dict[str, str]:
        return maketables.covariance(self._fitted())

    def __maketables_stat__(self, key: str) -> str | float | None:
        return maketables.statistic(self._fitted(), key)
