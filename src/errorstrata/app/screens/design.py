"""Step 2: marks and questions, the formulas that they build, and the analysis that those will give."""

from base64 import b64encode
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from errorstrata import tolerances
from errorstrata.app.choices import FORMULAS, ROLES, Change, Choices
from errorstrata.app.designs import DESIGNS
from errorstrata.app.formulas import Formulas, formulas_of
from errorstrata.app.questions import Interview
from errorstrata.app.relations import facts
from errorstrata.app.remedies import with_remedies
from errorstrata.app.rendering import Message, render
from errorstrata.app.screens.data import described
from errorstrata.app.sketch import first_block, tests_in_words
from errorstrata.app.source import source_of
from errorstrata.app.specs import run, spec_of
from errorstrata.errors import DesignError, FormulaError, InputError
from errorstrata.formula.expressions import parse_expression
from errorstrata.formula.model import read_covariates, read_structure
from errorstrata.formula.tokens import Names, tokenize
from errorstrata.jobs.options import options_of
from errorstrata.jobs.traits import OWN_OPTIONS
from errorstrata.report.pictures.canvas import as_svg
from errorstrata.report.pictures.hasse import strata_figure


def screen(choices: Choices) -> Iterator[Message]:
    frame, formulas = source_of(choices).frame, formulas_of(choices)
    interview, columns = formulas.interview, list(frame.columns)
    faults = _faults(formulas, Names(columns))
    marked = {*interview.groups, *interview.treatments}
    others = [name for name in columns if name not in marked and choices.roles.get(name) != "response"]
    found = facts(interview.relations, interview.groups, interview.treatments, others) if marked else []
    parts = {
        "roles": _roles(choices, formulas),
        "facts": render("facts.html", facts=found),
        "questions": render("questions.html", interview=interview, is_typed="blocks" in choices.typed),
    }
    for name in (*FORMULAS, "random"):
        parts[f"{name}-remark"] = render("remark.html", name=name, fault=faults.get(name), typed=choices.typed)
    yield {"parts": parts, "built": built(formulas), "changes": list(_offers(interview))}
    if faults.keys() & {"treatments", "blocks", "random"}:
        skeleton = render("hint.html", text="The analysis will show here once the formula is mended.")
    elif formulas.blocks is None:
        skeleton = render("hint.html", text="The analysis will show here once the questions are answered.")
    else:
        skeleton = _skeleton(choices, formulas)
    yield {"parts": {"skeleton": skeleton}}


def built(formulas: Formulas) -> dict[str, Any]:
    """What the controls show where nothing was chosen in them."""
    return {name: getattr(formulas, name) or "" for name in FORMULAS} | formulas.options


def _roles(choices: Choices, formulas: Formulas) -> str:
    """A design asks for its parts, and then only for what was measured."""
    interview, frame = formulas.interview, formulas.interview.relations.frame
    columns, roles, template = described(frame), ROLES, DESIGNS.get(choices.design)
    if template is None and not (choices.design or choices.roles):
        return ""
    # A column with a different fraction in most rows cannot be a factor.
    labels = [name for name, *_ in columns if frame[name].dtype.kind != "f" or 2 * frame[name].nunique() <= len(frame)]
    if template is not None:
        columns = [column for column in columns if column.name not in (*interview.groups, *interview.treatments)]
        roles = {role: ROLES[role] for role in ("response", "covariate")}
    more = len(frame.columns) - len(described(frame.iloc[:0]))
    clears = _owned_choices(choices, formulas)
    return render("roles.html", design=template, labels=labels, columns=columns, roles=roles, more=more, clears=clears)


def _owned_choices(choices: Choices, formulas: Formulas) -> dict[str, list[list[str]]]:
    """For each response, the choices that must go when its mark does, or the next response would inherit them."""
    owned = {name: [["traits", name]] for name in choices.traits}
    if formulas.first:
        family = [["options", key] for key in OWN_OPTIONS] if formulas.method == "glmm" else []
        owned[formulas.first] = [["traits", formulas.first], ["typed", "response"], *family]
    return owned


def _offers(interview: Interview) -> Iterator[Change]:
    """Records the options that are now shown, and unticks a question that has gained one."""
    for question in interview.questions:
        if interview.is_outdated(question):
            yield ["answers", question.key], None
            yield ["offered", question.key], list(question.options)
        elif question.key not in interview.offered:
            yield ["offered", question.key], list(question.options)


def _faults(formulas: Formulas, names: Names) -> dict[str, str]:
    """Each formula is read alone, so that its mistake can stand under it."""
    response, treatments = formulas.response, formulas.treatments.strip() or "1"
    blocks, random = (formulas.blocks or "").strip(), formulas.options.get("random")
    readers: dict[str, Callable[[], object]] = {
        "response": lambda: response.strip() and parse_expression(response, tokenize(response, names)[:-1], 0, names),
        "treatments": lambda: read_structure(treatments, names, None, None),
        "blocks": lambda: read_structure("1", names, blocks, None),
        "covariates": lambda: read_covariates(formulas.covariates, names),
        "random": lambda: faults or read_structure(treatments, names, blocks, random),
    }
    faults: dict[str, str] = {}
    for name, read in readers.items():
        try:
            read()
        except FormulaError as error:
            faults[name] = str(error)
    return faults


def _skeleton(choices: Choices, formulas: Formulas) -> str:
    options = {key: formulas.options.get(key, "") for key in options_of("design") if key != "blocks"} | {
        "method": "design"
    }
    try:
        outcome = run(spec_of(choices, replace(formulas, response="", options=options)), choices)
    except InputError as error:
        notes = [with_remedies(error, choices, formulas)]
        title = "This has no analysis by strata" + (
            ", but a mixed model needs none" if formulas.method != "anova" else ""
        )
        drawn = _sketch(formulas) if isinstance(error, DesignError) else ""
        return drawn + render(
            "notes.html", kind="warning" if formulas.method == "anova" else "note-box", title=title, notes=notes
        )
    document, design = outcome.draft.chapters[0]
    skeleton = dict(document.data())["skeleton"]
    return _sketch(formulas, tests_in_words(skeleton, bool(options["random"]))) + render(
        "skeleton.html",
        strata=[(name, rows.to_dict("records")) for name, rows in skeleton.groupby("stratum", sort=False)],
        has_efficiency=(skeleton["efficiency"] < tolerances.FULL_EFFICIENCY).any(),
        has_covariates=bool(formulas.covariates.strip()),
        diagram=b64encode(as_svg(strata_figure(design))).decode(),
        notes=[with_remedies(note, choices, formulas) for note in document.notes if note.is_warning],
    )


def _sketch(formulas: Formulas, tests: str = "") -> str:
    frame = formulas.interview.relations.frame
    structure = read_structure(formulas.treatments.strip() or "1", Names(list(frame.columns)), formulas.blocks, None)
    sampled = (
        f"Conclusions are meant for other levels of {formulas.options['random']} too."
        if formulas.options.get("random")
        else ""
    )
    sentences = [formulas.options.get("description", ""), sampled, tests]
    return render("sketch.html", box=first_block(frame, structure), words=" ".join(filter(None, sentences)))
