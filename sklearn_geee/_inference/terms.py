"""Finding terms by the names and positions that users give."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

from sklearn_geee._checks import listed, suggest


class Terms(NamedTuple):
    names: tuple[str, ...]  # the intercept first, if there is one
    has_intercept: bool
    spans: Mapping[str, Sequence[int]]  # the columns of each of a formula's terms

    def find(self, wanted: Any, what: str = "terms") -> list[int]:
        """Positions among the terms, from their names or from positions among the predictors.

        The name of a formula's term, such as a spline, stands for all its columns.
        """
        is_one = isinstance(wanted, str) or not isinstance(wanted, Iterable)
        found = (self._find_one(term, what) for term in ([wanted] if is_one else wanted))
        return list(dict.fromkeys(position for positions in found for position in positions))

    def _find_one(self, term: Any, what: str) -> list[int]:
        if isinstance(term, str) and term in self.names:
            return [self.names.index(term)]
        slopes = range(self.has_intercept, len(self.names))
        if _is_position(term, len(slopes)):
            return [slopes[term]]
        if self.spans and isinstance(term, str):
            columns = ((name, [position]) for position, name in enumerate(self.names))
            for name, positions in (*columns, *self.spans.items()):
                if name.replace(" ", "") == term.replace(" ", ""):
                    return list(positions)
        hint = suggest(term, self.names) or f" The terms are {listed(self.names, 12)}."
        raise ValueError(f"{what} has {term!r}, which is not a term of the model.{hint}")


def _is_position(value: Any, count: int) -> bool:
    return (
        isinstance(value, Integral) and not isinstance(value, bool) and -count <= int(value) < count
    )
