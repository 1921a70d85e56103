"""A job: a fit or design, and what is to be shown of it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from errorstrata.api.anova import Fit
from errorstrata.api.design import Design
from errorstrata.api.manuscript import ManuscriptTable, naming
from errorstrata.api.reports import subject_of
from errorstrata.api.results import record_of
from errorstrata.inference.analysis import Analysis
from errorstrata.jobs import traits
from errorstrata.jobs.expected import check_expected
from errorstrata.jobs.failures import Failure, attempt
from errorstrata.jobs.requests import Request, extended
from errorstrata.report.documents.manuscript import with_tables
from errorstrata.report.documents.of_records import document_of
from errorstrata.report.finishing import Chapter, Draft
from errorstrata.report.write import files_of
from errorstrata.treatments.skeleton import PlannedAnalysis

if TYPE_CHECKING:
    from errorstrata.api.reml import RemlFit


class Wanted(NamedTuple):
    """The further tables that are asked for, and the tables of means, if not the usual ones."""

    requests: list[Request]
    means: list[str] | None


@dataclass(frozen=True)
class Job:
    """`refit` fits the `subject` again with some arguments changed.

    Each of `manuscripts` makes a table for a manuscript from the fits of the subject and of the further `traits`.
    """

    subject: Fit | RemlFit | Design
    data: pd.DataFrame
    requests: list[Request]
    means: list[str] | None = None
    title: str | None = None
    source: str | None = None
    expected: tuple[Mapping[str, Any], ...] = ()
    manuscripts: tuple[Callable[[list[Any]], ManuscriptTable], ...] = ()
    refit: Callable[..., Any] | None = None
    traits: tuple[traits.Trait, ...] = ()
    description: str = ""

    @property
    def record(self) -> Analysis | PlannedAnalysis:
        return subject_of(self.subject)

    @property
    def files(self) -> tuple[str, ...]:
        return files_of(self.record)

    @property
    def wanted(self) -> Wanted:
        return Wanted(self.requests, self.means)

    def draft(self, most_means: int, failures: list[Failure] | None = None) -> Draft:
        """Given a list of `failures`, the tables and traits that are refused are added to it, and the rest are made."""
        fits, chapters = (
            [self.subject],
            [chapter_of(self.subject, self.refit, self.data, self.wanted, most_means, failures)],
        )
        for place, trait in enumerate(self.traits):
            with attempt(failures, traits.KEY, place), naming(trait.response):
                fit = trait.fit()
                chapters.append(chapter_of(fit, trait.fit, self.data, self.wanted, most_means, failures))
                fits.append(fit)
        tables = []
        for place, make in enumerate(self.manuscripts):
            with attempt(failures, "manuscript", place):
                tables.append(record_of(make(fits)))
        facts = []
        if self.expected:
            with attempt(failures, "expect", 0):
                found = dict(with_tables(chapters[0].document, tables).data())
                facts.append(("Checked", f"{check_expected(found, self.expected)} expected values hold"))
        first = chapters[0].document
        facts = [*([("Source", self.source)] if self.source else []), *first.facts, *facts]
        call = first.call | ({"data": Path(self.files[0]).name} if self.files else {})
        chapters[0] = chapters[0]._replace(document=replace(first, facts=facts, call=call))
        return Draft(chapters, tables, self.title, self.description)


def chapter_of(
    subject: Any,
    refit: Callable[..., Any] | None,
    data: pd.DataFrame,
    wanted: Wanted,
    most_means: int,
    failures: list[Failure] | None,
) -> Chapter:
    record, document = subject_of(subject), None
    if wanted.means is not None:
        with attempt(failures, "means", 0):
            document = document_of(record, wanted.means, most_means)
    document = document or document_of(record, None, most_means)
    return Chapter(extended(document, subject, data, wanted.requests, refit, failures), record)
