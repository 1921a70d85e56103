"""What a report adds to results as they are printed: the findings, the pictures, the checks and the methods."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from errorstrata.checks.assumptions import assumption_tests
from errorstrata.data.names import free_name
from errorstrata.errors import listing
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.estimates import USUAL_LEVEL
from errorstrata.notes import announce, collecting
from errorstrata.report.documents.document import DESIGN, Document, Grid, Section, without_empty_columns
from errorstrata.report.documents.editing import without_backticks, without_data
from errorstrata.report.documents.findings import findings_of
from errorstrata.report.documents.manuscript import with_tables
from errorstrata.report.documents.manuscript_parts import Manuscript, attributed
from errorstrata.report.documents.methods import methods_sentences
from errorstrata.report.documents.series import series_document
from errorstrata.report.formats.outline import with_warning
from errorstrata.report.pictures.illustrating import illustrated
from errorstrata.series.summary import SeriesTables
from errorstrata.treatments.skeleton import PlannedAnalysis
from errorstrata.version import __version__

# Programs read these formats, so their notes keep the advice that names functions and arguments.
FOR_PROGRAMMERS = ("text", "json")
# The most trials of a series that get chapters, and the most whose chapters get pictures.
MOST_TRIALS, _MOST_ILLUSTRATED = 100, 6
_TEST_NAMES = {"normality": "Shapiro-Wilk", "equal variances": "Brown-Forsythe", "additivity": "Tukey's 1 df"}


class Chapter(NamedTuple):
    """The tables of one fit or design, and the record that they are of."""

    document: Document
    subject: Analysis | PlannedAnalysis


class Draft(NamedTuple):
    """A chapter for each trait, and tables for a manuscript. `description` is the user's own account of the trial.

    A `series` of trials opens with its own table, and `trials` has the place in that, and the name, of each chapter.
    """

    chapters: Sequence[Chapter]
    tables: Sequence[Manuscript] = ()
    title: str | None = None
    description: str = ""
    series: SeriesTables | None = None
    trials: Sequence[tuple[int, str]] = ()


def finished(draft: Draft, kind: str) -> Document:
    """The whole report. `kind` is its format."""
    if draft.series is not None:
        return _of_series(draft, draft.series, kind)
    chapters = [_with_checks_and_pictures(chapter, kind) for chapter in draft.chapters]
    document = with_tables(chapters[0].document if len(chapters) == 1 else _joined(chapters), draft.tables)
    document = replace(document, title=draft.title or document.title)
    if kind == "text":
        return document
    fits = [chapter for chapter in chapters if isinstance(chapter.subject, Analysis)]
    source = f", with data from {document.call['data']}" if "data" in document.call else ""
    closing = [*document.closing, *([Section("Methods", list(_methods(fits, draft.description)))] if fits else [])]
    closing.append(Section("Made with", [f"errorstrata {__version__}{source}"]))
    findings = [findings_of(fit, own) for own, fit in chapters if isinstance(fit, Analysis)]
    document = replace(document, closing=closing, findings=list(filter(None, findings)))
    if kind in FOR_PROGRAMMERS:
        return document
    columns = {name for _, fit in chapters if isinstance(fit, Analysis) for name in _named_columns(fit)}
    return without_backticks(
        replace(document, notes=[note.reworded(note.statement) for note in document.notes]), columns
    )


def _of_series(draft: Draft, series: SeriesTables, kind: str) -> Document:
    """Each trial's chapter is its own report. Pictures take long, so only a few trials have them."""
    document, names = series_document(series, is_printed=False), dict(draft.trials)
    table, *rest = document.sections
    grid, *parts = table.parts
    assert isinstance(grid, Grid)
    parts.insert(0, replace(grid, leads_to=[names.get(place, "") for place in range(len(series.summary))]))
    if kind not in (*FOR_PROGRAMMERS, "xlsx") and len(names) < (series.summary["n"] > 0).sum():
        parts.append(
            "There are too many fits for a chapter on each, so only the first of those with warnings have one."
        )
    sections = [replace(table, parts=parts), *rest]
    own_kind = kind if len(draft.chapters) <= _MOST_ILLUSTRATED or kind in FOR_PROGRAMMERS else "markdown"
    for name, chapter in zip(names.values(), draft.chapters, strict=True):
        own = finished(Draft([chapter], description=draft.description), own_kind)
        opening = Section(own.title, [*own.findings, *map(with_warning, own.notes)])
        sections += [replace(without_data(one), chapter=name) for one in [opening, *own.sections, *own.closing[:-1]]]
    document = replace(document, title=draft.title or document.title, sections=sections)
    if kind in FOR_PROGRAMMERS:
        return document
    summary, notes = series.summary, [note.reworded(note.statement) for note in document.notes]
    counts = [(summary["n"] > 0).sum(), len(summary), ((summary["n"] > 0) & (summary["note"] != "")).sum()]
    findings = ["{:,} of the {:,} fits succeeded, and {:,} of those have warnings.".format(*counts)]
    if tested := summary["p"].count():
        findings[0] += (
            f" {series.term} was significant at the 5% level in {(summary['p'] < USUAL_LEVEL).sum():,} of {tested:,}."
        )
    return replace(
        document, notes=notes, findings=findings, closing=[Section("Made with", [f"errorstrata {__version__}"])]
    )


def _with_checks_and_pictures(chapter: Chapter, kind: str) -> Chapter:
    document, subject = chapter
    if kind == "text":
        return chapter
    document = illustrated(document, subject, kind)
    if isinstance(subject, Analysis) and "assumptions" not in dict(document.data()):
        table, failures = assumption_tests(subject)
        with collecting():
            notes = announce([*document.notes, *failures], subject.origin.accepted)
        document = replace(document, sections=[*document.sections, assumptions_section(table)], notes=notes)
    return Chapter(document, subject)


def assumptions_section(table: pd.DataFrame) -> Section:
    is_bartlett = (table["test"] == "equal variances") & table["den_df"].isna()
    names = table["test"].map(_TEST_NAMES).mask(is_bartlett, "Bartlett")
    shown = without_empty_columns(table.assign(test=table["test"] + " (" + names + ")")) if len(table) else None
    return Section("Assumptions", [Grid("assumptions", table, shown, by="stratum")])


def _trait_names(chapters: Sequence[Chapter]) -> list[str]:
    names: list[str] = []
    for _, subject in chapters:
        names.append(free_name(subject.model.response.name if isinstance(subject, Analysis) else "design", names))
    return names


def _joined(chapters: Sequence[Chapter]) -> Document:
    """Several traits. What holds for all of them is said once, and the first keeps its tables' usual keys."""
    documents = dict(zip(_trait_names(chapters), (chapter.document for chapter in chapters), strict=True))
    first, *others = documents.values()
    shared = [fact for fact in first.facts if all(fact in other.facts for other in others)]
    shared += [fact for fact in first.facts if fact[0] in ("Source", "Checked")]
    sections = [section for section in first.sections if section.title == DESIGN]
    for name, document in documents.items():
        facts = [
            f"{label}: {text}." for label, text in document.facts if (label, text) not in shared and label != "Response"
        ]
        own = [Section(document.title, [" ".join(facts)])] if facts else []
        own += [section for section in [*document.sections, *document.closing] if section.title != DESIGN]
        sections += [replace(section if document is first else without_data(section), chapter=name) for section in own]
    groups = attributed({name: document.notes for name, document in documents.items()})
    return Document(
        f"Analysis of {listing(documents)}",
        [("Responses", ", ".join(documents)), *shared],
        sections,
        [note.prefixed(opening) for opening, notes in groups for note in notes],
        first.call,
        further={name: document for name, document in documents.items() if document is not first},
        note_traits=[
            tuple(place for place, document in enumerate(documents.values()) if note in document.notes)
            for _, notes in groups
            for note in notes
        ],
    )


def _methods(chapters: Sequence[Chapter], description: str) -> Iterator[str]:
    """One paragraph, and one more for each set of traits that were treated differently."""
    sentences = {
        name: methods_sentences(fit, document.call.get("requests", []))  # type: ignore[arg-type]
        for name, (document, fit) in zip(_trait_names(chapters), chapters, strict=True)
    }
    responses = f"The response{' was' if len(sentences) == 1 else 's were'} {listing(sentences, len(sentences))}."
    groups = dict(attributed(sentences))
    paragraphs = [" ".join([description, responses, *groups.pop("", [])]).strip()]
    paragraphs += [opening + " ".join(said) for opening, said in groups.items()]
    yield from paragraphs[:-1]
    yield f"{paragraphs[-1]} Calculations used errorstrata {__version__}."


def _named_columns(analysis: Analysis) -> list[str]:
    model = analysis.model
    inside = [name for expression in (model.response, *model.covariates) for name in expression.columns]
    return [*inside, *model.structure.variables, *analysis.layout.factors]
