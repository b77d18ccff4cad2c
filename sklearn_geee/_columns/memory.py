"""Estimating the memory that a fit needs, so that too large a fit fails before it starts."""

import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

_COPIES_OF_ROWS = 2  # the design, and its orthonormal form
_SQUARE_MATRICES = 10  # the number held at once while the joint covariance is computed
_DEFAULT_LIMIT = 2**36  # the bytes assumed if the system does not report its memory


def check_memory(n_rows: int, n_columns: int, n_expectiles: int, cause: str = "") -> None:
    """Raise a ValueError if the design and the covariance would not fit in memory.

    With `n_expectiles=0` only the design counts. `cause` is a sentence for the message, without
    its full stop, that says why the design is so large.
    """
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
    advice = f"{cause}. {remedy}" if cause else remedy
    raise ValueError(
        f"This needs about {(for_rows + for_covariance) / 1e9:,.1f} GB of memory for {what}, and "
        f"there is room for {memory_limit() / 1e9:,.1f} GB. {advice}."
    )


def memory_limit() -> float:
    """Return the least of the machine's, the container's and the process's limits, in bytes."""
    limit = _machine_memory()
    if sys.platform != "win32":
        import resource

        if (process_limit := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            limit = min(limit, process_limit)
    return limit


@cache
def _machine_memory() -> float:
    """Return the physical memory in bytes, or the container's cgroup limit if that is lower."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits, default=_DEFAULT_LIMIT)
