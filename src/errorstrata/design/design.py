"""The public view of a plan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from errorstrata.data.table import Table
from errorstrata.design.expectations import Expectations
from errorstrata.design.layout import Layout
from errorstrata.design.plan import Plan, read_layout
from errorstrata.design.remarks import plan_notes
from errorstrata.design.restore import restore
from errorstrata.design.strata import Strata
from errorstrata.design.suspects import suspects
from errorstrata.errors import Doubt, announce
from errorstrata.formula.model import Structure, Texts, read_structure
from errorstrata.formula.terms import Term, term_name
from errorstrata.formula.tokens import Names
from errorstrata.tables.document import Document, Grid, Section, free_name
from errorstrata.tables.result import Result

if TYPE_CHECKING:
    from errorstrata.design.projector import Projector


@dataclass(frozen=True)
class Stratum:
    """One stratum: its `name`, its `df` and its `projector`."""

    name: str
    df: int
    _strata: Strata = field(repr=False)
    _place: int = field(repr=False)

    @property
    def projector(self) -> "Projector":
        """A scipy `LinearOperator` on the units, with `toarray()`."""
        from errorstrata.design.projector import Projector

        return Projector(self._strata, self._place)


class Design(Result):
    """The strata of a layout and the lines of its analysis, before there is a response.

    `treatments` and `blocks` are structures such as "variety*nitrogen" and "block/variety/nitrogen";
    `data` has a row for each unit. `random` names treatment factors whose levels are a sample.
    Print a design to see where each term will be tested, and on how many degrees of freedom.
    """

    _plan: Plan
    _expectations: Expectations
    _sources: tuple[str, ...] = ()
    notes: tuple[str, ...]

    def __init__(self, treatments: str, data: Any, *, blocks: str | None = None, random: Texts = None) -> None:
        table = Table(data)
        structure = read_structure(treatments, Names(table.names), blocks, random)
        layout = read_layout(table, structure)
        notes = suspects(table, layout, structure)
        plan = Plan(structure, layout)
        expectations = Expectations(plan)
        if absent := restore(layout, structure).units - layout.units:
            notes.append(
                Doubt(
                    f"The layout seems to lack {absent:,} of its rows. anova would estimate them as missing plots, so "
                    "its lines and their power would differ from these, which are for the rows as they stand."
                )
            )
        notes += plan_notes(plan, expectations)
        self._set(_plan=plan, _expectations=expectations, _sources=table.sources, notes=announce(notes))

    @classmethod
    def _of(cls, expectations: Expectations) -> "Design":
        design = cls.__new__(cls)
        notes = tuple(map(str, plan_notes(expectations.plan, expectations)))
        design._set(_plan=expectations.plan, _expectations=expectations, notes=notes)
        return design

    @property
    def strata(self) -> Mapping[str, Stratum]:
        """The strata by name, coarse to fine."""
        strata = self._plan.strata
        named = enumerate(zip(strata.names, strata.df, strict=True))
        return MappingProxyType({name: Stratum(name, df, strata, at) for at, (name, df) in named if df})

    @property
    def skeleton(self) -> pd.DataFrame:
        """`stratum source df efficiency` for each line."""
        plan = self._plan
        rows = [(plan.strata.names[x.stratum], plan.source(x), x.df, x.efficiency) for x in plan.lines if x.df]
        return pd.DataFrame(rows, columns=["stratum", "source", "df", "efficiency"])

    @property
    def expected_mean_squares(self) -> pd.DataFrame:
        """`stratum source df`, the multiple of each variance component under its stratum's name, and `fixed`.

        `fixed` multiplies the sum of the term's squared effects over its df. It is 0 for a residual,
        and NaN where unequal replication or efficiency leaves no single multiple.
        """
        plan, expectations = self._plan, self._expectations
        lines = [line for line in plan.lines if line.df]
        multiples = np.array([expectations.of_line(line) for line in lines])
        columns = dict(self.skeleton[["stratum", "source", "df"]].items())
        for stratum in np.flatnonzero(expectations.has_component):
            columns[free_name(plan.strata.names[stratum], [*columns, "fixed"])] = multiples[:, stratum]
        fixed = np.zeros(len(lines))
        for at, line in enumerate(lines):
            if line.term is not None:
                mask = plan.layout.mask(plan.terms[line.term])
                simple = plan.layout.is_uniform(mask) and line.efficiency > 1 - 1e-9
                fixed[at] = plan.layout.units / plan.layout.size(mask) if simple else np.nan
        return pd.DataFrame({**columns, "fixed": fixed})

    def _document(self) -> Document:
        skeleton, expected = self.skeleton, self.expected_mean_squares
        shown = skeleton.drop(columns=[] if (skeleton["efficiency"] < 1 - 1e-9).any() else ["efficiency"])
        components = list(expected.columns[3:-1])
        if len(components) <= 8:
            shown["expected mean square"] = [_spelled(row, components) for row in expected.to_dict("records")]
        legend = ["V[...] is a variance component, and Q a term's fixed effects."] if len(components) <= 8 else []
        sections = [
            Section("Skeleton analysis", [Grid("skeleton", skeleton, shown, by="stratum"), *legend]),
            Section("", [Grid("expected_mean_squares", expected, None)]),
        ]
        return Document("Design", layout_facts(self._plan.layout, self._plan.structure), sections, self.notes)


def layout_facts(layout: Layout, structure: Structure) -> list[tuple[str, str]]:
    """The lines that head a printed design or analysis."""

    def spelled(terms: Sequence[Term]) -> str:
        names = [term_name(term) for term in terms]
        return " + ".join(names if len(names) <= 16 else [*names[:8], f"... ({len(names)} terms)"])

    levels = [f"{name} ({np.count_nonzero(pd.notna(f.levels))})" for name, f in layout.factors.items()]
    facts = [
        ("Treatments", spelled(structure.treatments)),
        ("Blocks", spelled(structure.blocks)),
        ("Random", spelled(structure.random)),
        ("Levels", ", ".join(levels)),
        ("Units", f"{layout.units:,}"),
    ]
    return [(label, text) for label, text in facts if text]


def _spelled(row: Mapping[str, Any], components: list[str]) -> str:
    parts = [f"{row[name]:.4g} V[{name}]".removeprefix("1 ") for name in reversed(components) if row[name]]
    return " + ".join(parts + ["Q"] * (row["source"] != "Residual"))
