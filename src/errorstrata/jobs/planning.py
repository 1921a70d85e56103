"""The parts of a spec that plan a trial: its layout, and the tables that need no response."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from errorstrata.api.design import Design
from errorstrata.errors import InputError
from errorstrata.formula.model import as_texts
from errorstrata.jobs.keys import TEXTS, check_keys
from errorstrata.report.document import Grid, Section
from errorstrata.report.means import labelled

LAYOUT_KEYS = {"factors": dict, "keys": dict, "replicates": int}
PLANNING_OPTIONS: dict[str, dict[str, Any]] = {
    "expected_mean_squares": {},
    "power": {"components": dict, "means": dict, "analysed_as": str, "alpha": float},
    "randomize": {"seed": int, "keep": TEXTS, "relabel": bool},
}


def planned_layout(spec: Mapping[str, Any], name: str) -> pd.DataFrame:
    """The layout of a design that has no data."""
    from errorstrata.planning.levels import from_levels

    if "factors" not in spec:
        raise InputError(f"{name} lacks the key 'factors'. Add it.")
    check_keys(spec["factors"], dict.fromkeys(spec["factors"], (int, list)), "[factors]", [])
    keys = {factor: as_texts("keys", sources) for factor, sources in spec.get("keys", {}).items()}
    return from_levels(spec["factors"], keys, spec.get("replicates", 1))


def planning_section(design: Design, data: pd.DataFrame, kind: str, options: dict[str, Any]) -> Section:
    from errorstrata.api.planning import randomize
    from errorstrata.api.power import power

    if kind == "randomize":
        plan = randomize(design, **options)
        return Section(f"Field plan (seed {options['seed']})", [Grid("plan", plan, labelled(plan, plan.columns[1:]))])
    if kind == "expected_mean_squares":
        table = design.expected_mean_squares
        return Section("Expected mean squares", [Grid(kind, table, table, by="stratum")])
    title = "Power" if "means" in options else "Type I error rates"
    if "analysed_as" in options:
        title += f", analysed as {options['analysed_as']}"
        options["analysed_as"] = Design(options["analysed_as"], data)
    table = power(design, **options)
    shown = table.drop(columns="exact") if table["exact"].all() else table
    return Section(title, [Grid("power", table, shown, by="stratum")])
