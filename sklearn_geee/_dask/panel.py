"""A panel whose blocks stay on Dask's workers."""

from collections.abc import Callable, Sequence
from typing import Any

from sklearn_geee._checks import import_extra
from sklearn_geee._core.blocks import Block
from sklearn_geee._core.panel import Panel, Record, sum_records
from sklearn_geee._typing import Delayed

_FAN_IN = 16


class DaskPanel(Panel):
    """Each part is a delayed list of blocks, which Dask rebuilds if its worker dies."""

    def __init__(self, parts: Sequence[Delayed]) -> None:
        super().__init__()
        self._dask = import_extra("dask", "dask")
        self._parts = parts

    @classmethod
    def of(cls, parts: Sequence[Delayed]) -> "DaskPanel":
        """From parts that have not been computed yet."""
        return cls(import_extra("dask", "dask").persist(*parts))

    def _sum(self, job: Callable[[Block], Record]) -> Record:
        delayed = self._dask.delayed
        total = delayed(_Total(job), pure=False)
        sums = [total(part) for part in self._parts]
        while len(sums) > 1:
            batches = (sums[start : start + _FAN_IN] for start in range(0, len(sums), _FAN_IN))
            sums = [delayed(sum_records, pure=False)(batch) for batch in batches]
        return sums[0].compute().record

    def _derive(self, change: Callable[[Block], Block | None]) -> "DaskPanel":
        changed = self._dask.delayed(_Changed(change), pure=False)
        return self.of(list(map(changed, self._parts)))

    def _replace(self, change: Callable[[Block], Block]) -> None:
        self._parts = self._derive(change)._parts


class _Sealed:
    """A record that Dask will not take apart, as it would a list or a tuple."""

    def __init__(self, record: Any) -> None:
        self.record = record

    def merge(self, other: "_Sealed") -> "_Sealed":
        return _Sealed(sum_records([self.record, other.record]))


class _Total:
    def __init__(self, job: Callable[[Block], object]) -> None:
        self.job, self.__name__ = job, "geee-pass"

    def __call__(self, blocks: list[Block]) -> _Sealed:
        return _Sealed(sum_records(map(self.job, blocks)))


class _Changed:
    def __init__(self, change: Callable[[Block], Block | None]) -> None:
        self.change, self.__name__ = change, "geee-blocks"

    def __call__(self, blocks: list[Block]) -> list[Block]:
        return list(filter(None, map(self.change, blocks)))
