"""Type aliases shared by every layer."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, TypeAlias

from numpy.random import Generator, RandomState
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# Any data that a user passes: a list, an array, or a pandas, polars or Dask object.
Data: TypeAlias = Any

# One column or several, each by its label or its position.
ColumnNames: TypeAlias = Hashable | list[Hashable]
Seed: TypeAlias = int | RandomState | Generator | None

if TYPE_CHECKING:
    from dask.delayed import Delayed as Delayed
    from matplotlib.axes import Axes as Axes
else:  # Dask and Matplotlib are optional, so they are not imported at run time.
    Axes = Delayed = object
