"""A job that makes a plan: its field book, its map, and a document that says how good it is and how to analyse it."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from errorstrata import tolerances
from errorstrata.api.design import Design
from errorstrata.api.planning import planned, plot_field
from errorstrata.api.results import record_of
from errorstrata.data.table import SOURCE, as_number
from errorstrata.errors import DataError, DesignError, InputError
from errorstrata.formula.model import as_texts
from errorstrata.formula.remedies import formula_sides
from errorstrata.formula.structure import Structure
from errorstrata.formula.terms import written_name
from errorstrata.jobs.expected import check_expected
from errorstrata.jobs.flags import for_shell
from errorstrata.jobs.keys import TEXTS, check_keys, entries_of
from errorstrata.notes import Note, warn
from errorstrata.planning.book import NUMBER, FieldPlan
from errorstrata.planning.efficiency import efficiency_table
from errorstrata.report.documents.design import design_document, layout_facts
from errorstrata.report.documents.document import Document, Grid, Section
from errorstrata.report.documents.means import labelled
from errorstrata.report.documents.plans import quality_sections
from errorstrata.report.formats.book import book_bytes
from errorstrata.report.pictures.field import with_caption
from errorstrata.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ARGUMENTS = {
    **dict.fromkeys(["treatments", "units"], (dict, list)),
    **dict.fromkeys(["applied_to", "replicates"], dict),
    **dict.fromkeys(["blocks", "order", "model", "carry_over"], str),
    **dict.fromkeys(["seed", "width"], int),
    **dict.fromkeys(["responses", "numeric", "covariates"], TEXTS),
    "spread": bool,
}
_GENERAL = {**dict.fromkeys(["title", "source", "method", "data"], str), "format": int, "read": dict}
_EXPECT = {"table": str, "columns": list, "rows": list, "keys": int, "tolerance": (int, float), "source": str}
# The line of a field book's properties that holds the spec for its analysis, as JSON.
SPEC_FACT = "Spec"
# The analysis that is given for a model tests each term after all the others, so these notes do not apply to it.
_OF_SEQUENTIAL_TESTS = ("order-of-terms", "partly-tested", "type-matters", "no-error")
_MOST_COLOURS, _MOST_NUMBERED = 12, 400


@dataclass(frozen=True, eq=False)
class PlanJob:
    """The `arguments` of `allocate`, and the `files` that they were read from. The search runs when first needed."""

    arguments: Mapping[str, Any]
    files: tuple[str, ...] = ()
    title: str | None = None
    source: str | None = None
    expected: tuple[Mapping[str, Any], ...] = ()

    @cached_property
    def plan(self) -> FieldPlan:
        return planned(**{**self.arguments, "responses": self.responses})

    @property
    def subject(self) -> pd.DataFrame:
        """The field book."""
        return self.plan.book

    @property
    def responses(self) -> list[str]:
        return as_texts("responses", self.arguments.get("responses")) or ["yield"]

    @property
    def treatments(self) -> list[str]:
        return [factor.name for factor in self.plan.request.treatments]

    @property
    def formula(self) -> str:
        """A table of combinations has a mean for each, unless there is a model."""
        joint = "*" if self.plan.request.combinations is None else "."
        return formula_sides(self.arguments.get("model", ""))[1] or joint.join(map(written_name, self.treatments))

    @cached_property
    def efficiencies(self) -> pd.DataFrame:
        return efficiency_table(self.plan.made.request, self.plan.made.levels)

    @property
    def _settled(self) -> tuple[str, ...]:
        return _OF_SEQUENTIAL_TESTS if self.plan.request.model else ()

    @cached_property
    def design(self) -> Design | str:
        """The design, or why it has no skeleton."""
        try:
            blocks, numeric = self.arguments.get("blocks"), self.arguments.get("numeric")
            return Design(self.formula, self.subject, blocks=blocks, numeric=numeric, accept=self._settled)
        except DesignError as error:
            return f"There is no skeleton analysis. {str(error).partition('. ')[0].rstrip('.')}."

    def analysis(self, file_name: str) -> dict[str, Any]:
        """The spec that analyses the book. Where blocks hold part of a factor's information, reml recovers it."""
        request = self.plan.request
        is_regular = not isinstance(self.design, str) and all(
            request.layout.is_uniform(request.layout.mask(term)) for term in request.blocks
        )
        if request.model:
            lines = [] if isinstance(self.design, str) else self.design.skeleton.query("source != 'Residual'")["source"]
            is_orthogonal = len(set(lines)) == len(lines)
        else:
            is_orthogonal = bool((self.efficiencies["efficiency"] > tolerances.FULL_EFFICIENCY).all())
        # Read from a file, labels such as 1.10 or NA would otherwise turn into numbers or gaps.
        texts = [name for name in [*request.layout.factors, *self.treatments] if _needs_care(self.subject[name])]
        spec = {
            "method": "anova" if is_regular and is_orthogonal else "reml",
            "data": file_name,
            "formula": f"{written_name(self.responses[0])} ~ {self.formula}",
            "blocks": self.arguments["blocks"] if request.blocks else "",
            "numeric": as_texts("numeric", self.arguments.get("numeric")),
            "covariates": list(map(written_name, request.covariates)),
            "ss_type": self._ss_type(is_regular and is_orthogonal),
            "more_responses": self.responses[1:],
            "read": {"labels": texts} if texts else {},
        }
        return {key: value for key, value in spec.items() if value}

    def _ss_type(self, is_anova: bool) -> int | None:
        """Where it is not the method's default. A model's terms are tested after all the others, unless some of them
        hold each other, as a control's and a mixture's do."""
        model = self.plan.request.model
        if model is None:
            return None
        is_aliased = not isinstance(self.design, str) and any(
            note.code == "aliased" for note in record_of(self.design).notes
        )
        if not model.has_intercept and not model.treatments:
            return None
        return (None if is_anova else 1) if is_aliased else (3 if is_anova else None)

    def command(self, file_name: str) -> str:
        """The same as a command line, for the first response."""
        spec = self.analysis(file_name)
        words = ["errorstrata", spec["method"], file_name, spec["formula"]]
        words += ["--blocks", spec["blocks"]] if "blocks" in spec else []
        words += [
            word for key in ("numeric", "covariates") for name in spec.get(key, ()) for word in (f"--{key}", name)
        ]
        words += ["--ss-type", str(spec["ss_type"])] if "ss_type" in spec else []
        words += ["--labels", ",".join(spec["read"]["labels"])] if "read" in spec else []
        return " ".join(map(for_shell, words))

    def document(self, file_name: str = "book.csv") -> Document:
        if isinstance(self.design, str):
            document = Document("", self._facts(), [], [Note("no-skeleton", self.design)])
        else:
            document = design_document(record_of(self.design))
            document = replace(document, notes=[note for note in document.notes if note.code not in self._settled])
        book, table = self.subject, None if self.plan.request.model else self.efficiencies
        shown = labelled(book.drop(columns=self.responses), book.columns.drop(self.responses))
        sections = [
            *document.sections,
            *quality_sections(table, self.plan.made.quality),
            Section("Field book", [Grid("plan", book, shown)]),
        ]
        facts = [("Source", self.source)] if self.source else []
        facts += [*document.facts, ("Seed", str(self.arguments["seed"]))]
        call = {name: value for name, value in self.arguments.items() if not isinstance(value, pd.DataFrame)}
        call = {
            "function": "allocate",
            **json.loads(json.dumps(call, default=str)),
            "analysis": self.command(file_name),
        }
        document = replace(document, title=self.title or "Field plan", facts=facts, sections=sections, call=call)
        if self.expected:
            facts.append(("Checked", f"{check_expected(dict(document.data()), self.expected)} expected values hold"))
        return document

    def _facts(self) -> list[tuple[str, str]]:
        request = self.plan.request
        return [("Treatments", self.formula), *layout_facts(request.layout, Structure((), request.blocks))]

    def book_bytes(self, kind: str, file_name: str) -> bytes:
        """`kind` is "csv" or "xlsx"."""
        facts = [*self._facts(), ("Seed", str(self.arguments["seed"])), ("Made with", f"errorstrata {__version__}")]
        facts += [("Analysis", self.command(file_name)), (SPEC_FACT, json.dumps(self.analysis(file_name)))]
        return book_bytes(self.subject, kind, facts)

    def figure(self) -> "Figure":
        """The map, with each plot's number and treatments, and its blocks outlined and named."""
        request, book = self.plan.request, self.subject
        first = min(request.treatments, key=lambda factor: request.layout.size(request.mask_of(factor)))
        outline = [".".join(map(written_name, term)) for term in request.blocks]
        colour = book[first.name].astype("category") if len(first.levels) <= _MOST_COLOURS else None
        texts = labelled(book, self.treatments)[self.treatments].agg(", ".join, axis=1)
        key = ", ".join(self.treatments)
        if len(book) <= _MOST_NUMBERED:
            key = f"#plot number; {key}"
            texts = "#" + labelled(book, [NUMBER])[NUMBER] + "\n" + texts
        try:
            figure = plot_field(book, colour=colour, label=texts, outline=outline)
        except DataError:
            figure = plot_field(book, colour=colour, outline=outline)
            warn("map-labels", "The field is too large for labels that could be read, so its map has none.")
            return figure
        return with_caption(figure, f"Labels: {key}")


def plan_job(spec: Mapping[str, Any], name: str, read_data: Callable[[Mapping[str, Any]], pd.DataFrame]) -> PlanJob:
    """The job of a spec whose method is allocate. Its `data`, if it has any, are the units."""
    check_keys(spec, {**_GENERAL, **ARGUMENTS, "expect": (dict, list)}, name, ["treatments", "seed"])
    if ("units" in spec) == ("data" in spec):
        raise InputError(f"{name} needs either [units], or data with a row for each plot. Give one of them.")
    expected = entries_of(spec, "expect", _EXPECT, ["table", "columns", "rows"])
    arguments = {key: spec[key] for key in ARGUMENTS if key in spec}
    for key in ("treatments", "units"):
        if isinstance(rows := arguments.get(key), list):
            if not rows or not all(isinstance(row, dict) for row in rows):
                raise InputError(f"{key} must map factors to their levels, or be rows, each headed [[{key}]].")
            arguments[key] = pd.DataFrame(rows)
    files: tuple[str, ...] = ()
    if "data" in spec:
        arguments["units"] = read_data(spec)
        files = tuple(filter(None, [arguments["units"].attrs.get(SOURCE)]))
    return PlanJob(arguments, files, spec.get("title"), spec.get("source"), tuple(expected))


def _needs_care(column: pd.Series) -> bool:
    return any(isinstance(label, str) and as_number(label) is not None for label in column.unique())
