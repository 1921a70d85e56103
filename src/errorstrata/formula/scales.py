"""The way back from a transformed response, or from a link, to the scale of the data."""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from errorstrata.arrays import Floats
from errorstrata.data.table import Table
from errorstrata.errors import InputError
from errorstrata.formula.expressions import Expression, number_in

_INVERSES: dict[str, Callable[[Any, float], Any]] = {
    "log": lambda y, _: np.exp(y),
    "exp": lambda y, _: np.log(np.maximum(y, 0)),
    "asin": lambda y, _: np.sin(np.clip(y, -np.pi / 2, np.pi / 2)),
    "logit": lambda y, _: special.expit(y),
    "plus": lambda y, number: y - number,
    "times": lambda y, number: y / number,
    "power": lambda y, number: np.maximum(y, 0) ** (1 / number),
}
_CALLS: dict[str, list[tuple[str, float]]] = {
    "I": [],
    "log2": [("times", 1 / np.log(2)), ("log", 0)],
    "log10": [("times", 1 / np.log(10)), ("log", 0)],
    "log1p": [("log", 0), ("plus", 1)],
    "sqrt": [("power", 0.5)],
    "arcsin": [("asin", 0)],
    **{name: [(name, 0)] for name in ("log", "exp", "asin", "logit")},
}
# sinh of this is 1e130, and so many halvings leave nothing of the interval.
_WIDEST, _HALVINGS = 300.0, 120


@dataclass(frozen=True)
class Scale:
    """The `steps` that made the response, the last one first. `problem` says why there is no way back, if so."""

    steps: tuple[tuple[str, float], ...] = ()
    problem: str = ""
    inverse: Callable[[Any], Any] | None = None  # that of a link, which is then the one step

    @property
    def is_curved(self) -> bool:
        return not self.problem and any(name not in ("plus", "times") for name, _ in self.steps)

    def back(self, values: Any) -> Floats:
        if self.problem:
            raise InputError(f"{self.problem} Leave out scale='response'.")
        with np.errstate(divide="ignore", over="ignore"):
            for name, number in self.steps:
                values = self.inverse(values) if self.inverse else _INVERSES[name](values, number)
        return np.asarray(values)

    @property
    def is_falling(self) -> bool:
        """Whether a larger value in the analysis is a smaller one in the data."""
        return sum(name in ("times", "power") and number < 0 for name, number in self.steps) % 2 == 1

    def forward(self, value: float) -> float:
        """The value on the scale of the analysis that `back` takes to this one, by bisection; NaN if there is none."""
        if not self.steps and not self.problem:
            return value
        low, high = -_WIDEST, _WIDEST
        with np.errstate(all="ignore"):
            # The search runs over asinh of the value, so that it finds large and small ones alike.
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                low, high = (middle, high) if (self.back(np.sinh(middle)) < value) != self.is_falling else (low, middle)
            found = float(np.sinh(high))
            is_inside = not np.isclose(self.back(np.sinh([-_WIDEST, _WIDEST])), value, rtol=1e-14, atol=0).any()
            return found if is_inside and np.isclose(self.back(found), value, rtol=1e-9, atol=1e-12) else np.nan

    @property
    def ratio(self) -> tuple[str, float] | None:
        """Where differences stand for ratios: "log" or "logit", and the multiple that gives their logarithm."""
        multiple = 1.0
        for name, number in () if self.problem else self.steps:
            if name not in ("plus", "times"):
                return (name, multiple) if name in ("log", "logit") else None
            multiple /= number if name == "times" else 1
        return None

    @property
    def is_shifted(self) -> bool:
        """Whether more than a change of units was done before the logarithm."""
        names = [name for name, _ in self.steps]
        return "log" in names and any(name != "times" for name in names[names.index("log") + 1 :])


def scale_of(expression: Expression, table: Table) -> Scale:
    """Undoes functions and arithmetic with numbers, down to a column or to arithmetic among several."""
    if expression.code is None:
        return Scale()
    node, steps = ast.parse(expression.code, mode="eval").body, []
    no_inverse = Scale(problem=f"{expression.name} has no inverse for these data, so means cannot be carried back.")
    while outermost := _outermost(node):
        steps += outermost[0]
        node = outermost[1]
        may_fold = any(name == "power" for name, _ in outermost[0])
        if may_fold and (replace(expression, code=ast.unparse(node)).evaluate(table) < 0).any():
            return no_inverse
    uses = [inner.id for inner in ast.walk(node) if isinstance(inner, ast.Name) and re.fullmatch(r"x\d+", inner.id)]
    is_flat = any(name in ("times", "power") and not number for name, number in steps)
    if is_flat or isinstance(node, ast.Call) or (len(set(uses)) == 1 and not isinstance(node, ast.Name)):
        return no_inverse
    return Scale(tuple(steps))


def _outermost(node: ast.expr) -> tuple[list[tuple[str, float]], ast.expr] | None:
    """The last operation as steps, and what it was done to; None unless it can be undone."""
    name, inner = _call(node)
    if name == "log" and isinstance(inner, ast.BinOp) and isinstance(inner.op, ast.Div):
        # log(k / (n - k)) is the logit of k / n.
        rest = inner.right
        if (
            isinstance(rest, ast.BinOp)
            and isinstance(rest.op, ast.Sub)
            and ast.dump(rest.right) == ast.dump(inner.left)
        ):
            return _CALLS["logit"], ast.BinOp(inner.left, ast.Div(), rest.left)
    if name:
        return _CALLS[name], inner
    if isinstance(node, ast.UnaryOp):
        return [("times", -1.0 if isinstance(node.op, ast.USub) else 1.0)], node.operand
    if not isinstance(node, ast.BinOp):
        return None
    (left, top), (right, bottom) = _call(node.left), _call(node.right)
    if isinstance(node.op, ast.Sub) and left == right and left in ("log", "log2", "log10"):
        return _outermost(ast.Call(ast.Name(left), [ast.BinOp(top, ast.Div(), bottom)], []))
    steps: dict[type, list[tuple[str, float]]]
    if (k := number_in(node.right)) is not None:
        steps = {ast.Add: [("plus", k)], ast.Sub: [("plus", -k)], ast.Mult: [("times", k)], ast.Pow: [("power", k)]}
        return steps.get(type(node.op), [("times", 1 / k if k else 0)]), node.left
    if (k := number_in(node.left)) is not None:
        steps = {ast.Add: [("plus", k)], ast.Sub: [("plus", k), ("times", -1)], ast.Mult: [("times", k)]}
        steps |= {ast.Div: [("times", k), ("power", -1)], ast.Pow: [("exp", 0), ("times", np.log(k) if k > 0 else 0)]}
        return steps[type(node.op)], node.right
    return None


def _call(node: ast.expr) -> tuple[str, ast.expr]:
    """The name of a function that can be undone, and its argument; or no name."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in _CALLS:
        return node.func.id, node.args[0]
    return "", node
