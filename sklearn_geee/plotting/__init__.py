"""Displays in the style of scikit-learn's. Drawing them needs the `plot` extra."""

from sklearn_geee.plotting._calibration import CalibrationDisplay
from sklearn_geee.plotting._coefficients import CoefficientDisplay
from sklearn_geee.plotting._correlation import CorrelationDisplay
from sklearn_geee.plotting._dropout import DropoutDisplay
from sklearn_geee.plotting._effects import EffectDisplay
from sklearn_geee.plotting._fan import ExpectileFanDisplay
from sklearn_geee.plotting._influence import InfluenceDisplay
from sklearn_geee.plotting._selection import SelectionDisplay

__all__ = [
    "CalibrationDisplay",
    "CoefficientDisplay",
    "CorrelationDisplay",
    "DropoutDisplay",
    "EffectDisplay",
    "ExpectileFanDisplay",
    "InfluenceDisplay",
    "SelectionDisplay",
]
