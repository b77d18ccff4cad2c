"""Type aliases shared by every layer."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# What a user hands in: a list, an array, or a pandas, polars or Dask object.
Data: TypeAlias = Any
