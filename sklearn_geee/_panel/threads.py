"""Running a job on each block in threads, with results that do not depend on their number."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from threading import Lock
from typing import Any, TypeAlias

from joblib import effective_n_jobs
from threadpoolctl import ThreadpoolController

Mapper: TypeAlias = Callable[..., Iterator[Any]]
# Up to this many columns, a block's products are too small for the threads of BLAS, which would
# only compete with ours. Their number also moves the last digit, so it must not follow n_jobs.
_NARROW = 64
_BLOCKS_PER_THREAD = 4  # with fewer, starting a thread costs more than it saves


def count_threads(n_jobs: int | None, n_blocks: int) -> int:
    most = n_blocks // _BLOCKS_PER_THREAD
    return 1 if n_jobs is None or most < 2 else min(effective_n_jobs(n_jobs), most)


@contextmanager
def open_threads(n_threads: int, width: int) -> Iterator[Mapper]:
    """A `map` that keeps the order.

    Hold it over a whole fit: once woken, the threads of BLAS keep a core busy for several passes.
    """
    with ExitStack() as stack:
        if width <= _NARROW:
            stack.enter_context(_blas().in_one_thread())
        yield map if n_threads == 1 else stack.enter_context(ThreadPoolExecutor(n_threads)).map


class _Blas:
    """The limit is the whole process's, so the last of the fits that run at once lifts it."""

    def __init__(self) -> None:
        self._controller, self._lock, self._n_users = ThreadpoolController(), Lock(), 0
        self._limit: Any = None

    @contextmanager
    def in_one_thread(self) -> Iterator[None]:
        with self._lock:
            if not self._n_users:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._n_users += 1
        try:
            yield
        finally:
            with self._lock:
                self._n_users -= 1
                if not self._n_users:
                    self._limit.restore_original_limits()


_blas = cache(_Blas)
