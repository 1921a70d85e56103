"""A job: a fit or design, and what is to be shown of it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from errorstrata.api.anova import Fit
from errorstrata.api.design import Design
from errorstrata.api.manuscript import ManuscriptTable
from errorstrata.api.reports import subject_of
from errorstrata.inference.analysis import Analysis
from errorstrata.jobs.expected import check_expected
from errorstrata.jobs.manuscript import with_tables
from errorstrata.jobs.requests import Request, extended
from errorstrata.report.documents.document import Document
from errorstrata.report.documents.of_records import document_of
from errorstrata.report.write import files_of
from errorstrata.treatments.skeleton import PlannedAnalysis

if TYPE_CHECKING:
    from errorstrata.api.reml import RemlFit


@dataclass(frozen=True)
class Job:
    """A fit or design, and what is to be shown of it. `refit` fits it again with some arguments changed."""

    subject: Fit | RemlFit | Design
    data: pd.DataFrame
    requests: list[Request]
    means: list[str] | None = None
    title: str | None = None
    source: str | None = None
    expected: tuple[Mapping[str, Any], ...] = ()
    tables: tuple[ManuscriptTable, ...] = ()
    refit: Callable[..., Any] | None = None

    @property
    def record(self) -> Analysis | PlannedAnalysis:
        return subject_of(self.subject)

    @property
    def files(self) -> tuple[str, ...]:
        return files_of(self.record)

    def document(self, most_means: int) -> Document:
        document = extended(
            document_of(self.record, self.means, most_means), self.subject, self.data, self.requests, self.refit
        )
        document = with_tables(document, self.tables)
        facts = [("Source", self.source), *document.facts] if self.source else list(document.facts)
        if self.expected:
            facts.append(("Checked", f"{check_expected(dict(document.data()), self.expected)} expected values hold"))
        call = document.call | ({"data": Path(self.files[0]).name} if self.files else {})
        return replace(document, title=self.title or document.title, facts=facts, call=call)
