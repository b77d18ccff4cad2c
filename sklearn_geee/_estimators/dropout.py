"""The public model of dropout, which gives inverse-probability weights."""

from numbers import Real

import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError

from sklearn_geee._core.panel_statistics import PanelStatistics
from sklearn_geee._dropout.schedule import DropoutSpecification, find_visit_schedule
from sklearn_geee._dropout.weights import DropoutFit
from sklearn_geee._input.dataset import Dataset
from sklearn_geee._input.reader import Reader
from sklearn_geee._results.tables import dropout_table
from sklearn_geee._stored.state import Stored


class DropoutModel(Stored, BaseEstimator):
    """Weights that correct for subjects who leave because of their earlier responses.

    A logistic regression gives the chance that a subject comes back after a visit. A row weighs
    one over the product of those chances at the subject's earlier rows. Pass it as an estimator's
    `dropout`; the fitted copy is that estimator's `dropout_`.

    It needs planned visits, on the calendar or counted from each subject's entry, and only the rows
    that were seen. A gap that a subject returns from is taken as unrelated to the response.

    Parameters
    ----------
    formula : str, default=None
        The predictors of coming back, over the row's columns, such as "pain + C(visit)". A response
        that is not in X is called `y`. By default the row's response, visit and predictors. Under
        `missing="drop"`, a row that lacks one of them stays in the fit. Its chance is the
        proportion of such rows at its visit that came back.
    max_weight : float, default=None
        A cap on the weights, which trades some bias for less variance.

    Attributes
    ----------
    share_complete_ : float
        The proportion of the subjects who came to their last planned visit. Subjects who have rows
        but no response at all count among those who did not.
    weight_range_ : tuple of float
        The smallest and the largest weight.

    Examples
    --------
    >>> from sklearn_geee import ExpectileGEERegressor
    >>> from sklearn_geee.datasets import make_panel
    >>> data = make_panel(200, balanced=False, random_state=0)
    >>> model = ExpectileGEERegressor(0.9, correlation="ar1", dropout=DropoutModel())
    >>> model.fit(data.X, data.y, groups=data.groups, time=data.time).dropout_.weight_range_[0]
    1.0
    """

    _reader: Reader
    _result: DropoutFit

    def __init__(self, formula: str | None = None, *, max_weight: float | None = None) -> None:
        self.formula = formula
        self.max_weight = max_weight

    def coef_table(self, level: float = 0.95) -> pd.DataFrame:
        """The log odds of coming back, with model-based standard errors.

        A term has NaN if it is a combination of earlier ones, or separates leavers from stayers.
        """
        if not hasattr(self, "_result"):
            raise NotFittedError(
                "This DropoutModel is not fitted. Use the `dropout_` of a fitted estimator."
            )
        return dropout_table(self._result, self._reader.time_scale, level)

    def _check(self) -> None:
        """Validate the parameters."""
        limit = self.max_weight
        if limit is not None and not (isinstance(limit, Real) and float(limit) >= 1):
            raise ValueError(f"max_weight must be a number, 1 or more; got {limit!r}.")

    def _specification(self, dataset: Dataset) -> DropoutSpecification:
        """Check that the data suits dropout weights, and return their model for this data."""
        reader, summary = dataset.reader, dataset.summary
        if not summary.has_groups:
            raise ValueError(
                "Dropout needs the subjects. Pass groups= to fit, or set group_column."
            )
        if "subgroups" in reader.wanted:
            raise ValueError(
                "Dropout takes each cluster for one subject, so it cannot be used with "
                "subgroup_column. Cluster by subject, and put the centre among the predictors."
            )
        if summary.repeat:
            raise ValueError(
                f"Dropout needs planned visits with one row each, but {summary.repeat}. Remove or "
                "average the repeats."
            )
        # The schedule is found once, from all the rows, so that folds and resamples use the same.
        schedule = find_visit_schedule(dataset.panel, PanelStatistics(dataset.panel))
        if (terms := reader.dropout_terms) is not None:
            return DropoutSpecification(
                schedule,
                self.max_weight,
                has_formula=True,
                names=terms.names,
                has_intercept=terms.has_intercept,
                allows_missing=reader.drops_missing,
                n_unobserved=summary.n_unobserved,
            )
        # A smooth enters by its unpenalised part only, as all its columns would cause separation.
        penalized = {column for term in reader.penalized_terms for column in term.penalized}
        slopes = reader.terms.slopes_among(range(len(reader.names)))
        predictors = [column for column in slopes if column not in penalized]
        names = (reader.response_name or "y", *(reader.names[term] for term in predictors))
        columns = tuple(term - reader.has_intercept for term in predictors)
        return DropoutSpecification(
            schedule,
            self.max_weight,
            has_formula=False,
            names=names,
            columns=columns,
            n_unobserved=summary.n_unobserved,
        )

    def _fitted_copy(self, reader: Reader, result: DropoutFit) -> "DropoutModel":
        """Return a fitted clone that holds `result`, to be an estimator's `dropout_`."""
        fitted = clone(self)
        fitted._reader, fitted._result = reader, result
        fitted.share_complete_ = result.share_complete
        fitted.weight_range_ = result.lowest, result.highest
        return fitted
