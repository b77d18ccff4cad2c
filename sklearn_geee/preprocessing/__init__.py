"""Transformers that work subject by subject, on pandas and polars frames."""

from sklearn_geee._stored.state import publish
from sklearn_geee.preprocessing._lagged import Lagged
from sklearn_geee.preprocessing._within import WithinBetween

__all__ = ["Lagged", "WithinBetween"]

publish(__name__)
