"""Choices to a spec, and the spec to its job."""

import json
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import pandas as pd

from errorstrata.app.choices import Choices
from errorstrata.app.formulas import Formulas
from errorstrata.app.recipes import as_toml
from errorstrata.app.source import source_of
from errorstrata.errors import InputError, require_choice
from errorstrata.inference.analysis import Analysis
from errorstrata.jobs import traits
from errorstrata.jobs.failures import Failure
from errorstrata.jobs.job import Job
from errorstrata.jobs.options import ANALYSIS_OPTIONS, FUNCTIONS
from errorstrata.jobs.series import SeriesJob
from errorstrata.jobs.spec import FORMAT, build_job
from errorstrata.jobs.tables import TABLES
from errorstrata.notes import announce, collecting
from errorstrata.report.documents.of_records import REPORTED_MEANS
from errorstrata.report.finishing import Chapter, Draft


def spec_of(choices: Choices, formulas: Formulas) -> dict[str, Any]:
    """The options of other methods stay among the choices, for when the user goes back to them."""
    method = formulas.method
    require_choice("method", method, list(FUNCTIONS))
    if not formulas.response.strip() and method != "design":
        raise InputError("There is no response yet. In step 2, mark the column that was measured.")
    if formulas.blocks is None:
        raise InputError("The block structure is not known yet. In step 2, answer the questions or type it.")
    if not formulas.is_known and method != "design":
        raise InputError("A question is still open. Answer it in step 2.")
    treatments = formulas.treatments.strip() or "1"
    spec = {
        "format": FORMAT,
        "method": method,
        "data": choices.data,
        "formula": f"{formulas.response.strip()} ~ {treatments}" if formulas.response.strip() else treatments,
        "blocks": formulas.blocks.strip(),
        "covariates": formulas.covariates.strip(),
        **formulas.options,
        traits.KEY: [
            _entry(entry, method, formulas.options) for entry in formulas.further.values() if method != "design"
        ],
        "read": {key: value for key, value in choices.read.items() if value not in ({}, [])},
    }
    unused = arguments_of_others(method)
    # An empty table is how a spec asks for a check.
    used = {
        key: value
        for key, value in spec.items()
        if key not in unused and value not in ("", []) and (value != {} or key in TABLES)
    }
    # By way of its text, so that what runs is exactly what is saved, with its tables in the same order.
    return tomllib.loads(as_toml(used))


def _entry(entry: dict[str, Any], method: str, shared: Mapping[str, Any]) -> str | dict[str, Any]:
    """A further response, as text if it has no options of its own. An empty one takes back a `shared` one."""
    unused = arguments_of_others(entry.get("method", method))
    if entry.get("method") == method != "glmm":
        unused.add("method")
    entry = {
        key: value for key, value in entry.items() if key not in unused and (value not in ("", []) or shared.get(key))
    }
    return entry if len(entry) > 1 else str(entry["response"])


def arguments_of_others(method: str) -> set[str]:
    return {option.name for option in ANALYSIS_OPTIONS if method not in option.methods}


@dataclass(frozen=True)
class Outcome:
    """A job and its draft, with every warning on the way among the notes. `failures` are the parts that were
    refused."""

    job: Job | SeriesJob
    draft: Draft
    failures: list[Failure]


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

    failures: list[Failure] = []
    with collecting() as found:
        job = build_job(spec, "The spec", read_data)
        draft = job.draft(REPORTED_MEANS, failures)
    said = {note for document, _ in draft.chapters for note in document.notes} | set(
        draft.series.notes if draft.series else ()
    )
    unsaid = [note for note in [*(source.cautions if source else []), *found] if note not in said]
    named = {"data": data} if upload else {}
    chapters = []
    for own, subject in draft.chapters:
        accepted = subject.origin.accepted if isinstance(subject, Analysis) else spec.get("accept", [])
        with collecting():
            notes = announce([*own.notes, *unsaid], accepted)
        chapters.append(Chapter(replace(own, notes=notes, call=own.call | named), subject))
    return Outcome(job, draft._replace(chapters=chapters), failures)
