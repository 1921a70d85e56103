"""The second page: treatments and units in, a map and a field book out."""

import json
import secrets
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

from errorstrata.app.choices import Choices
from errorstrata.app.plans import STARTS, blocks_of, no_file, plan_choices, plan_spec, unit_names
from errorstrata.app.recipes import as_toml
from errorstrata.app.remedies import Shown
from errorstrata.app.rendering import Message, render
from errorstrata.app.screens.take import file_message
from errorstrata.errors import DataError, FormulaError, InputError, require_choice
from errorstrata.formula.model import read_structure
from errorstrata.formula.terms import term_name
from errorstrata.formula.tokens import Names
from errorstrata.jobs.allocation import PlanJob, plan_job
from errorstrata.jobs.spec import load_spec
from errorstrata.notes import collecting
from errorstrata.report.documents.document import Document, Picture, Section
from errorstrata.report.formats.book import BOOK_FORMATS
from errorstrata.report.pictures.canvas import as_file, as_svg

_SEEDS = 1_000_000


def screen(choices: Choices) -> Iterator[Message]:
    if "units" not in choices.plan:
        choices = replace(choices, plan={**next(iter(STARTS.values())), **choices.plan})
    if "seed" not in choices.plan:
        choices = replace(choices, plan={**choices.plan, "seed": secrets.randbelow(_SEEDS)})
    blocks, terms, fault = blocks_of(choices), [], None
    try:
        terms = [term_name(term) for term in read_structure("1", Names(unit_names(choices)), blocks, None).blocks]
    except FormulaError as error:
        fault = str(error)
    parts = {
        "factors": render("factors.html", form=choices.plan, terms=terms, is_typed="blocks" in choices.typed),
        "blocks-remark": render("remark.html", name="blocks", fault=fault, typed=choices.typed),
    }
    yield {"parts": parts, "changes": [(["plan"], choices.plan)], "built": {"blocks": blocks}}
    try:
        job, document = _planned(json.dumps(plan_spec(choices)))
    except InputError as error:
        refusal = render("notes.html", kind="error", title="There is no plan yet", notes=[Shown(str(error), [])])
        yield {"parts": {"report": refusal}}
        return
    report = render(
        "planned.html",
        warnings=[Shown(note, []) for note in document.notes if note.is_warning],
        notes=[Shown(note, []) for note in document.notes if not note.is_warning],
        document=replace(document, sections=[_map(job), *document.sections], notes=()),
        command=job.command("field-book.xlsx"),
    )
    yield {"parts": {"report": report}}


def download(choices: Choices) -> Iterator[Message]:
    kind, spec = choices.format, plan_spec(choices)
    require_choice("format", kind, [*BOOK_FORMATS, "pdf", "svg", "toml"])
    job, _ = _planned(json.dumps(spec))
    if kind == "toml":
        yield file_message("plan.toml", as_toml(spec).encode())
    elif kind in BOOK_FORMATS:
        yield file_message(f"field-book.{kind}", job.book_bytes(kind, f"field-book.{kind}"))
    elif kind == "svg":
        yield file_message("map.svg", as_svg(job.figure()))
    else:
        yield file_message("map.pdf", _as_pdf(job))


def _as_pdf(job: PlanJob) -> bytes:
    drawing = as_file(job.figure(), "pdf")
    if drawing.lacks_characters:
        raise InputError("The PDF's font lacks some of the labels' characters. Save the map as .svg.")
    return drawing.content


def _map(job: PlanJob) -> Section:
    try:
        return Section("Map", [Picture("The plan on the field.", job.figure())])
    except DataError as error:
        return Section("Map", [str(error)])


def open_spec(choices: Choices) -> Iterator[Message]:
    spec = load_spec(choices.content, choices.data)
    if spec.get("method") != "allocate":
        raise InputError(f"{choices.data} is not a plan from allocate. Open it under “Analyse a trial”.")
    plan_job(spec, choices.data, no_file)
    yield {"choices": plan_choices(spec)}


@lru_cache(maxsize=1)
def _planned(spec_text: str) -> tuple[PlanJob, Document]:
    with collecting() as found:
        job = plan_job(json.loads(spec_text), "The plan", no_file)
        document = job.document()
    return job, replace(document, notes=list(dict.fromkeys([*document.notes, *found])))
