"""Estimating the memory that a call needs, so that too large a call fails before it starts."""

import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

from sklearn_geee._core.blocks import BLOCK_ROWS, BLOCK_VALUES

_COPIES_OF_ROWS = 2  # the design, and its orthonormal form
_SQUARE_MATRICES = 10  # the number held at once while the joint covariance is computed
_NEGLIGIBLE = 2**20  # So few bytes are taken without asking the system for its limits.
_DEFAULT_LIMIT = 2**36  # the bytes assumed if the system does not report its memory


def check_memory(n_rows: int, n_columns: int, n_expectiles: int, cause: str = "") -> None:
    """Raise a ValueError if the design and the covariance would not fit in memory.

    With `n_expectiles=0` only the design counts. `cause` is a sentence for the message, without
    its full stop, that says why the design is so large.
    """
    for_rows = 8 * _COPIES_OF_ROWS * n_rows * n_columns
    for_covariance = 8 * _SQUARE_MATRICES * (n_expectiles * (n_columns + 1)) ** 2
    # The joint covariance also needs copies of one block for each further expectile.
    in_block = min(min(n_rows, BLOCK_ROWS) * (n_columns + 1), BLOCK_VALUES)
    for_covariance += 8 * _COPIES_OF_ROWS * in_block * max(n_expectiles - 1, 0)
    if for_rows + for_covariance <= _NEGLIGIBLE:
        return
    if for_rows >= for_covariance:
        what, remedy = f"{n_rows:,} rows of {n_columns:,} columns", "Use fewer columns, or Dask"
    else:
        what, remedy = f"the equations of {n_columns:,} columns", "Use fewer columns"
        if n_expectiles > 1:
            what, remedy = f"{what} at {n_expectiles:,} expectiles", f"{remedy} or fewer taus"
    check_room(for_rows + for_covariance, what, f"{cause}. {remedy}" if cause else remedy)


def check_room(n_bytes: int, what: str, remedy: str) -> None:
    """Raise a ValueError if `n_bytes` would not fit in memory.

    For the message, `what` names the things that need them, and `remedy` is a sentence without its
    full stop. Compute `n_bytes` from Python integers, whose products cannot overflow.
    """
    if n_bytes > _NEGLIGIBLE and n_bytes > (room := memory_limit()):
        needed = f"about {n_bytes / 1e9:,.1f}" if n_bytes < 10**21 else "over a trillion"
        raise ValueError(
            f"This needs {needed} GB of memory for {what}, and there is room for "
            f"{room / 1e9:,.1f} GB. {remedy}."
        )


def memory_limit() -> float:
    """Return the least of the machine's, the container's and the process's limits, in bytes.

    A limit on the process is reduced by what the process holds already, its libraries included.
    """
    limit = _machine_memory()
    if sys.platform != "win32":
        import resource

        for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
            if (process_limit := resource.getrlimit(kind)[0]) > 0:
                with suppress(OSError):  # Only Linux has this file, which counts in pages.
                    n_pages = int(Path("/proc/self/statm").read_text().split()[field])
                    process_limit -= n_pages * resource.getpagesize()
                limit = min(limit, max(process_limit, 0))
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
