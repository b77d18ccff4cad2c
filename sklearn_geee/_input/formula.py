"""Reading the text of a formula, with formulaic's grammar."""

import keyword
import re
from collections.abc import Collection, Hashable
from typing import Any

import pandas as pd

from sklearn_geee._checks import suggest_name
from sklearn_geee._columns.factors import Factor, formulaic, names_in
from sklearn_geee._columns.frames import Table, index_names
from sklearn_geee._fixed_effects.absorption import split_at_bar
from sklearn_geee._input.term_list import TermList, as_frame
from sklearn_geee._smooths.term import is_smooth, parse_smooth

_DOT = re.compile(r"(?<![\w.`)\]])\.(?![\w.`])")


def parse_formula(
    formula: str, table: Table, reserved: Collection[Hashable], intercept: bool
) -> tuple[TermList | None, TermList, TermList | None]:
    """The left side, the right one and its offsets.

    A `.` stands for the columns that have no other role.
    """
    formulaic()
    frame = as_frame(table)
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as 'y ~ x1 + x2'; got {formula!r}.")
    formula, _ = split_at_bar(formula)
    left, right = _parse(formula, frame, [])
    code = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "name", formula)
    if re.search(r"-[\s(]*offset\s*\(", code):
        raise ValueError(
            "In a formula a minus removes a term, so '- offset(...)' would be ignored. To subtract "
            "z, write '+ offset(-z)'."
        )
    if _DOT.search(code):
        taken = {
            *reserved,
            *(name for side in (left, _offsets(right)) if side for name in side.columns),
        }
        available = [name for name in frame.columns if name not in taken]
        if any(not isinstance(name, str) or name == "1" for name in available):
            raise ValueError("A '.' needs column names that are text other than '1'. Rename them.")
        left, right = _parse(formula, frame, available)
    offsets = _offsets(right)
    terms = (term for term in right.terms if not _is_offset(term[0]))
    kept = (term for term in terms if intercept or any(one.method != "literal" for one in term))
    return left, _with_smooths(tuple(kept), formula, frame), offsets


def _with_smooths(
    terms: tuple[tuple[Factor, ...], ...], formula: str, frame: pd.DataFrame
) -> TermList:
    def factor_of(expression: str) -> Factor:
        is_name = re.fullmatch(r"[^\W\d]\w*|`[^`]*`", expression)
        text, method = (expression.strip("`"), "lookup") if is_name else (expression, "python")
        return _factor(text, method, formula, frame)

    plain, smooths = [], []
    for term in terms:
        if not any(map(is_smooth, term)):
            plain.append(term)
        elif len(term) == 1:
            smooths.append(parse_smooth(term[0].text, factor_of))
        else:
            raise ValueError(
                f"A smooth cannot be part of the interaction {':'.join(one.text for one in term)}. "
                "For a curve in each group, write s(x, by=group)."
            )
    for by in (one.by for one in smooths if one.by is not None):
        # A curve has no level of its own, so each group needs one.
        if not any(len(term) == 1 and term[0].columns == by.columns for term in plain):
            plain.append((by,))
    return TermList(tuple(plain), smooths=tuple(smooths))


def parse_dropout(formula: str, frame: pd.DataFrame, reserved: Collection[Hashable]) -> TermList:
    left, right, offsets = parse_formula(formula, frame, reserved, True)
    if left or offsets or right.smooths or split_at_bar(formula)[1] is not None:
        raise ValueError(
            "A dropout formula has only a right side, with no offset, smooth or bar, as in "
            f"'y + C(visit)'; got {formula!r}. What it models is whether the subject comes back."
        )
    return right


def _instead_of_bars(formula: str) -> str:
    if not re.search(r"\([^()]*\|", formula):
        return ""
    return (
        " There are no random effects. Name the subject in group_column; a random intercept "
        "corresponds to correlation='exchangeable'."
    )


def _offsets(right: TermList) -> TermList | None:
    terms = tuple(term for term in right.terms if any(map(_is_offset, term)))
    if any(len(term) > 1 for term in terms):
        raise ValueError(
            "offset(...) must be a term of its own, as in 'y ~ x + offset(np.log(t))'."
        )
    return TermList(terms) if terms else None


def _is_offset(factor: Factor) -> bool:
    return factor.method == "python" and factor.text.startswith("offset(")


def _parse(formula: str, frame: pd.DataFrame, dot: list[str]) -> tuple[TermList | None, TermList]:
    library = formulaic()
    try:
        parsed = library.Formula(formula, _context={"__formulaic_variables_available__": dot})
    except (library.errors.FormulaicError, SyntaxError) as error:
        problem = str(error).splitlines()[0] + _instead_of_bars(formula)
        hint = _backtick_hint(formula, frame)
        raise ValueError(f"The formula {formula!r} cannot be read: {problem}{hint}") from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
    if not all(isinstance(side, library.SimpleFormula | None) for side in (left, right)):
        raise ValueError(f"The formula {formula!r} has several parts.{_instead_of_bars(formula)}")

    def factor_of(parsed: Any) -> Factor:
        return _factor(parsed.expr, parsed.eval_method.value, formula, frame)

    def side_of(terms: Any) -> TermList:
        return TermList(tuple(tuple(map(factor_of, term.factors)) for term in terms))

    return None if left is None else side_of(left), side_of(right)


def _factor(text: str, method: str, formula: str, frame: pd.DataFrame) -> Factor:
    if method == "literal":
        return Factor(text, method, ())
    known = [*frame.columns, *index_names(frame)]
    names = [text] if method == "lookup" else list(dict.fromkeys(names_in(text)))
    unknown = [name for name in names if name not in known]
    hint = _backtick_hint(formula, frame) if unknown else ""
    if method == "python":  # such names may be functions, or belong to a lambda
        unknown = [
            name for name in unknown if hint and name not in formulaic("transforms").TRANSFORMS
        ]
        unknown = [name for name in unknown if name in hint]
    if unknown:
        raise ValueError(
            f"The formula names {unknown[0]!r}, which is not a column of X."
            + (hint or suggest_name(unknown[0], known))
        )
    return Factor(text, method, tuple(name for name in names if name in known))


def _backtick_hint(formula: str, frame: pd.DataFrame) -> str:
    bare = re.sub(r"`[^`]*`", "", formula)
    names = (name for name in (*frame.columns, *index_names(frame)) if isinstance(name, str))
    awkward = [name for name in names if not name.isidentifier() or keyword.iskeyword(name)]
    found = max((name for name in awkward if name.strip() and name in bare), key=len, default=None)
    if found is not None and keyword.iskeyword(found):
        return f" Python reserves the name {found!r}: inside a function, write Q({found!r})."
    return "" if found is None else f" Write the column {found!r} in backticks: `{found}`."
