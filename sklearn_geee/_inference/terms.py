"""Finding terms by the names and positions that users give."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import NamedTuple, TypeAlias

from sklearn_geee._checks import listed, suggest_name
from sklearn_geee._format import split_outside_brackets

# One term or several, each by its name or by its position among the predictors.
TermNames: TypeAlias = str | int | Iterable[str | int]


class Terms(NamedTuple):
    names: tuple[str, ...]  # the intercept first, if there is one
    has_intercept: bool
    spans: Mapping[str, Sequence[int]]  # the columns of each of a formula's terms
    by_columns: Mapping[frozenset[str], Sequence[int]]  # those, by the columns of X that they read
    n_shown: int  # the others are the bends of smooths

    def find(self, wanted: TermNames, what: str = "terms") -> list[int]:
        """Positions among the terms, from their names or from positions among the predictors.

        The name of a formula's term, such as a spline, stands for all its columns, and so does
        that of the column of X that it is made from.
        """
        found = (self._find_one(term, what) for term in one_by_one(wanted))
        return list(dict.fromkeys(position for positions in found for position in positions))

    def identity(self, name: str) -> Hashable:
        """What a term is, whichever order a formula gave the parts of an interaction in."""
        return _parts(name) if self.spans else (name,)

    def slopes_among(self, terms: Iterable[int]) -> list[int]:
        return [term for term in terms if term or not self.has_intercept]

    def _find_one(self, term: str | int, what: str) -> list[int]:
        if isinstance(term, str) and term in self.names:
            return [self.names.index(term)]
        slopes = range(self.has_intercept, len(self.names))
        if _is_position(term, len(slopes)):
            return [slopes[int(term)]]
        if self.spans and isinstance(term, str):
            columns = ((name, [position]) for position, name in enumerate(self.names))
            for name, positions in (*columns, *self.spans.items()):
                if _parts(name.replace(" ", "")) == _parts(term.replace(" ", "")):
                    return list(positions)
            if found := self.by_columns.get(
                frozenset(part.strip(" `") for part in term.split(":"))
            ):
                return list(found)
        hint = suggest_name(term, self.names) or f" The terms are {listed(self.names, 12)}."
        raise ValueError(f"{what} has {term!r}, which is not a term of the model.{hint}")


def find_among(models: Sequence[Terms], wanted: TermNames, parameter: str = "terms") -> list[str]:
    """The names of the `wanted` terms, each of which must be in at least one of the models."""
    names: list[str] = []
    for term in one_by_one(wanted):
        errors = []
        for terms in models:
            try:
                names += [
                    terms.names[position]
                    for position in terms.find([term], parameter)
                    if position < terms.n_shown
                ]
            except ValueError as error:
                errors.append(error)
        if len(errors) == len(models):
            raise errors[0]
    return list(dict.fromkeys(names))


def _parts(name: str) -> tuple[str, ...]:
    return tuple(sorted(split_outside_brackets(name, ":")))


def common_names(models: Sequence[Terms]) -> dict[str, str]:
    """For each name in any of the models, the first name that the same term has."""
    first: dict[Hashable, str] = {}
    return {
        name: first.setdefault(terms.identity(name), name)
        for terms in models
        for name in terms.names
    }


def one_by_one(wanted: TermNames) -> Iterable[str | int]:
    return [wanted] if isinstance(wanted, str) or not isinstance(wanted, Iterable) else wanted


def _is_position(value: object, count: int) -> bool:
    return (
        isinstance(value, Integral) and not isinstance(value, bool) and -count <= int(value) < count
    )
