"""The response, the covariates and numeric treatments: columns, or arithmetic on them. The only user of patsy.

The user's text is never evaluated. Code is written afresh from its tokens, in which a column is a
placeholder, a number is a float (so that 9**9**9 overflows at once) and a function is one of
`FUNCTIONS`.
"""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from errorstrata import limits
from errorstrata.arrays import Floats
from errorstrata.data.names import look_of
from errorstrata.data.table import MISSING_MARKS, Table
from errorstrata.errors import DataError, listing, suggestion
from errorstrata.formula.tokens import Names, Token, fault
from errorstrata.notes import warn

FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "I": lambda x: x,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "arcsin": np.arcsin,
    "logit": lambda x: np.log(x / (1 - x)),
    "center": lambda x: x - np.nanmean(x),
    "scale": lambda x: (x - np.nanmean(x)) / np.nanstd(x, ddof=1),
}
_OPERATORS = {"+": "+", "-": "-", "*": "*", "/": "/", "**": "**", "^": "**", "(": "(", ")": ")"}
_MOST_TOKENS = 5 * limits.FORMULA_DEPTH


@dataclass(frozen=True)
class Expression:
    """A column, or arithmetic on `columns`. `name` is how the user wrote it."""

    name: str
    columns: tuple[str, ...]
    code: str | None = None  # None for a plain column
    level: str | None = None  # for a column of labels: the one that counts as 1
    levels: tuple[str, ...] = ()  # and all that there are

    def evaluate(self, table: Table) -> Floats:
        """Its value on each row, NaN where a column is empty. Do not write to the result."""
        if self.level is not None:
            labels = _labels(table, self.columns[0])
            if strangers := sorted(set(labels.dropna()) - set(self.levels)):
                raise DataError(
                    f"{self.columns[0]} has no level {strangers[0]!r}. {suggestion(strangers[0], self.levels)}"
                )
            return np.asarray(np.where(labels.isna(), np.nan, labels == self.level))
        inputs = [table.numbers(column) for column in self.columns]
        if self.code is None:
            return inputs[0]
        values = value_of(self.code, {f"x{place}": column for place, column in enumerate(inputs)})
        empty = np.isnan(inputs).any(axis=0)
        bad = np.flatnonzero(~np.isfinite(values) & ~empty)
        if len(bad):
            given = listing(f"{name} is {x[bad[0]]:g}" for name, x in zip(self.columns, inputs, strict=True))
            raise DataError(
                f"{self.name} has no finite value in {table.rows(bad)} (in the first, {given}). "
                "Correct the data or change the expression."
            )
        values[empty] = np.nan
        return values


def indicators_of(covariate: Expression, table: Table) -> list[Expression]:
    """A 0/1 covariate for each level but the first, if it is a column of words. Otherwise there are none.

    A cell such as 1,5 or <5 is a measurement that could not be read, and is refused later by name.
    """
    if covariate.code is not None or table.column(covariate.name).dtype.kind != "O":
        return []
    table.require_calculated(covariate.name)
    labels = _labels(table, covariate.name).dropna()
    levels = sorted(set(labels))
    if len(levels) < 2 or not all(level[0].isalpha() for level in levels):
        return []
    if len(levels) > len(labels) / 2:
        raise DataError(
            f"The covariate {covariate.name} has {len(levels):,} different labels in {len(labels):,} rows, which is "
            f"too many to adjust for. If it names the units, put it in blocks."
        )
    return [
        Expression(f"{covariate.name}[{level}]", covariate.columns, None, level, tuple(levels)) for level in levels[1:]
    ]


def _labels(table: Table, name: str) -> pd.Series:
    """As text, with missing values where a cell is empty or marked so."""
    cells = table.column(name).astype(object)
    texts = cells.map(str).astype(object).str.strip()
    return texts.mask(cells.isna() | texts.str.casefold().isin(MISSING_MARKS))


def value_of(code: str, variables: dict[str, Floats]) -> Floats:
    """Runs code that this module wrote."""
    from patsy import EvalEnvironment

    scope = {"__builtins__": {}, "number": np.float64, **FUNCTIONS, **variables}
    with np.errstate(all="ignore"):
        return np.array(EvalEnvironment([scope]).eval(code), dtype=float)


def number_in(node: ast.expr) -> float | None:
    """The value of a part of such code, if it uses no column."""
    code = ast.unparse(node)
    return None if re.search(r"\bx\d", code) else float(value_of(code, {}))


def remembered(expression: Expression, table: Table) -> Expression:
    """With the table's own means and standard deviations in place of center() and scale(), so that new rows get
    them."""

    class Remembering(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            self.generic_visit(node)
            if (function := ast.unparse(node.func)) not in ("center", "scale") or number_in(node) is not None:
                return node
            code = ast.unparse(node.args[0])
            values = replace(expression, code=code).evaluate(table)
            spread = float(np.nanstd(values, ddof=1)) if function == "scale" else 1.0
            return ast.parse(
                f"(({code}) - number({float(np.nanmean(values))!r})) / number({spread!r})", mode="eval"
            ).body

    if not re.search("center|scale", expression.code or "") or not np.isfinite(expression.evaluate(table)).any():
        return expression
    return replace(expression, code=ast.unparse(Remembering().visit(ast.parse(expression.code or "", mode="eval"))))


def natural_spline(x: Floats, knots: Floats) -> Floats:
    """(rows, knots): each column is 1 at its own knot and 0 at the others."""
    from patsy import cr

    return np.asarray(cr(x, knots=knots[1:-1], lower_bound=knots[0], upper_bound=knots[-1]))


def parse_expression(text: str, tokens: list[Token], place: int, names: Names) -> Expression:
    """The expression that `tokens` spell; `place` is where to point if there are none."""
    if not tokens:
        raise fault("A column or an expression is needed here.", text, place, place + 1)
    start, end = tokens[0].start, tokens[-1].end
    if len(tokens) == 1 and tokens[0].kind == "name":
        return Expression(tokens[0].value, (tokens[0].value,))
    if text[start:end] in names.names:
        return Expression(text[start:end], (text[start:end],))
    if len(tokens) > _MOST_TOKENS:
        raise fault("This expression is too long. Compute it as a column of the data.", text, start, end)
    _refuse_hidden_names(text, tokens, names)
    columns = tuple(dict.fromkeys(token.value for token in tokens if token.kind == "name"))
    code = " ".join(_code(token, columns, text) for token in tokens)
    if not _is_arithmetic(code):
        raise fault("This is not complete arithmetic. Check its operators and brackets.", text, start, end)
    if not columns:
        raise fault("This uses no column. Put a name that is a number in backticks.", text, start, end)
    return Expression(text[start:end], columns, code)


def _refuse_hidden_names(text: str, tokens: list[Token], names: Names) -> None:
    looks = {look_of(name): name for name in names.names}
    for first, last in combinations(tokens, 2):
        written = text[first.start : last.end]
        if written not in names.names and (column := looks.get(look_of(written))):
            warn(
                "name-or-arithmetic",
                f"{written} is taken as arithmetic, but there is also a column {column!r}.",
                advice=f"Write `{column}` for that column, or put each name of the arithmetic in backticks.",
            )
        if written in names.names:
            raise fault(
                f"This is both a column and arithmetic. Write `{written}` for the column, or put each name of the "
                "arithmetic in backticks.",
                text,
                first.start,
                last.end,
            )


def parse_covariates(text: str, tokens: list[Token], names: Names) -> list[Expression]:
    """The expressions that + or a comma separates, outside brackets."""
    pieces: list[list[Token]] = [[]]
    places, depth = [0], 0
    for token in tokens[:-1]:
        symbol = token.value if token.kind == "symbol" else ""
        depth += {"(": 1, ")": -1}.get(symbol, 0)
        if depth == 0 and symbol in ("+", ","):
            pieces.append([])
            places.append(token.end)
            continue
        pieces[-1].append(token)
        if depth == 0 and token.kind == "name":
            _refuse_two_readings(text, pieces[-1])
    return [parse_expression(text, piece, place, names) for piece, place in zip(pieces, places, strict=True)]


def _refuse_two_readings(text: str, piece: list[Token]) -> None:
    # In R and patsy, z*w is three covariates and z - w is one; as arithmetic they mean something else.
    if len(piece) > 2 and piece[-3].kind == "name" and piece[-2].value in ("*", "-"):
        written = text[piece[-3].start : piece[-1].end]
        raise fault(
            f"This reads two ways. Write I({written}) for the arithmetic, or join covariates with +.",
            text,
            piece[-2].start,
            piece[-2].end,
        )


def _code(token: Token, columns: tuple[str, ...], text: str) -> str:
    if token.kind == "name":
        return f"x{columns.index(token.value)}"
    if token.kind == "number":
        return f"number({min(float(token.value), 1e308)!r})"
    if token.kind == "function":
        name = token.value.rpartition(".")[2]
        if name in FUNCTIONS:
            return name
        message = f"{token.value}() is not allowed. The functions are {listing(FUNCTIONS, 30)}."
    elif token.value in _OPERATORS:
        return _OPERATORS[token.value]
    else:
        message = f"{token.value!r} is not arithmetic. Use +, -, *, / or **, as in I(z*w)."
    raise fault(message, text, token.start, token.end)


def _is_arithmetic(code: str) -> bool:
    try:
        nodes = list(ast.walk(ast.parse(code, mode="eval").body))
    except SyntaxError:
        return False
    for node in nodes:
        if isinstance(node, ast.Tuple | ast.Starred):
            return False
        if isinstance(node, ast.Call):
            known = isinstance(node.func, ast.Name) and node.func.id in (*FUNCTIONS, "number")
            if not known or len(node.args) != 1 or node.keywords:
                return False
    return True
