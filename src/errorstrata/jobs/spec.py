"""Spec files: an analysis, its data and what it should give, in TOML."""

import os
import tomllib
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from errorstrata.api.anova import Fit
from errorstrata.api.design import Design
from errorstrata.api.each import Series
from errorstrata.api.reml import RemlFit
from errorstrata.errors import InputError, require_choice
from errorstrata.files.source import read_bytes
from errorstrata.formula.model import as_texts
from errorstrata.jobs import traits
from errorstrata.jobs.allocation import PlanJob, plan_job
from errorstrata.jobs.job import Job, Wanted
from errorstrata.jobs.keys import TEXTS, check_keys, entries_of
from errorstrata.jobs.manuscript import spec_tables
from errorstrata.jobs.methods import fitter
from errorstrata.jobs.options import FUNCTIONS, options_of, types_of
from errorstrata.jobs.planning import LAYOUT_KEYS, planned_layout
from errorstrata.jobs.reading import spec_data
from errorstrata.jobs.requests import requests_in
from errorstrata.jobs.series import SERIES_KEYS, SeriesJob, series_for
from errorstrata.jobs.tables import TABLES
from errorstrata.report.documents.of_records import REPORTED_MEANS

FORMAT = 1

_GENERAL = {
    **dict.fromkeys(["title", "source", "description", "method", "formula", "data"], str),
    **dict.fromkeys(["expect", "manuscript"], (dict, list)),
    "format": int,
    "means": TEXTS,
    traits.KEY: (str, list),
    "read": dict,
}
_EXPECT = {"table": str, "columns": list, "rows": list, "keys": int, "tolerance": (int, float), "source": str}


def run_spec(path: str | os.PathLike[str]) -> Fit | RemlFit | Design | Series | pd.DataFrame:
    """Run the analysis that a spec file describes.

    Parameters
    ----------
    path : str or path
        A TOML file. If it has expected values, they are checked, and a difference is an error.

    Returns
    -------
    Fit, RemlFit, Design or DataFrame
        According to the spec's `method`; for "allocate", the field book. With `each`, what `fit_each` gives.

    Examples
    --------
    >>> es.run_spec("specs/oats.toml").table.df.sum().item()
    71
    """
    job = read_spec(Path(path))
    if job.expected and isinstance(job, PlanJob):
        job.document()
    elif job.expected and not isinstance(job, PlanJob):
        job.draft(REPORTED_MEANS)
    return job.subject


def read_spec(path: Path) -> Job | SeriesJob | PlanJob:
    spec = load_spec(read_bytes(path), path.name)
    build = plan_job if spec.get("method") == "allocate" else build_job
    return build(spec, path.name, lambda spec: spec_data(spec, path.parent))


def build_job(
    spec: Mapping[str, Any], name: str, read_data: Callable[[Mapping[str, Any]], pd.DataFrame]
) -> Job | SeriesJob:
    """The job that a spec describes. `name` is for messages, and `read_data` gives the table that it names."""
    method = spec.get("method", "anova")
    require_choice("method", method, list(FUNCTIONS))
    planned = method == "design" and "data" not in spec
    tables = {name: TEXTS if kind.named_alone else (dict, list) for name, kind in TABLES.items()}
    allowed = {**_GENERAL, **tables, **types_of(options_of(method)), **(LAYOUT_KEYS if planned else {})}
    allowed |= SERIES_KEYS if "each" in spec and method != "design" else {}
    check_keys(spec, allowed, name, ["formula"] if planned else ["formula", "data"])
    requests = requests_in(spec)
    expected = entries_of(spec, "expect", _EXPECT, ["table", "columns", "rows"])
    data = planned_layout(spec, name) if planned else read_data(spec)

    def read_matrix(path: str) -> pd.DataFrame:
        return read_data({"data": path, "read": {"header": 1}})

    fit, further = fitter(method, spec, data, read_matrix), traits.traits_of(spec, data, read_matrix)
    means = as_texts("means", spec["means"]) if "means" in spec else None
    if "each" in spec:
        if "manuscript" in spec:
            raise InputError("[[manuscript]] is of one trial. Leave out each, and choose a trial with where.")
        series = series_for(data, partial(fit, spec["formula"]), further, spec)
        return SeriesJob(
            series, data, Wanted(requests, means), spec.get("title"), spec.get("description", ""), tuple(expected)
        )
    subject, manuscripts = fit(spec["formula"]), spec_tables(spec, fit, data)
    return Job(
        subject,
        data,
        requests,
        means,
        spec.get("title"),
        spec.get("source"),
        tuple(expected),
        manuscripts,
        partial(fit, spec["formula"]),
        further,
        spec.get("description", ""),
    )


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
