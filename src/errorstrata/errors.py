"""Refusals, and the notes that qualify a result."""

import difflib
import re
import sys
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import FrameType


class InputError(ValueError):
    """Anything that errorstrata refuses. The message names the cause and the remedy."""

    def __str__(self) -> str:
        # A label in the message must not control the terminal.
        return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", super().__str__())


class FormulaError(InputError):
    """A formula, term or expression that cannot be read."""


class DataError(InputError):
    """A file, column or value that cannot be used."""


class DesignError(InputError):
    """A layout that cannot be analysed soundly in the way that was asked."""


class ConvergenceError(InputError):
    """REML found no maximum."""


class AnalysisWarning(UserWarning):
    """A note that questions the result."""


class WarningNote(str):
    """A note that is also raised as an `AnalysisWarning`."""

    __slots__ = ()


def warn(message: str) -> None:
    """Raise an `AnalysisWarning` that points at the caller's own line."""
    package = str(Path(__file__).parent)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    # A label in the message must not control the terminal.
    warnings.warn(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", message), AnalysisWarning, stacklevel=level)


def announce(notes: Iterable[str]) -> tuple[str, ...]:
    """The notes, each once, after raising those that are warnings."""
    distinct = tuple(dict.fromkeys(notes))
    for note in distinct:
        if isinstance(note, WarningNote):
            warn(note)
    return distinct


def listing(items: Iterable[object], most: int = 6) -> str:
    """'a, b and c', cut short when there are more than `most`."""
    words = [str(item) for item in items]
    if len(words) > most:
        words = [*words[:most], f"{len(words) - most} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def suggestion(name: str, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest choice, or else lists them."""
    known = {str(choice).casefold(): str(choice) for choice in choices}
    close = difflib.get_close_matches(name.casefold(), known, n=1)
    if close:
        return f"Did you mean {known[close[0]]!r}?"
    return f"Choose from {listing(map(repr, known.values()), 12)}." if known else "There are none."


def require_choice(option: str, value: object, choices: Sequence[object]) -> None:
    if isinstance(value, bool) or not isinstance(value, str | int | None) or value not in choices:
        raise InputError(f"{option} cannot be {value!r}. Choose from {listing(map(repr, choices), 12)}.")


def require_alpha(alpha: object) -> None:
    if not isinstance(alpha, float) or not 0 < alpha < 1:
        raise InputError(f"alpha cannot be {alpha!r}. Give a probability between 0 and 1, such as 0.05.")
