"""Step 3: the options of the analysis, and its report with the warnings first."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from errorstrata.app.choices import Choices
from errorstrata.app.nesting import quoted
from errorstrata.app.remedies import Button, with_remedies
from errorstrata.app.rendering import Message, render
from errorstrata.app.specs import Formulas, formulas_of, run, spec_of
from errorstrata.errors import InputError, listing
from errorstrata.formula.expressions import Expression
from errorstrata.formula.model import read_covariates, read_structure
from errorstrata.formula.structure import Structure
from errorstrata.formula.terms import factors_of, term_name
from errorstrata.formula.tokens import Names
from errorstrata.inference.adjust import LETTER_ADJUSTMENTS
from errorstrata.jobs.options import options_of
from errorstrata.jobs.tables import TABLES, tables_of
from errorstrata.mixed.covariance.structure import STRUCTURES
from errorstrata.mixed.families.family import FAMILIES
from errorstrata.report.documents.document import Document, Picture, Section
from errorstrata.report.finishing import finished
from errorstrata.report.pictures.canvas import as_svg
from errorstrata.report.pictures.hasse import strata_figure

_DIAGRAM = "The strata, each under the units that hold it."
_MOST_TERMS = 40
_MOST_COLUMNS = 200


def screen(choices: Choices) -> Iterator[Message]:
    formulas = formulas_of(choices)
    # The options come first, so that they can be changed while a fit runs, or after it has failed.
    parts = {"options": _options(choices, formulas), "asked": render("asked.html", asked=list(_asked(choices)))}
    yield {"parts": parts, "built": {"response": formulas.response}}
    try:
        outcome = run(spec_of(choices, formulas), choices)
        record = outcome.job.record
        # The pictures take longer than most fits, so the tables go first, under the one picture that precedes them.
        tables = finished(outcome.document, record, "markdown")
        diagram = Section("Design", [Picture(_DIAGRAM, as_svg(strata_figure(record)))])
        early = _report(replace(tables, sections=[diagram, *tables.sections]), choices, formulas)
        yield {"parts": {"report": early}, "current": "report", "progress": "Drawing the pictures"}
        report = _report(finished(tables, record, "html"), choices, formulas)
    except InputError as error:
        notes = [with_remedies(error, choices, formulas)]
        report = render("notes.html", kind="error", title="There is no result yet", notes=notes)
    yield {"parts": {"report": report}}


def _report(document: Document, choices: Choices, formulas: Formulas) -> str:
    warnings = [note for note in document.notes if note.is_warning]
    return render(
        "report.html",
        warnings=[with_remedies(note, choices, formulas) for note in warnings],
        notes=[with_remedies(note, choices, formulas) for note in document.notes if note not in warnings],
        document=replace(document, notes=()),
    )


def _options(choices: Choices, formulas: Formulas) -> str:
    columns = formulas.interview.relations.names
    structure, random, covariates = Structure((), ()), choices.options.get("random"), tuple[Expression, ...]()
    with suppress(InputError):
        covariates = read_covariates(formulas.covariates, Names(columns))
        numeric = choices.options.get("numeric")
        structure = read_structure(
            formulas.treatments or "1", Names(columns), formulas.blocks, random, numeric, covariates
        )
    marked = [quoted(name, columns) for name in choices.marked("response", columns)]
    responses = [form.format(name) for name in marked for form in ("{}", "log({})", "sqrt({})")]
    groupings = structure.groupings[:_MOST_TERMS]
    lists = {
        "columns": columns[:_MOST_COLUMNS],
        "terms": [term_name(term) for term in structure.treatments[:_MOST_TERMS]],
        "factors": structure.fixed_factors,
        "numbers": factors_of([structure.variables, *(covariate.columns for covariate in covariates)]),
        "groupings": [term_name(term) for term in groupings],
    }
    family = FAMILIES.get(choices.options.get("family", ""))
    return render(
        "options.html",
        method=choices.method,
        chosen=choices.options,
        arguments=options_of(choices.method),
        tables=[kind for kind in tables_of(choices.method) if kind.form],
        lists=lists,
        marked=choices.marked("response", columns),
        responses=list(dict.fromkeys([*responses, formulas.response])),
        names=[quoted(name, columns) for name in lists["columns"]],
        units=[".".join(quoted(name, columns) for name in term) for term in groupings],
        letter_adjustments=LETTER_ADJUSTMENTS,
        links=family.links if family else (),
        size_option=family.size_option if family else "",
        structures={
            keyword: f"{kind.over_time} ({keyword})" for keyword, kind in sorted(STRUCTURES.items()) if kind.over_time
        },
    )


def _asked(choices: Choices) -> Iterator[Button]:
    """Each further table that is asked for, and the change that removes it."""
    for kind, given in choices.options.items():
        if kind not in (*TABLES, "manuscript", "expect"):
            continue
        if isinstance(given, list):
            for place, options in enumerate(given):
                yield Button(_in_words(kind, options), [(["options", kind, place], None)])
        else:
            yield Button(_in_words(kind, given), [(["options", kind], None)])


def _in_words(kind: str, options: Any) -> str:
    if kind == "expect":
        return "the spec's expected values"
    if not isinstance(options, dict):
        return f"{kind}: {options}"
    words = {key: listing(value) if isinstance(value, list) else str(value) for key, value in options.items()}
    details = [text if key == "term" else f"{key} {text}" for key, text in words.items()]
    return ": ".join(filter(None, [kind.replace("_", " "), ", ".join(details)]))
