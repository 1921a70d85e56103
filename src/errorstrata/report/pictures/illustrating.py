"""Chooses a report's pictures, and puts each in its section."""

from contextlib import suppress
from dataclasses import replace

from errorstrata.errors import InputError
from errorstrata.inference.analysis import Analysis
from errorstrata.notes import collecting
from errorstrata.report.documents.document import DESIGN, Document, Grid, Picture, Section
from errorstrata.report.pictures.covariates import covariate_pictures
from errorstrata.report.pictures.hasse import strata_figure
from errorstrata.report.pictures.of_means import means_pictures, predictions_pictures
from errorstrata.report.pictures.residuals import residuals_picture
from errorstrata.treatments.skeleton import PlannedAnalysis

ILLUSTRATED_FORMATS = ("html", "word", "latex")
# Each takes a while to draw, and the terms of low order, which matter most, come first.
_MOST_TERMS = 8


def illustrated(document: Document, subject: Analysis | PlannedAnalysis, kind: str) -> Document:
    """The document with its pictures, if the format can show them. Its closing sections are then pictures too."""
    if kind not in ILLUSTRATED_FORMATS:
        return document
    sections, closing = list(document.sections), []
    if isinstance(subject, Analysis):
        with collecting():  # The fit's own notes already tell of gaps and approximations.
            sections = [_with_own_picture(section, subject) for section in _with_means_pictures(sections, subject)]
        with suppress(InputError):
            closing.append(Section("Residuals", [residuals_picture(subject)]))
    else:
        drawn = ([Picture(one.picture.caption, one.picture.draw())] if one.picture else [] for one in sections)
        sections = [replace(one, parts=[*one.parts, *own]) for one, own in zip(sections, drawn, strict=True)]
    return replace(
        document, sections=[design_section(subject), *sections], closing=[*closing, *_field_sections(subject)]
    )


def design_section(subject: Analysis | PlannedAnalysis) -> Section:
    return Section(
        DESIGN, [Picture("The strata, each under the units that hold it.", strata_figure(subject), "strata")]
    )


def _field_sections(subject: Analysis | PlannedAnalysis) -> list[Section]:
    from errorstrata.mixed.analysis import MixedAnalysis
    from errorstrata.report.pictures.spatial import field_pictures

    pictures = []
    if isinstance(subject, MixedAnalysis):
        with suppress(InputError):
            pictures = list(field_pictures(subject))
    return [Section("The field", pictures)] if pictures else []


def _key_of(section: Section) -> tuple[str, str]:
    """The kind of the section's first table, and its term."""
    first = section.parts[0] if section.parts else None
    kind, _, term = first.key.partition(" ") if isinstance(first, Grid) else ("", "", "")
    return kind, term


def _with_own_picture(section: Section, analysis: Analysis) -> Section:
    (kind, term), pictures = _key_of(section), list[Picture]()
    table = section.parts[0].data if kind and isinstance(section.parts[0], Grid) else None
    with suppress(InputError):
        if section.picture:
            pictures = [Picture(section.picture.caption, section.picture.draw(), f"{kind} {term}")]
        elif kind == "slopes":
            pictures = list(covariate_pictures(analysis))
        elif kind == "blups" and table is not None:
            pictures = predictions_pictures(analysis, term, table)
    return replace(section, parts=[*section.parts, *pictures])


def _with_means_pictures(sections: list[Section], analysis: Analysis) -> list[Section]:
    """A picture is on the scale of the data, and goes with the table on that scale if there is one."""
    keys = list(map(_key_of, sections))
    result, drawn = [], 0
    for section, (kind, term) in zip(sections, keys, strict=True):
        is_wanted = kind == "response_means" or (kind == "means" and term and ("response_means", term) not in keys)
        pictures = []
        if is_wanted and drawn < _MOST_TERMS:
            with suppress(InputError):
                pictures = means_pictures(analysis, term)
        drawn += bool(pictures)
        result.append(replace(section, parts=[*section.parts, *pictures]))
    return result
