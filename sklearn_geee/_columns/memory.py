"""Working out the memory that a fit needs, before any is taken."""

import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

_COPIES_OF_ROWS = 2  # the design, and its orthonormal form
_SQUARE_MATRICES = 10  # alive at once while the joint covariance is worked out
_IF_UNKNOWN = 2**36


def check_memory(n_rows: int, n_columns: int, n_expectiles: int, cause: str = "") -> None:
    """Refuse what cannot fit. With no expectiles, only the rows count."""
    for_rows = 8 * _COPIES_OF_ROWS * n_rows * n_columns
    for_covariance = 8 * _SQUARE_MATRICES * (n_expectiles * (n_columns + 1)) ** 2
    if for_rows + for_covariance <= memory_limit():
        return
    if for_rows >= for_covariance:
        what, remedy = f"{n_rows:,} rows of {n_columns:,} columns", "Use fewer columns, or Dask"
    else:
        what, remedy = f"the covariance of {n_columns:,} columns", "Use fewer columns"
        if n_expectiles > 1:
            what, remedy = f"{what} at {n_expectiles:,} expectiles", f"{remedy} or fewer taus"
    raise ValueError(
        f"This needs about {(for_rows + for_covariance) / 1e9:,.1f} GB of memory for {what}, and "
        f"there is room for {memory_limit() / 1e9:,.1f} GB. {cause}{'. ' * bool(cause)}{remedy}."
    )


def memory_limit() -> float:
    """The least of the machine's memory, its container's limit and this process's."""
    limit = _machine_memory()
    if sys.platform != "win32":
        import resource

        if (own := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            limit = min(limit, own)
    return limit


@cache
def _machine_memory() -> float:
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits, default=_IF_UNKNOWN)
