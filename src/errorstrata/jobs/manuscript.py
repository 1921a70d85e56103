"""Tables for a manuscript, from a command line or a spec: one model, fitted to each of several responses."""

from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

import pandas as pd

from errorstrata.api.manuscript import ManuscriptTable, manuscript_table, naming
from errorstrata.errors import InputError
from errorstrata.formula.model import as_texts
from errorstrata.formula.tokens import Names, tokenize
from errorstrata.jobs.keys import TEXTS, entries_of

# The options of `manuscript_table`, and their types in a spec.
TABLE_OPTIONS: dict[str, Any] = {
    **dict.fromkeys(["terms", "by"], TEXTS),
    **dict.fromkeys(["error", "adjust", "weights", "scale", "caption"], str),
    "letters": bool,
    "alpha": float,
    "decimals": (int, list),
}
_KEYS = {"responses": TEXTS, "headings": TEXTS, **TABLE_OPTIONS}


def table_of(
    fit: Callable[[str], Any], formula: str, data: pd.DataFrame, options: Mapping[str, Any], ready: Sequence[Any] = ()
) -> ManuscriptTable:
    """`fit` fits a formula to `data`. `responses` among the options take the place of the fits that are `ready`."""
    columns = [str(name) for name in data.columns]
    responses = matching(as_texts("responses", options.get("responses")), columns)
    headings, count = as_texts("headings", options.get("headings")), len(responses) or len(ready) or 1
    if headings and not len(headings) == len(set(headings)) == count:
        raise InputError(f"Give a different heading for each response, in order. There are {count}.")
    fits = [] if responses else list(ready) or [fit(formula)]
    for response in responses:
        treatments = _treatments(formula, columns)
        with naming(response):
            fits.append(fit(f"`{response}` ~ {treatments}" if response in columns else f"{response} ~ {treatments}"))
    chosen = {name: options[name] for name in TABLE_OPTIONS if name in options}
    return manuscript_table(dict(zip(headings, fits, strict=True)) if headings else fits, **chosen)


def matching(patterns: Sequence[str], columns: Sequence[str]) -> list[str]:
    """A pattern that matches no column is an expression."""
    responses = []
    for pattern in patterns:
        matched = [] if pattern in columns else [name for name in columns if fnmatchcase(name, pattern)]
        responses += matched or [pattern]
    return list(dict.fromkeys(responses))


def _treatments(formula: str, columns: Sequence[str]) -> str:
    tildes = [token for token in tokenize(formula, Names(columns)) if (token.kind, token.value) == ("symbol", "~")]
    return formula[tildes[0].end :].strip() if tildes else formula


def spec_tables(
    spec: Mapping[str, Any], fit: Callable[[str], Any], data: pd.DataFrame
) -> tuple[Callable[[list[Any]], ManuscriptTable], ...]:
    """Each takes the fits of the spec's own responses, which serve unless it names others."""
    entries = entries_of(spec, "manuscript", _KEYS, [])
    if entries and spec.get("method") == "design":
        raise InputError("[[manuscript]] needs a response. Ask for it with anova or reml.")
    return tuple(partial(table_of, fit, spec["formula"], data, entry) for entry in entries)
