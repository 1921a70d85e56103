"""The numeric parts of treatment terms: columns, expressions and spline bases, before there are any data.

Each is taken apart into a product of powers, so that `I(x**2)` is known to hold `x` as `A.B` holds `A`:

    I(x**2 * z / 10)   is  0.1 * x^2 * z
    I(log(x)**2)       is  log(x)^2
    bs(x, df=4)        is  one base, with four columns
"""

import ast
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import product
from math import prod
from typing import NamedTuple, TypeAlias

from errorstrata import limits
from errorstrata.formula.expressions import Expression, number_in, parse_expression
from errorstrata.formula.tokens import Names, Token, fault

# For each function that gives several columns: its options, in the order in which they may stand without a name.
BASES = {"poly": ("degree",), "bs": ("df", "degree"), "cr": ("df",)}
_CUBIC = 3


class Base(NamedTuple):
    """What is raised to a power: a column, or `code` on some columns. With a `basis` it has `width` columns."""

    columns: tuple[str, ...]
    code: str = ""
    basis: str = ""
    width: int = 1
    degree: int = 0

    @property
    def expression(self) -> Expression:
        """The column or the arithmetic, without the basis."""
        text = re.sub(r"number\(([^()]*?)(?:\.0)?\)", r"\1", self.code or "x0")
        return Expression(re.sub(r"\bx(\d+)", lambda x: self.columns[int(x[1])], text), self.columns, self.code or None)


# A product of powers, sorted by base. The empty product is the constant.
Powers: TypeAlias = tuple[tuple[Base, int], ...]


@dataclass(frozen=True)
class Regressor:
    """A numeric column, an expression or a basis among the treatments. `name` is how the user wrote it."""

    name: str = field(compare=False)
    powers: Powers
    multiple: float = 1.0


@dataclass(frozen=True)
class FixedTerm:
    """A treatment term: a coefficient for each column of its numeric part, in each cell of its factors.

    `written` is the term as a formula needs it.
    """

    name: str
    factors: tuple[str, ...]
    powers: Powers = ()
    multiple: float = 1.0
    written: str = field(default="", compare=False)

    @property
    def width(self) -> int:
        return prod(base.width for base, _ in self.powers)

    @property
    def variables(self) -> tuple[str, ...]:
        return variables_of([self.powers])


def variables_of(several: Iterable[Powers]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for powers in several for base, _ in powers for name in base.columns))


def multiplied(several: Iterable[Powers]) -> Powers:
    total: Counter[Base] = Counter()
    for powers in several:
        total.update(dict(powers))
    return tuple(sorted(total.items()))


def divides(lower: Powers, higher: Powers) -> bool:
    return all(dict(higher).get(base, 0) >= power for base, power in lower)


def divisors(powers: Powers) -> Iterator[Powers]:
    """Every product that divides this one, from the constant up to itself."""
    for chosen in product(*(range(power + 1) for _, power in powers)):
        yield tuple((base, power) for (base, _), power in zip(powers, chosen, strict=True) if power)


def regressor_of(expression: Expression) -> Regressor:
    node = ast.parse(expression.code or "x0", mode="eval").body
    return Regressor(expression.name, *_as_product(node, expression.columns))


def _as_product(node: ast.expr, columns: tuple[str, ...]) -> tuple[Powers, float]:
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "I":
        return _as_product(node.args[0], columns)
    if isinstance(node, ast.BinOp):
        left, right = number_in(node.left), number_in(node.right)
        if isinstance(node.op, ast.Mult) and left is None and right is None:
            (first, one), (second, other) = _as_product(node.left, columns), _as_product(node.right, columns)
            return multiplied([first, second]), one * other
        if isinstance(node.op, ast.Mult | ast.Div) and _is_modest(right):
            powers, multiple = _as_product(node.left, columns)
            return powers, multiple * (right or 1) ** (1 if isinstance(node.op, ast.Mult) else -1)
        if isinstance(node.op, ast.Mult) and _is_modest(left):
            powers, multiple = _as_product(node.right, columns)
            return powers, multiple * (left or 1)
        if isinstance(node.op, ast.Pow) and right in range(1, limits.DEGREE + 1):
            (powers, multiple), times = _as_product(node.left, columns), int(right or 1)
            if _is_modest(multiple) and all(power * times <= limits.DEGREE for _, power in powers):
                return multiplied([powers] * times), multiple**times
    return ((_base(ast.unparse(node), columns), 1),), 1.0


def _is_modest(number: float | None) -> bool:
    """Whether it is a number whose powers neither overflow nor vanish."""
    return number is not None and 1e-12 < abs(number) < 1e12


def _base(code: str, columns: tuple[str, ...]) -> Base:
    """With its columns numbered in their order of use, so that equal arithmetic gives equal bases."""
    used = list(dict.fromkeys(re.findall(r"\bx(\d+)", code)))
    code = re.sub(r"\bx(\d+)", lambda x: f"x{used.index(x[1])}", code)
    return Base(tuple(columns[int(place)] for place in used), "" if code == "x0" else code)


def parse_regressor(text: str, tokens: list[Token], names: Names) -> Regressor:
    """`tokens` run from a function's name to its closing bracket."""
    function, start, end = tokens[0].value, tokens[0].start, tokens[-1].end
    if function not in BASES:
        return regressor_of(parse_expression(text, tokens, start, names))
    arguments: list[list[Token]] = [[]]
    for token in tokens[2:-1]:
        if token.is_symbol(","):
            arguments.append([])
        else:
            arguments[-1].append(token)
    inner = parse_expression(text, arguments[0], tokens[1].end, names)
    example = f"{function}(x, {'2' if function == 'poly' else 'df=4'})"
    options: dict[str, int] = {}
    for place, argument in enumerate(arguments[1:]):
        is_named = len(argument) == 2 and argument[0].kind == "option"
        option = argument[0].value if is_named else "".join(BASES[function][place : place + 1])
        is_whole = len(argument) == 1 + is_named and argument[-1].value.isdigit() and argument[-1].kind == "number"
        if not is_whole or option not in BASES[function] or option in options:
            raise fault(f"{function} takes one column and whole numbers, as in {example}.", text, start, end)
        options[option] = int(min(float(argument[-1].value), limits.CELLS))
    if BASES[function][0] not in options:
        raise fault(f"{function} needs its {BASES[function][0]}, as in {example}.", text, start, end)
    degree = options.get("degree", _CUBIC)
    size, least = options.get("df", degree), _CUBIC if function == "cr" else degree
    if not 1 <= degree <= limits.DEGREE:
        raise fault(f"The degree may be 1 to {limits.DEGREE}. For a flexible curve use bs(x, df=5).", text, start, end)
    if not least <= size <= limits.SPLINE_DF:
        raise fault(f"df may be {least} to {limits.SPLINE_DF} here.", text, start, end)
    plain = _base(ast.unparse(ast.parse(inner.code or "x0", mode="eval")), inner.columns)
    # The columns of cr add up to the constant, so one of them is left out.
    base = plain._replace(basis=function, width=size - (function == "cr"), degree=degree)
    return Regressor(text[start:end], ((base, 1),))
