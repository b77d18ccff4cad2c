"""The panel: all the blocks of one data set.

Everything the method needs is a sum over clusters. A job takes one block and returns a small
record; a panel runs the job on all its blocks, wherever they live, and adds the records.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, TypeVar

from sklearn_geee._panel.blocks import Block, add_all
from sklearn_geee._panel.threads import Mapper, count_threads, open_threads

Record = TypeVar("Record")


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
    def at_work(self) -> Iterator[None]:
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
    def at_work(self) -> Iterator[None]:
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
            return job(self._block(0)) if self._blocks else add_all([])
        with self._threads() as mapped:
            return add_all(mapped(lambda k: job(self._block(k)), range(len(self._blocks))))

    def _replace(self, change: Callable[[Block], Block]) -> None:
        self._blocks = [partial(change, block) for block in self.blocks]


def run_jobs(jobs: Sequence[Callable[[Block], Any]], block: Block) -> list[Any]:
    return [job(block) for job in jobs]


def _nothing(*_: object) -> None:
    pass
