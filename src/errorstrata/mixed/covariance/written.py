"""Reads a variance model: a sum of dotted products of factors, each plain or inside a structure."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from errorstrata.errors import FormulaError, suggestion
from errorstrata.formula.terms import Term, factors_of, written_name
from errorstrata.formula.tokens import Names, Token, fault, tokenize
from errorstrata.mixed.covariance.diagonal import Diagonal
from errorstrata.mixed.covariance.structure import STRUCTURES, CovarianceStructure

UNITS_NAME = "Units"
_HIGHEST_ORDER = 99
_BARE_LEVEL = re.compile(r"""[^,()`'"\s][^,()`'"]*""")
_LEVEL = re.compile(rf"""`[^`]*`|'[^']*'|"[^"]*"|{_BARE_LEVEL.pattern}""")
# A structure's keyword and its first factor, and then all that follows a comma.
_WITH_MORE = re.compile(rf"(?<!\w)(\w+)\s*\(\s*(?:`[^`]*`|[^,()`]+?)\s*((?:,\s*(?:{_LEVEL.pattern})\s*)+)\)")


class Written(NamedTuple):
    """A factor inside a `structure`, or plain if that is None.

    What may follow it in the brackets is an `order`, further factors (its `partners`), or some of its `levels`.
    """

    factor: str
    structure: type[CovarianceStructure] | None = None
    order: int = 1
    partners: Term = ()
    levels: tuple[str, ...] = ()
    keyword: str = ""

    @property
    def factors(self) -> Term:
        return (self.factor, *self.partners)

    @property
    def text(self) -> str:
        if self.structure is None:
            return written_name(self.factor)
        words = [*map(written_name, self.factors), *(x if _BARE_LEVEL.fullmatch(x) else f"`{x}`" for x in self.levels)]
        words += [str(self.order)] if self.structure.takes_order else []
        return f"{self.keyword or self.structure.keyword}({', '.join(words)})"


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
        return factors_of(part.factors for part in self.parts)

    @property
    def plain(self) -> Term:
        """The factors that stand in no structure."""
        return tuple(part.factor for part in self.parts if part.structure is None)

    def inside(self, chosen: Callable[[type[CovarianceStructure]], bool]) -> Term:
        """The factors that stand in structures of some kind."""
        return factors_of(part.factors for part in self.parts if part.structure and chosen(part.structure))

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
    def smoothed(self) -> Term:
        return self.inside(lambda structure: structure.is_smooth)

    @property
    def is_of_units(self) -> bool:
        """Whether its effects belong to some kind of unit, throughout the trial."""
        return not self.inside(lambda kind: not kind.has_units) and not any(part.levels for part in self.parts)

    @property
    def stands_beside(self) -> bool:
        """Whether it is added to the model whatever else is there, and replaces nothing."""
        return not self.is_of_units or bool(self.inside(lambda structure: structure.stands_beside))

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
    return _Reader(text, names).terms()


class _Reader:
    """Levels are no columns, so they are taken out of the text before it is cut into tokens."""

    def __init__(self, text: str, names: Names) -> None:
        self.text, self._levels, blanked = text, dict[int, tuple[str, ...]](), text
        for found in _WITH_MORE.finditer(text) if isinstance(text, str) else ():
            if found[1] in STRUCTURES and STRUCTURES[found[1]].splits_term:
                levels = (
                    level.strip() if _BARE_LEVEL.fullmatch(level) else level[1:-1] for level in _LEVEL.findall(found[2])
                )
                self._levels[found.start()] = tuple(dict.fromkeys(levels))
                blanked = blanked[: found.start(2)] + " " * len(found[2]) + blanked[found.end(2) :]
        self._tokens = iter(tokenize(blanked, Names([*names.names, UNITS_NAME])))

    def _fault(self, message: str, token: Token) -> FormulaError:
        return fault(message, self.text, token.start, token.end)

    def terms(self) -> tuple[VarianceTerm, ...]:
        terms, parts, start = [], list[Written](), 0
        for token in self._tokens:
            if token.kind not in ("function", "name"):
                raise self._fault("A factor or a structure is needed here, as in 'ar1(row).ar1(col) + Units'.", token)
            parts.append(self._structure(token) if token.kind == "function" else Written(token.value))
            named = [name for part in parts for name in part.factors]
            if twice := [name for name in named if named.count(name) > 1]:
                raise self._fault(f"{twice[0]} is in this term twice. Name it once.", token)
            after = next(self._tokens)
            if after.kind == "end" or after.is_symbol("+"):
                terms.append(_term(self.text[start : after.start].strip(), parts))
                parts, start = [], after.end
            elif not after.is_symbol(".", ":"):
                raise self._fault("Join the factors of a term with dots, and terms with +.", after)
        return tuple(terms)

    def _structure(self, opening: Token) -> Written:
        keyword = opening.value
        if keyword not in STRUCTURES:
            raise self._fault(f"There is no structure {keyword!r}. {suggestion(keyword, STRUCTURES)}", opening)
        kind, (least, most), order = STRUCTURES[keyword], STRUCTURES[keyword].factor_counts, None
        next(self._tokens)
        factors, token = [self._factor(keyword)], next(self._tokens)
        while token.is_symbol(",") and len(factors) < most:
            factors.append(self._factor(keyword))
            token = next(self._tokens)
        if len(factors) < least:
            raise self._fault(f"{keyword} needs {least} factors, as in {keyword}(mother, father).", token)
        if kind.takes_order and not token.is_symbol(","):
            raise self._fault(f"{keyword} needs its number of factors, as in {keyword}({factors[0]}, 1).", token)
        if token.is_symbol(",") and (kind.takes_order or kind.may_take_order):
            number = next(self._tokens)
            if number.kind != "number" or number.value not in map(str, range(1, _HIGHEST_ORDER + 1)):
                raise self._fault("A whole number from 1 is needed here.", number)
            order, token = int(number.value), next(self._tokens)
        if not token.is_symbol(")"):
            takes = "A structure takes one factor" if most == 1 else f"{keyword} takes {most} factors at most"
            raise self._fault(f"{takes}. Close the bracket here.", token)
        kind, levels = kind.variant(len(factors), order is not None), self._levels.get(opening.start, ())
        return Written(factors[0], kind, order or 1, tuple(factors[1:]), levels, keyword)

    def _factor(self, keyword: str) -> str:
        token = next(self._tokens)
        if token.kind != "name":
            raise self._fault(f"The name of a factor is needed here, as in {keyword}(row).", token)
        if token.value == UNITS_NAME:
            raise self._fault("Units are independent. Name a factor here.", token)
        return token.value


def _term(text: str, parts: list[Written]) -> VarianceTerm:
    term = VarianceTerm(text, tuple(part for part in parts if part.factor != UNITS_NAME))
    independent = term.inside(lambda structure: structure.is_diagonal)
    has_units = len(term.parts) < len(parts) or independent == term.factors
    if has_units and len(independent + term.plain) < len(term.parts):
        raise FormulaError(
            f"In {text}, Units are independent, so nothing can be correlated. In its place name the factors that "
            "group the correlated units, as in Subject.ar1(Time)."
        )
    measuring = [part for part in term.parts if part.structure and not part.structure.is_grouping]
    if len(measuring) > 1 and term.smoothed:
        raise FormulaError(f"{text} can have one spline, and no slope beside it. Write a surface as spline(x, y).")
    if (
        len(term.split_by) > 1
        or len(measuring) > 1
        or (term.measured == term.factors and measuring and not term.smoothed)
    ):
        raise FormulaError(f"{text} needs one at() or linear() at most, and a grouping, as in Subject.linear(age).")
    return replace(term, has_units=has_units)
