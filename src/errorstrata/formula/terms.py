"""Expands a block or treatment structure into its terms (Wilkinson and Rogers 1973).

    sum      = product { ("+" | "-" | "-*" | "-/") product }
    product  = power { ("*" | "/") power }
    power    = dotted { ("^" | "**") integer }
    dotted   = atom { ("." | ":") atom }
    atom     = name | "1" | "(" sum ")" | ("C" | "factor") "(" name ")"

`treatments.py` adds what only a treatment structure may hold. While it is being expanded, a term is a set of factors
held as the bits of an integer.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import chain, pairwise
from operator import or_
from typing import Any, TypeAlias

from errorstrata import limits
from errorstrata.errors import FormulaError
from errorstrata.formula.tokens import Names, Token, fault, tokenize

Term: TypeAlias = tuple[str, ...]


def term_name(term: Iterable[str]) -> str:
    return ".".join(term)


def factors_of(terms: Iterable[Sequence[str]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(chain.from_iterable(terms)))


def parse_terms(text: str, names: Names) -> tuple[Term, ...]:
    parser = Parser(text, tokenize(text, names))
    return parser.named(parser.parse())


class Parser:
    """Reads one structure. `bits` has the bit of each factor, in the order in which they were first written."""

    def __init__(self, text: str, tokens: list[Token]) -> None:
        self.text, self.tokens, self.at = text, tokens, 0
        self.bits: dict[Any, int] = {}

    def parse(self) -> list[int]:
        terms = self._sum(outermost=True)
        if self._next.kind != "end":
            raise self._unexpected()
        return terms

    def named(self, terms: list[int]) -> tuple[tuple[Any, ...], ...]:
        ordered = sorted(filter(None, terms), key=int.bit_count)
        return tuple(tuple(name for name, bit in self.bits.items() if term & bit) for term in ordered)

    @property
    def _next(self) -> Token:
        return self.tokens[self.at]

    def _take(self, *symbols: str) -> Token | None:
        token = self._next
        if token.kind != "symbol" or token.value not in symbols:
            return None
        self.at += 1
        return token

    def _fault(self, message: str, token: Token) -> FormulaError:
        return fault(message, self.text, token.start, token.end)

    def _unexpected(self) -> FormulaError:
        token = self._next
        if token.kind != "symbol":
            return self._fault("An operator such as +, * or / is missing before this.", token)
        if token.is_symbol("|", "||"):
            message = "Name random groupings in the block structure, as in blocks='Block/Plot', or add (1|Block/Plot)."
            return self._fault(f"{token.value!r} does not belong here. {message}", token)
        if token.value == ")":
            return self._fault("This bracket was never opened. Remove it or add its partner.", token)
        return self._fault(f"{token.value!r} does not belong here. Join factors with +, *, / or a dot.", token)

    def _sum(self, outermost: bool = False) -> list[int]:
        terms = self._addend(outermost)
        while operator := self._take("+", "-", "-*", "-/"):
            if operator.value == "+":
                terms = self._distinct([*terms, *self._addend(outermost)], operator)
                continue
            gone = set(self._product())
            if 0 in gone:
                self._drop_intercept(operator, outermost)
                gone.remove(0)
            if operator.value == "-":
                terms = [term for term in terms if term not in gone]
            else:
                itself = operator.value == "-*"
                terms = [t for t in terms if not any(t & g == g and (itself or t != g) for g in gone)]
        return terms

    def _addend(self, outermost: bool) -> list[int]:
        return self._product()

    def _drop_intercept(self, token: Token, outermost: bool) -> None:
        raise self._fault("Only the treatments as a whole can leave out the grand mean. Remove this.", token)

    def _crossed_with_itself(self, term: int, start: int, power: int) -> None:
        """Called for x^2 and x*x, whose text runs from `start` to the last token that was read."""

    def _product(self) -> list[int]:
        start = self._next.start
        terms = self._power()
        star: Token | None = None
        while operator := self._take("*", "/"):
            right = self._power()
            if operator.value == "*":
                star = operator
                if len(terms) == 1 and terms == right:
                    self._crossed_with_itself(terms[0], start, 2)
                terms = self._distinct([*terms, *right, *self._dot(terms, right, operator)], operator)
            elif star:
                raise self._two_readings(start, star, operator)
            else:
                holder = reduce(or_, terms, 0)
                terms = self._distinct([*terms, *(holder | term for term in right)], operator)
        return terms

    def _two_readings(self, start: int, star: Token, slash: Token) -> FormulaError:
        end = self.tokens[self.at - 1].end
        first, second, third = (
            self.text[a:b].strip() for a, b in [(start, star.start), (star.end, slash.start), (slash.end, end)]
        )
        return self._fault(
            "Genstat and R read * followed by / differently. "
            f"Write ({first}*{second})/{third} or {first}*({second}/{third}).",
            slash,
        )

    def _power(self) -> list[int]:
        start, terms = self._next.start, self._dotted()
        while operator := self._take("^", "**"):
            order = self._next
            if order.kind != "number" or not order.value.isdigit() or not order.value.strip("0"):
                raise self._fault("A whole number is needed here, as in (A + B + C)^2.", order)
            self.at += 1
            if len(terms) == 1 and float(order.value) > 1:
                self._crossed_with_itself(terms[0], start, int(min(float(order.value), limits.DEGREE)))
            base = newest = terms
            for _ in range(int(min(float(order.value), limits.FACTORS)) - 1):
                known = set(terms)
                newest = [term for term in self._dot(newest, base, operator) if term not in known]
                terms = self._distinct([*terms, *newest], operator)
        return terms

    def _dotted(self) -> list[int]:
        start, terms = self._next.start, self._atom()
        while operator := self._take(".", ":"):
            right = self._atom()
            if len(terms) == 1 and terms == right:
                self._crossed_with_itself(terms[0], start, 2)
            terms = self._dot(terms, right, operator)
        return terms

    def _atom(self) -> list[int]:
        token = self._next
        if self._take("("):
            terms = self._sum()
            if self._next.kind == "end":
                raise self._fault("This bracket is never closed. Add its partner.", token)
            if not self._take(")"):
                raise self._unexpected()
            return terms
        self.at += 1
        if token.kind == "name":
            return [self._bit(token.value, token)]
        if token.kind == "number" and token.value == "1":
            return [0]
        if token.kind == "function" and token.value in ("C", "factor"):
            return self._atom()
        if token.kind == "function" and token.value == "Error":
            raise self._fault("Error() can only be added to the treatments: y ~ A + Error(Block).", token)
        if token.kind == "function":
            raise self._fault(f"{token.value}() cannot stand here. Name a column that labels the units.", token)
        raise self._fault("The name of a factor is needed here.", token)

    def _bit(self, key: Any, token: Token) -> int:
        if key not in self.bits and len(self.bits) == limits.FACTORS:
            raise self._fault(f"A formula may name {limits.FACTORS} factors. Leave some out.", token)
        return self.bits.setdefault(key, 1 << len(self.bits))

    def _dot(self, left: list[int], right: list[int], operator: Token) -> list[int]:
        if len(left) * len(right) > 64 * limits.TERMS:
            raise self._too_many(operator)
        terms = [first | second for first in left for second in right]
        return self._distinct(terms, operator)

    def _distinct(self, terms: list[int], operator: Token) -> list[int]:
        distinct = list(dict.fromkeys(terms))
        if len(distinct) > limits.TERMS:
            raise self._too_many(operator)
        return distinct

    def _too_many(self, operator: Token) -> FormulaError:
        return self._fault(
            f"The formula expands past the limit of {limits.TERMS:,} terms. "
            "Keep to low-order interactions, as in (A + B + C)^2.",
            operator,
        )


def written_name(name: str) -> str:
    """A column's name as a formula needs it."""
    return name if name.isidentifier() else f"`{name}`"


def written_term(term: Iterable[str]) -> str:
    return term_name(map(written_name, term))


def block_formula(terms: Iterable[Term]) -> str:
    """A formula for these terms, with slashes if each holds the one before."""

    ordered = sorted(terms, key=len)
    if all(set(first) < set(second) for first, second in pairwise(ordered)):
        return "/".join(
            written_term(name for name in term if name not in above) for above, term in pairwise([(), *ordered])
        )
    return " + ".join(map(written_term, ordered))


def are_one_term(first: Term, second: Term) -> bool:
    """Whether two terms that group the units alike are one, written with and without the factors that hold it."""
    return set(first) <= set(second) or set(second) <= set(first)


def restarted(terms: Iterable[Term], factor: str, within: Sequence[str]) -> list[Term]:
    """The terms, for a factor whose labels start again at each level of some others."""
    return list(dict.fromkeys(tuple(dict.fromkeys([*within, *term])) if factor in term else term for term in terms))
