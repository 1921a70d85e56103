"""Step 3: the options of the analysis, and its report with the warnings first."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from errorstrata.app.choices import Choices
from errorstrata.app.formulas import Formulas, formulas_of
from errorstrata.app.relations import Relations
from errorstrata.app.remedies import FIRST, Button, Shown, with_remedies
from errorstrata.app.rendering import Message, render
from errorstrata.app.screens.design import built
from errorstrata.app.screens.options import options_panel, power_form
from errorstrata.app.specs import Outcome, run, spec_of
from errorstrata.data.factor import label_text
from errorstrata.errors import InputError, listing
from errorstrata.inference.analysis import Analysis
from errorstrata.jobs import traits
from errorstrata.jobs.failures import Failure
from errorstrata.jobs.job import Job
from errorstrata.jobs.tables import TABLES
from errorstrata.report.documents.document import Document
from errorstrata.report.documents.outliers import outliers_of
from errorstrata.report.finishing import finished
from errorstrata.report.pictures.illustrating import design_section


def screen(choices: Choices) -> Iterator[Message]:
    formulas = formulas_of(choices)
    # The options come first, so that they can be changed while a fit runs, or after it has failed.
    parts = {
        "options": options_panel(choices, formulas),
        "asked": render("asked.html", asked=list(_asked(choices)), left_out=list(_left_out(choices))),
    }
    yield {"parts": parts, "built": built(formulas)}
    try:
        outcome = run(spec_of(choices, formulas), choices)
        # The pictures take longer than most fits, so the tables go first, under the one picture that precedes them.
        tables = finished(outcome.draft, "markdown")
        if isinstance(outcome.job, Job):
            tables = replace(tables, sections=[design_section(outcome.job.record), *tables.sections])
        early = _report(outcome, tables, choices, formulas)
        parts = {"report": early, "power": power_form(outcome, formulas)}
        yield {"parts": parts, "current": "report", "progress": "Drawing the pictures"}
        yield {"parts": {"report": _report(outcome, finished(outcome.draft, "html"), choices, formulas)}}
    except InputError as error:
        notes = [with_remedies(error, choices, formulas)]
        yield {
            "parts": {
                "report": render("notes.html", kind="error", title="There is no result yet", notes=notes),
                "power": "",
            }
        }


def _report(outcome: Outcome, document: Document, choices: Choices, formulas: Formulas) -> str:
    failed = {failure.place for failure in outcome.failures if failure.key == traits.KEY}
    names = [FIRST, *(name for place, name in enumerate(formulas.further) if place not in failed)]
    places = dict(zip(document.notes, document.note_traits, strict=False))
    is_alone = len(names) == 1
    shown = {
        note: with_remedies(note, choices, formulas, [names[at] for at in places.get(note, [0] if is_alone else [])])
        for note in document.notes
    }
    return render(
        "report.html",
        failures=list(
            {one.text: one for one in (_failure(one, choices, formulas) for one in outcome.failures)}.values()
        ),
        warnings=[shown[note] for note in document.notes if note.is_warning],
        notes=[shown[note] for note in document.notes if not note.is_warning],
        outliers=[] if outcome.draft.series else list(_outliers(outcome, choices)),
        document=replace(document, notes=()),
    )


def _failure(failure: Failure, choices: Choices, formulas: Formulas) -> Shown:
    key, place, error = failure
    if key == traits.KEY:
        name = list(formulas.further)[place]
        shown = with_remedies(error, choices, formulas, [name])
        return Shown(
            shown.text,
            [*shown.remedies, Button(f"Leave {name} out", [(["roles", name], None), (["traits", name], None)])],
        )
    shown, given = with_remedies(error, choices, formulas), choices.options[key]
    is_listed = isinstance(given, list) and key not in ("means", "expect")
    removal = Button("Remove this table", [(["options", key, place] if is_listed else ["options", key], None)])
    return Shown(f"{_in_words(key, given[place] if is_listed else given)}: {shown.text}", [*shown.remedies, removal])


def _outliers(outcome: Outcome, choices: Choices) -> Iterator[Button]:
    """A button for each flagged unit, which leaves it out by its labels and, if others share those, by its value."""
    frame, excluded = outcome.job.data, _exclusions(choices)
    for _, fit in outcome.draft.chapters:
        for outlier in outliers_of(fit)[0] if isinstance(fit, Analysis) else ():
            assert isinstance(fit, Analysis)
            names, row = list(outlier.factors), frame.iloc[[outlier.row]]
            is_single_row = outlier.stratum == fit.strata.names[fit.strata.lowest]
            if is_single_row and not (names and Relations(frame).tells_rows_apart(names)):
                names += [
                    name for name in (*fit.model.structure.variables, *fit.model.response.columns) if name not in names
                ]
            unit = {name: label_text(row[name].iloc[0]) for name in names}
            words = f"{outlier.label}: {fit.model.response.name} is {'high' if outlier.residual > 0 else 'low'}"
            yield Button(words, [(["read", "exclude"], [*excluded, unit])])


def _exclusions(choices: Choices) -> list[dict[str, Any]]:
    given = choices.read.get("exclude", [])
    return given if isinstance(given, list) else [given]


def _left_out(choices: Choices) -> Iterator[Button]:
    excluded = _exclusions(choices)
    for unit in excluded:
        words = ", ".join(f"{name} {value}" for name, value in unit.items())
        yield Button(words, [(["read", "exclude"], [other for other in excluded if other is not unit] or None)])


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
    words = {key: text for key, text in words.items() if not isinstance(options[key], dict)}
    details = [text if key == "term" else f"{key} {text}" for key, text in words.items()]
    return ": ".join(filter(None, [kind.replace("_", " "), ", ".join(details)]))
