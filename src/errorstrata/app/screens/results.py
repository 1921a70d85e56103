"""Step 3: the options of the analysis, and its report with the warnings first."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from errorstrata.app.choices import Choices
from errorstrata.app.nesting import quoted
from errorstrata.app.remedies import Remedy, with_remedies
from errorstrata.app.rendering import Message, render
from errorstrata.app.specs import Formulas, formulas_of, run, spec_of
from errorstrata.errors import InputError, WarningNote, listing
from errorstrata.formula.model import Structure, read_structure
from errorstrata.formula.terms import factors_of, term_name
from errorstrata.formula.tokens import Names
from errorstrata.inference.adjust import ADJUSTMENTS, ALTERNATIVES, LETTER_ADJUSTMENTS
from errorstrata.jobs.manuscript import TABLE_OPTIONS
from errorstrata.jobs.methods import METHODS
from errorstrata.jobs.requests import CHECKS, OPTIONS
from errorstrata.mixed.families import FAMILIES
from errorstrata.report.canvas import as_svg
from errorstrata.report.document import Document, Picture, Section
from errorstrata.report.hasse import strata_figure
from errorstrata.report.write import finished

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
        notes = [with_remedies(str(error), choices, formulas)]
        report = render("notes.html", kind="error", title="There is no result yet", notes=notes)
    yield {"parts": {"report": report}}


def _report(document: Document, choices: Choices, formulas: Formulas) -> str:
    warnings = [note for note in document.notes if isinstance(note, WarningNote)]
    return render(
        "report.html",
        warnings=[with_remedies(note, choices, formulas) for note in warnings],
        notes=[with_remedies(note, choices, formulas) for note in document.notes if note not in warnings],
        document=replace(document, notes=()),
    )


def _options(choices: Choices, formulas: Formulas) -> str:
    columns = formulas.interview.relations.names
    structure, random = Structure((), ()), choices.options.get("random")
    with suppress(InputError):
        structure = read_structure(formulas.treatments or "1", Names(columns), formulas.blocks, random)
    marked = [quoted(name, columns) for name in choices.marked("response", columns)]
    responses = [form.format(name) for name in marked for form in ("{}", "log({})", "sqrt({})")]
    groupings = structure.groupings[:_MOST_TERMS]
    return render(
        "options.html",
        method=choices.method,
        chosen=choices.options,
        arguments=METHODS[choices.method].arguments,
        marked=choices.marked("response", columns),
        responses=list(dict.fromkeys([*responses, formulas.response])),
        columns=columns[:_MOST_COLUMNS],
        names=[quoted(name, columns) for name in columns[:_MOST_COLUMNS]],
        terms=[term_name(term) for term in structure.treatments[:_MOST_TERMS]],
        factors=factors_of(structure.treatments),
        groupings=[term_name(term) for term in groupings],
        units=[".".join(quoted(name, columns) for name in term) for term in groupings],
        adjustments=ADJUSTMENTS,
        letter_adjustments=LETTER_ADJUSTMENTS,
        alternatives=ALTERNATIVES,
        links=FAMILIES.get(choices.options.get("family", ""), ()),
        requests={**OPTIONS, "manuscript": TABLE_OPTIONS},
        checks={kind: title for kind, (_, title) in CHECKS.items()},
    )


def _asked(choices: Choices) -> Iterator[Remedy]:
    """Each further table that is asked for, and the change that removes it."""
    for kind, given in choices.options.items():
        if kind not in (*OPTIONS, "manuscript", "expect"):
            continue
        if isinstance(given, list):
            for place, options in enumerate(given):
                yield Remedy(_in_words(kind, options), [(["options", kind, place], None)])
        else:
            yield Remedy(_in_words(kind, given), [(["options", kind], None)])


def _in_words(kind: str, options: Any) -> str:
    if kind == "expect":
        return "the spec's expected values"
    if not isinstance(options, dict):
        return f"{kind}: {options}"
    words = {key: listing(value) if isinstance(value, list) else str(value) for key, value in options.items()}
    details = [text if key == "term" else f"{key} {text}" for key, text in words.items()]
    return ": ".join(filter(None, [kind.replace("_", " "), ", ".join(details)]))
