"""What surrounds every public function: its notes are collected, given remedies that it can follow, and raised."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from errorstrata.api.results import Result, record_of
from errorstrata.data.history import History
from errorstrata.data.table import Table
from errorstrata.errors import ConvergenceError, DesignError, InputError, listing, suggestion
from errorstrata.formula.expressions import Expression, indicators_of
from errorstrata.formula.model import Model, as_texts, read_covariates, read_model
from errorstrata.formula.remedies import Call
from errorstrata.formula.tokens import Names
from errorstrata.notes import CODES, Note, announce, collecting

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


@dataclass(eq=False)
class Running(Call):
    """An analysis under way, and its `notes` so far."""

    notes: list[Note] = field(default_factory=list)

    def read_model(self) -> tuple[Table, Model]:
        given = self.arguments
        self.table = Table(given["data"])
        names = Names(self.table.names)
        covariates = self.with_indicators(read_covariates(given["covariates"], names))
        self.model = read_model(given["formula"], names, given["blocks"], covariates, given["random"], given["numeric"])
        return self.table, self.model

    def with_indicators(self, covariates: Sequence[Expression]) -> tuple[Expression, ...]:
        assert self.table is not None
        found: list[Expression] = []
        for covariate in covariates:
            if indicators := indicators_of(covariate, self.table):
                note = (
                    f"The covariate {covariate.name} holds labels, so it is fitted as a column of 0 and 1 for each "
                    f"level but the first: {listing(indicator.name for indicator in indicators)}."
                )
                self.notes.append(Note("indicator-covariate", note))
            found += indicators or [covariate]
        return tuple(found)

    @property
    def accepted(self) -> list[str]:
        return as_texts("accept", self.arguments["accept"])

    def finished(self, *more: Iterable[Note]) -> tuple[Note, ...]:
        """All the notes, as the result keeps them."""
        self.notes += [note for notes in more for note in notes]
        of_reading = [] if self.table is None else History.of(self.table.attrs).notes(len(self.table))
        distinct = dict.fromkeys([*of_reading, *self.notes])
        self.notes[:] = [
            note.with_remedies(self.followable(note.remedies)).unless_accepted(self.accepted) for note in distinct
        ]
        return tuple(self.notes)

    def as_data(self) -> dict[str, object]:
        """The call in plain values, without the data and the options that were not given."""
        call: dict[str, object] = {"function": self.function}
        for name, value in self.arguments.items():
            if isinstance(value, np.generic):
                call[name] = value.item()
            elif value is not None and name != "data":
                call[name] = value if isinstance(value, str | int | float) else [str(item) for item in value]
        return call


@contextmanager
def running(function: str, arguments: dict[str, Any]) -> Iterator[Running]:
    """For the body of an analysis, whose first line gives its `locals()` as the arguments. Warnings are raised at the
    end.

    A refusal of the design tells the warnings that came before it, since one of those is often its cause.
    """
    call = Running(function, dict(arguments))
    if unknown := [code for code in call.accepted if code not in CODES]:
        raise InputError(f"accept names {unknown[0]!r}, which is no note's code. {suggestion(unknown[0], CODES)}")
    try:
        with collecting() as call.notes:
            yield call
    except InputError as error:
        suspects = [note for note in call.finished() if note.is_warning or note.code == "reused-labels"]
        if isinstance(error, DesignError | ConvergenceError):
            error.args = (" ".join([error.args[0], *(note for note in suspects if note not in error.args[0])]),)
            error.remedies += tuple(remedy for note in suspects for remedy in note.remedies)
        error.remedies = call.followable(error.remedies)
        raise
    announce(call.finished())


def raising_notes(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """For what is asked of a fit: raises each of its warnings once, unless the fit has accepted that code."""

    @wraps(function)
    def run(*arguments: Arguments.args, **options: Arguments.kwargs) -> Returned:
        fit = next(iter([*arguments, *options.values()]), None)
        origin = getattr(record_of(fit), "origin", None) if isinstance(fit, Result) else None
        with collecting() as notes:
            result = function(*arguments, **options)
        announce(notes, origin.accepted if origin else ())
        return result

    return run
