"""What a report adds to a result as it is printed: the findings, the pictures, the checks and the methods."""

from dataclasses import replace

import pandas as pd

from errorstrata.checks.assumptions import assumption_tests
from errorstrata.inference.analysis import Analysis
from errorstrata.report.documents.document import Document, Grid, Section, without_empty_columns
from errorstrata.report.documents.methods import methods_paragraph
from errorstrata.report.pictures.illustrating import illustrated
from errorstrata.treatments.skeleton import PlannedAnalysis
from errorstrata.version import __version__


def finished(document: Document, subject: Analysis | PlannedAnalysis, kind: str) -> Document:
    """`kind` is the report's format."""
    if kind == "text":
        return document
    document = illustrated(document, subject, kind)
    sections, closing = list(document.sections), list(document.closing)
    if isinstance(subject, Analysis) and "assumptions" not in dict(document.data()):
        table, failures = assumption_tests(subject)
        sections.append(assumptions_section(table))
        document = replace(document, notes=list(dict.fromkeys([*document.notes, *failures])))
    if isinstance(subject, Analysis):
        closing.append(Section("Methods", [methods_paragraph(subject)]))
    closing.append(Section("Made with", [f"errorstrata {__version__}{_call_text(document.call)}"]))
    return replace(document, sections=sections, closing=closing)


def assumptions_section(table: pd.DataFrame) -> Section:
    return Section(
        "Assumptions",
        [Grid("assumptions", table, without_empty_columns(table) if len(table) else None, by="stratum")],
    )


def _call_text(call: dict[str, object]) -> str:
    if "formula" not in call:
        return ""
    options = "".join(
        f", {name}={value!r}" for name, value in call.items() if name not in ("function", "formula", "data", "requests")
    )
    source = f", with data from {call['data']}" if "data" in call else ""
    return f": {call['function']}({call['formula']!r}, data{options}){source}"
