"""The facts of a fit, at the head of its summary."""

import numpy as np
import pandas as pd

from sklearn_geee._correlation.names import describe
from sklearn_geee._format import counted, fixed, number, numbers, p_is, tidy
from sklearn_geee._inference.intervals import Choice
from sklearn_geee._inference.result import Absorbed, Result
from sklearn_geee._input.reader import Reader
from sklearn_geee._solver.dropout import DropoutFit


def facts(result: Result, reader: Reader, choice: Choice) -> dict[str, str]:
    found = _model(result, reader) | {"Covariance": _covariance(result, choice)}
    found |= _data(result, reader.n_dropped) | _outcome(result)
    return {name: value for name, value in found.items() if value}


def _model(result: Result, reader: Reader) -> dict[str, str | None]:
    first, is_single, response = result.expectiles[0], len(result.expectiles) == 1, result.response
    correlation = describe(first.correlation) if is_single else first.correlation.name
    if reader.clock and reader.clock.unit and first.correlation.uses_time:
        correlation += f" (time in {reader.clock.unit})"
    offsets = [*(reader.offsets.names if reader.offsets else ())]
    offsets += [str(reader.wanted["offset"])] if "offset" in reader.wanted else []
    has_family_variance = result.variance == "constant" and not response.is_linear
    return {
        "Response": reader.response_name,
        "Expectile" if is_single else "Expectiles": numbers(result.taus),
        "Weights": numbers(result.tau_weights.round(4)) if np.ptp(result.tau_weights) else None,
        "Shared": ", ".join(reader.names[term] for term in result.shared),
        "Family": None if response.is_linear else f"{response}, with the {response.link_name} link",
        "Offset": ", ".join(offsets),
        "Correlation": correlation,
        "Variance": "the family's" if has_family_variance else result.variance,
        "Ridge penalty": f"{result.alpha:g}" if result.alpha and not result.l1_ratio else None,
        "Elastic net": _elastic_net(result, reader) if result.alpha and result.l1_ratio else None,
        "Unpenalised": ", ".join(reader.names[term] for term in result.unpenalized),
    }


def _covariance(result: Result, choice: Choice) -> str:
    if result.withheld:
        return result.cov_type
    if choice.is_skewed:
        kind = "two_way" if result.n_periods else "bias_reduced"
        return f"{kind}, with skew-corrected t and F references"
    df = result.reference_df
    laws = "normal and chi2" if df == np.inf else f"t({df}) and F"
    kind = "bias_reduced" if result.smooths and result.cov_type == "robust" else result.cov_type
    return f"{kind}, with {laws} references"


def _elastic_net(result: Result, reader: Reader) -> str:
    is_kept = result.coefficients()[:, reader.has_intercept :].any(axis=0)
    kept = f"{is_kept.sum():,} of {counted(is_kept.size, 'predictor')} kept"
    return f"alpha = {number(result.alpha)}, l1_ratio = {result.l1_ratio:g}; {kept}"


def _data(result: Result, n_dropped: int) -> dict[str, str | None]:
    sizes = f"{result.min_size:,}"
    if result.max_size > result.min_size:
        sizes += f" to {result.max_size:,}"
    dropped = f" ({n_dropped:,} dropped for missing values)" if n_dropped else ""
    return {
        "Rows": f"{result.n_rows:,}{dropped}",
        "Clusters": f"{result.n_clusters:,}, of size {sizes}",
        "Periods": None if result.n_periods is None else f"{result.n_periods:,}",
        "Fixed effects": None if result.absorbed is None else _fixed_effects_fact(result.absorbed),
        "Row weights": "weighted by sample_weight" if result.is_weighted else None,
        "Dropout": None if result.dropout is None else _dropout_fact(result.dropout),
    }


def _outcome(result: Result) -> dict[str, str | None]:
    first, is_single = result.expectiles[0], len(result.expectiles) == 1
    found: dict[str, str | None] = {"Converged": "yes" if result.converged else "NO"}
    if is_single:
        found["Converged"] = f"{found['Converged']}, after {counted(first.n_iter, 'step')}"
        found["Scale"] = number(first.scale)
        found["Below the fit"] = f"{first.share_below:.1%} of responses"
    if np.isfinite(cic := result.criterion("cic")):
        both = f"{fixed(cic, 2)} and {number(result.criterion('qic'), 6)}"
        found["CIC, QIC" if is_single else "asymCIC, asymQIC"] = both
    if result.sharing_p is not None:
        found["Test of the sharing"] = p_is(result.sharing_p)
    return found


def _fixed_effects_fact(absorbed: Absorbed) -> str:
    parts = [", ".join(absorbed.names)]
    if absorbed.unit is not None:
        parts.append(f"{absorbed.n_units:,} levels of {absorbed.unit} absorbed")
    if absorbed.clock is not None:
        parts.append(f"{absorbed.clock} taken as the time")
    if absorbed.n_singletons:
        parts.append(f"{counted(absorbed.n_singletons, 'singleton')} left out")
    if absorbed.serial_correlation:
        parts.append(f"serial correlation {absorbed.serial_correlation:.2f}")
    return "; ".join(parts)


def _dropout_fact(fit: DropoutFit) -> str:
    capped = f" ({fit.n_capped:,} rows capped)" * bool(fit.n_capped)
    weights = f"weights from {fit.lowest:.3g} to {fit.highest:.3g}{capped}"
    counted_from = ", with visits counted from each one's entry" if fit.from_entry else ""
    return f"{fit.share_complete:.0%} of subjects complete{counted_from}; {weights}"


def expectile_table(result: Result) -> pd.DataFrame:
    rows = [
        (f"{one.share_below:.1%}", one.scale, one.cic, one.n_iter, describe(one.correlation))
        for one in result.expectiles
    ]
    columns = ["below the fit", "scale", "CIC", "steps", "correlation"]
    return pd.DataFrame(rows, pd.Index(tidy(result.taus), name="tau"), columns)
