"""A note's remedies as buttons, each of which changes some of the choices."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from errorstrata.app.choices import Change, Choices
from errorstrata.app.nesting import quoted
from errorstrata.app.specs import Formulas
from errorstrata.errors import InputError, listing
from errorstrata.formula.remedies import formula_sides
from errorstrata.jobs.options import options_of
from errorstrata.jobs.tables import TABLES
from errorstrata.notes import Note, WarningNote

_METHOD_NAMES = {"anova": "Analyse by strata", "reml": "Fit by REML", "glmm": "Fit as counts or proportions"}
_READ_NAMES = {
    "decimal": "Read “{}” as the decimal mark",
    "fill_down": "Fill down {}",
    "labels": "Keep {} as text",
    "missing": "Read {} as missing",
}


class Button(NamedTuple):
    """Its words, and what it changes."""

    label: str
    changes: list[Change]


class Shown(NamedTuple):
    """A note, warning or error, with the buttons that go under it."""

    text: str
    remedies: list[Button]


def with_remedies(note: Note | InputError, choices: Choices, formulas: Formulas | None = None) -> Shown:
    """Without `formulas`, only the ways of reading the file are offered."""
    buttons = []
    for remedy in (dict(remedy) for remedy in note.remedies if not callable(remedy)):
        if remedy.get("method") == "read_table":
            buttons += [_reading(key, value, choices) for key, value in remedy.items() if key != "method"]
        elif formulas is not None:
            buttons.append(_model(remedy, choices, formulas))
    if formulas is not None and isinstance(note, WarningNote):
        accepted = [*choices.options.get("accept", []), note.code]
        buttons.append(Button("Accept this warning", [(["options", "accept"], accepted)]))
    return Shown(str(note), [button for button in buttons if button.changes])


def _reading(key: str, value: Any, choices: Choices) -> Button:
    """A list is added to what is already chosen."""
    before = choices.read.get(key, [])
    label = _READ_NAMES.get(key, f"Set {key} to {{}}").format(listing(value) if isinstance(value, list) else value)
    if isinstance(value, list):
        value = list(dict.fromkeys([*(before if isinstance(before, list) else [before]), *map(str, value)]))
    return Button(label, [] if value == before else [(["read", key], value)])


def _model(remedy: dict[str, Any], choices: Choices, formulas: Formulas) -> Button:
    words, changes, settings = [], list[Change](), []
    if method := remedy.pop("method", None):
        words.append(_METHOD_NAMES[method])
        changes.append((["options", "method"], method))
    for button in _formula_changes(remedy, choices, formulas):
        words.append(button.label)
        changes += button.changes
    for key, value in remedy.items():
        is_own = key in options_of(method or choices.method)
        changes += [(["options", key], value)] if is_own else _in_added_tables(key, value, choices)
        value = listing(value) if isinstance(value, list) else value
        settings.append(
            f"no {key}" if value is None else f"type {value} sums of squares" if key == "ss_type" else f"{key} {value}"
        )
    label = "; ".join(words)
    if settings:
        label = f"{label}, with {listing(settings)}" if label else f"Use {listing(settings)}"
    return Button(label, changes)


def _formula_changes(remedy: dict[str, Any], choices: Choices, formulas: Formulas) -> Iterator[Button]:
    """Takes the formulas out of the remedy. A column that was only marked gets another mark, and no typed formula."""
    columns = formulas.interview.relations.names
    response, treatments = formula_sides(remedy.pop("formula", f"{formulas.response} ~ {formulas.treatments}"))
    if response != formulas.response.strip():
        yield Button(f"Analyse {response}", [(["typed", "response"], response)])
    if "blocks" in remedy:
        blocks = remedy.pop("blocks")
        yield Button(f"Use the block structure {blocks}", [(["typed", "blocks"], blocks)])
    covariates = remedy.pop("covariates", False)
    written = " + ".join(quoted(name, columns) if name in columns else name for name in covariates or ())
    if covariates and treatments != formulas.treatments.strip():
        typed = {"treatments": treatments, "covariates": written}
        changes: list[Change] = [(["typed", key], text) for key, text in typed.items() if key in choices.typed]
        yield Button(f"Make {covariates[-1]} a covariate", [(["roles", covariates[-1]], "covariate"), *changes])
        return
    if covariates is not False:
        yield Button(
            f"Adjust only for {written}" if written else "Use no covariate", [(["typed", "covariates"], written)]
        )
    if treatments != formulas.treatments.strip():
        yield Button(f"Use the treatments {treatments}", [(["typed", "treatments"], treatments)])


def _in_added_tables(key: str, value: Any, choices: Choices) -> list[Change]:
    return [
        (["options", name, place, key], value)
        for name, entries in choices.options.items()
        if name in TABLES and key in TABLES[name].by_name and isinstance(entries, list)
        for place, entry in enumerate(entries)
        if isinstance(entry, dict) and entry.get(key) != value
    ]
