"""A table cut into its trials, and the running of a fit on each."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd

from errorstrata.api.each_fit import Kept, Recipe, Task, fit_trial
from errorstrata.arrays import Codes
from errorstrata.data.factor import label_text
from errorstrata.data.history import HISTORY
from errorstrata.data.names import free_name
from errorstrata.errors import InputError, listing
from errorstrata.notes import Note, WarningNote
from errorstrata.parallel import outcomes
from errorstrata.progress import progress
from errorstrata.series.summary import Line

# The most responses in one task. They share their set-up, and are lost together if their worker dies.
_RESPONSES_A_TASK = 20
_STATISTICS = ("response", *Line._fields, "note", "se", "df", "lower", "upper", "weight")


@dataclass(frozen=True)
class Machines:
    """On what the fits run."""

    workers: int | None = None
    executor: Executor | None = None

    def __post_init__(self) -> None:
        if self.workers is not None and (
            isinstance(self.workers, bool) or not isinstance(self.workers, Integral) or self.workers < 1
        ):
            raise InputError(f"workers cannot be {self.workers!r}. Give a whole number, 1 or more.")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise InputError(f"executor needs a concurrent.futures.Executor, not {type(self.executor).__name__}.")
        if self.executor is not None and self.workers is not None:
            raise InputError("An executor has its own workers. Give one of the two.")


@dataclass(frozen=True, eq=False)
class Trials:
    """`levels` has a row for each trial, and `rows` its rows of `data`. Fits run trial by trial, and then by recipe."""

    data: pd.DataFrame
    levels: pd.DataFrame
    rows: Sequence[Codes]
    recipes: Sequence[Recipe]

    def __len__(self) -> int:
        return len(self.rows) * len(self.recipes)

    def of_fit(self, place: int) -> tuple[pd.DataFrame, Recipe]:
        trial, recipe = divmod(place, len(self.recipes))
        data = self.data.iloc[self.rows[trial]]
        data.attrs = {key: value for key, value in self.data.attrs.items() if key != HISTORY}
        return data, self.recipes[recipe]

    def name_of(self, place: int) -> str:
        trial, recipe = divmod(place, len(self.recipes))
        words = [f"{name} {label_text(column.iloc[trial])}" for name, column in self.levels.items()]
        return ", ".join([*words, *([self.recipes[recipe].response] if len(self.recipes) > 1 or not words else [])])

    def run(self, term: str, machines: Machines) -> list[Kept]:
        count = len(self.recipes)
        firsts = [
            trial * count + first for trial in range(len(self.rows)) for first in range(0, count, _RESPONSES_A_TASK)
        ]
        tasks = [Task(self.of_fit(at)[0], self.recipes[at % count :][:_RESPONSES_A_TASK], term) for at in firsts]
        kept = [Kept()] * len(self)
        found = outcomes(fit_trial, tasks, machines.workers, machines.executor)
        with progress("Fits", "fits", len(self)) as advance, closing(found):  # type: ignore[type-var]
            for place, outcome in found:
                size = len(tasks[place].recipes)
                if isinstance(outcome, BaseException):
                    failure = (
                        f"The worker that had this fit died ({outcome}), perhaps for lack of memory. Fit it alone."
                    )
                    outcome = [Kept(failure=failure)] * size
                kept[firsts[place] : firsts[place] + size] = outcome
                advance(size)
        return kept

    def stacked(self, tables: Sequence[pd.DataFrame | None]) -> pd.DataFrame:
        """The fits' tables one under another, after columns that say whose each row is."""
        present = [table for table in tables if table is not None and len(table)]
        body = pd.concat(present, ignore_index=True) if present else pd.DataFrame()
        return self.labelled(
            body, np.repeat(np.arange(len(self)), [0 if table is None else len(table) for table in tables])
        )

    def labelled(self, body: pd.DataFrame, places: Codes) -> pd.DataFrame:
        trials, recipes = np.divmod(places, len(self.recipes))
        keys = {
            free_name(name, [*body.columns, *_STATISTICS]): column.to_numpy()[trials]
            for name, column in self.levels.items()
        }
        keys[free_name("response", body.columns)] = np.array([recipe.response for recipe in self.recipes], object)[
            recipes
        ]
        return pd.concat([pd.DataFrame(keys), body], axis=1)


def gathered_notes(trials: Trials, kept: Sequence[Kept]) -> Iterator[Note]:
    """One warning of each kind, which names the fits that have it."""
    if failed := [place for place, one in enumerate(kept) if one.failure]:
        yield WarningNote(
            "failed-fits",
            f"{len(failed):,} of the {len(kept):,} fits failed, and are in no table but the summary: "
            f"{listing((f'({trials.name_of(place)})' for place in failed), 4)}.",
            advice=f"The first says: {kept[failed[0]].failure}",
        )
    kinds: defaultdict[str, dict[int, Note]] = defaultdict(dict)
    for place, one in enumerate(kept):
        for note in one.warnings:
            kinds[note.code].setdefault(place, note)
    for found in kinds.values():
        (place, note), *others = found.items()
        names = listing((f"({trials.name_of(at)})" for at, _ in others), 4)
        more = f" There is a warning of the same kind for {names}." if others else ""
        yield note.reworded(f"{trials.name_of(place)}: {note.statement}{more}", note.advice)
