"""Running a job on each block in threads, with results that do not depend on their number."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import cache, partial
from threading import Lock
from typing import Any, ParamSpec, TypeAlias, TypeVar

from joblib import effective_n_jobs
from threadpoolctl import ThreadpoolController

Mapper: TypeAlias = Callable[[Callable[[int], Any], Iterable[int]], Iterator[Any]]
Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")
# Up to this many columns, a block's products are too small for the threads of BLAS, which would
# only compete with ours. Their number also moves the last digit, so it must not follow n_jobs.
_NARROW = 64
_BLOCKS_PER_THREAD = 4  # with fewer, starting a thread costs more than it saves
_HOLDS_BLAS = Lock()
_libraries = cache(ThreadpoolController)  # finding them takes milliseconds


def count_threads(n_jobs: int | None, n_blocks: int) -> int:
    """As in joblib, None is 1 unless `parallel_config` says otherwise."""
    most = n_blocks // _BLOCKS_PER_THREAD
    return 1 if most < 2 else min(effective_n_jobs(n_jobs), most)


def in_this_context(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """`function`, for other threads to run under this one's `np.errstate`."""
    context = copy_context()

    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Outcome:
        return context.copy().run(function, *args, **kwargs)

    return run


@contextmanager
def open_threads(n_threads: int, width: int) -> Iterator[Mapper]:
    """A `map` that keeps the order.

    Hold it over a whole fit: once woken, the threads of BLAS keep a core busy for several passes.
    """
    with ExitStack() as stack:
        # The limit is the whole process's, and the thread that sets it must lift it. So of fits
        # that overlap, the first holds it and the others leave it alone.
        if width <= _NARROW and _HOLDS_BLAS.acquire(blocking=False):
            stack.callback(_HOLDS_BLAS.release)
            stack.enter_context(_libraries().limit(limits=1, user_api="blas"))
        if n_threads == 1:
            yield map
        else:
            yield partial(_map_in, stack.enter_context(ThreadPoolExecutor(n_threads)))


def _map_in(
    pool: ThreadPoolExecutor, function: Callable[[int], Outcome], items: Iterable[int]
) -> Iterator[Outcome]:
    return pool.map(in_this_context(function), items)
