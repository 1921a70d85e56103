"""Further responses, which are analysed with the same treatments and blocks and go in the same report."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from errorstrata.errors import InputError, require_choice
from errorstrata.formula.remedies import formula_sides
from errorstrata.formula.terms import written_name
from errorstrata.jobs.keys import entries_of
from errorstrata.jobs.methods import fitter
from errorstrata.jobs.options import ANALYSES, ANALYSIS_OPTIONS, options_of

KEY = "more_responses"
# What describes one response. The other options describe the trial, and hold for all.
OWN_OPTIONS = ("method", *(option.name for option in ANALYSIS_OPTIONS if option.methods == ("glmm",)))


class Trait(NamedTuple):
    """`fit` fits its model, with any arguments changed."""

    response: str
    fit: Callable[..., Any]


def entries_in(spec: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Each is a `response`, with the options in which it differs from the first. In a spec, text is short for one."""
    given = spec.get(KEY, [])
    entries = [
        {"response": one} if isinstance(one, str) else one for one in (given if isinstance(given, list) else [given])
    ]
    options = {option.name: option.types for option in ANALYSIS_OPTIONS}
    # An option of any type can be taken back with an empty text.
    empty = {key for entry in entries if isinstance(entry, dict) for key, value in entry.items() if value == ""}
    options = {name: (*types, str) if name in empty else types for name, types in options.items()}
    return entries_of({KEY: entries}, KEY, {**options, "response": str, "method": str}, ["response"])


def trait_spec(spec: Mapping[str, Any], entry: Mapping[str, Any], columns: Sequence[str] = ()) -> dict[str, Any]:
    """The method, formula and options of one entry. If it names a method, it takes no family or total from the
    first. An empty text or list takes back one of the first's options."""
    method = entry.get("method", spec.get("method", "anova"))
    require_choice("method", method, ANALYSES)
    if strangers := [key for key in entry if key not in ("response", "method", *options_of(method))]:
        raise InputError(
            f"{entry['response']} has the option {strangers[0]!r}, which {method} does not take. Remove it."
        )
    shared = {key: spec[key] for key in options_of(method) if key in spec}
    if "method" in entry:
        shared = {key: value for key, value in shared.items() if key not in OWN_OPTIONS}
    own = {key: value for key, value in entry.items() if key != "response"}
    response = written_name(entry["response"]) if entry["response"] in columns else entry["response"]
    options = {key: value for key, value in (shared | own).items() if value not in ("", [])}
    return {**options, "method": method, "formula": f"{response} ~ {formula_sides(spec['formula'])[1]}"}


def traits_of(spec: Mapping[str, Any], data: pd.DataFrame, read: Callable[[str], pd.DataFrame]) -> tuple[Trait, ...]:
    """`read` is as for `fitter`."""
    traits = []
    for entry in entries_in(spec):
        own = trait_spec(spec, entry, list(data.columns))
        traits.append(Trait(entry["response"], partial(fitter(own["method"], own, data, read), own["formula"])))
    return tuple(traits)
