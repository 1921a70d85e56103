"""Reads a variance model: a sum of dotted products of factors, each plain or inside a structure."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from errorstrata.errors import FormulaError, suggestion
from errorstrata.formula.terms import Term
from errorstrata.formula.tokens import Names, Token, fault, tokenize

STRUCTURES = ("ar1", "diag", "us", "fa", "linear", "known", "at")
UNITS_NAME = "Units"


class Written(NamedTuple):
    """A factor inside a `structure`, or plain if that is empty. `order` is the number of factors of fa."""

    factor: str
    structure: str = ""
    order: int = 1


@dataclass(frozen=True)
class VarianceTerm:
    """One term as it was written. `has_units` says that it holds the word Units."""

    text: str
    parts: tuple[Written, ...]
    has_units: bool = False

    @property
    def factors(self) -> Term:
        return tuple(part.factor for part in self.parts)

    def inside(self, *structures: str) -> Term:
        return tuple(part.factor for part in self.parts if part.structure in structures)


def read_variance(text: str | None, names: Names) -> tuple[VarianceTerm, ...]:
    if text is None or text == "":
        return ()
    tokens = iter(tokenize(text, Names([*names.names, UNITS_NAME])))
    terms, parts, start = [], [], 0

    def refuse(message: str, token: Token) -> FormulaError:
        return fault(message, text, token.start, token.end)

    def expect(kind: str, values: Collection[str], message: str) -> Token:
        token = next(tokens)
        if token.kind != kind or (values and token.value not in values):
            raise refuse(message, token)
        return token

    for token in tokens:
        if token.kind == "function":
            if token.value not in STRUCTURES:
                raise refuse(f"There is no structure {token.value!r}. {suggestion(token.value, STRUCTURES)}", token)
            next(tokens)
            factor, order = expect("name", (), f"The name of a factor is needed here, as in {token.value}(row)."), 1
            if factor.value == UNITS_NAME:
                raise refuse("Units are independent. Name a factor here.", factor)
            closing = "A structure takes one factor. Close the bracket here."
            if token.value == "fa":
                expect("symbol", ",", f"fa needs its number of factors, as in fa({factor.value}, 1).")
                order = int(
                    expect("number", [str(k) for k in range(1, 100)], "A whole number from 1 is needed here.").value
                )
            expect("symbol", ")", closing)
            parts.append(Written(factor.value, token.value, order))
        elif token.kind == "name":
            parts.append(Written(token.value))
        else:
            raise refuse("A factor or a structure is needed here, as in 'ar1(row).ar1(col) + Units'.", token)
        if parts[-1].factor in (part.factor for part in parts[:-1]):
            raise refuse(f"{parts[-1].factor} is in this term twice. Name it once.", token)
        after = next(tokens)
        if after.kind == "end" or (after.kind, after.value) == ("symbol", "+"):
            terms.append(_term(text[start : after.start].strip(), parts))
            parts, start = [], after.end
        elif after.kind != "symbol" or after.value not in (".", ":"):
            raise refuse("Join the factors of a term with dots, and terms with +.", after)
    return tuple(terms)


def _term(text: str, parts: list[Written]) -> VarianceTerm:
    kinds = [part.structure for part in parts if part.factor != UNITS_NAME]
    only_variances = set(kinds) <= {"diag", "at"}
    has_units = len(kinds) < len(parts) or only_variances
    if has_units and not set(kinds) <= {"diag", "at", ""}:
        raise FormulaError(
            f"In {text}, Units are independent, so nothing can be correlated. In its place name the factors that "
            "group the correlated units, as in Subject.ar1(Time)."
        )
    if kinds.count("at") > 1 or kinds.count("linear") > 1 or kinds == ["linear"]:
        raise FormulaError(f"{text} needs one at() or linear() at most, and a grouping, as in Subject.linear(age).")
    return VarianceTerm(text, tuple(part for part in parts if part.factor != UNITS_NAME), has_units)
