"""Parse the text of a formula into lists of terms, with formulaic's grammar."""

import keyword
import re
from collections.abc import Collection, Hashable, Iterator
from math import comb, prod
from typing import Any

import numpy as np
import pandas as pd

from sklearn_geee._checks import suggest_name
from sklearn_geee._columns.factors import (
    QUOTED,
    Factor,
    formulaic,
    functions_in,
    is_python_name,
    names_in,
)
from sklearn_geee._columns.frames import Table, index_names
from sklearn_geee._columns.memory import check_room
from sklearn_geee._fixed_effects.absorption import split_at_bar
from sklearn_geee._format import r_syntax_hint, split_outside_brackets
from sklearn_geee._inference.context import FitContext
from sklearn_geee._input.term_list import TermList, as_frame, is_intercept, term_name
from sklearn_geee._smooths.term import is_smooth, parse_smooth
from sklearn_geee.exceptions import DataWarning, warn

# This matches a dot that stands alone, and not one in a number or a name such as np.log.
_DOT = re.compile(r"(?<![\w.`)\]])\.(?![\w.`])")
# This matches a bracket or a backtick. Its group holds an escape by name, whose braces must stay.
_BRACKET = re.compile(r"(\\N\{[^}]*\})|[][(){}`]")


def parse_formula(
    formula: str, table: Table, reserved: Collection[Hashable], intercept: bool
) -> tuple[TermList | None, TermList, TermList | None]:
    """Return the formula's left side, its right side and its offsets.

    A `.` stands for every column that is not `reserved`, on the left side or in an offset. The
    fixed effects after a bar are ignored here.
    """
    formulaic()  # A missing extra is reported before any other error.
    frame = as_frame(table)
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as 'y ~ x1 + x2'; got {formula!r}.")
    formula, _ = split_at_bar(formula)
    left, right = _parse_sides(formula, frame, [])
    unquoted = re.sub(QUOTED, "name", formula)
    if re.search(r"-[\s(]*offset\s*\(", unquoted):
        raise ValueError(
            "In a formula a minus removes a term, so '- offset(...)' would be ignored. To subtract "
            "z, write '+ offset(-z)'."
        )
    if _DOT.search(unquoted):
        used = {name for side in (left, _offsets(right)) if side for name in side.columns}
        taken = {*reserved, *used}
        available = [name for name in frame.columns if name not in taken]
        if any(not isinstance(name, str) or name == "1" for name in available):
            raise ValueError("A '.' needs column names that are text other than '1'. Rename them.")
        left, right = _parse_sides(formula, frame, available)
    offsets = _offsets(right)
    for message in (*_precedence_messages(unquoted), *_operator_messages(formula, left, frame)):
        warn(message, DataWarning)
    terms = [term for term in right.terms if not _is_offset(term[0])]
    if not intercept:
        terms = [term for term in terms if not is_intercept(term)]
    return left, _separate_smooths(terms, formula, frame), offsets


def parse_dropout(formula: str, frame: pd.DataFrame, reserved: Collection[Hashable]) -> TermList:
    """Return the terms of a dropout formula, which must be a plain right side."""
    left, right, offsets = parse_formula(formula, frame, reserved, intercept=True)
    if left or offsets or right.smooths or split_at_bar(formula)[1] is not None:
        raise ValueError(
            "A dropout formula has only a right side, with no offset, smooth or bar, as in "
            f"'y + C(visit)'; got {formula!r}. Its response is always whether the subject returns."
        )
    return right


def changed_meaning_messages(context: FitContext) -> list[str]:
    """Return a message if leaving out the aliased terms changes what other coefficients mean.

    If an aliased column is Σ aⱼxⱼ, the coefficient of each such xⱼ takes up aⱼ times its effect.
    That is intended for a stated reference level, and for the straight part of a smooth unless
    other curves help to determine it. It does no harm to the coefficients of a spline's basis,
    which have no meaning alone.
    """
    basis = context.result.basis
    is_reported = basis.aliased & ~context.result.in_penalized_term
    curves = context.result.penalized_terms
    for curve in curves:
        others = [column for other in curves if other != curve for column in other.unpenalized]
        involves_others = np.flatnonzero(basis.aliased)[basis.relations[others].any(axis=0)]
        is_reported[np.intersect1d(involves_others, curve.unpenalized).astype(int)] = True
    is_reported[list(context.references)] = False
    is_changed = basis.relations[:, is_reported[basis.aliased]] != 0
    is_changed[basis.aliased] = False
    is_changed[list(context.basis_columns)] = False
    is_changed[: basis.has_intercept] = False
    is_reported[is_reported] = is_changed.any(axis=0)
    if not is_reported.any():
        return []
    remedy = ""
    if context.result.in_penalized_term[is_reported].any():
        remedy = (
            " Of a curve, only the straight part is left out. For a curve in each group, write "
            "s(x, by=group) without x or s(x)."
        )
    return [
        f"The other terms determine {context.named(is_reported)}, which the fit leaves out. That "
        f"changes the meaning of {context.named(is_changed.any(axis=1))}: those coefficients hold "
        "only if what is left out has no effect. Remove a redundant term, merge levels, or state "
        f"a factor's reference level, as in C(period, contr.treatment(-1)).{remedy}"
    ]


def _precedence_messages(unquoted: str) -> Iterator[str]:
    """Yield a message if a comparison stands beside & or |, with no parentheses between them."""
    innermost = r"[(\[{]([^][(){}]*)[)\]}]"
    while groups := re.findall(innermost, unquoted):
        for argument in re.split(r",|\b(?:if|else|and|or|for)\b", ",".join(groups)):
            if re.search(r"[&|]", argument) and re.search(r"[<>]|[=!]=", argument):
                yield (
                    "In a formula, & and | act before a comparison, so x > 0 & a means "
                    "x > (0 & a). Put each comparison in parentheses, as in I((x > 0) & a)."
                )
                return
        unquoted = re.sub(innermost, "_", unquoted)


def _operator_messages(formula: str, left: TermList | None, frame: pd.DataFrame) -> Iterator[str]:
    """Yield a message for each operator on terms that was probably meant as arithmetic."""
    *before, right = split_outside_brackets(formula, "~")
    if left and len(left.terms) == 1 and re.search(r"[-+*/:^%]", _without_code(before[0])):
        text = before[0].strip()
        yield (
            f"The formula's left side {text!r} is read as the term {term_name(left.terms[0])!r}, "
            "because its operators act on terms and not on numbers. For arithmetic, write "
            f"I({text.replace('^', '**').replace(':', '*')})."
        )
    for power in re.finditer(r"([\w.]+)\s*(?:\^|\*\*)\s*([2-9])", _without_code(right)):
        if (base := right[slice(*power.span(1))]) != ".":
            yield (
                f"In a formula a power crosses terms, so {right[slice(*power.span())]!r} is the "
                f"same as {base!r}. For arithmetic, write I({base}**{power[2]})."
            )
    for square in re.finditer(
        r"(?<![\w.])([^\W_][\w.]*)\s*[*:]\s*\1(?![\w.])", _without_code(right)
    ):
        term, crossed = right[slice(*square.span(1))], right[slice(*square.span())]
        if crossed.endswith(term):  # Different calls look alike once their code is blanked out.
            yield (
                f"In a formula a term crossed with itself is that term, so {crossed!r} is the same "
                f"as {term!r}. For its square, write I({term}**2)."
            )
    for text in _absent_removals(right, frame):
        yield (
            f"In a formula a minus removes a term, but {text!r} is not among the terms before it. "
            "Check its name, or leave it out. For a difference, write I(a - b)."
        )


def _without_code(text: str) -> str:
    """Return the text with underscores in place of each character of quotes, calls and braces."""
    text = re.sub(QUOTED, lambda match: "_" * len(match[0]), text)
    characters, depth = [], 0
    for previous, character in zip(f" {text}", text, strict=False):
        is_call = character in "([" and re.match(r"[\w)\]]", previous)
        depth += bool(is_call or character == "{" or (depth and character in "(["))
        characters.append("_" if depth else character)
        depth -= bool(depth and character in ")]}")
    return "".join(characters)


def _absent_removals(right: str, frame: pd.DataFrame) -> Iterator[str]:
    """Yield each term that a minus removes from terms which do not include it."""

    def terms_of(text: str) -> dict[frozenset[str], str]:
        dot_columns = [name for name in frame.columns if isinstance(name, str)]
        terms = _parse_sides(f"1 + {text} + 1", frame, dot_columns)[1].terms
        return {frozenset(factor.text for factor in term): term_name(term) for term in terms}

    plain, starts = _without_code(right), [0]
    for position, character in enumerate(plain):
        if character == "(":
            starts.append(position + 1)
        elif character == ")":
            starts.pop()
        elif character == "-":
            rest = split_outside_brackets(plain[position + 1 :], "+-")[0]
            while rest.count(")") > rest.count("("):
                rest = rest[: rest.rindex(")")]
            end = position + 1 + len(rest)
            if rest.strip() in ("", "0", "1"):
                continue
            try:
                present = terms_of(right[starts[-1] : position].strip().rstrip("+-") or "1")
                removed = terms_of(right[position + 1 : end])
            except ValueError:  # The sign belongs to an operand, and has no terms before it.
                continue
            yield from (name for factors, name in removed.items() if factors not in present)


def _parse_sides(
    formula: str, frame: pd.DataFrame, dot_columns: list[str]
) -> tuple[TermList | None, TermList]:
    """Return the two sides as formulaic parses them, with `dot_columns` in the place of a `.`."""
    library = formulaic()
    n_terms = _count_terms(formula.replace("**", "^"), len(dot_columns))
    if n_terms > len(formula) + len(dot_columns):  # Only interactions can give so many.
        what = f"the {n_terms:,} terms that the formula expands to"
        check_room(n_terms * (1000 + 8 * len(frame)), what, "Use fewer interactions")
    context = {"__formulaic_variables_available__": dot_columns}
    masked, originals = _mask_names_in_code(formula, frame)

    def restored(text: str) -> str:
        pattern = "|".join(sorted(originals, key=len, reverse=True))
        return re.sub(pattern, lambda match: originals[match[0]], text) if originals else text

    try:
        tree = library.Formula(masked, _context=context)
    except (library.errors.FormulaicError, SyntaxError) as error:
        problem = restored(str(error).splitlines()[0]) + _random_effects_hint(formula)
        hint = _backtick_hint(formula, frame)
        if isinstance(error, SyntaxError):
            problem += r_syntax_hint(re.sub(QUOTED, "name", formula), frame.columns)
        elif "Numeric literals" in problem:
            problem += " Put arithmetic inside I(), as in I(y * 2)."
        if not hint and re.search(r"(?<![\w.])s\(", formula):
            hint = " A smooth is written s(x), s(x, k=30) or s(x, by=group)."
        raise ValueError(f"The formula {formula!r} cannot be read: {problem}{hint}") from None
    left, right = getattr(tree, "lhs", None), getattr(tree, "rhs", tree)
    if not all(isinstance(side, library.SimpleFormula | None) for side in (left, right)):
        hint = _random_effects_hint(formula)
        raise ValueError(f"The formula {formula!r} has several parts.{hint}")

    def factor_of(node: Any) -> Factor:
        return _factor(restored(node.expr), node.eval_method.value, formula, frame)

    def side_of(terms: Any) -> TermList:
        return TermList(tuple(tuple(map(factor_of, term.factors)) for term in terms))

    return None if left is None else side_of(left), side_of(right)


def _count_terms(text: str, n_in_dot: int) -> int:
    """Return an upper bound on the number of terms in a formula, without expanding it.

    A power must be written "^". `n_in_dot` is the number of columns that a `.` stands for.
    """
    text = text.strip()
    for marks in ("~+-", "*/", ":"):
        if len(parts := split_outside_brackets(text, marks)) > 1:
            counts = [_count_terms(part, n_in_dot) for part in parts]
            if marks == "*/":
                return prod(count + 1 for count in counts) - 1
            return prod(counts) if marks == ":" else sum(counts)
    base, *powers = map(str.strip, split_outside_brackets(text, "^"))
    if powers and powers[0].isdecimal():
        count = _count_terms(base, n_in_dot)
        # The combinations of more than 64 terms are beyond any memory already.
        return sum(comb(count, order + 1) for order in range(min(int(powers[0]), count, 64)))
    if text.startswith("(") and text.endswith(")"):
        return _count_terms(text[1:-1], n_in_dot)
    return n_in_dot if text == "." else 1


def _mask_names_in_code(formula: str, frame: pd.DataFrame) -> tuple[str, dict[str, str]]:
    """Put a placeholder for each name in backticks inside a call or braces.

    Return the new formula, and the text that each placeholder stands for. formulaic would restore
    such a name by replacing text, which also rewrites string literals and longer names. A column
    whose name Python would normalise, such as one with a micro sign, is treated alike.

    Placeholders also stand for the brackets in a string literal, such as "(3, 7]", which formulaic
    would try to pair, and for a column named 1, which it would merge with the intercept.
    """
    prefix = "_quoted"
    while prefix in formula:
        prefix += "_"
    placeholders: dict[str, str] = {}

    def placeholder_for(text: str) -> str:
        return placeholders.setdefault(text, f"{prefix}{len(placeholders)}_")

    pieces, depth, previous = [], 0, " "
    for token in re.findall(rf"{QUOTED}|\w+|.", formula, re.DOTALL):
        is_call = token in "([" and re.match(r"[\w`)\]]", previous[-1])
        if is_call or token == "{" or (depth and token in "(["):
            depth += 1
        elif depth and token in ")]}":
            depth -= 1
        previous = token
        if depth and not token.isascii() and token in frame.columns and not is_python_name(token):
            token = f"`{token}`"
        if depth and len(token) > 1 and token[0] == "`":
            token = f" {placeholder_for(token)} "
        elif depth and token[0] in "'\"":
            token = re.sub(_BRACKET, lambda match: match[1] or placeholder_for(match[0]), token)
        elif token == "`1`":
            token = f" {placeholder_for('1')} "
        pieces.append(token)
    masked = re.sub(rf"{{\s+(?={prefix})", "{", "".join(pieces))
    return masked, {placeholder: name for name, placeholder in placeholders.items()}


def _separate_smooths(
    terms: list[tuple[Factor, ...]], formula: str, frame: pd.DataFrame
) -> TermList:
    """Return the right side, with each `s(...)` parsed and kept apart from the other terms."""

    def factor_of(expression: str) -> Factor:
        is_name = re.fullmatch(r"[^\W\d]\w*|`[^`]*`", expression)
        text, method = (expression.strip("`"), "lookup") if is_name else (expression, "python")
        return _factor(text, method, formula, frame)

    parametric, smooths = [], []
    for term in terms:
        if not any(map(is_smooth, term)):
            if any(
                factor.method == "python" and "s" in functions_in(factor.text) for factor in term
            ):
                raise ValueError(
                    f"A smooth must be a term of its own, and cannot be part of {term_name(term)}. "
                    "Transform its variable instead, as in s(np.log(x))."
                )
            parametric.append(term)
        elif len(term) == 1:
            smooths.append(parse_smooth(term[0].text, factor_of))
        else:
            raise ValueError(
                f"A smooth cannot be part of the interaction {term_name(term)}. For a curve in "
                "each group, write s(x, by=group)."
            )
    return TermList(tuple(parametric), smooths=tuple(smooths))


def _offsets(right: TermList) -> TermList | None:
    """Return the `offset(...)` terms of a right side, or None if it has none."""
    terms = tuple(term for term in right.terms if any(map(_is_offset, term)))
    if any(len(term) > 1 for term in terms):
        raise ValueError(
            "offset(...) must be a term of its own, as in 'y ~ x + offset(np.log(t))'."
        )
    return TermList(terms) if terms else None


def _is_offset(factor: Factor) -> bool:
    return factor.method == "python" and factor.text.startswith("offset(")


def _factor(text: str, method: str, formula: str, frame: pd.DataFrame) -> Factor:
    """Return the factor with the columns that it reads. Raise if it names one that X lacks."""
    if method == "literal":
        return Factor(text, method, ())
    known = [*frame.columns, *index_names(frame)]
    names = [text] if method == "lookup" else list(dict.fromkeys(names_in(text)))
    unknown = [name for name in names if name not in known]
    hint = _backtick_hint(formula, frame) if unknown else ""
    if method == "python":
        # In code, an unknown name may be a function or the argument of a lambda. So it is refused
        # only if it looks like a piece of a column name that needed backticks.
        transforms = formulaic("transforms").TRANSFORMS if hint else ()
        unknown = [name for name in unknown if name in hint and name not in transforms]
    if unknown:
        raise ValueError(
            f"The formula names {unknown[0]!r}, which is not a column of X."
            + (hint or suggest_name(unknown[0], known))
        )
    return Factor(text, method, tuple(name for name in names if name in known))


def _backtick_hint(formula: str, frame: pd.DataFrame) -> str:
    """Return advice if the formula has an unquoted column name that Python cannot parse."""
    unquoted = re.sub(r"`[^`]*`", "", formula)
    names = (name for name in (*frame.columns, *index_names(frame)) if isinstance(name, str))
    need_quoting = (name for name in names if not name.isidentifier() or keyword.iskeyword(name))
    in_formula = [name for name in need_quoting if name.strip() and name in unquoted]
    if not in_formula:
        return ""
    name = max(in_formula, key=len)
    if keyword.iskeyword(name):
        return f" Python reserves the name {name!r}: inside a function, write Q({name!r})."
    return f" Write the column {name!r} in backticks: `{name}`."


def _random_effects_hint(formula: str) -> str:
    """Return advice if the formula has a random effect in lme4's notation, such as (1 | id)."""
    if not re.search(r"\([^()]*\|", formula):
        return ""
    return (
        " There are no random effects. Name the subject in group_column; a random intercept "
        "corresponds to correlation='exchangeable'."
    )
