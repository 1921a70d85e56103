"""Requests for further tables, answered as sections of a document."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib import import_module
from typing import Any, NamedTuple

import pandas as pd

from errorstrata.api.design import Design
from errorstrata.api.results import record_of
from errorstrata.errors import InputError, listing
from errorstrata.formula.model import as_texts
from errorstrata.jobs.failures import Failure, attempt
from errorstrata.jobs.keys import entries_of
from errorstrata.jobs.options import types_of
from errorstrata.jobs.sections import Asked
from errorstrata.jobs.table_kind import TableKind
from errorstrata.jobs.tables import TABLES
from errorstrata.notes import announce, collecting
from errorstrata.report.documents.document import Document, Section
from errorstrata.report.documents.editing import without_data


class Request(NamedTuple):
    """A further table that is asked for, and its options."""

    kind: str
    options: Mapping[str, Any]


def requests_in(spec: Mapping[str, Any]) -> list[Request]:
    """In the spec's own order."""
    requests = []
    for name in (name for name in spec if name in TABLES):
        kind = TABLES[name]
        if kind.named_alone:
            entries = [dict.fromkeys(kind.required, text) for text in as_texts(name, spec[name])]
        else:
            entries = entries_of(spec, name, types_of(kind.by_name), kind.required)
        requests += [Request(name, options) for options in entries]
    return requests


def extended(
    document: Document,
    subject: Any,
    data: pd.DataFrame,
    requests: list[Request],
    refit: Callable[..., Any] | None,
    failures: list[Failure] | None = None,
) -> Document:
    """`subject` is a fit or a design. A table that is asked for takes the place of one that has its key."""
    added, keys, answered = list[Section](), set[str](), []
    with collecting() as notes:
        for at, (name, options) in enumerate(requests):
            with attempt(failures, name, sum(earlier.kind == name for earlier in requests[:at])):
                asked = _asked(TABLES[name], options, subject, data, refit)
                added += TABLES[name].layout(asked)
                keys |= {asked.key} if " " in asked.key else set()
                answered.append({"table": name, **options})
    titles = {section.title for section in added}
    sections = [without_data(section, keys) for section in document.sections if section.title not in titles]
    announce(notes)
    return replace(
        document,
        sections=sections + added,
        notes=list(dict.fromkeys([*document.notes, *notes])),
        call=document.call | ({"requests": answered} if answered else {}),
    )


def _asked(
    kind: TableKind, given: Mapping[str, Any], subject: Any, data: pd.DataFrame, refit: Callable[..., Any] | None
) -> Asked:
    method = "design" if isinstance(subject, Design) else record_of(subject).origin.call["function"]
    if method not in kind.methods:
        lacking = (
            "a response"
            if method == "design"
            else "the error lines of an analysis by stratum"
            if "anova" in kind.methods
            else "a mixed model"
        )
        analyses = [name for name in kind.methods if name != "design"]
        raise InputError(
            f"{kind.name} needs {lacking}. Ask for it with {' or '.join(analyses)}.", {"method": analyses[0]}
        )
    options = kind.arguments(given)
    target = subject.design if kind.of_design and method != "design" else subject

    def compute(**others: Any) -> Any:
        arguments = {name: value for name, value in options.items() if not kind.by_name[name].then} | others
        if not kind.is_member:
            return getattr(import_module("errorstrata"), kind.function)(target, **arguments)
        member, first = getattr(target, kind.function), [arguments.pop(name) for name in kind.required]
        return member(*first, **arguments) if callable(member) else member

    title, first = kind.title.format_map(options), next((options[name] for name in kind.required), None)
    listed = {name: options[name] for name in given if name not in (*kind.required, *kind.defaults) or name == "by"}
    if kind.lists_options and listed:
        details = ((kind.by_name[name].in_title or f"{name} {{}}".format)(_in_words(listed[name])) for name in listed)
        title += f" ({', '.join(filter(None, details))})".removesuffix(" ()")
    key = f"{kind.name} {first}" if kind.is_member and isinstance(first, str) else kind.name
    return Asked(subject, data, refit, options, compute, title, key)


def _in_words(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{name} = {_in_words(given)}" for name, given in value.items())
    return listing(value) if isinstance(value, list) else str(value)
