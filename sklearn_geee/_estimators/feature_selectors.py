"""Warning a feature selector that `coef_` does not have one entry for each column of X.

scikit-learn gives no hook for that, so the names of the files on the call stack have to tell.
"""

from pathlib import Path

from sklearn import feature_selection

from sklearn_geee._input.reader import Reader
from sklearn_geee._warn import callers, warn
from sklearn_geee.exceptions import DataWarning

_SELECTORS = str(Path(feature_selection.__file__).parent)


def warn_if_selecting_features(reader: Reader) -> None:
    # A selector never drops the last columns, for which it sees no coefficient.
    columns = list(reader.wanted.values())
    are_last = all(column in range(-len(columns), 0) for column in columns)
    if are_last and reader.formula is None:
        return
    if any(frame.f_code.co_filename.startswith(_SELECTORS) for frame in callers()):
        warn(
            "A feature selector takes coef_ to have one entry for each column of X, and with a "
            "formula or an id column it has not, so the wrong columns may be kept. Give it the "
            "predictors alone, with no formula, and pass groups= to its fit; "
            "SequentialFeatureSelector needs metadata routing for that.",
            DataWarning,
        )
