"""Putting a result into words."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd

from sklearn_geee._correlation.names import describe
from sklearn_geee._inference.result import Result
from sklearn_geee._inference.wald import WaldTest
from sklearn_geee._input.reader import Reader
from sklearn_geee._report.tables import PENALTY_NOTE

# With this few clusters' worth of weight in the tail, the robust intervals are too short.
_FEW_IN_TAIL = 30


def facts(result: Result, reader: Reader, n_dropped: int) -> dict[str, str]:
    first = result.expectiles[0]
    is_single = len(result.expectiles) == 1
    sizes = f"{result.min_size:,}"
    if result.max_size > result.min_size:
        sizes += f" to {result.max_size:,}"
    covariance = result.cov_type
    if not result.withheld:
        laws = (
            f"t({result.residual_df}) and F" if covariance == "bias_reduced" else "normal and chi2"
        )
        covariance += f", with {laws} references"
    correlation = describe(first.correlation) if is_single else first.correlation.name
    if reader.clock and reader.clock.unit and first.correlation.uses_time:
        correlation += f" (time in {reader.clock.unit})"
    weights = _numbers(result.tau_weights.round(4)) if np.ptp(result.tau_weights) else None
    dropped = f" ({n_dropped:,} dropped for missing values)" if n_dropped else ""
    found = {
        "Response": None if reader.response is None else reader.response.names[0],
        "Expectile" if is_single else "Expectiles": _numbers(result.taus),
        "Weights": weights,
        "Shared": ", ".join(reader.names[term] for term in result.shared) or None,
        "Correlation": correlation,
        "Variance": result.variance,
        "Ridge penalty": f"{result.alpha:g}" if result.alpha else None,
        "Covariance": covariance,
        "Rows": f"{result.n_rows:,}{dropped}",
        "Clusters": f"{result.n_clusters:,}, of size {sizes}",
        "Converged": "yes" if result.converged else "NO",
    }
    if is_single:
        found["Converged"] = f"{found['Converged']}, after {first.n_iter} steps"
        found["Scale"] = f"{first.scale:.4g}"
        found["Below the fit"] = f"{first.share_below:.1%} of responses"
    if np.isfinite(cic := result.criterion("cic")):
        found["CIC, QIC" if is_single else "asymCIC, asymQIC"] = (
            f"{cic:.5g}, {result.criterion('qic'):.8g}"
        )
    return {name: value for name, value in found.items() if value is not None}


def outcome_of(test: Callable[[], WaldTest]) -> str:
    """The test's figures, or the first sentence of why there are none."""
    try:
        return str(test())
    except ValueError as error:
        return "none: " + str(error).split(". ")[0].split(": ")[0].removesuffix(".")


def expectile_table(result: Result) -> pd.DataFrame:
    rows = [
        (f"{one.share_below:.1%}", one.scale, one.cic, one.n_iter, describe(one.correlation))
        for one in result.expectiles
    ]
    columns = ["below the fit", "scale", "CIC", "steps", "correlation"]
    return pd.DataFrame(rows, pd.Index(result.taus, name="tau"), columns)


def failure_notes(result: Result) -> list[str]:
    return [
        f"The fit did not converge at {where}: {reason}. Its coefficients are not a solution, and "
        "have no standard errors. Raise max_iter, or use a simpler correlation or a less extreme "
        "tau."
        for reason, where in _grouped(result, (one.failure for one in result.expectiles))
    ]


def safeguard_notes(result: Result) -> list[str]:
    acts = (None if one.failure else one.safeguard for one in result.expectiles)
    return [
        f"Safeguard at {where}: the working correlation {act}. The estimates and their robust "
        "standard errors remain valid."
        for act, where in _grouped(result, acts)
    ]


def lone_notes(result: Result, terms: Sequence[str]) -> list[str]:
    if result.lone is None or result.cov_type == "naive":
        return []
    rows = result.basis.term_rows
    count = result.lone.n_clusters
    return [
        f"One cluster alone determines {_names(terms, result.rests_on_one_cluster(rows))} ({count} "
        f"such cluster{'s' * (count > 1)}), so no standard error can be estimated there. Merge "
        "rare levels, or drop the term."
    ]


def notes(result: Result, terms: Sequence[str], interval: str) -> list[str]:
    found = failure_notes(result) + safeguard_notes(result)
    if result.withheld:
        found.append(f"There are no standard errors or tests: {result.withheld}.")
    if result.basis.aliased.any():
        found.append(
            f"Cannot be estimated, being zero or a combination of earlier terms: "
            f"{_names(terms, result.basis.aliased)}. The fit leaves them out; coef_ holds zero."
        )
    found += lone_notes(result, terms)
    if result.alpha:
        found.append(PENALTY_NOTE)
    if result.max_size == 1:
        found.append("Each row is its own cluster. If rows repeat within subjects, pass groups.")
    in_tail = result.n_clusters * np.minimum(result.taus, 1 - result.taus).min()
    if not result.withheld and in_tail <= _FEW_IN_TAIL and interval != "skew_corrected":
        found.append(
            "With few clusters or an extreme tau, these intervals tend to be too short. Use "
            + ("cov_type='bias_reduced', and " if result.cov_type != "bias_reduced" else "")
            + "interval='skew_corrected' in coef_table or summary."
        )
    return found


def _grouped(result: Result, texts: Iterable[str | None]) -> list[tuple[str, str]]:
    """Each distinct text, with the expectiles that have it."""
    taus: dict[str, list[float]] = {}
    for tau, text in zip(result.taus, texts, strict=True):
        if text:
            taus.setdefault(text, []).append(tau)
    return [(text, f"tau = {_numbers(found)}") for text, found in taus.items()]


def _numbers(values: Iterable[float]) -> str:
    return ", ".join(f"{value:g}" for value in values)


def _names(terms: Sequence[str], chosen: Iterable[bool]) -> str:
    return ", ".join(repr(term) for term, is_chosen in zip(terms, chosen, strict=True) if is_chosen)
