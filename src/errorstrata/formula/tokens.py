"""Cuts a formula into names and symbols, with the data's column names as the dictionary.

`plant.height` is one name if there is such a column and an interaction otherwise, so at each
point the longest column name that fits is taken first.
"""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from errorstrata import limits
from errorstrata.errors import FormulaError, listing, suggestion

_NUMBER = re.compile(r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_SYMBOL = re.compile(r"\*\*|-\*|-/|\|\||[-+*/.:^()~,|]")
_OPTION = re.compile(r"(\w+)\s*=")
_CALL = re.compile(r"((?:np\.|numpy\.)?[^\W\d]\w*)\s*\(")
_PATSY_QUOTE = re.compile(r"""Q\(\s*(['"])(.*?)\1\s*\)""")


@dataclass(frozen=True)
class Token:
    """A name, number or symbol, and where it stands in the formula."""

    kind: Literal["name", "number", "function", "option", "symbol", "end"]
    value: str
    start: int
    end: int

    def is_symbol(self, *symbols: str) -> bool:
        return self.kind == "symbol" and self.value in symbols


def fault(message: str, text: str, start: int, end: int) -> FormulaError:
    """An error with carets under text[start:end]."""
    first, last = max(0, start - 50), min(end, start + 60)
    shown = re.sub(r"\s", " ", text[first : last + 40])
    carets = " " * _width(text[first:start]) + "^" * max(1, _width(text[start:last]))
    return FormulaError(f"{message}\n    {shown}\n    {carets}")


def _width(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") - bool(unicodedata.combining(c)) for c in text)


def _fold(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip().casefold())


def _in_word(character: str) -> bool:
    return character.isalnum() or character == "_" or unicodedata.category(character).startswith("M")


class Names:
    """The names that a formula may use."""

    def __init__(self, names: Iterable[str], noun: str = "column") -> None:
        self.names = dict.fromkeys(names)
        self.noun = noun

    def matches(self, written: str) -> list[str]:
        """The name itself or, failing that, those that differ from it only in case or outer spaces."""
        if written in self.names:
            return [written]
        folded = _fold(written)
        return [name for name in self.names if _fold(name) == folded]

    def find(self, written: str, text: str, start: int, end: int) -> str:
        found = self.matches(written)
        if len(found) == 1:
            return found[0]
        if found:
            message = f"{written!r} could be {listing(map(repr, found))}. Write it exactly as in the data."
        else:
            message = f"There is no {self.noun} {written!r}. {suggestion(written, self.names)}"
            if awkward := [n for n in self.names if n.startswith(written) and n in text and n != written]:
                message = f"There is no {self.noun} {written!r}. Put the name in backticks: `{awkward[0]}`."
        raise fault(message, text, start, end)


def tokenize(text: object, names: Names) -> list[Token]:
    if not isinstance(text, str):
        raise FormulaError(f"A formula must be text, such as 'A*B', not {type(text).__name__}.")
    if len(text) > limits.FORMULA_LENGTH:
        raise FormulaError(
            f"The formula has {len(text):,} characters; the limit is {limits.FORMULA_LENGTH:,}. "
            "Shorten it with *, / or ^."
        )
    tokens: list[Token] = []
    at = depth = 0
    while at < len(text):
        if text[at].isspace():
            at += 1
            continue
        token = _next_token(text, at, names, tokens[-1] if tokens else None)
        if token.kind == "symbol":
            depth += {"(": 1, ")": -1}.get(token.value, 0)
        if depth > limits.FORMULA_DEPTH:
            raise fault(f"Brackets may go {limits.FORMULA_DEPTH} deep. Remove some.", text, at, at + 1)
        tokens.append(token)
        at = token.end
    return [*tokens, Token("end", "", len(text), len(text))]


def _next_token(text: str, at: int, names: Names, previous: Token | None) -> Token:
    if text[at] == "`":
        close = text.find("`", at + 1)
        if close < 0:
            raise fault("This backtick is never closed. Add one after the name.", text, at, at + 1)
        return Token("name", names.find(text[at + 1 : close], text, at, close + 1), at, close + 1)
    if quoted := _PATSY_QUOTE.match(text, at):
        return Token("name", names.find(quoted[2], text, at, quoted.end()), at, quoted.end())
    if call := _CALL.match(text, at):
        if awkward := [name for name in names.names if "(" in name and text.startswith(name, at)]:
            raise fault(f"Put this name in backticks: `{awkward[0]}`.", text, at, at + len(awkward[0]))
        return Token("function", call[1], at, call.end(1))
    if previous is not None and previous.is_symbol(",") and (option := _OPTION.match(text, at)):
        return Token("option", option[1], at, option.end())
    ends = _possible_ends(text, at)
    number = _NUMBER.match(text, at)
    follows_value = previous is not None and (previous.kind == "name" or previous.value == ")")
    if number and not (text[at] == "." and follows_value):
        ends = [end for end in ends if end > number.end()]
        if number.end() == len(text) or not _in_word(text[number.end()]):
            longer = [end for end in ends if text[at:end] in names.names]
            if not longer:
                return Token("number", number[0], at, number.end())
    if ends:
        exact = [end for end in ends if text[at:end] in names.names]
        loose = [end for end in ends if end > max(exact, default=0) and names.matches(text[at:end])]
        end = max(exact or loose or ends[:1])
        return Token("name", names.find(text[at:end], text, at, end), at, end)
    if symbol := _SYMBOL.match(text, at):
        return Token("symbol", symbol[0], at, symbol.end())
    message = f"{text[at]!r} has no meaning in a formula. If it is part of a name, put the name in backticks."
    raise fault(message, text, at, at + 1)


def _possible_ends(text: str, at: int) -> list[int]:
    """Where a name that starts at `at` could end: after each word of a run joined by dots or spaces."""
    ends: list[int] = []
    if _in_word(text[at]):
        for place in range(at + 1, len(text) + 1):
            goes_on = place < len(text) and _in_word(text[place])
            if _in_word(text[place - 1]) and not goes_on:
                ends.append(place)
            if len(ends) == 12 or not (goes_on or text[place : place + 1] in (".", " ")):
                break
    return ends
