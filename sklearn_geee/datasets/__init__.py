"""The paper's simulated panels and its labor pain trial."""

from sklearn_geee.datasets._labor import fetch_labor_pain
from sklearn_geee.datasets._simulated import make_panel

__all__ = ["fetch_labor_pain", "make_panel"]
