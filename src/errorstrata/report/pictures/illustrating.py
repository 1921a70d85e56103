"""Which pictures a report gets, and where they stand."""

from contextlib import suppress
from dataclasses import replace

from errorstrata.errors import InputError
from errorstrata.formula.terms import term_name
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.means import means_of
from errorstrata.notes import collecting
from errorstrata.report.documents.document import Document, Picture, Section
from errorstrata.report.pictures.canvas import as_svg
from errorstrata.report.pictures.hasse import strata_figure
from errorstrata.report.pictures.plots import means_figure, residuals_figure
from errorstrata.treatments.skeleton import PlannedAnalysis

_MOST_PICTURES = 8


def illustrated(document: Document, subject: Analysis | PlannedAnalysis, kind: str) -> Document:
    """The document with its pictures, if the format can show them."""
    if kind != "html":
        return document
    sections, closing = list(document.sections), []
    diagram = Picture("The strata, each under the units that hold it.", as_svg(strata_figure(subject)))
    sections.insert(0, Section("Design", [diagram]))
    if isinstance(subject, Analysis):
        sections = list(map(_with_own_picture, _with_means_pictures(sections, subject)))
        with suppress(InputError):
            picture = Picture("Residuals in each stratum.", as_svg(residuals_figure(subject)))
            closing.append(Section("Residuals", [picture]))
    return replace(document, sections=sections, closing=[*closing, *_field_sections(subject)])


def _field_sections(subject: Analysis | PlannedAnalysis) -> list[Section]:
    from errorstrata.mixed.analysis import MixedAnalysis
    from errorstrata.report.pictures.spatial import field_pictures

    pictures = []
    if isinstance(subject, MixedAnalysis):
        with suppress(InputError):
            pictures = list(field_pictures(subject))
    return [Section("The field", pictures)] if pictures else []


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
