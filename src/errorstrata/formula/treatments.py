"""Reads a treatment structure, which may hold more than the factors that `terms.py` knows.

    addend = product | "0" | "Error" "(" sum ")" | "(" effects ("|" | "||") sum ")"
    atom   = ... | function "(" arithmetic ")" | ("poly" | "bs" | "cr") "(" arithmetic "," options ")"

A column is numeric if the caller says so, or if it stands inside a function. `C(x)` is then the factor.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

from errorstrata import limits
from errorstrata.errors import listing
from errorstrata.formula.expressions import FUNCTIONS, Expression
from errorstrata.formula.regressors import (
    BASES,
    FixedTerm,
    Regressor,
    divides,
    multiplied,
    parse_regressor,
    regressor_of,
)
from errorstrata.formula.terms import Parser, Term, term_name, written_name, written_term
from errorstrata.formula.tokens import Names, Token
from errorstrata.notes import Note, WarningNote

_AS_FACTOR = ("C", "factor")


def _is_numeric_function(token: Token) -> bool:
    return token.kind == "function" and (token.value in BASES or token.value.rpartition(".")[2] in FUNCTIONS)


def _closing(tokens: Sequence[Token], opening: int) -> int:
    """The place of a bracket's partner, or of the end."""
    depth = 0
    for place in range(opening, len(tokens)):
        depth += tokens[place].is_symbol("(") - tokens[place].is_symbol(")")
        if depth == 0:
            return place
    return len(tokens) - 1


def columns_in_functions(tokens: Sequence[Token]) -> Iterator[str]:
    until = -1
    for place, token in enumerate(tokens):
        if place > until and _is_numeric_function(token):
            until = _closing(tokens, place + 1)
        elif place < until and token.kind == "name":
            yield token.value


class TreatmentParser(Parser):
    """After `fixed_terms`: `error` holds the terms of an Error(), if any. `groupings` and `variance` hold the block
    terms and the variance terms of lme4's notation, and `sloped` the columns that have random slopes there."""

    def __init__(self, text: str, tokens: list[Token], names: Names, numeric: Collection[str]) -> None:
        super().__init__(text, tokens)
        self.names, self.numeric = names, numeric
        self.has_intercept = True
        self.error: tuple[Term, ...] | None = None
        self.groupings: list[Term] = []
        self.variance: list[str] = []
        self.sloped: list[str] = []
        self.notes: list[Note] = []
        self._in_factor = False

    def fixed_terms(self) -> list[FixedTerm]:
        """In order of their number of parts, but never before a term that they hold."""
        terms: list[FixedTerm] = []
        for term in map(self._fixed_term, self.named(self.parse())):
            holders = (
                place
                for place, other in enumerate(terms if term.powers else ())
                if term.powers != other.powers and divides(term.powers, other.powers) and term.factors == other.factors
            )
            terms.insert(next(holders, len(terms)), term)
        return terms

    def _fixed_term(self, parts: tuple[str | Regressor, ...]) -> FixedTerm:
        regressors = [part for part in parts if isinstance(part, Regressor)]
        powers = multiplied(regressor.powers for regressor in regressors)
        if prod((power + 1) * base.width for base, power in powers) > limits.CELLS:
            raise self._fault("A term multiplies too many numeric columns. Leave out high-order terms.", self.tokens[0])
        names, written = zip(*map(self._name_of, parts), strict=True)
        factors = tuple(part for part in parts if isinstance(part, str))
        return FixedTerm(term_name(names), factors, powers, prod(r.multiple for r in regressors), term_name(written))

    def _name_of(self, part: str | Regressor) -> tuple[str, str]:
        """In tables, and in a formula."""
        if isinstance(part, Regressor):
            return part.name, written_name(part.name) if part.name in self.names.names else part.name
        return (f"C({part})", f"C({written_name(part)})") if part in self.numeric else (part, written_name(part))

    def _addend(self, outermost: bool) -> list[int]:
        token = self._next
        if not outermost:
            return self._product()
        if self.at == 0 and token.is_symbol("-"):
            return []
        if (token.kind, token.value) == ("number", "0"):
            self.at, self.has_intercept = self.at + 1, False
        elif (token.kind, token.value) == ("function", "Error"):
            if self.error is not None:
                raise self._fault("There can be one Error(). Join its terms with + inside it.", token)
            inner = Parser(self.text, self.tokens)
            inner.at = self.at + 1
            self.error, self.at = inner.named(inner._atom()), inner.at
        elif not (token.is_symbol("(") and self._read_random_term()):
            return self._product()
        return []

    def _drop_intercept(self, token: Token, outermost: bool) -> None:
        if not outermost or token.value != "-":
            super()._drop_intercept(token, outermost)
        self.has_intercept = False

    def _read_random_term(self) -> bool:
        """Reads (1|Block), (x|Subject) or (x||Subject), if that is what follows."""
        end = _closing(self.tokens, self.at)
        bar = next((at for at in range(self.at, end) if self.tokens[at].is_symbol("|", "||")), None)
        if bar is None or not self.tokens[end].is_symbol(")"):
            return False
        effects = [token for token in self.tokens[self.at + 1 : bar] if not token.is_symbol("+")]
        slopes = [token.value for token in effects if token.kind == "name"]
        others = "".join(token.value for token in effects if token.kind != "name")
        has_intercept, are_correlated = others in ("", "1"), self.tokens[bar].value == "|"
        is_known = (has_intercept and effects) or (others in ("0", "-1") and slopes)
        if not is_known or (are_correlated and len(slopes) > 1):
            raise self._fault(
                "Before the bar may stand 1, one numeric column, or 0 + that column; before || there may be several. "
                "Write anything else in variance, as in variance='Subject.us(Time)'.",
                self.tokens[bar],
            )
        inner = Parser(self.text, [*self.tokens[bar + 1 : end], replace(self.tokens[end], kind="end")])
        groupings = inner.named(inner.parse())
        if not groupings:
            raise self._fault("The name of a factor is needed after the bar.", self.tokens[bar])
        structure = "linear" if has_intercept and are_correlated else "slope"
        self.groupings += groupings if has_intercept else ()
        self.variance += [f"{written_term(term)}.{structure}({written_name(x)})" for term in groupings for x in slopes]
        self.sloped += slopes
        self.at = end + 1
        return True

    def _atom(self) -> list[int]:
        token, start = self._next, self.at
        if token.kind == "name" and token.value in self.numeric and not self._in_factor:
            self.at += 1
            return [self._bit(regressor_of(Expression(token.value, (token.value,))), token)]
        if token.kind != "function" or token.value == "Error":
            return super()._atom()
        if token.value in _AS_FACTOR:
            was_in_factor, self._in_factor = self._in_factor, True
            terms, self._in_factor = super()._atom(), was_in_factor
            return terms
        if token.value == "offset":
            raise self._fault(
                "There is no offset(). For counts, give glmm the area or time itself as exposure=.", token
            )
        if not _is_numeric_function(token):
            known = listing(["C", *BASES, *FUNCTIONS], 30)
            raise self._fault(f"{token.value}() is not allowed. The functions are {known}.", token)
        if self._in_factor:
            raise self._fault("C() takes a column. Compute this as a column of the data first.", token)
        end = _closing(self.tokens, start + 1)
        if not self.tokens[end].is_symbol(")"):
            raise self._fault("This bracket is never closed. Add its partner.", self.tokens[start + 1])
        self.at = end + 1
        return [self._bit(parse_regressor(self.text, self.tokens[start : self.at], self.names), token)]

    def _crossed_with_itself(self, term: int, start: int, power: int) -> None:
        if term.bit_count() != 1:
            return
        name, written = self._name_of(self.named([term])[0][0])
        end = self.tokens[self.at - 1].end
        powers = " + ".join([written, *(f"I({written}**{k})" for k in range(2, power + 1))])
        is_column = name in self.names.names
        self.notes.append(
            WarningNote(
                "not-a-power",
                f"In a formula, {self.text[start:end]} crosses {name} with itself, and is just {name}. "
                "No power of it is fitted.",
                partial(_if_numbers, name, f"{self.text[:start]}({powers}){self.text[end:]}"),
                advice=f"For a curve, write {powers}." if is_column else "Write a power inside I(), as in I(x**2).",
            )
        )


def _if_numbers(column: str, formula: str, call: Any) -> Iterator[dict[str, str]]:
    """A remedy that only a column of numbers can follow."""
    if column in call.table.names and call.table.column(column).dtype.kind in "iuf":
        yield {"formula": formula}
