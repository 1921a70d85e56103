"""The document of a design, and the facts that head every document."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from errorstrata import tolerances
from errorstrata.formula.structure import Structure
from errorstrata.formula.terms import Term, term_name
from errorstrata.report.documents.document import Document, Grid, Section
from errorstrata.strata.layout import Layout
from errorstrata.treatments.skeleton import PlannedAnalysis


def design_document(design: PlannedAnalysis) -> Document:
    skeleton, expected = design.skeleton(), design.expected_mean_squares()
    shown = skeleton.drop(columns=[] if (skeleton["efficiency"] < tolerances.FULL_EFFICIENCY).any() else ["efficiency"])
    components = list(expected.columns[3:-1])
    if len(components) <= 8:
        shown["expected mean square"] = [_spelled(row, components) for row in expected.to_dict("records")]
    legend = ["V[...] is a variance component, and Q a term's fixed effects."] if len(components) <= 8 else []
    sections = [
        Section("Skeleton analysis", [Grid("skeleton", skeleton, shown, by="stratum"), *legend]),
        Section("", [Grid("expected_mean_squares", expected, None)]),
    ]
    return Document("Design", layout_facts(design.plan.layout, design.plan.structure), sections, design.notes)


def layout_facts(layout: Layout, structure: Structure) -> list[tuple[str, str]]:
    """The lines that head a printed design or analysis."""

    def spelled(terms: Sequence[Term]) -> str:
        names = [term_name(term) for term in terms]
        return " + ".join(names if len(names) <= 16 else [*names[:8], f"... ({len(names)} terms)"])

    levels = [f"{name} ({np.count_nonzero(pd.notna(f.levels))})" for name, f in layout.factors.items()]
    facts = [
        ("Treatments", spelled([(term.name,) for term in structure.terms])),
        ("Intercept", "" if structure.has_intercept else "none"),
        ("Numeric", ", ".join(structure.variables)),
        ("Blocks", spelled(structure.blocks)),
        ("Random", spelled(structure.random)),
        ("Levels", ", ".join(levels)),
        ("Units", f"{layout.units:,}"),
    ]
    return [(label, text) for label, text in facts if text]


def _spelled(row: Mapping[str, Any], components: list[str]) -> str:
    parts = [f"{row[name]:.4g} V[{name}]".removeprefix("1 ") for name in reversed(components) if row[name]]
    if row["source"] != "Residual":
        parts.append("Q")
    return " + ".join(parts)
