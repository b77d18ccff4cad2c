"""Rubin's rules, with Barnard and Rubin's degrees of freedom."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtridf

from sklearn_geee._inference.intervals import Intervals
from sklearn_geee._inference.result import Estimates
from sklearn_geee._inference.skew import STRETCH, Reference
from sklearn_geee._typing import Array


class Pooled(NamedTuple):
    intervals: Intervals
    df: Array
    missing_information: Array


def reference_behind(below: Array, above: Array, level: float) -> Reference:
    """The law whose arms have these lengths in standard errors; the normal if they are unknown."""
    shorter, longer, share = np.minimum(below, above), np.maximum(below, above), 0.5 + level / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        is_t = shorter > ndtri(share) * (1 + 1e-7)
        df = np.where(is_t, stdtridf(share, shorter), np.inf)
        skewness = np.sign(above - below) * (longer / shorter - 1) / STRETCH
    return Reference(df, np.nan_to_num(skewness).clip(-1, 1))


def rubin(each: Estimates, reference: Reference, level: float) -> Pooled:
    """Every array has a row for each imputation."""
    count, values = len(each.values), each.values.mean(axis=0)
    added = (1 + 1 / count) * each.values.var(axis=0, ddof=1)
    total = np.square(each.std_errors).mean(axis=0) + added
    with np.errstate(divide="ignore", invalid="ignore"):
        share = added / total
        # In reciprocals, so that infinite degrees of freedom need no case of their own.
        complete = np.mean(1 / np.broadcast_to(reference.df, each.values.shape), axis=0)
        observed = complete * (1 + 3 * complete) / (1 + complete) / (1 - share)
        df = 1 / (share**2 / (count - 1) + observed)
    # Only the part of the variance that lies within the imputations is skewed.
    skewness = np.mean(reference.skewness, axis=0) * (1 - share) ** 1.5
    pooled, estimates = Reference(df, skewness), Estimates(values, np.sqrt(total))
    below, above = pooled.arms((1 - level) / 2)
    limits = values - below * estimates.std_errors, values + above * estimates.std_errors
    found = Intervals(estimates, pooled.p_values(estimates.statistics), *limits, level)
    return Pooled(found, df, share + (1 - share) * 2 / (df + 3))
