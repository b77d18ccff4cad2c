"""The fields of a result that tell its uncertainty, for any estimate that has an influence."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sklearn_geee._inference.covariance import (
    Covariances,
    Influences,
    negligible_leverage,
    sum_influences,
)
from sklearn_geee._inference.design import Support
from sklearn_geee._inference.two_way import by_unit_and_time
from sklearn_geee._panel.basis import Basis
from sklearn_geee._panel.census import Census
from sklearn_geee._panel.panel import Panel
from sklearn_geee._solver.model import Model
from sklearn_geee._typing import Array


class Estimate(NamedTuple):
    """What is to be measured."""

    basis: Basis
    n_terms: int
    influences: Influences
    support: Support
    failed: Array  # by expectile
    is_exact: bool
    naive: Callable[[], Array] | None = None
    bias: Array | None = None  # the allowance for a smooth's


def measure(
    panel: Panel, census: Census, model: Model, estimate: Estimate
) -> tuple[dict[str, Any], Covariances]:
    """The fields, and the sums behind them."""
    basis, n_periods = estimate.basis, None
    negligible = negligible_leverage(model, census.n_clusters)
    sums = sum_influences(panel, estimate.influences, basis.term_rows, negligible)
    if model.cov_type == "two_way":
        sums, n_periods = by_unit_and_time(panel, estimate.influences, sums, basis)
    if estimate.bias is not None:
        # A curve's ends rest on few clusters, so it always takes the bias reduction.
        reduced = sums.reduced + estimate.bias
        observed = None if sums.observed is None else sums.observed + estimate.bias
        sums = sums._replace(robust=reduced, reduced=reduced.copy(), observed=observed)
    covariance = sums.reduced if model.cov_type == "bias_reduced" else sums.robust
    if model.cov_type == "naive" and estimate.naive is not None:
        covariance = estimate.naive() + (0 if estimate.bias is None else estimate.bias)

    withheld = estimate.support.why_withheld(census.n_clusters, estimate.n_terms, estimate.is_exact)
    unsupported = (estimate.failed | (withheld is not None)).repeat(basis.transform.shape[1])
    for matrix in (sums.robust, covariance, sums.reduced, sums.observed):
        if matrix is not None and unsupported.any():
            matrix[unsupported] = matrix[:, unsupported] = np.nan
    fields = {
        "basis": basis,
        "n_terms": estimate.n_terms,
        "n_periods": n_periods,
        "covariance": covariance,
        "reduced_covariance": sums.reduced,
        "observed_covariance": sums.observed,
        "leading": sums.leading.kept(),
    }
    return fields | estimate.support.fields(withheld), sums


def described(census: Census, model: Model) -> dict[str, Any]:
    """The fields of a result that only repeat the model and the census."""
    of_model = ("cov_type", "alpha", "l1_ratio", "unpenalized", "response", "is_weighted")
    of_census = ("n_rows", "n_clusters", "min_size", "max_size")
    return {
        **{name: getattr(model, name) for name in (*of_model, "shared", "smooths")},
        **{name: getattr(census, name) for name in of_census},
        "tau_weights": np.array(model.tau_weights),
        "variance": model.variance if isinstance(model.variance, str) else "a function of the fit",
    }
