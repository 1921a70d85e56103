"""The remedies that a note or an error names, as changes to the choices.

The library's messages spell a remedy as the argument to give, such as ss_type=2 or blocks='Block/Variety'.
"""

import ast
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from errorstrata.app.choices import Change, Choices
from errorstrata.app.nesting import quoted
from errorstrata.app.specs import Formulas
from errorstrata.errors import InputError, listing
from errorstrata.formula.model import read_factors
from errorstrata.formula.tokens import Names
from errorstrata.jobs.methods import METHODS
from errorstrata.jobs.reading import READ_KEYS
from errorstrata.jobs.requests import OPTIONS

_TEXT = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
_ITEM = rf"(?:{_TEXT}|-?[0-9]+(?:\.[0-9]+)?)"
_ARGUMENT = re.compile(rf"(as in |such as )?\b([a-z_][a-z_0-9]*)=({_ITEM}|\[{_ITEM}(?:, {_ITEM})*\])")
_RENAMING = re.compile(r"restart .*?, write (.+?) for (.+?)(?: in the block structure)?\.$")
_METHOD_NAMES = {"reml": "Fit by REML", "glmm": "Fit as counts or proportions"}
_TABLES = {"covariate_effects": {}, "manova": {}, "permutation_test": [{"seed": 1}]}
_READ_NAMES = {
    "decimal": "Read “{}” as the decimal mark",
    "fill_down": "Fill down {}",
    "labels": "Keep {} as text",
    "missing": "Read {} as missing",
}


class Remedy(NamedTuple):
    """A button's words, and what it changes."""

    label: str
    changes: list[Change]


class Note(NamedTuple):
    """A note, warning or error, with the buttons that go under it."""

    text: str
    remedies: list[Remedy]


def with_remedies(text: str, choices: Choices, formulas: Formulas | None = None) -> Note:
    """Without `formulas`, only the ways of reading the file are offered."""
    arguments = list(_arguments(text))
    found = [_reading(key, value, choices) for key, value in arguments if key in READ_KEYS]
    if formulas is not None:
        found += _model_remedies(text, [pair for pair in arguments if pair[0] not in READ_KEYS], choices, formulas)
    return Note(str(text), list({remedy.label: remedy for remedy in found if remedy is not None}.values()))


def _arguments(text: str) -> Iterator[tuple[str, Any]]:
    for is_example, key, literal in _ARGUMENT.findall(text):
        if not is_example:
            try:
                yield key, ast.literal_eval(literal)
            except (SyntaxError, ValueError):
                continue


def _reading(key: str, value: Any, choices: Choices) -> Remedy | None:
    before = choices.read.get(key, [])
    shown = listing(value) if isinstance(value, list) else value
    if key in ("fill_down", "labels", "missing"):
        added = map(str, value if isinstance(value, list) else [value])
        value = list(dict.fromkeys([*(before if isinstance(before, list) else [before]), *added]))
    label = _READ_NAMES.get(key, f"Set {key} to {{}}").format(shown)
    return None if value == before else Remedy(label, [(["read", key], value)])


def _model_remedies(
    text: str, arguments: list[tuple[str, Any]], choices: Choices, formulas: Formulas
) -> Iterator[Remedy | None]:
    columns = formulas.interview.relations.names
    for key, value in arguments:
        if key == "blocks":
            yield _blocks(str(value), formulas)
        elif key == "covariates":
            yield _as_covariate(value, choices, formulas) if value in columns else None
        else:
            yield _option(key, value, choices) or _table_option(key, value, choices)
    for new, old in _RENAMING.findall(text):
        if formulas.blocks and old in columns:
            with suppress(InputError):
                yield _blocks(_renamed(formulas.blocks, old, new, columns), formulas)
    words = set(re.findall(r"\w+", text)) - set(columns)
    if choices.method == "anova" and not {"variance", "family"} & dict(arguments).keys():
        yield from (Remedy(_METHOD_NAMES[x], [(["options", "method"], x)]) for x in _METHOD_NAMES if x in words)
    if choices.method != "glmm" and {"Transform", "transform", "transformation"} & words:
        yield from _transformations(formulas)
    for kind, options in _TABLES.items():
        if kind in words and choices.method == "anova" and choices.options.get(kind) in (None, []):
            yield Remedy(f"Add the table {kind}", [(["options", kind], options)])


def _renamed(blocks: str, old: str, new: str, columns: list[str]) -> str:
    """`new` is a term as messages print it, without backticks."""
    term = ".".join(quoted(name, columns) for name in read_factors("blocks", new, Names(columns)))
    return re.sub(rf"(?<!\w){re.escape(quoted(old, columns))}(?!\w)", lambda _: term, blocks)


def _transformations(formulas: Formulas) -> Iterator[Remedy]:
    """Those that every value of a plain response has."""
    frame, response = formulas.interview.relations.frame, formulas.response.strip()
    for column in frame.select_dtypes("number"):
        if response in (column, quoted(column, list(frame.columns))) and (least := frame[column].min()) >= 0:
            for function in ("log" if least > 0 else "log1p", "sqrt"):
                yield Remedy(f"Analyse {function}({response})", [(["typed", "response"], f"{function}({response})")])


def _blocks(formula: str, formulas: Formulas) -> Remedy | None:
    if formula == formulas.blocks:
        return None
    return Remedy(f"Use the block structure {formula}", [(["typed", "blocks"], formula)])


def _as_covariate(column: str, choices: Choices, formulas: Formulas) -> Remedy:
    name = quoted(column, formulas.interview.relations.names)
    changes: list[Change] = [(["roles", column], "covariate")]
    if "treatments" in choices.typed:
        changes.append((["typed", "treatments"], f"{formulas.treatments} -* {name}"))
    if "covariates" in choices.typed:
        changes.append((["typed", "covariates"], " + ".join(filter(None, [formulas.covariates.strip(), name]))))
    return Remedy(f"Make {column} a covariate", changes)


def _option(key: str, value: Any, choices: Choices) -> Remedy | None:
    """An argument that the present method does not take brings the first method that does."""
    method = next((name for name in [choices.method, *METHODS] if key in METHODS[name].arguments), None)
    if method is None or (method == choices.method and choices.options.get(key) == value):
        return None
    label = f"Use type {value} sums of squares" if key == "ss_type" else f"Use {key} {value}"
    if method != choices.method:
        label = f"{_METHOD_NAMES.get(method, method)}, with {key} {value}"
    changes: list[Change] = [(["options", "method"], method), (["options", key], value)]
    if key == "variance":
        changes.append((["options", "ar1"], None))
    return Remedy(label, changes)


def _table_option(key: str, value: Any, choices: Choices) -> Remedy | None:
    """An option of the tables that have been added."""
    changes: list[Change] = [
        (["options", kind, place, key], value)
        for kind, entries in choices.options.items()
        if key in OPTIONS.get(kind, ()) and kind != "contrast" and isinstance(entries, list)
        for place, entry in enumerate(entries)
        if isinstance(entry, dict) and entry.get(key) != value
    ]
    return Remedy(f"Use {key} {value} in the added tables", changes) if changes else None
