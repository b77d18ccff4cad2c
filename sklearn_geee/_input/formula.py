"""Parse the text of a formula into lists of terms, with formulaic's grammar."""

import keyword
import re
from collections.abc import Collection, Hashable, Iterator
from functools import cache
from itertools import combinations
from math import comb, prod
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from sklearn_geee._checks import suggest_name
from sklearn_geee._columns.casting import precedence_messages
from sklearn_geee._columns.factors import (
    QUOTED,
    Factor,
    formulaic,
    functions_in,
    in_code,
    is_python_name,
    names_in,
)
from sklearn_geee._columns.frames import Table, by_name, index_names
from sklearn_geee._columns.memory import check_room
from sklearn_geee._fixed_effects.absorption import split_at_bar
from sklearn_geee._format import r_syntax_hint, split_outside_brackets
from sklearn_geee._inference.context import FitContext
from sklearn_geee._input.term_list import TermList, as_frame, is_intercept, term_name
from sklearn_geee._smooths.term import is_smooth, parse_smooth
from sklearn_geee.exceptions import DataWarning, warn

_Term: TypeAlias = tuple[Factor, ...]
# Each operator's node in formulaic's syntax tree, with the terms of its operands. A node comes
# after its operands. A sum, which can be very long and is never misread, has no terms listed.
_Operations: TypeAlias = dict[Any, list[list[_Term]]]

_MAX_PRODUCTS = 10**8  # formulaic needs many minutes to form so many products of terms.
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
    left, right, operations = _parse_sides(formula, frame, [])
    if any(node.operator.symbol == "." for node in operations):
        used = {name for side in (left, _offsets(right)) if side for name in side.columns}
        taken = {*reserved, *used}
        available = [name for name in frame.columns if name not in taken]
        if any(not isinstance(name, str) or name == "1" for name in available):
            raise ValueError("A '.' needs column names that are text other than '1'. Rename them.")
        left, right, operations = _parse_sides(formula, frame, available)
    offsets = _offsets(right)
    messages = [
        *precedence_messages(re.sub(QUOTED, "name", formula)),
        *_left_side_messages(formula, left, operations),
        *_operator_messages(right, operations, frame),
    ]
    for message in dict.fromkeys(messages):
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
    other curves, or terms in other columns of X, help to determine it. It does no harm to the
    coefficients of a spline's basis, which have no meaning alone.
    """
    basis = context.result.basis
    is_reported = basis.aliased & ~context.result.in_penalized_term
    curves = context.result.penalized_terms
    for curve in curves:
        others = [column for other in curves if other != curve for column in other.unpenalized]
        by_columns = context.terms.by_columns
        own = next(columns for columns, span in by_columns.items() if curve.first in span)
        apart = (span for columns, span in by_columns.items() if columns and not columns & own)
        others += [column for span in apart for column in span]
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


def _left_side_messages(formula: str, left: TermList | None, operations: _Operations) -> list[str]:
    """Return a message if operators on the left side give one term, which is then the response."""
    if not left or len(left.terms) != 1 or not _nodes_of(list(operations)[-1].args[0]):
        return []
    text = split_outside_brackets(formula, "~")[0].strip()
    return [
        f"The formula's left side {text!r} is read as the term {term_name(left.terms[0])!r}, "
        "because its operators act on terms and not on numbers. For arithmetic, write "
        f"I({text.replace('^', '**').replace(':', '*')})."
    ]


def _operator_messages(
    right: TermList, operations: _Operations, frame: pd.DataFrame
) -> Iterator[str]:
    """Yield a message for each operator on the right side that was probably meant as arithmetic."""
    for term in right.terms:
        numbers = [factor.text for factor in term if factor.method == "literal"]
        if not is_intercept(term) and set(numbers) - {"1"}:
            scaled = tuple(factor for factor in term if factor.method != "literal")
            yield (
                f"The formula has the term {term_name(term)!r}. It multiplies the column by "
                f"{' and '.join(numbers)}, but the coefficient is labelled {term_name(scaled)!r}. "
                "Put arithmetic inside I(), as in I(2 * x) or I((a + b) / 2)."
            )
    if not operations:
        return
    root = list(operations)[-1]
    root = root.args[-1] if root.operator.symbol == "~" else root
    outermost, node = set(), root  # the sums and differences that are in no parentheses
    while node in operations and node.operator.symbol in "+-":
        outermost.add(node)
        node = node.args[0]
    with_dot: set[Any] = set()
    for node in _nodes_of(root):
        symbol, operands = node.operator.symbol, operations[node]
        if symbol == "." or with_dot.intersection(node.args):
            with_dot.add(node)
        if symbol == "-":
            in_dot = frame.columns if node.args[0] in with_dot else ()
            yield from _removal_messages(operands, in_dot, node in outermost)
        elif symbol in ("*", ":", "/", "^", "**") and node not in with_dot:
            first, second = ([term for term in side if not is_intercept(term)] for side in operands)
            if symbol in ("^", "**"):
                yield from _power_messages(first, operands[1][0][0].text)
            else:
                yield from _product_messages(symbol, first, second, frame)


def _removal_messages(
    operands: list[list[_Term]], in_dot: Collection[Hashable], is_outermost: bool
) -> Iterator[str]:
    """Yield a message for each term that a minus removes from terms which do not include it.

    A column of `in_dot` may be removed even if the `.` has left it out, as it does the ids.
    """
    present = {_key(term) for side in operands[:-1] for term in side}
    for term in operands[-1]:
        if any(map(_is_offset, term)):
            raise ValueError(
                "In a formula a minus removes a term, so '- offset(...)' would be ignored. To "
                "subtract z, write '+ offset(-z)'."
            )
        if _key(term) in present or all(factor.text in in_dot for factor in term):
            continue
        if term_name(term) != "1":
            yield (
                f"In a formula a minus removes a term, but {term_name(term)!r} is not among the "
                "terms before it. Check its name, or leave it out. For a difference, write "
                "I(a - b)."
            )
        elif not is_outermost:
            yield (
                "In a formula, '- 1' or '0' does nothing inside parentheses or a product. To "
                "remove the intercept, end the formula with '- 1'. For arithmetic, write I(x - 1)."
            )


def _power_messages(terms: list[_Term], power: str) -> Iterator[str]:
    """Yield a message if a power of these terms adds no interaction to them."""
    keys = set(map(_key, terms))
    if terms and power != "1" and all(a | b in keys for a, b in combinations(keys, 2)):
        base = " + ".join(map(term_name, terms))
        code = _as_code(terms[0]) if len(terms) == len(terms[0]) == 1 else "(a * b)"
        yield (
            f"In a formula a power crosses terms, so {base!r} to the power {power} is the same as "
            f"{base!r}. For arithmetic, write I({code}**{power})."
        )


def _product_messages(
    symbol: str, first: list[_Term], second: list[_Term], frame: pd.DataFrame
) -> Iterator[str]:
    """Yield a message if a factor is crossed with itself, or a number is divided by another."""
    keys = [set(map(_key, side)) for side in (first, second)]
    if len(first) > 1 and keys[0] == keys[1]:  # This is a usual way to write (a + b + c)^2.
        return
    factors = [{f.text: f for term in side for f in term} for side in (first, second)]
    for text, factor in factors[0].items():
        if text in factors[1] and (len(first) == len(second) == 1 or _is_quantity(factor, frame)):
            yield (
                f"In a formula a term crossed with itself is that term, so '{text}:{text}' is the "
                f"same as {text!r}. For its square, write I({_as_code((factor,))}**2)."
            )
    both = [*factors[0].values(), *factors[1].values()]
    if symbol == "/" and first and second and all(_is_quantity(f, frame) for f in both):
        top, bottom = _as_code(first[0]), _as_code(second[0])
        yield (
            "In a formula a slash nests terms, so a / b means a + a:b, and here both are numbers. "
            f"For a ratio, write I({top} / {bottom}). For levels that are coded by numbers, write "
            "C(a) / b. If the product is meant, write a + a:b."
        )


def _is_quantity(factor: Factor, frame: pd.DataFrame) -> bool:
    """Return whether the factor is a number with over two values, as far as its columns show."""
    if factor.method == "python" and re.search(r"\b(?:C|hashed|q?cut)\(|[<>]|[=!]=", factor.text):
        return False
    columns = [by_name(frame, name) for name in factor.columns]
    if not columns or any(column.dtype.kind not in "iuf" for column in columns):
        return False
    if not len(frame):  # On Dask, only the dtypes are known here.
        return any(column.dtype.kind == "f" for column in columns)
    return any(column.nunique() > 2 for column in columns)


def _key(term: _Term) -> frozenset[str]:
    """Return what identifies a term, whatever the order of its factors."""
    return frozenset(factor.text for factor in term)


def _as_code(term: _Term) -> str:
    """Return the term as Python code, with backticks where a name needs them."""
    return " * ".join(in_code(factor.text, factor.method) for factor in term)


def _parse_sides(
    formula: str, frame: pd.DataFrame, dot_columns: list[str]
) -> tuple[TermList | None, TermList, _Operations]:
    """Return the two sides as formulaic parses them, and the operations that gave them.

    `dot_columns` take the place of a `.`.
    """
    library = formulaic()
    context = {"__formulaic_variables_available__": dot_columns}
    masked, originals = _mask_names_in_code(formula, frame)

    def restored(text: str) -> str:
        pattern = "|".join(sorted(originals, key=len, reverse=True))
        return re.sub(pattern, lambda match: originals[match[0]], text) if originals else text

    try:
        root = formulaic("parser").DefaultFormulaParser().get_ast(masked)
        n_terms = _count_terms(root, len(dot_columns))
        if n_terms > len(formula) + len(dot_columns):  # Only interactions can give so many.
            what = f"the {n_terms:,} terms that the formula expands to"
            check_room(n_terms * (1000 + 8 * len(frame)), what, "Use fewer interactions")
        tree = library.Formula(masked, _context=context)
    except (library.errors.FormulaicError, SyntaxError) as error:
        problem = restored(str(error).splitlines()[0]) + _random_effects_hint(formula)
        hint = _backtick_hint(formula, frame)
        if isinstance(error, SyntaxError):
            problem += r_syntax_hint(re.sub(QUOTED, "name", formula), frame.columns)
        elif re.search("Numeric literals|numerical scaling|Operator `[-*/:^]+`", problem):
            problem = re.sub(r" \(tip: .*?\)", "", problem)  # It advises 2:x, which is labelled x.
            problem += " Put arithmetic inside I(), as in I(2 * x) or I(x / 100)."
        if not hint and re.search(r"(?<![\w.])s\(", formula):
            hint = " A smooth is written s(x), s(x, k=30) or s(x, by=group)."
        raise ValueError(f"The formula {formula!r} cannot be read: {problem}{hint}") from None
    left, right = getattr(tree, "lhs", None), getattr(tree, "rhs", tree)
    if not all(isinstance(side, library.SimpleFormula | None) for side in (left, right)):
        hint = _random_effects_hint(formula)
        raise ValueError(f"The formula {formula!r} has several parts.{hint}")

    @cache
    def factor_of(text: str, method: str, is_used: bool) -> Factor:
        try:
            return _factor(restored(text), method, formula, frame)
        except ValueError:
            if is_used:
                raise
            return Factor(restored(text), method, ())

    def converted(terms: Any, is_used: bool) -> list[_Term]:
        factors = (term.factors for term in terms)
        return [
            tuple(factor_of(f.expr, f.eval_method.value, is_used) for f in fs) for fs in factors
        ]

    sides = [None if side is None else tuple(converted(side, True)) for side in (left, right)]
    operations: _Operations = {}
    results: dict[Any, Any] = {}
    with_left: dict[str, list[str]] = context | {"__formulaic_variables_used_lhs__": []}
    for node in _nodes_of(root):
        operands = [results.pop(arg) if arg in results else arg.to_terms() for arg in node.args]
        is_listed = node.operator.symbol not in "+~"
        operations[node] = [converted(terms, False) for terms in operands if is_listed]
        if node.operator.symbol != "~":
            results[node] = node.operator.to_terms(*operands, context=with_left)
    return None if sides[0] is None else TermList(sides[0]), TermList(sides[1] or ()), operations


def _nodes_of(root: Any) -> list[Any]:
    """Return the operators in formulaic's syntax tree, each after its operands."""
    nodes, pending = [], [root]
    while pending:  # A long sum is too deep for recursion.
        if hasattr(node := pending.pop(), "operator"):
            nodes.append(node)
            pending += node.args
    return nodes[::-1]


def _count_terms(root: Any, n_in_dot: int) -> int:
    """Return an upper bound on the number of terms in a syntax tree, without expanding it.

    `n_in_dot` is the number of columns that a `.` stands for. Raise if a power cannot be expanded.
    """
    counts: dict[Any, int] = {}
    for node in _nodes_of(root):
        symbol, sizes = node.operator.symbol, [counts.get(arg, 1) for arg in node.args]
        if symbol in ("^", "**"):
            text = getattr(node.args[1], "token", "")
            power = int(text) if text.isdecimal() else 0
            # formulaic forms every ordered choice of `power` terms, and then drops the repeats.
            if not 0 < power <= 64 or sizes[0] ** power > _MAX_PRODUCTS:
                raise formulaic().errors.FormulaSyntaxError(
                    "A power crosses terms, and must be a small positive integer. For arithmetic, "
                    "write I(x**0.5). For all the interactions, write a * b * c."
                )
            counts[node] = sum(comb(sizes[0], order + 1) for order in range(power))
        elif symbol in ("*", "/", "in"):
            counts[node] = prod(size + 1 for size in sizes) - 1
        else:
            counts[node] = {":": prod(sizes), ".": n_in_dot}.get(symbol, sum(sizes))
    return counts.get(root, 1)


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
