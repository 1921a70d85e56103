"""The document of each kind of record."""

from collections.abc import Sequence

from errorstrata.ancova.analysis import StratumAnalysis
from errorstrata.checks.repeated import Sphericity
from errorstrata.inference.curves import FittedCurves
from errorstrata.report.documents.anova import anova_sections, anova_title
from errorstrata.report.documents.design import design_document, layout_facts
from errorstrata.report.documents.document import Document, Grid, Section
from errorstrata.report.documents.manuscript import manuscript_document
from errorstrata.report.documents.manuscript_parts import Manuscript
from errorstrata.report.documents.means import means_sections
from errorstrata.report.documents.outliers import large_residuals_section
from errorstrata.report.documents.regression import curve_sections, regression_sections
from errorstrata.report.documents.series import axes_document, series_document
from errorstrata.series.axes import Axes
from errorstrata.series.summary import SeriesTables
from errorstrata.treatments.skeleton import PlannedAnalysis

# The most means in a table that is given unasked: on a screen, and in a file.
PRINTED_MEANS = 150
REPORTED_MEANS = 2_000
_PRINTED_PREDICTIONS = 10


def document_of(record: object, means: Sequence[str] | None = None, most: int = PRINTED_MEANS) -> Document:
    """`means` names the tables to give; by default those of the lower-order terms, up to `most` means each."""
    if isinstance(record, PlannedAnalysis):
        return design_document(record)
    if isinstance(record, SeriesTables):
        return series_document(record, most == PRINTED_MEANS)
    if isinstance(record, Axes):
        return axes_document(record)
    if isinstance(record, Manuscript):
        return manuscript_document(record)
    if isinstance(record, Sphericity):
        return sphericity_document(record)
    if isinstance(record, FittedCurves):
        return Document(f"A curve for {record.analysis.model.response.name}", [], curve_sections(record), record.notes)
    if isinstance(record, StratumAnalysis):
        title, sections, facts, notes = anova_title(record), anova_sections(record), [], record.notes
    else:
        from errorstrata.mixed.analysis import MixedAnalysis
        from errorstrata.report.documents.reml import mixed_facts, mixed_title, reml_sections

        assert isinstance(record, MixedAnalysis)
        title, facts, notes = mixed_title(record), mixed_facts(record), record.all_notes
        sections = reml_sections(record, _PRINTED_PREDICTIONS if most == PRINTED_MEANS else most)
    model = record.model
    facts = [("Response", model.response.name), ("Covariates", ", ".join(record.covariates)), *facts]
    facts = [fact for fact in facts if fact[1]] + layout_facts(record.layout, model.structure)
    sections += [
        *regression_sections(record, most),
        large_residuals_section(record),
        *means_sections(record, means, most),
    ]
    return Document(f"{title} of {model.response.name}", facts, sections, notes, record.origin.call)


def sphericity_document(record: Sphericity) -> Document:
    table = record.table
    corrected = table[["source", "F", "p", "p_gg", "p_hf", "p_conservative", "verdict"]]
    errors = table[["stratum", "epsilon_gg", "epsilon_hf", "mauchly_w", "mauchly_p"]].drop_duplicates("stratum")
    sections = [
        Section("Within-subject tests", [Grid("repeated_measures", table, corrected)]),
        Section("Mauchly's test of sphericity", [Grid("", None, errors)]),
        Section("Box's tests", [Grid("box_tests", record.box_tests, record.box_tests)]),
    ]
    return Document("Repeated measures", [], sections, record.notes)
