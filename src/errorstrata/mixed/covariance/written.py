"""Reads a variance model: a sum of dotted products of factors, each plain or inside a structure."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

from errorstrata.errors import FormulaError, suggestion
from errorstrata.formula.terms import Term, written_name
from errorstrata.formula.tokens import Names, Token, fault, tokenize
from errorstrata.mixed.covariance.diagonal import Diagonal
from errorstrata.mixed.covariance.structure import STRUCTURES, CovarianceStructure

UNITS_NAME = "Units"


class Written(NamedTuple):
    """A factor inside a `structure`, or plain if that is None. `order` is the number that follows it, if any does."""

    factor: str
    structure: type[CovarianceStructure] | None = None
    order: int = 1

    @property
    def text(self) -> str:
        if self.structure is None:
            return written_name(self.factor)
        order = f", {self.order}" if self.structure.takes_order else ""
        return f"{self.structure.keyword}({written_name(self.factor)}{order})"


@dataclass(frozen=True)
class VarianceTerm:
    """One term as it was written. `has_units` says that it holds the word Units.

    One that is not `is_declared` stands for a block term, or for the plain errors.
    """

    text: str
    parts: tuple[Written, ...]
    has_units: bool = False
    is_declared: bool = True

    @property
    def factors(self) -> Term:
        return tuple(part.factor for part in self.parts)

    @property
    def plain(self) -> Term:
        """The factors that stand in no structure."""
        return tuple(part.factor for part in self.parts if part.structure is None)

    def inside(self, chosen: Callable[[type[CovarianceStructure]], bool]) -> Term:
        """The factors that stand in structures of some kind."""
        return tuple(part.factor for part in self.parts if part.structure and chosen(part.structure))

    @property
    def serial(self) -> Term:
        return self.inside(lambda structure: structure.is_serial)

    @property
    def with_matrix(self) -> Term:
        return self.inside(lambda structure: structure.takes_matrix)

    @property
    def with_margin(self) -> Term:
        """The factors whose structure holds the term of the others, as us(env).gen holds gen."""
        return self.inside(lambda structure: structure.takes_in_margin)

    @property
    def split_by(self) -> Term:
        return self.inside(lambda structure: structure.splits_term)

    @property
    def measured(self) -> Term:
        """The factors whose values multiply the effects, as x does in linear(x)."""
        return self.inside(lambda structure: not structure.is_grouping)

    @property
    def grouping(self) -> Term:
        """The factors that tell its effects apart."""
        return () if self.has_units else tuple(name for name in self.factors if name not in self.measured)

    def with_variances(self, factors: Term) -> "VarianceTerm":
        """The same term with a variance for each level of some factors."""
        parts = (*(Written(name, Diagonal) for name in factors), *(p for p in self.parts if p.factor not in factors))
        words = [*(part.text for part in parts), *([UNITS_NAME] if self.has_units and self.plain else [])]
        return replace(self, text=".".join(words), parts=parts)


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
            if STRUCTURES[token.value].takes_order:
                expect(
                    "symbol", ",", f"{token.value} needs its number of factors, as in {token.value}({factor.value}, 1)."
                )
                order = int(
                    expect("number", [str(k) for k in range(1, 100)], "A whole number from 1 is needed here.").value
                )
            expect("symbol", ")", closing)
            parts.append(Written(factor.value, STRUCTURES[token.value], order))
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
    term = VarianceTerm(text, tuple(part for part in parts if part.factor != UNITS_NAME))
    independent = term.inside(lambda structure: structure.is_diagonal)
    has_units = len(term.parts) < len(parts) or independent == term.factors
    if has_units and len(independent + term.plain) < len(term.parts):
        raise FormulaError(
            f"In {text}, Units are independent, so nothing can be correlated. In its place name the factors that "
            "group the correlated units, as in Subject.ar1(Time)."
        )
    if len(term.split_by) > 1 or len(term.measured) > 1 or (term.measured and term.measured == term.factors):
        raise FormulaError(f"{text} needs one at() or linear() at most, and a grouping, as in Subject.linear(age).")
    return replace(term, has_units=has_units)
