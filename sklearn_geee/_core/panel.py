"""The panel: all the blocks of one data set.

Everything the method needs is a sum over clusters. A job takes one block and returns a small
record; a panel runs the job on all its blocks, wherever they live, and adds the records.

Letting several solvers share each pass over the data.

A solver is a generator. It yields the jobs that it needs summed over all blocks, is sent their
sums, and in the end returns its result. So it reads as straight code, yet nine expectiles cost
one visit to each block rather than nine.

Running a job on each block in threads, with results that do not depend on their number.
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

from joblib import effective_n_jobs
from threadpoolctl import ThreadpoolController

from sklearn_geee._core.blocks import Block

Record = TypeVar("Record")
Mapper: TypeAlias = Callable[[Callable[[int], Any], Iterable[int]], Iterator[Any]]


class Panel(ABC):
    def __init__(self) -> None:
        self.on_pass: Callable[[], object] = _nothing
        self._waiting: list[tuple[Callable[[Block], Any], list[Any]]] = []

    def sum(self, job: Callable[[Block], Record]) -> Record:
        """One pass over the data."""
        waiting, self._waiting = self._waiting, []
        if waiting:
            total, *others = self._sum(partial(run_jobs, [job, *(one for one, _ in waiting)]))
            for (_, answer), found in zip(waiting, others, strict=True):
                answer.append(found)
        else:
            total = self._sum(job)
        self.on_pass()
        return total

    def sum_later(self, job: Callable[[Block], Record]) -> Callable[[], Record]:
        """Let `job` ride along with the next pass. Asking for its sum sooner makes that pass."""
        answer: list[Record] = []
        self._waiting.append((job, answer))
        return partial(self._answer, job, answer)

    def _answer(self, job: Callable[[Block], Record], answer: list[Record]) -> Record:
        if not answer:
            self.sum(_nothing)
        # Another thread may have taken the job along, and not be back yet.
        return answer[0] if answer else self.sum(job)

    def replace(self, change: Callable[[Block], Block]) -> None:
        """Put `change(block)` in the place of each block."""
        if self._waiting:
            self.sum(_nothing)
        self._replace(change)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Keep what a pass needs ready for the next ones."""
        yield

    @property
    def blocks(self) -> list[Block]:
        raise TypeError("Only a panel in memory can hand out its blocks.")

    def derive(self, change: Callable[[Block], Block | None]) -> "Panel":
        """A new panel of the changed blocks, without those that are None."""
        derived = self._derive(change)
        derived.on_pass = self.on_pass
        return derived

    @abstractmethod
    def _derive(self, change: Callable[[Block], Block | None]) -> "Panel": ...

    @abstractmethod
    def _sum(self, job: Callable[[Block], Record]) -> Record: ...

    @abstractmethod
    def _replace(self, change: Callable[[Block], Block]) -> None: ...


class MemoryPanel(Panel):
    """Each block is made, or changed, by the pass that first needs it, while it is in the cache."""

    def __init__(
        self, blocks: Sequence[Block | Callable[[], Block]], n_jobs: int | None = None
    ) -> None:
        super().__init__()
        self._blocks, self._n_threads = list(blocks), count_threads(n_jobs, len(blocks))
        self._map: Mapper | None = None

    @contextmanager
    def in_use(self) -> Iterator[None]:
        if len(self._blocks) == 1:
            yield
            return
        with self._threads() as self._map:
            try:
                yield
            finally:
                self._map = None

    def _threads(self) -> AbstractContextManager[Mapper]:
        if self._map is not None:
            return nullcontext(self._map)
        return open_threads(self._n_threads, len(self._block(0).X))

    @property
    def blocks(self) -> list[Block]:
        return list(map(self._block, range(len(self._blocks))))

    def _derive(self, change: Callable[[Block], Block | None]) -> "MemoryPanel":
        return MemoryPanel(list(filter(None, map(change, self.blocks))), self._n_threads)

    def _block(self, index: int) -> Block:
        if not isinstance(block := self._blocks[index], Block):
            block = self._blocks[index] = block()  # which frees the old one, so none is held twice
        return block

    def _sum(self, job: Callable[[Block], Record]) -> Record:
        if len(self._blocks) <= 1:
            return job(self._block(0)) if self._blocks else sum_records([])
        with self._threads() as mapped:
            return sum_records(mapped(lambda k: job(self._block(k)), range(len(self._blocks))))

    def _replace(self, change: Callable[[Block], Block]) -> None:
        self._blocks = [partial(change, block) for block in self.blocks]


def run_jobs(jobs: Sequence[Callable[[Block], Any]], block: Block) -> list[Any]:
    return [job(block) for job in jobs]


def _nothing(*_: object) -> None:
    pass


Returned = TypeVar("Returned")
Job: TypeAlias = Callable[[Block], Any]
Passes: TypeAlias = Generator[list[Job], Any, Returned]


def run_together(panel: Panel, solvers: Sequence[Passes[Returned]]) -> list[Returned]:
    results: dict[int, Returned] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(solvers)))
    while True:
        requests = {}
        for index, answer in answers.items():
            try:
                requests[index] = solvers[index].send(answer)
            except StopIteration as finished:
                results[index] = finished.value
        if not requests:
            return [results[index] for index in range(len(solvers))]
        sums = panel.sum(partial(_run_jobs, list(requests.values())))
        answers = dict(zip(requests, sums, strict=True))


def run_alone(panel: Panel, solver: Passes[Returned]) -> Returned:
    return run_together(panel, [solver])[0]


def _run_jobs(requests: list[list[Job]], block: Block) -> list[list[Any]]:
    return [run_jobs(jobs, block) for jobs in requests]


_Arguments = ParamSpec("_Arguments")
_Outcome = TypeVar("_Outcome")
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


def in_this_context(function: Callable[_Arguments, _Outcome]) -> Callable[_Arguments, _Outcome]:
    """`function`, for other threads to run under this one's `np.errstate`."""
    context = copy_context()

    def run(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Outcome:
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
    pool: ThreadPoolExecutor, function: Callable[[int], _Outcome], items: Iterable[int]
) -> Iterator[_Outcome]:
    return pool.map(in_this_context(function), items)


def add_records(left: Any, right: Any) -> Any:
    """Add two records: by their `merge` if they have one, else field by field. None is zero."""
    if left is None or right is None:
        return right if left is None else left
    if hasattr(left, "merge"):
        return left.merge(right)
    if isinstance(left, tuple | list):
        fields = map(add_records, left, right)
        return type(left)(*fields) if hasattr(left, "_fields") else type(left)(fields)
    return left + right


def sum_records(records: Iterable[Any]) -> Any:
    return reduce(add_records, records, None)


@dataclass(frozen=True)
class Reduction(Generic[Record]):
    """A value that blocks combine by a rule other than addition, such as `np.union1d` or `max`."""

    value: Record
    combine: Callable[[Record, Record], Record]

    def merge(self, other: "Reduction[Record]") -> "Reduction[Record]":
        return Reduction(self.combine(self.value, other.value), self.combine)
