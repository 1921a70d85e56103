"""A job that fits one model to each trial of a series."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from errorstrata.api.each import Series, series_of, trial_fits
from errorstrata.api.each_fit import Recipe
from errorstrata.api.results import record_of
from errorstrata.api.trials import Machines
from errorstrata.data.table import Table
from errorstrata.formula.remedies import formula_sides
from errorstrata.jobs.expected import check_expected
from errorstrata.jobs.failures import Failure
from errorstrata.jobs.job import Wanted, chapter_of
from errorstrata.jobs.keys import TEXTS
from errorstrata.jobs.traits import Trait
from errorstrata.notes import WarningNote, collecting
from errorstrata.report.documents.series import series_document
from errorstrata.report.finishing import Chapter, Draft

# The keys of a spec that only such a job has.
SERIES_KEYS = {"each": TEXTS, "term": str, "workers": int}


@dataclass(frozen=True)
class SeriesJob:
    """What is `wanted` goes in each trial's own chapter."""

    subject: Series
    data: pd.DataFrame
    wanted: Wanted
    title: str | None = None
    description: str = ""
    expected: tuple[Mapping[str, Any], ...] = ()

    @property
    def files(self) -> tuple[str, ...]:
        return record_of(self.subject).files

    def draft(self, most_means: int, failures: list[Failure] | None = None, kind: str = "html") -> Draft:
        """A table that one trial cannot give is left out of its chapter, with a warning, and stops nothing."""
        series, chapters, trials = record_of(self.subject), [], list(trial_fits(self.subject, kind))
        if self.expected:
            check_expected(dict(series_document(series).data()), self.expected)
        for _, _, data, recipe in trials:
            refused: list[Failure] = []
            with collecting():  # The series has already raised its warnings.
                document, record = chapter_of(
                    recipe.fit(data), partial(recipe.fit, data), data, self.wanted, most_means, refused
                )
            notes = [
                WarningNote("not-estimable", f"A table that was asked for is left out. {one.error}") for one in refused
            ]
            chapters.append(Chapter(replace(document, notes=[*document.notes, *notes]), record))
        return Draft(chapters, (), self.title, self.description, series, [trial[:2] for trial in trials])


def recipe_of(response: str, fit: Callable[..., Any]) -> Recipe:
    """From a method that has its formula and its options filled in."""
    assert isinstance(fit, partial)
    return Recipe(
        response, fit.func.__name__, fit.args[0], {key: value for key, value in fit.keywords.items() if key != "data"}
    )


def series_for(
    data: pd.DataFrame, first: Callable[..., Any], further: Sequence[Trait], given: Mapping[str, Any]
) -> Series:
    """`given` has the `SERIES_KEYS` that were chosen."""
    recipes = [recipe_of("", first), *(recipe_of(*trait) for trait in further)]
    recipes[0] = recipes[0]._replace(response=formula_sides(recipes[0].formula)[0].strip("`"))
    return series_of(Table(data), given["each"], recipes, given.get("term"), Machines(given.get("workers")))
