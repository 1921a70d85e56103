"""The remedies that a note or an error names, as changes to the choices.

The library's messages spell a remedy as the argument to give, such as ss_type=2 or blocks='Block/Variety'.
"""

import ast
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from errorstrata.app.choices import Change, Choices
from errorstrata.app.nesting import quoted
from errorstrata.app.specs import Formulas
from errorstrata.errors import listing
from errorstrata.jobs.reading import READ_KEYS
from errorstrata.jobs.requests import OPTIONS
from errorstrata.jobs.spec import ARGUMENTS

_TEXT = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
_ITEM = rf"(?:{_TEXT}|-?[0-9]+(?:\.[0-9]+)?)"
_ARGUMENT = re.compile(rf"(as in |such as )?\b([a-z_][a-z_0-9]*)=({_ITEM}|\[{_ITEM}(?:, {_ITEM})*\])")
_RENAMING = re.compile(r"write (.+) for (.+) in the block structure")
_METHOD_NAMES = {"reml": "Fit by REML", "glmm": "Fit as counts or proportions"}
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
        if key == "blocks" and isinstance(value, str):
            yield _blocks(value, formulas)
        elif key == "covariates" and value in columns:
            yield _as_covariate(value, choices, formulas)
        elif key != "covariates":
            yield _option(key, value, choices)
    if (renaming := _RENAMING.search(text)) and formulas.blocks and renaming[2] in columns:
        name = re.escape(quoted(renaming[2], columns))
        yield _blocks(re.sub(rf"(?<!\w){name}(?!\w)", lambda _: renaming[1], formulas.blocks), formulas)
    words = set(re.findall(r"\w+", text)) - set(columns)
    for method, label in _METHOD_NAMES.items():
        if method in words and method in ARGUMENTS and choices.method not in (method, "glmm"):
            yield Remedy(label, [(["options", "method"], method)])
    for kind, options in OPTIONS.items():
        if kind in words and not options and kind not in choices.options and choices.method == "anova":
            yield Remedy(f"Add the table {kind}", [(["options", kind], {})])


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
    methods: Sequence[str] = [name for name in [choices.method, *ARGUMENTS] if key in ARGUMENTS.get(name, ())]
    if not methods or (methods[0] == choices.method and choices.options.get(key) == value):
        return None
    label = f"Use type {value} sums of squares" if key == "ss_type" else f"Use {key} {value}"
    if methods[0] != choices.method:
        label = f"{_METHOD_NAMES.get(methods[0], methods[0])}, with {key} {value}"
    return Remedy(label, [(["options", "method"], methods[0]), (["options", key], value)])
