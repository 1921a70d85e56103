"""The form that plans a trial, to a spec for `allocate` and back."""

import re
import tomllib
from collections.abc import Mapping
from importlib.resources import files
from itertools import product
from math import prod
from typing import Any, NoReturn

from errorstrata import limits
from errorstrata.app.choices import Choices
from errorstrata.app.nesting import Kind, formula_of
from errorstrata.data.factor import label_text
from errorstrata.data.table import NUMBER
from errorstrata.errors import InputError
from errorstrata.formula.model import as_texts
from errorstrata.jobs.spec import FORMAT

_AS_GIVEN = ("title", "source", "seed", "width", "order", "responses", "expect", "model", "numeric", "carry_over")


def _rows(factors: list[str]) -> list[dict[str, str]]:
    return [dict(zip(("name", "levels", "place"), factor.split(" | "), strict=False)) for factor in factors]


# The forms from which a plan can start, by name.
STARTS = {
    name: form | {part: _rows(form[part]) for part in ("treatments", "units")}
    for name, form in tomllib.loads(files("errorstrata.app").joinpath("plans.toml").read_text("utf-8")).items()
}


def unit_names(choices: Choices) -> list[str]:
    return [name for row in choices.plan["units"] if (name := row.get("name", "").strip())]


def blocks_of(choices: Choices) -> str:
    if "blocks" in choices.typed:
        return choices.typed["blocks"].strip()
    kinds: list[Kind] = []
    outer: Kind = frozenset()
    for row in choices.plan["units"]:
        if name := row.get("name", "").strip():
            if row.get("place") != "across":
                outer = outer.union(*kinds)
            kinds.append(outer | {name})
    return formula_of(kinds, list(dict.fromkeys(unit_names(choices))))


def plan_spec(choices: Choices) -> dict[str, Any]:
    form = choices.plan
    if "seed" not in form:
        raise InputError("Give a seed: any whole number, to keep with the plan.")
    spec = {
        "format": FORMAT,
        "method": "allocate",
        "blocks": blocks_of(choices),
        **{key: form[key] for key in _AS_GIVEN if key in form},
        "treatments": _factors(form["treatments"], "treatment"),
        "units": _factors(form["units"], "kind of unit"),
        "applied_to": {row["name"].strip(): row["place"] for row in form["treatments"] if row.get("place")},
        "replicates": _replicates(form),
    }
    aims = form.get("aims", [])
    spec |= {"spread": True} if "spread" in aims else {}
    spec |= {"treatments": _as_rows(spec["treatments"])} if "listed" in aims else {}
    if name := form.get("covariate", "").strip():
        spec |= {"units": _with_covariate(spec["units"], name, form.get("covariate_values", "")), "covariates": [name]}
    return {key: value for key, value in spec.items() if value not in ("", {}, [])}


def _listed(levels: int | list[Any]) -> list[Any]:
    return list(range(1, min(levels, limits.ALLOCATED_UNITS) + 1)) if isinstance(levels, int) else levels


def _as_rows(factors: Mapping[str, Any]) -> list[dict[str, Any]]:
    columns = list(map(_listed, factors.values()))
    if len(set(map(len, columns))) > 1:
        raise InputError("To list combinations, give each treatment as many entries as there are combinations.")
    return [dict(zip(factors, row, strict=True)) for row in zip(*columns, strict=True)]


def _with_covariate(factors: Mapping[str, Any], name: str, text: str) -> list[dict[str, Any]]:
    """A row for each plot, with the last kind of unit changing fastest."""
    columns, values = list(map(_listed, factors.values())), _levels(_without_heading(text.strip(), name))
    plots = prod(map(len, columns))
    if name in factors or isinstance(values, int) or len(values) != plots:
        raise InputError(f"Give the covariate a name of its own, and a value for each of the {plots:,} plots.")
    values = [float(value) for value in values] if all(NUMBER.fullmatch(str(value)) for value in values) else values
    return [
        {**dict(zip(factors, row, strict=True)), name: value}
        for row, value in zip(product(*columns), values, strict=True)
    ]


def _factors(rows: list[dict[str, str]], noun: str) -> dict[str, Any]:
    factors: dict[str, Any] = {}
    for row in filter(None, rows):
        name, levels = row.get("name", "").strip(), row.get("levels", "").strip()
        if not name or not levels:
            raise InputError(f"Give each {noun} a name, and its levels or their number.")
        if name in factors:
            raise InputError(f"{name} is there twice. Give each {noun} a name of its own.")
        factors[name] = _levels(_without_heading(levels, name))
    if not factors:
        raise InputError(f"Add at least one {noun}.")
    return factors


def _without_heading(text: str, name: str) -> str:
    """A column that is pasted from a spreadsheet often brings its name along."""
    first, _, rest = text.partition("\n")
    # A factor that is applied or not may have its own name as one of two levels: N and 0.
    return rest if first.strip().casefold() == name.casefold() and "\n" in rest.strip() else text


def _levels(text: str) -> int | list[Any]:
    """A number of levels, or the levels. A column pasted from a spreadsheet may have commas in its labels."""
    if re.fullmatch(r"[0-9]{1,9}", text):
        return int(text)
    separator = next((mark for mark in ("\n", "\t", ";", ", ") if mark in text), ",")
    labels = [label.strip() for label in text.split(separator) if label.strip()]
    if separator == ", " and any("," in label for label in labels):
        raise InputError(f"The commas in “{text}” read two ways. Separate the levels with semicolons.")
    if not all(NUMBER.fullmatch(label) and label_text(float(label)) == label for label in labels):
        return labels
    return [int(label) if label.lstrip("-").isdecimal() else float(label) for label in labels]


def _replicates(form: Mapping[str, Any]) -> dict[str, Any]:
    counts: dict[str, Any] = {}
    names = [row.get("name", "").strip() for row in form["treatments"]]
    for text in form.get("replicates", []):
        if not (match := re.fullmatch(r"(.+?)\s*=\s*([0-9]{1,9})", text)):
            raise InputError(f"“{text}” does not say a level and its number of plots. Write it as Check = 6.")
        factor, colon, level = match[1].partition(":")
        if colon and factor in names:
            counts.setdefault(factor, {})[level.strip()] = int(match[2])
        else:
            counts[match[1]] = int(match[2])
    return counts


def plan_choices(spec: Mapping[str, Any]) -> dict[str, Any]:
    """The form that gives a checked spec again."""

    def rows(factors: Mapping[str, Any], places: Mapping[str, str]) -> list[dict[str, str]]:
        return [
            {
                "name": name,
                "levels": "\n".join(map(label_text, levels)) if isinstance(levels, list) else str(levels),
                "place": places.get(name, ""),
            }
            for name, levels in factors.items()
        ]

    form = {key: spec[key] for key in _AS_GIVEN if key in spec}
    treatments, units, aims = spec["treatments"], spec["units"], ["spread"] if spec.get("spread") else []
    if isinstance(treatments, list):
        treatments, aims = (
            {name: [row.get(name, "") for row in treatments] for name in treatments[0]},
            [*aims, "listed"],
        )
    if isinstance(units, list):
        names = as_texts("covariates", spec.get("covariates"))
        text = "\n".join(label_text(row.get(name, "")) for name in names for row in units)
        factors = {name: list(dict.fromkeys(row.get(name) for row in units)) for name in units[0] if name not in names}
        if len(names) != 1 or _with_covariate(factors, names[0], text) != units:
            no_file(spec)
        units, form = factors, form | {"covariate": names[0], "covariate_values": text}
    form |= {"treatments": rows(treatments, spec.get("applied_to", {})), "units": rows(units, {})}
    form |= {"aims": aims} if aims else {}
    form |= {"numeric": as_texts("numeric", spec["numeric"])} if "numeric" in spec else {}
    if "responses" in spec:
        form["responses"] = as_texts("responses", spec["responses"])
    form["replicates"] = []
    for key, value in spec.get("replicates", {}).items():
        levels = (
            {f"{key}: {level}": count for level, count in value.items()} if isinstance(value, dict) else {key: value}
        )
        form["replicates"] += [f"{level} = {count}" for level, count in levels.items()]
    return {"plan": form, "typed": {"blocks": spec.get("blocks", "")}}


def no_file(spec: Mapping[str, Any]) -> NoReturn:
    raise InputError("This plan takes its plots from a table, which the page cannot do. Use errorstrata run.")
