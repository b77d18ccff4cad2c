"""The one answer to which interval to give, with the p-values that agree with it."""

from typing import NamedTuple

import numpy as np

from sklearn_geee._checks import check_option, check_share
from sklearn_geee._family.links import Identity, Link
from sklearn_geee._inference.functions import Functions
from sklearn_geee._inference.result import Estimates, Result
from sklearn_geee._inference.simultaneous import largest_of
from sklearn_geee._inference.skew import Reference, can_correct, skewed_reference
from sklearn_geee._typing import Array

KINDS = ("wald", "skew_corrected")
_MOST_CHECKED = 10_000  # rows of a table; of more, as many are checked for being too short


class Choice(NamedTuple):
    kind: str = "wald"
    is_simultaneous: bool = False
    is_default: bool = True  # nobody chose it

    @classmethod
    def of(cls, asked: str | None, of_estimator: str | None) -> "Choice":
        """A call's `interval` goes before the estimator's, on which a band builds."""
        if of_estimator is not None:
            check_option("interval", of_estimator, KINDS, "None")
        if asked is None:
            return cls(of_estimator or "wald", False, of_estimator is None)
        if check_option("interval", asked, (*KINDS, "simultaneous"), "None") == "simultaneous":
            return cls(of_estimator or "wald", True, False)
        return cls(asked, False, False)

    @property
    def is_skewed(self) -> bool:
        return self.kind == "skew_corrected"

    def __str__(self) -> str:
        """What stands before the word "interval"."""
        return ("simultaneous " if self.is_simultaneous else "") + (
            "skew-corrected " if self.is_skewed else ""
        )


class Range(NamedTuple):
    """Of an estimate. Its interval is made on the link's scale, and kept within the bounds."""

    link: Link = Identity()
    bounds: tuple[float, float] = (-np.inf, np.inf)


_ANYWHERE = Range()


class Intervals(NamedTuple):
    estimates: Estimates
    p_values: Array
    lower: Array
    upper: Array
    level: float
    is_simultaneous: bool = False
    bounds: tuple[float, float] = _ANYWHERE.bounds


def intervals(
    result: Result,
    functions: Functions,
    level: float,
    choice: Choice,
    within: Range = _ANYWHERE,
    band_by_row: bool = False,
) -> Intervals:
    """A band holds for all the functions at once or, `by_row`, for each row's expectiles."""
    level = check_share("level", level)
    result, reference = _reference(result, functions, choice)
    estimates = functions.estimates(result)
    centre, std_errors = estimates
    with np.errstate(divide="ignore", invalid="ignore"):
        if (derivative := within.link.derivative(centre)) is not None:
            centre, std_errors = within.link.link(centre), std_errors / derivative
        null = within.link.link(np.zeros(1))
        p_values = reference.p_values((centre - null) / std_errors)

    tail = np.full(centre.shape, (1 - level) / 2)
    if choice.is_simultaneous and not result.withheld:
        if len(result.taus) > 1 and result.cov_type == "naive":
            raise ValueError("A simultaneous band needs cov_type='robust' or 'bias_reduced'.")
        gradients = np.where(np.isnan(std_errors)[..., None], 0.0, functions.in_all_of_theta())
        columns = (
            [slice(k, k + 1) for k in range(centre.shape[1])] if band_by_row else [slice(None)]
        )
        families = [gradients[:, one].reshape(-1, gradients.shape[2]) for one in columns]
        df = np.inf if choice.is_skewed else result.reference_df  # each has its own t already
        for one, largest in zip(columns, largest_of(families, result.covariance, df), strict=True):
            tail[:, one] = largest.pointwise_tail(level)
            p_values[:, one] = largest.adjusted(p_values[:, one])

    below, above = reference.arms(tail if choice.is_simultaneous else (1 - level) / 2)
    limits = centre - below * std_errors, centre + above * std_errors
    lower, upper = (within.link.inverse(one).clip(*within.bounds) for one in limits)
    return Intervals(
        estimates, p_values, lower, upper, level, choice.is_simultaneous, within.bounds
    )


def shortfall(result: Result, functions: Functions, df: float | None = None) -> Array:
    """How many times as long the skew-corrected 95% intervals are as the result's Wald intervals.

    NaN where that is not known. `df` replaces the result's own.
    """
    if not can_correct(result):
        return np.full(functions.values.shape, np.nan)
    if (n_rows := functions.values.shape[1]) > _MOST_CHECKED:
        functions = functions.rows(np.linspace(0, n_rows - 1, _MOST_CHECKED).astype(int))
    corrected, reference = _reference(result, functions, Choice("skew_corrected"))
    longer = sum(reference.arms(0.025)) * functions.estimates(corrected).std_errors
    wald = Reference(result.reference_df if df is None else df)
    with np.errstate(divide="ignore", invalid="ignore"):
        return longer / (sum(wald.arms(0.025)) * functions.estimates(result).std_errors)


def _reference(result: Result, functions: Functions, choice: Choice) -> tuple[Result, Reference]:
    """The result with the covariance that the choice takes, and the law of T."""
    if not choice.is_skewed:
        return result, Reference(result.reference_df)
    result = result.skew_corrected()
    return result, skewed_reference(result, functions)
