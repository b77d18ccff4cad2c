"""From the `correlation` parameter to a structure, and from a structure to its name."""

from sklearn_geee._checks import check_option
from sklearn_geee._correlation.ar1 import AR1
from sklearn_geee._correlation.contract import WorkingCorrelation
from sklearn_geee._correlation.exchangeable import Exchangeable
from sklearn_geee._correlation.independence import Independence
from sklearn_geee._correlation.nested import Nested
from sklearn_geee._correlation.stationary import Stationary
from sklearn_geee._correlation.unstructured import Unstructured

_BY_NAME: dict[str, WorkingCorrelation] = {
    structure.name: structure
    for structure in (Independence(), Exchangeable(), AR1(), Unstructured(), Stationary(), Nested())
}
_OTHER_SPELLINGS = {
    "autoregressive": "ar1",
    "cs": "exchangeable",
    "compound symmetry": "exchangeable",
    "compound_symmetry": "exchangeable",
    "toeplitz": "stationary",
}


def as_structure(correlation: object) -> WorkingCorrelation:
    if isinstance(correlation, WorkingCorrelation):
        return correlation
    if isinstance(correlation, type) and issubclass(correlation, WorkingCorrelation):
        raise ValueError(f"correlation needs an instance: write {correlation.__name__}().")
    if isinstance(correlation, str) and (ours := _OTHER_SPELLINGS.get(correlation.lower())):
        raise ValueError(f"correlation {correlation!r} is not known. Did you mean {ours!r}?")
    other = "an object from sklearn_geee.correlation, such as Fixed(matrix)"
    return _BY_NAME[check_option("correlation", correlation, _BY_NAME, other)]


def describe(structure: WorkingCorrelation) -> str:
    """The name, with the parameters."""
    return structure._describe()


def label(correlation: str | WorkingCorrelation) -> str:
    """A short name for tables and plots."""
    if isinstance(correlation, str):
        return correlation
    if correlation == _BY_NAME.get(correlation.name):
        return correlation.name
    return describe(correlation)
