"""The options that do not combine, each refused with its reason."""

from collections.abc import Sequence

from sklearn_geee._correlation.contract import WorkingCorrelation
from sklearn_geee._correlation.independence import Independence
from sklearn_geee._input.dataset import Dataset
from sklearn_geee._input.reader import Reader
from sklearn_geee._solver.model import Model


def check_options(model: Model, dataset: Dataset, structures: Sequence[WorkingCorrelation]) -> None:
    """`structures` are all that are to be fitted."""
    is_correlated = not all(isinstance(one, Independence) for one in structures)
    if model.alpha and model.l1_ratio and model.variance == "loglinear":
        raise ValueError(
            "variance='loglinear' fits every column without a penalty, so it cannot go with "
            "l1_ratio. Use a family, or a function of the fitted expectile."
        )
    if model.alpha and model.l1_ratio and model.smooths:
        raise ValueError(
            "A smooth cannot go with l1_ratio, which would select among its columns. Use a ridge, "
            "or a spline of a fixed size such as bs(x, df=5)."
        )
    if model.smooths and not _has_a_level(dataset.reader):
        raise ValueError(
            "A smooth is centred, so without an intercept nothing would carry the response's "
            "level. Keep the intercept."
        )
    if dataset.reader.effects:
        _check_fixed_effects(model, is_correlated)
    if model.cov_type == "two_way":
        _check_two_way(model, is_correlated, dataset)


def _has_a_level(reader: Reader) -> bool:
    """An intercept, or a categorical term, whose dummies add up to one."""
    terms = () if reader.predictors is None else reader.predictors.terms
    return reader.has_intercept or any(all(one.levels for one in term) for term in terms)


def _check_fixed_effects(model: Model, is_correlated: bool) -> None:
    has_family = not model.response.is_linear
    conflicts = {
        "a working correlation, which they replace. Use correlation='independence'": is_correlated,
        "a family or a link: a unit's level must shift the response itself. Use the identity link "
        "with family='gaussian', on the log of the response if need be": has_family,
        "a variance function. Use variance='constant'": model.variance != "constant",
        "a smooth. Use a spline of a fixed size, such as bs(x, df=5)": bool(model.smooths),
        "a penalty. Set alpha=0": bool(model.alpha),
        "dropout weights, which would bias each unit's level. Leave dropout out": model.dropout,
        "cov_type='naive'. Use 'robust'": model.cov_type == "naive",
    }
    for conflict, applies in conflicts.items():
        if applies:
            raise ValueError(f"Fixed effects cannot go with {conflict}.")


def _check_two_way(model: Model, is_correlated: bool, dataset: Dataset) -> None:
    if is_correlated:
        raise ValueError(
            "cov_type='two_way' cannot go with a working correlation, which mixes the periods' "
            "scores. Use correlation='independence'."
        )
    has_clock = model.absorption is not None and model.absorption.clock is not None
    if not dataset.findings.has_time and not has_clock:
        raise ValueError(
            "cov_type='two_way' needs the unit and the time. Set group_column and time_column, or "
            "pass groups= and time= to fit."
        )
