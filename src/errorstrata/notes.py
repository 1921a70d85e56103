"""Notes: sentences that qualify a result, each with a code and its remedies.

A step of an analysis returns its notes. Code that is too deep to do so hands them to `warn`, and they go to whoever is
`collecting` in that thread. Only a public function raises them as warnings, so nothing here touches Python's warning
filters, which all threads share.
"""

import re
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from types import FrameType
from typing import Any, Self

from errorstrata.errors import AnalysisWarning, Remedy

# docs/notes.md has a paragraph on each. A code is public: it may be added to, but never renamed.
CODES = """
    absent-rows added-stratum aliased ambiguous-series approximate-sphericity approximation-replaced at-the-mean
    axis-tests baseline-in-response carry-over cells-filled confounded-variances correlated-contrasts correlation-unit
    counts covariate-affected covariate-not-fitted covariate-outlier dates-as-numbers decimal-mark doubtful-zero
    empty-category empty-cells extrapolation failed-fits failed-responses few-df few-effects few-permutations few-scores
    few-subjects filled-tests fixed-stratum from-predictions gathered-losses guessed-encoding incomplete-replicates
    indicator-covariate irregular-field kinship-as-errors laplace-bias level-left-out liberal-test lines-passed-over
    link-scale map-labels markers-missing measurement-as-factor missing-interaction missing-plots missing-stratum
    missing-value-code mistyped-label mixed-margins name-or-arithmetic no-data no-error no-intercept no-plateau
    no-sample-size no-skeleton no-solution not-a-contrast not-a-power not-additive not-estimable not-nested not-normal
    not-randomized not-testable order-of-scores order-of-terms order-of-times order-of-values ordered-scores
    outside-the-model overdispersion parameter-at-bound partly-tested plots-left-out poor-curve quasi-f repeated-rows
    response-note reused-labels row-names rows-chosen rows-left-out saddle sampled-checks satterthwaite separation
    sequential-tests several-solutions several-strata shared-slope shifted-log short-lines similar-labels single-level
    skewed-errors slope-on-a-factor sparse-counts sphericity spline-line summary-row times-permuted traits-spread
    type-matters unadjusted unbounded-limits unequal-odds unequal-precision unequal-sizes unequal-slopes unequal-steps
    unequal-variances unused-column unused-factor value-labels written-once zero-residual zero-variance
""".split()  # noqa: SIM905

_COLLECTOR: ContextVar[list["Note"] | None] = ContextVar("collector", default=None)


class Note(str):
    """A sentence with a stable `code`. Each of `remedies` is a mapping of arguments to change, which settles it.

    The string is its `statement` and then its `advice`. The statement is for any reader, and may stand alone in a
    report. Whatever names a function, an argument, a flag or a result's column belongs in the advice.
    """

    code: str
    statement: str
    advice: str
    remedies: tuple[Any, ...]
    is_warning = False

    def __new__(cls, code: str, text: str, *remedies: Remedy, advice: str = "") -> Self:
        note = super().__new__(cls, f"{text} {advice}" if advice else text)
        note.code, note.statement, note.advice, note.remedies = code, str(text), advice, remedies
        return note

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), advice=self.advice), (self.code, self.statement, *self.remedies)

    def reworded(self, text: str, advice: str = "") -> Self:
        """The same code and remedies. All the old words go, and the old advice with them."""
        return type(self)(self.code, text, *self.remedies, advice=advice)

    def prefixed(self, opening: str) -> Self:
        """With `opening`, which brings its own space, before the statement."""
        return self.reworded(opening + self.statement, self.advice)

    def with_remedies(self, remedies: Iterable[Remedy]) -> Self:
        return type(self)(self.code, self.statement, *remedies, advice=self.advice)

    def unless_accepted(self, accepted: Collection[str]) -> "Note":
        """Itself, or a plain note if its code is among those `accepted`."""
        return Note(self.code, self.statement, *self.remedies, advice=self.advice) if self.code in accepted else self


class WarningNote(Note):
    """A note of a doubt that could change a conclusion. It is also raised as an `AnalysisWarning`."""

    is_warning = True


@contextmanager
def collecting() -> Iterator[list[Note]]:
    """Yields a list that gets every warning from within, in place of its being raised."""
    found: list[Note] = []
    token = _COLLECTOR.set(found)
    try:
        yield found
    finally:
        _COLLECTOR.reset(token)


def warn(code: str, text: str, *remedies: Remedy, advice: str = "") -> None:
    announce([WarningNote(code, text, *remedies, advice=advice)])


def announce(notes: Iterable[Note], accepted: Collection[str] = ()) -> tuple[Note, ...]:
    """The notes, each once, after passing on those that are warnings. Those `accepted` become plain notes."""
    distinct = tuple(note.unless_accepted(accepted) for note in dict.fromkeys(notes))
    collector = _COLLECTOR.get()
    for note in (note for note in distinct if note.is_warning):
        if collector is None:
            _raise(note)
        else:
            collector.append(note)
    return distinct


def hand_on(notes: Iterable[Note]) -> None:
    """Give plain notes too to whoever is collecting."""
    if (collector := _COLLECTOR.get()) is not None:
        collector += notes


def _raise(note: Note) -> None:
    """As an `AnalysisWarning` that points at the caller's own line."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("errorstrata", "contextlib"):
        frame, level = frame.f_back, level + 1
    # A label in the message must not control the terminal.
    statement, advice = (re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", part) for part in (note.statement, note.advice))
    warnings.warn(note.reworded(statement, advice), AnalysisWarning, stacklevel=level)
