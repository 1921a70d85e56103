"""A document, with what a report adds to it, as the bytes of each format."""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pandas as pd

from errorstrata.checks.assumptions import assumption_tests
from errorstrata.errors import InputError, listing
from errorstrata.formula.terms import term_name
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.means import means_of
from errorstrata.notes import collecting
from errorstrata.report.documents.document import Document, Grid, Picture, Section, without_empty_columns
from errorstrata.report.documents.methods import methods_paragraph
from errorstrata.report.formats.exports import as_markdown, as_workbook, json_pieces
from errorstrata.report.formats.html import as_page
from errorstrata.report.formats.latex import as_latex, is_untouched_latex
from errorstrata.report.formats.text import as_text
from errorstrata.report.formats.word import as_word, is_untouched_word
from errorstrata.report.pictures.canvas import as_svg
from errorstrata.report.pictures.hasse import strata_figure
from errorstrata.report.pictures.plots import means_figure, residuals_figure
from errorstrata.treatments.skeleton import PlannedAnalysis
from errorstrata.version import __version__

FORMATS = {
    ".html": "html",
    ".htm": "html",
    ".xlsx": "xlsx",
    ".md": "markdown",
    ".json": "json",
    ".txt": "text",
    ".docx": "word",
    ".tex": "latex",
}
_MOST_PICTURES = 8


def files_of(subject: Analysis | PlannedAnalysis) -> tuple[str, ...]:
    """The files that the data were read from."""
    return subject.files if isinstance(subject, PlannedAnalysis) else subject.origin.files


def format_of(path: Path, others: Sequence[str] = ()) -> str:
    ending = path.suffix.lower()
    if ending not in FORMATS and ending not in others:
        raise InputError(f"The ending of {path.name!r} names no format. Use one of {listing([*FORMATS, *others], 12)}.")
    return FORMATS.get(ending, ending[1:])


def refuse_manuscript(target: Path) -> None:
    """A Word or LaTeX file is replaced only if errorstrata wrote it and nobody has worked on it since."""
    is_untouched = {".docx": is_untouched_word, ".tex": is_untouched_latex}.get(target.suffix.lower())
    real = Path(os.path.expanduser(target))
    if is_untouched and os.path.isfile(real) and not is_untouched(real):
        raise InputError(
            f"{target} was not written by errorstrata, or has been edited since, and would be lost. "
            "Write to another file, or delete it first."
        )


def finished(document: Document, subject: Analysis | PlannedAnalysis, kind: str) -> Document:
    """The document with what a report adds: the pictures, the methods and the call."""
    sections, closing = list(document.sections), []
    if kind == "html":
        diagram = Picture("The strata, each under the units that hold it.", as_svg(strata_figure(subject)))
        sections.insert(0, Section("Design", [diagram]))
    if kind == "html" and isinstance(subject, Analysis):
        sections = list(map(_with_own_picture, _with_means_pictures(sections, subject)))
        with suppress(InputError):
            picture = Picture("Residuals in each stratum.", as_svg(residuals_figure(subject)))
            closing.append(Section("Residuals", [picture]))
    if kind == "html":
        closing += _field_sections(subject)
    if kind != "text" and isinstance(subject, Analysis) and "assumptions" not in dict(document.data()):
        table, failures = assumption_tests(subject)
        sections.append(assumptions_section(table))
        document = replace(document, notes=list(dict.fromkeys([*document.notes, *failures])))
    if kind != "text" and isinstance(subject, Analysis):
        closing.append(Section("Methods", [methods_paragraph(subject)]))
    if kind != "text":
        closing.append(Section("Made with", [f"errorstrata {__version__}{_call_text(document.call)}"]))
    return replace(document, sections=sections, closing=closing)


def _field_sections(subject: Analysis | PlannedAnalysis) -> list[Section]:
    from errorstrata.mixed.analysis import MixedAnalysis
    from errorstrata.report.pictures.spatial import field_pictures

    pictures = []
    if isinstance(subject, MixedAnalysis):
        with suppress(InputError):
            pictures = list(field_pictures(subject))
    return [Section("The field", pictures)] if pictures else []


def assumptions_section(table: pd.DataFrame) -> Section:
    return Section(
        "Assumptions",
        [Grid("assumptions", table, without_empty_columns(table) if len(table) else None, by="stratum")],
    )


def _with_own_picture(section: Section) -> Section:
    if section.picture:
        with suppress(InputError), collecting():
            picture = Picture(section.picture.caption, as_svg(section.picture.draw()))
            return Section(section.title, [*section.parts, picture])
    return section


def _with_means_pictures(sections: list[Section], analysis: Analysis) -> list[Section]:
    result, drawn = [], 0
    for section in sections:
        key = getattr(section.parts[0], "key", "")
        if key.startswith("means ") and drawn < _MOST_PICTURES:
            with suppress(InputError):
                means = means_of(analysis, key.removeprefix("means "))
                figure = means_figure(means, means.table(0.05), "sed", 0.05)
                picture = Picture(f"Means of {term_name(means.margin.factors)}.", as_svg(figure))
                section, drawn = replace(section, parts=[*section.parts, picture]), drawn + 1
        result.append(section)
    return result


def _call_text(call: dict[str, object]) -> str:
    if "formula" not in call:
        return ""
    options = "".join(
        f", {name}={value!r}" for name, value in call.items() if name not in ("function", "formula", "data", "requests")
    )
    source = f", with data from {call['data']}" if "data" in call else ""
    return f": {call['function']}({call['formula']!r}, data{options}){source}"


def rendered_in_pieces(document: Document, kind: str) -> Iterable[bytes]:
    """For a file, which need not be held in memory whole."""
    return json_pieces(document) if kind == "json" else [rendered(document, kind)]


def rendered(document: Document, kind: str) -> bytes:
    if kind == "json":
        return b"".join(json_pieces(document))
    if kind == "xlsx":
        return as_workbook(document)
    if kind == "word":
        return as_word(document)
    if kind == "latex":
        return as_latex(document)
    render = {"html": as_page, "markdown": as_markdown, "text": as_text}[kind]
    return (render(document).rstrip("\n") + "\n").encode(errors="replace")
