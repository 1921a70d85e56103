"""Step 2: marks and questions, the formulas that they build, and the analysis that those will give."""

from base64 import b64encode
from collections.abc import Callable, Iterator
from dataclasses import replace

from errorstrata import tolerances
from errorstrata.app.choices import FORMULAS, ROLES, Change, Choices
from errorstrata.app.questions import Interview
from errorstrata.app.relations import facts
from errorstrata.app.remedies import with_remedies
from errorstrata.app.rendering import Message, render
from errorstrata.app.screens.data import described
from errorstrata.app.source import source_of
from errorstrata.app.specs import Formulas, formulas_of, run, spec_of
from errorstrata.errors import FormulaError, InputError
from errorstrata.formula.expressions import parse_expression
from errorstrata.formula.model import read_covariates, read_structure
from errorstrata.formula.tokens import Names, tokenize
from errorstrata.report.pictures.canvas import as_svg
from errorstrata.report.pictures.hasse import strata_figure


def screen(choices: Choices) -> Iterator[Message]:
    frame, formulas = source_of(choices).frame, formulas_of(choices)
    interview, columns = formulas.interview, list(frame.columns)
    faults = _faults(formulas, choices, Names(columns))
    marked = {*interview.groups, *interview.treatments}
    others = [*choices.marked("covariate", columns), *(name for name in columns if name not in choices.roles)]
    found = facts(interview.relations, interview.groups, interview.treatments, others) if marked else []
    parts = {
        "roles": render("roles.html", columns=described(frame), roles=ROLES, total=len(columns)),
        "facts": render("facts.html", facts=found),
        "questions": render("questions.html", interview=interview, is_typed="blocks" in choices.typed),
    }
    for name in (*FORMULAS, "random"):
        parts[f"{name}-remark"] = render("remark.html", name=name, fault=faults.get(name), typed=choices.typed)
    built = {name: getattr(formulas, name) or "" for name in FORMULAS}
    yield {"parts": parts, "built": built, "changes": list(_offers(interview))}
    if faults.keys() & {"treatments", "blocks", "random"}:
        skeleton = render("hint.html", text="The analysis will show here once the formula is mended.")
    elif formulas.blocks is None:
        skeleton = render("hint.html", text="The analysis will show here once the questions are answered.")
    else:
        skeleton = _skeleton(choices, formulas)
    yield {"parts": {"skeleton": skeleton}}


def _offers(interview: Interview) -> Iterator[Change]:
    """Records the options that are now shown, and unticks a question that has gained one."""
    for question in interview.questions:
        if interview.is_outdated(question):
            yield ["answers", question.key], None
            yield ["offered", question.key], list(question.options)
        elif question.key not in interview.offered:
            yield ["offered", question.key], list(question.options)


def _faults(formulas: Formulas, choices: Choices, names: Names) -> dict[str, str]:
    """Each formula is read alone, so that its mistake can stand under it."""
    response, treatments = formulas.response, formulas.treatments.strip() or "1"
    blocks, random = (formulas.blocks or "").strip(), choices.options.get("random")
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
    layout = replace(choices, options={"method": "design", "random": choices.options.get("random", "")})
    try:
        outcome = run(spec_of(layout, replace(formulas, response="")), layout)
    except InputError as error:
        notes = [with_remedies(error, choices, formulas)]
        return render("notes.html", kind="warning", title="This has no analysis by strata", notes=notes)
    skeleton = dict(outcome.document.data())["skeleton"]
    warnings = [note for note in outcome.document.notes if note.is_warning]
    return render(
        "skeleton.html",
        strata=[(name, rows.to_dict("records")) for name, rows in skeleton.groupby("stratum", sort=False)],
        has_efficiency=(skeleton["efficiency"] < tolerances.FULL_EFFICIENCY).any(),
        has_covariates=bool(formulas.covariates.strip()),
        diagram=b64encode(as_svg(strata_figure(outcome.job.record))).decode(),
        notes=[with_remedies(note, choices, formulas) for note in warnings],
    )
