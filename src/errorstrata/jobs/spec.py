"""Spec files: an analysis, its data and what it should give, in TOML."""

import os
import tomllib
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from errorstrata.api.anova import Fit, anova
from errorstrata.api.design import Design
from errorstrata.api.reml import RemlFit, reml
from errorstrata.errors import InputError, require_choice
from errorstrata.files.tables import read_bytes
from errorstrata.formula.model import as_texts
from errorstrata.jobs.job import Job
from errorstrata.jobs.keys import TEXTS, check_keys, entries_of
from errorstrata.jobs.manuscript import spec_tables
from errorstrata.jobs.planning import LAYOUT_KEYS, planned_layout
from errorstrata.jobs.reading import spec_data
from errorstrata.jobs.requests import OPTIONS, Request
from errorstrata.report.documents import REPORTED_MEANS

FORMAT = 1

_DESIGN = {"blocks": str, "random": TEXTS}
_ANOVA = {**_DESIGN, "covariates": TEXTS, "ss_type": int}
_ARGUMENTS = {
    "design": _DESIGN,
    "anova": _ANOVA,
    "reml": {**_ANOVA, "slopes": str, "df_method": str, "ar1": str},
}
_GENERAL = {
    **dict.fromkeys(["title", "source", "method", "formula", "data"], str),
    **dict.fromkeys([*OPTIONS, "expect", "manuscript"], (dict, list)),
    "format": int,
    "means": TEXTS,
    "read": dict,
}
_EXPECT = {"table": str, "columns": list, "rows": list, "keys": int, "tolerance": (int, float), "source": str}


def run_spec(path: str | os.PathLike[str]) -> Fit | RemlFit | Design:
    """Run the analysis that a spec file describes.

    Parameters
    ----------
    path : str or path
        A TOML file. If it has expected values, they are checked, and a difference is an error.

    Returns
    -------
    Fit, RemlFit or Design
        According to the spec's `method`.

    Examples
    --------
    >>> es.run_spec("specs/oats.toml").table.df.sum().item()
    71
    """
    job = read_spec(Path(path))
    if job.expected:
        job.document(REPORTED_MEANS)
    return job.subject


def read_spec(path: Path) -> Job:
    return build_job(load_spec(read_bytes(path), path.name), path.name, lambda spec: spec_data(spec, path.parent))


def build_job(spec: Mapping[str, Any], name: str, read_data: Callable[[Mapping[str, Any]], pd.DataFrame]) -> Job:
    """The job that a spec describes. `name` is for messages, and `read_data` gives the table that it names."""
    method = spec.get("method", "anova")
    require_choice("method", method, list(_ARGUMENTS))
    planned = method == "design" and "data" not in spec
    allowed = {**_GENERAL, **_ARGUMENTS[method], **(LAYOUT_KEYS if planned else {})}
    check_keys(spec, allowed, name, ["formula"] if planned else ["formula", "data"])
    requests = [
        Request(kind, options)
        for kind in spec
        if kind in OPTIONS
        for options in entries_of(spec, kind, OPTIONS[kind], list(OPTIONS[kind])[:1])
    ]
    expected = entries_of(spec, "expect", _EXPECT, ["table", "columns", "rows"])
    data = planned_layout(spec, name) if planned else read_data(spec)
    function: Any = {"anova": anova, "reml": reml, "design": Design}[method]
    fit = partial(function, data=data, **{key: spec[key] for key in _ARGUMENTS[method] if key in spec})
    subject, tables = fit(spec["formula"]), spec_tables(spec, fit, data)
    means = as_texts("means", spec["means"]) if "means" in spec else None
    return Job(subject, data, requests, means, spec.get("title"), spec.get("source"), tuple(expected), tables)


def load_spec(content: bytes, name: str) -> dict[str, Any]:
    try:
        spec = tomllib.loads(content.decode("utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not a spec: {error}. A spec is a TOML file in UTF-8.") from None
    version = spec.get("format")
    if type(version) is not int or version < 1:
        raise InputError(f"{name} must say which format it is in. Start it with the line: format = {FORMAT}")
    if version > FORMAT:
        raise InputError(f"{name} has format {version}, and this errorstrata reads up to {FORMAT}. Upgrade it.")
    return spec
