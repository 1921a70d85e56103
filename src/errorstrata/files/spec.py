"""Spec files: an analysis, its data and what it should give, in TOML."""

import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from errorstrata.ancova.fit import Fit, anova
from errorstrata.design.design import Design
from errorstrata.errors import InputError, require_choice, suggestion
from errorstrata.files.expected import check_expected
from errorstrata.files.requests import OPTIONS, Request, extended
from errorstrata.files.tables import read_by_line, read_bytes
from errorstrata.formula.model import as_texts
from errorstrata.mixed.fit import RemlFit, reml
from errorstrata.planning.levels import from_levels
from errorstrata.report.write import REPORTED_MEANS
from errorstrata.tables.document import Document

FORMAT = 1

_TEXTS = (str, list)
_DESIGN = {"blocks": str, "random": _TEXTS}
_ANOVA = {**_DESIGN, "covariates": _TEXTS, "ss_type": int}
_ARGUMENTS = {
    "design": _DESIGN,
    "anova": _ANOVA,
    "reml": {**_ANOVA, "slopes": str, "df_method": str, "ar1": str},
}
_GENERAL = {
    **dict.fromkeys(["title", "source", "method", "formula", "data"], str),
    **dict.fromkeys([*OPTIONS, "expect"], (dict, list)),
    "format": int,
    "means": _TEXTS,
    "read": dict,
}
_LAYOUT = {"factors": dict, "keys": dict, "replicates": int}
_READ = {
    **dict.fromkeys(["encoding", "delimiter", "decimal"], str),
    **dict.fromkeys(["labels", "fill_down", "stack", "into"], _TEXTS),
    "sheet": (str, int),
    "header": int,
}
_EXPECT = {"table": str, "columns": list, "rows": list, "keys": int, "tolerance": (int, float), "source": str}
_TYPE_NAMES = {
    str: "text in quotes",
    int: "a whole number",
    float: "a decimal number",
    list: "a list",
    dict: "a table",
}


def run_spec(path: str | os.PathLike[str]) -> Fit | RemlFit | Design:
    """The fit that a spec file describes (a `Design`, for method = "design").

    If the spec has expected values, they are checked, and a difference is an error.
    """
    job = read_spec(Path(path))
    if job.expected:
        job.document(REPORTED_MEANS)
    return job.subject


@dataclass(frozen=True)
class Job:
    """A fit or design, and what is to be shown of it."""

    subject: Fit | RemlFit | Design
    data: pd.DataFrame
    requests: list[Request]
    means: list[str] | None = None
    title: str | None = None
    source: str | None = None
    expected: tuple[Mapping[str, Any], ...] = ()

    def document(self, most_means: int) -> Document:
        subject = self.subject
        document = subject._document() if isinstance(subject, Design) else subject._document(self.means, most_means)
        document = extended(document, subject, self.data, self.requests)
        facts = [("Source", self.source), *document.facts] if self.source else list(document.facts)
        if self.expected:
            facts.append(("Checked", f"{check_expected(dict(document.data()), self.expected)} expected values hold"))
        call = document.call | ({"data": Path(subject._sources[0]).name} if subject._sources else {})
        return replace(document, title=self.title or document.title, facts=facts, call=call)


def read_spec(path: Path) -> Job:
    spec = _load(path)
    method = spec.get("method", "anova")
    require_choice("method", method, list(_ARGUMENTS))
    planned = method == "design" and "data" not in spec
    allowed = {**_GENERAL, **_ARGUMENTS[method], **(_LAYOUT if planned else {})}
    _check_keys(spec, allowed, path.name, ["formula", "factors" if planned else "data"])
    requests = [
        Request(kind, options)
        for kind in spec
        if kind in OPTIONS
        for options in _entries(spec, kind, OPTIONS[kind], list(OPTIONS[kind])[:1])
    ]
    expected = _entries(spec, "expect", _EXPECT, ["table", "columns", "rows"])
    if planned:
        _check_keys(spec["factors"], dict.fromkeys(spec["factors"], (int, list)), "[factors]", [])
        keys = {name: as_texts("keys", sources) for name, sources in spec.get("keys", {}).items()}
        data = from_levels(spec["factors"], keys, spec.get("replicates", 1))
    else:
        _check_keys(spec.get("read", {}), _READ, "[read]", [])
        source = spec["data"] if spec["data"].startswith("example:") else path.parent / spec["data"]
        data = read_by_line(source, **spec.get("read", {}))
    function: Any = {"anova": anova, "reml": reml, "design": Design}[method]
    subject = function(spec["formula"], data, **{name: spec[name] for name in _ARGUMENTS[method] if name in spec})
    means = as_texts("means", spec["means"]) if "means" in spec else None
    return Job(subject, data, requests, means, spec.get("title"), spec.get("source"), tuple(expected))


def _load(path: Path) -> dict[str, Any]:
    content = read_bytes(path)
    try:
        spec = tomllib.loads(content.decode("utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path.name} is not a spec: {error}. A spec is a TOML file in UTF-8.") from None
    version = spec.get("format")
    if type(version) is not int or version < 1:
        raise InputError(f"{path.name} must say which format it is in. Start it with the line: format = {FORMAT}")
    if version > FORMAT:
        raise InputError(f"{path.name} has format {version}, and this errorstrata reads up to {FORMAT}. Upgrade it.")
    return spec


def _entries(spec: Mapping[str, Any], name: str, allowed: Mapping[str, Any], required: list[str]) -> list[Any]:
    given = spec.get(name, [])
    entries = given if isinstance(given, list) else [given]
    for entry in entries:
        if not isinstance(entry, dict):
            raise InputError(f"{name} must be a table in the spec. Write [[{name}]], with its options below it.")
        _check_keys(entry, allowed, f"[[{name}]]", required)
    return entries


def _check_keys(given: Mapping[str, Any], allowed: Mapping[str, Any], where: str, required: list[str]) -> None:
    for key, value in given.items():
        if key not in allowed:
            raise InputError(f"{where} has the unknown key {key!r}. {suggestion(key, allowed)}")
        kinds = allowed[key] if isinstance(allowed[key], tuple) else (allowed[key],)
        if type(value) not in kinds:
            raise InputError(f"{key} in {where} must be {' or '.join(_TYPE_NAMES[kind] for kind in kinds)}.")
    for key in (key for key in required if key not in given):
        raise InputError(f"{where} lacks the key {key!r}. Add it.")
