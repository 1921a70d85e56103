"""Choices to a spec and its job, and a saved spec back to choices."""

import json
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import pandas as pd

from errorstrata.app.choices import Choices
from errorstrata.app.nesting import quoted
from errorstrata.app.questions import Interview, treatment_formula
from errorstrata.app.recipes import as_toml
from errorstrata.app.relations import Relations
from errorstrata.app.source import source_of
from errorstrata.errors import InputError, require_choice
from errorstrata.formula.model import as_texts, read_structure
from errorstrata.formula.remedies import formula_sides
from errorstrata.formula.tokens import Names
from errorstrata.jobs.job import Job
from errorstrata.jobs.keys import check_keys
from errorstrata.jobs.options import ANALYSIS_OPTIONS, FUNCTIONS
from errorstrata.jobs.spec import FORMAT, build_job, load_spec
from errorstrata.jobs.tables import TABLES
from errorstrata.notes import collecting
from errorstrata.report.documents.document import Document
from errorstrata.report.documents.of_records import REPORTED_MEANS

_FORMULA_KEYS = {"data": str, "read": dict, "formula": str, "blocks": str, "covariates": (str, list)}


@dataclass(frozen=True)
class Formulas:
    """The model as text. Each part is what the user typed, or else what the marks and answers build."""

    response: str
    treatments: str
    blocks: str | None  # None while a question is open
    covariates: str
    interview: Interview


def formulas_of(choices: Choices) -> Formulas:
    relations = Relations(source_of(choices).frame if choices.data else pd.DataFrame())
    columns = relations.names
    groups, treatments = choices.marked("group", columns), choices.marked("treatment", columns)
    typed, blocks = choices.typed, choices.typed.get("blocks")
    if "treatments" in typed:
        # The questions are about the treatments that will be analysed, whether or not they are marked.
        with suppress(InputError):
            written = read_structure(typed["treatments"].strip() or "1", Names(columns), None, None)
            treatments = [name for name in (*written.fixed_factors, *written.variables) if name not in groups]
            if written.blocks and blocks is None:
                blocks = ""
    interview = Interview(relations, groups, treatments, choices.answers, choices.offered)
    responses = [quoted(name, columns) for name in choices.marked("response", columns)]
    covariates = [quoted(name, columns) for name in choices.marked("covariate", columns)]
    if blocks is None and (groups or treatments or "treatments" in typed):
        blocks = interview.block_formula()
    return Formulas(
        typed.get("response", responses[0] if responses else ""),
        typed["treatments"] if "treatments" in typed else treatment_formula(relations, treatments),
        blocks,
        typed.get("covariates", " + ".join(covariates)),
        interview,
    )


def spec_of(choices: Choices, formulas: Formulas) -> dict[str, Any]:
    """The options of other methods stay among the choices, for when the user goes back to them."""
    method = choices.method
    require_choice("method", method, list(FUNCTIONS))
    if not formulas.response.strip() and method != "design":
        raise InputError("There is no response yet. In step 2, mark the column that was measured.")
    if formulas.blocks is None:
        raise InputError("The block structure is not known yet. In step 2, answer the questions or type it.")
    treatments = formulas.treatments.strip() or "1"
    spec = {
        "format": FORMAT,
        "method": method,
        "data": choices.data,
        "formula": f"{formulas.response.strip()} ~ {treatments}" if formulas.response.strip() else treatments,
        "blocks": formulas.blocks.strip(),
        "covariates": formulas.covariates.strip(),
        **choices.options,
        "read": {key: value for key, value in choices.read.items() if value != {}},
    }
    unused = _arguments_of_others(method)
    # An empty table is how a spec asks for a check.
    used = {
        key: value
        for key, value in spec.items()
        if key not in unused and value not in ("", []) and (value != {} or key in TABLES)
    }
    # By way of its text, so that what runs is exactly what is saved, with its tables in the same order.
    return tomllib.loads(as_toml(used))


def _arguments_of_others(method: str) -> set[str]:
    return {option.name for option in ANALYSIS_OPTIONS if method not in option.methods}


@dataclass(frozen=True)
class Outcome:
    """A job and its document, with every warning on the way among the notes."""

    job: Job
    document: Document


def run(spec: Mapping[str, Any], choices: Choices) -> Outcome:
    return _run(json.dumps(spec), choices.data, choices.upload, choices.content)


# The last fit is kept, so that a download does not wait for it again.
@lru_cache(maxsize=1)
def _run(spec_text: str, data: str, upload: str, content: bytes) -> Outcome:
    spec = json.loads(spec_text)
    source = source_of(Choices(data, upload, content, spec.get("read", {}))) if "data" in spec else None

    def read_data(part: Mapping[str, Any]) -> pd.DataFrame:
        if source is None or part is not spec:
            raise InputError(f"The spec also needs {part['data']}, and the page takes one file. Use errorstrata run.")
        return source.frame

    with collecting() as found:
        job = build_job(spec, "The spec", read_data)
        document = job.document(REPORTED_MEANS)
    notes = list(dict.fromkeys([*document.notes, *(source.cautions if source else []), *found]))
    call = document.call | ({"data": data} if upload else {})
    return Outcome(job, replace(document, notes=notes, call=call))


def choices_from(content: bytes, name: str) -> dict[str, Any]:
    """The choices that give a saved spec again. The file that it names is for the user to choose."""
    spec = load_spec(content, name)
    method = spec.get("method", "anova")
    if method == "allocate":
        raise InputError(f"{name} plans a trial. Open it under “Plan a trial”.")
    require_choice("method", method, list(FUNCTIONS))
    check_keys({key: spec[key] for key in _FORMULA_KEYS if key in spec}, _FORMULA_KEYS, name, ["formula"])
    if strangers := [key for key in spec if key in _arguments_of_others(method)]:
        raise InputError(f"{name} has the key {strangers[0]!r}, which {method} does not take. Remove it.")
    try:
        json.dumps(spec, allow_nan=False)
    except (TypeError, ValueError):
        raise InputError(f"{name} holds a date, nan or inf, which the page cannot keep. Use errorstrata run.") from None
    response, treatments = formula_sides(spec["formula"])
    typed = {
        "response": response.strip(),
        "treatments": treatments.strip(),
        "blocks": spec.get("blocks", ""),
        "covariates": " + ".join(as_texts("covariates", spec.get("covariates"))),
    }
    options = {key: value for key, value in spec.items() if key not in (*_FORMULA_KEYS, "format")}
    for key, value in options.items():
        # A spec may give one table where the page keeps a list of them.
        if (
            key in TABLES and TABLES[key].options or key in ("expect", "manuscript", "means", "accept")
        ) and not isinstance(value, list):
            options[key] = [value]
        elif isinstance(value, list) and key == "random":
            options[key] = " + ".join(as_texts(key, value))
    return {"data": spec.get("data", ""), "read": spec.get("read", {}), "typed": typed, "options": options}
