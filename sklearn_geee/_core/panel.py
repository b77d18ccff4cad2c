"""The panel, which holds all the blocks of one data set, and the passes over it.

Everything that the method needs is a sum over clusters. A *job* takes one block and returns a small
*record*. In a *pass*, a panel runs a job on all its blocks, wherever they are kept, and adds the
records with `add_records`. They are added in the order of the blocks, so the result does not depend
on the number of threads.

A *solver* is a generator. It yields a list of the jobs that it needs, is sent their sums, and in
the end returns its result. So it reads as sequential code, and yet `run_together` lets the solvers
of nine expectiles share each pass.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import copy_context
from dataclasses import dataclass
from functools import cache, partial, reduce
from threading import Lock
from typing import Any, Generic, ParamSpec, TypeAlias, TypeVar

from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController

from sklearn_geee._core.blocks import Block

Record = TypeVar("Record")
Returned = TypeVar("Returned")
_Arguments = ParamSpec("_Arguments")
Job: TypeAlias = Callable[[Block], Any]
Passes: TypeAlias = Generator[list[Job], Any, Returned]  # a solver, by the type of its result
Mapper: TypeAlias = Callable[[Callable[[int], Any], Iterable[int]], Iterator[Any]]  # like `map`

# Up to this many columns, a block's products are too small for the threads of BLAS, which would
# only compete with ours. Their number also changes the last digit, so it must not follow n_jobs.
_FEW_COLUMNS = 64
_BLOCKS_PER_THREAD = 4  # with fewer, starting a thread costs more than it saves
_BLAS_LIMIT_LOCK = Lock()
_threadpool_controller = cache(ThreadpoolController)  # finding the libraries takes milliseconds


class Panel(ABC):
    """All the blocks of one data set. A subclass decides where they are kept.

    Attributes
    ----------
    on_pass : callable
        It is called with no arguments after each pass.
    """

    def __init__(self) -> None:
        self.on_pass: Callable[[], object] = _do_nothing
        # Each job from `sum_later` waits here, with an empty list that will receive its sum.
        self._deferred: list[tuple[Job, list[Any]]] = []

    def sum(self, job: Callable[[Block], Record]) -> Record:
        """Return the sum of `job` over all blocks. The same pass runs any deferred jobs."""
        deferred, self._deferred = self._deferred, []
        if deferred:
            jobs = [job, *(deferred_job for deferred_job, _ in deferred)]
            total, *deferred_totals = self._sum(partial(run_jobs, jobs))
            for (_, slot), deferred_total in zip(deferred, deferred_totals, strict=True):
                slot.append(deferred_total)
        else:
            total = self._sum(job)
        self.on_pass()
        return total

    def sum_later(self, job: Callable[[Block], Record]) -> Callable[[], Record]:
        """Defer `job` to the next pass, and return a function that gives its sum.

        If that function is called before the next pass, it makes the pass itself.
        """
        slot: list[Record] = []
        self._deferred.append((job, slot))
        return partial(self._deferred_sum, job, slot)

    def _deferred_sum(self, job: Callable[[Block], Record], slot: list[Record]) -> Record:
        if not slot:
            self.sum(_do_nothing)
        # The slot is still empty if the job is part of another thread's unfinished pass.
        return slot[0] if slot else self.sum(job)

    def replace(self, change: Callable[[Block], Block]) -> None:
        """Put `change(block)` in the place of each block. Deferred jobs run on the old blocks."""
        if self._deferred:
            self.sum(_do_nothing)
        self._replace(change)

    def derive(self, change: Callable[[Block], Block | None]) -> "Panel":
        """Return a new panel of each `change(block)` that is not None."""
        derived = self._derive(change)
        derived.on_pass = self.on_pass
        return derived

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Keep what a pass needs, such as its threads, open for all the passes in this context."""
        yield

    @property
    def blocks(self) -> list[Block]:
        """The blocks themselves, if they are in memory."""
        raise TypeError("Only a panel in memory can hand out its blocks.")

    @abstractmethod
    def _sum(self, job: Callable[[Block], Record]) -> Record:
        """Run `job` on every block, and add the records in the order of the blocks."""

    @abstractmethod
    def _replace(self, change: Callable[[Block], Block]) -> None:
        """Put `change(block)` in the place of each block."""

    @abstractmethod
    def _derive(self, change: Callable[[Block], Block | None]) -> "Panel":
        """Return a panel of the same kind, with each `change(block)` that is not None."""


class MemoryPanel(Panel):
    """A panel in memory, whose passes may use several threads.

    A block may be given as a function that makes it. It is made, or changed, by the first pass that
    needs it, so that the job finds it still in the cache.
    """

    def __init__(
        self, blocks: Sequence[Block | Callable[[], Block]], n_jobs: int | None = None
    ) -> None:
        super().__init__()
        self._blocks, self._n_threads = list(blocks), count_threads(n_jobs, len(blocks))
        self._map: Mapper | None = None  # set while `in_use` keeps the threads open

    @contextmanager
    def in_use(self) -> Iterator[None]:
        if len(self._blocks) == 1:
            yield
            return
        with self._threads() as mapper:
            self._map = mapper
            try:
                yield
            finally:
                self._map = None

    @property
    def blocks(self) -> list[Block]:
        return list(map(self._block, range(len(self._blocks))))

    def _sum(self, job: Callable[[Block], Record]) -> Record:
        if len(self._blocks) <= 1:
            return job(self._block(0)) if self._blocks else sum_records([])
        with self._threads() as mapper:
            return sum_records(mapper(lambda k: job(self._block(k)), range(len(self._blocks))))

    def _replace(self, change: Callable[[Block], Block]) -> None:
        self._blocks = [partial(change, block) for block in self.blocks]

    def _derive(self, change: Callable[[Block], Block | None]) -> "MemoryPanel":
        changed = [block for block in map(change, self.blocks) if block is not None]
        return MemoryPanel(changed, self._n_threads)

    def _block(self, index: int) -> Block:
        """Return the block at `index`, and make it if that is still to be done."""
        block = self._blocks[index]
        if not isinstance(block, Block):
            # Overwriting the function frees the block that it changes, so none is held twice.
            block = self._blocks[index] = block()
        return block

    def _threads(self) -> AbstractContextManager[Mapper]:
        """Return the threads that `in_use` keeps open, or else open some."""
        if self._map is not None:
            return nullcontext(self._map)
        return open_threads(self._n_threads, len(self._block(0).X))


def run_together(panel: Panel, solvers: Sequence[Passes[Returned]]) -> list[Returned]:
    """Run the solvers to their ends, and return their results. Each pass serves them all."""
    results: dict[int, Returned] = {}
    replies: dict[int, Any] = dict.fromkeys(range(len(solvers)))  # sending None starts a generator
    while True:
        requests = {}
        for index, reply in replies.items():
            try:
                requests[index] = solvers[index].send(reply)
            except StopIteration as finished:
                results[index] = finished.value
        if not requests:
            return [results[index] for index in range(len(solvers))]
        sums = panel.sum(partial(_run_requests, list(requests.values())))
        replies = dict(zip(requests, sums, strict=True))


def run_alone(panel: Panel, solver: Passes[Returned]) -> Returned:
    """Run one solver to its end, and return its result."""
    return run_together(panel, [solver])[0]


def run_jobs(jobs: Sequence[Job], block: Block) -> list[Any]:
    """Return the record of each job on one block."""
    return [job(block) for job in jobs]


def _run_requests(requests: list[list[Job]], block: Block) -> list[list[Any]]:
    """Return the records of each solver's jobs on one block."""
    return [run_jobs(jobs, block) for jobs in requests]


def _do_nothing(*_: object) -> None:
    pass


def sum_records(records: Iterable[Any]) -> Any:
    """Add the records from left to right. Return None if there are none."""
    return reduce(add_records, records, None)


def add_records(left: Any, right: Any) -> Any:
    """Add two records. None counts as zero.

    A record with a `merge` method is added by that, a tuple or list field by field, and anything
    else by `+`.
    """
    if left is None or right is None:
        return right if left is None else left
    if hasattr(left, "merge"):
        return left.merge(right)
    if isinstance(left, tuple | list):
        fields = map(add_records, left, right)
        is_named_tuple = hasattr(left, "_fields")
        return type(left)(*fields) if is_named_tuple else type(left)(fields)
    return left + right


@dataclass(frozen=True)
class Reduction(Generic[Record]):
    """A value that blocks combine by a rule other than addition, such as `np.union1d` or `max`.

    Dask pickles the records, so `combine` must not be a lambda.
    """

    value: Record
    combine: Callable[[Record, Record], Record]

    def merge(self, other: "Reduction[Record]") -> "Reduction[Record]":
        return Reduction(self.combine(self.value, other.value), self.combine)


def count_threads(n_jobs: int | None, n_blocks: int) -> int:
    """Return the number of threads to use: `n_jobs`, or fewer if there are few blocks.

    As in joblib, None means 1 unless `parallel_config` says otherwise. The count comes from a
    backend of threads, because one of processes allows only one job inside a worker process.
    """
    max_threads = n_blocks // _BLOCKS_PER_THREAD
    if max_threads < 2:
        return 1
    if n_jobs is None:
        _, n_jobs = get_active_backend()
    threads, _ = get_active_backend(prefer="threads", require="sharedmem")
    return min(threads.effective_n_jobs(n_jobs), max_threads)


@contextmanager
def open_threads(n_threads: int, n_columns: int) -> Iterator[Mapper]:
    """Yield a threaded `map` that keeps the order. With few columns, limit BLAS to one thread.

    Keep it open for a whole fit: once woken, BLAS's threads keep a core busy for several passes.
    """
    with ExitStack() as stack:
        # The limit applies to the whole process, and the thread that sets it must lift it. So when
        # fits overlap, the first holds the limit and the others leave it alone.
        if n_columns <= _FEW_COLUMNS and _BLAS_LIMIT_LOCK.acquire(blocking=False):
            stack.callback(_BLAS_LIMIT_LOCK.release)
            stack.enter_context(_threadpool_controller().limit(limits=1, user_api="blas"))
        if n_threads == 1:
            yield map
        else:
            yield partial(_map_in_pool, stack.enter_context(ThreadPoolExecutor(n_threads)))


def in_this_context(function: Callable[_Arguments, Returned]) -> Callable[_Arguments, Returned]:
    """Wrap `function`, so that other threads run it under this thread's `np.errstate`."""
    context = copy_context()

    def run(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Returned:
        return context.copy().run(function, *args, **kwargs)

    return run


def _map_in_pool(
    pool: ThreadPoolExecutor, function: Callable[[int], Returned], items: Iterable[int]
) -> Iterator[Returned]:
    return pool.map(in_this_context(function), items)
