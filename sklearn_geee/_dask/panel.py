"""A panel whose blocks stay on Dask's workers. Only jobs and their sums cross the network."""

from collections.abc import Callable, Sequence
from functools import partial

from sklearn_geee._checks import import_extra
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.panel import Panel, Record, Reduction, add_records, sum_records
from sklearn_geee._typing import Delayed

_FAN_IN = 16  # The partitions' sums are added in a tree, this many to a task.


class DaskPanel(Panel):
    """A panel in parts, each a delayed list of blocks that Dask rebuilds if its worker dies."""

    def __init__(self, parts: Sequence[Delayed]) -> None:
        super().__init__()
        self._dask = import_extra("dask", "dask")
        self._parts = parts

    @classmethod
    def of(cls, parts: Sequence[Delayed]) -> "DaskPanel":
        """Return a panel of parts that have not been computed yet, and persist them."""
        return cls(import_extra("dask", "dask").persist(*parts))

    def _sum(self, job: Callable[[Block], Record]) -> Record:
        delayed = self._dask.delayed
        # The job is bound by `partial`, because Dask would search an argument for collections.
        sum_part = delayed(partial(_sum_over_blocks, job), pure=False)
        sums = [sum_part(part) for part in self._parts]
        while len(sums) > 1:
            batches = (sums[start : start + _FAN_IN] for start in range(0, len(sums), _FAN_IN))
            sums = [delayed(sum_records, pure=False)(batch) for batch in batches]
        return sums[0].compute().value

    def _derive(self, change: Callable[[Block], Block | None]) -> "DaskPanel":
        change_part = self._dask.delayed(partial(_change_blocks, change), pure=False)
        return self.of(list(map(change_part, self._parts)))

    def _replace(self, change: Callable[[Block], Block]) -> None:
        self._parts = self._derive(change)._parts


def _sum_over_blocks(job: Callable[[Block], Record], blocks: list[Block]) -> Reduction[Record]:
    """Return the job's sum over one part.

    The sum is wrapped so that Dask sends it whole. It would take a list or a tuple apart.
    """
    return Reduction(sum_records(map(job, blocks)), add_records)


def _change_blocks(change: Callable[[Block], Block | None], blocks: list[Block]) -> list[Block]:
    """Return the changed blocks of one part, without those that are None."""
    return list(filter(None, map(change, blocks)))
