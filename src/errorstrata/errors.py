"""Refusals, and the words that messages share."""

import difflib
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, Self, TypeAlias

# A remedy is the arguments to change, with "method" if another function is needed. Code that does not know the call
# may give a function instead, which `remedies.py` turns into such mappings once the call is known.
Remedy: TypeAlias = Mapping[str, Any] | Callable[[Any], Iterable[Mapping[str, Any]]]


class InputError(ValueError):
    """Anything that errorstrata refuses. The message names the cause and the remedy.

    `code` is a stable name for the kind of refusal. Each of `remedies` is a mapping of arguments to change, with
    `method` if another function is needed.
    """

    code = "input"
    remedies: tuple[Any, ...] = ()

    def __init__(self, message: str = "", *remedies: Remedy, code: str | None = None) -> None:
        super().__init__(message)
        self.remedies, self.code = remedies, code or self.code

    def __str__(self) -> str:
        # A label in the message must not control the terminal.
        return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", super().__str__())

    def reworded(self, message: str, *remedies: Remedy) -> Self:
        """The same refusal with another message, and perhaps more remedies."""
        return type(self)(message, *self.remedies, *remedies, code=self.code)


class FormulaError(InputError):
    """A formula, term or expression that cannot be read."""

    code = "formula"


class DataError(InputError):
    """A file, column or value that cannot be used."""

    code = "data"


class DesignError(InputError):
    """A layout that cannot be analysed soundly in the way that was asked."""

    code = "design"


class ConvergenceError(InputError):
    """REML found no maximum."""

    code = "convergence"


class AnalysisWarning(UserWarning):
    """A note that questions the result. `args[0]` is that note, with its `code` and `remedies`."""


def listing(items: Iterable[object], most: int = 6, conjunction: str = "and") -> str:
    """'a, b and c', cut short when there are more than `most`."""
    words = [str(item) for item in items]
    if len(words) > most:
        words = [*words[:most], f"{len(words) - most} more"]
    return f" {conjunction} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def suggestion(name: str, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest choice, or else lists them."""
    known = {str(choice).casefold(): str(choice) for choice in choices}
    close = difflib.get_close_matches(name.casefold(), known, n=1)
    if close:
        return f"Did you mean {known[close[0]]!r}?"
    return f"Choose from {listing(map(repr, known.values()), 12)}." if known else "There are none."


def require_choice(option: str, value: object, choices: Sequence[object]) -> None:
    if isinstance(value, bool) or not isinstance(value, str | Integral | None) or value not in choices:
        raise InputError(f"{option} cannot be {value!r}. Choose from {listing(map(repr, choices), 12)}.")


def require_alpha(alpha: object) -> None:
    if not isinstance(alpha, float) or not 0 < alpha < 1:
        raise InputError(f"alpha cannot be {alpha!r}. Give a probability between 0 and 1, such as 0.05.")
