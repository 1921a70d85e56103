"""A note's remedies as buttons, each of which changes some of the choices."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from errorstrata.app.choices import Change, Choices
from errorstrata.app.formulas import Formulas
from errorstrata.app.nesting import quoted
from errorstrata.errors import InputError, listing
from errorstrata.formula.model import read_structure
from errorstrata.formula.remedies import formula_sides
from errorstrata.formula.terms import term_name, written_name
from errorstrata.formula.tokens import Names
from errorstrata.jobs.options import options_of
from errorstrata.jobs.tables import TABLES
from errorstrata.mixed.families.family import FAMILIES
from errorstrata.notes import Note

_METHOD_NAMES = {"anova": "Analyse by strata", "reml": "Fit by REML", "glmm": "Fit as counts or proportions"}

_METHODS_ASSUME = {
    "anova": "the design is regular, so that each stratum has an error of its own",
    "reml": "the blocks and plots are a random sample, with normal effects",
}
_READ_NAMES = {
    "decimal": "Read “{}” as the decimal mark",
    "fill_down": "Fill down {}",
    "labels": "Keep {} as text",
    "missing": "Read {} as missing",
    "spread": "Spread by {}",
}


class Button(NamedTuple):
    """Its words, what it changes, and what the analysis `assumes` from then on."""

    label: str
    changes: list[Change]
    assumes: str = ""


class Shown(NamedTuple):
    """A note, warning or error, with the buttons that go under it. `keep` is the change that declines them all."""

    text: str
    remedies: list[Button]
    keep: Sequence[Change] = ()


def with_remedies(
    note: Note | InputError, choices: Choices, formulas: Formulas | None = None, trait: str | None = None
) -> Shown:
    """Without `formulas`, only the ways of reading the file are offered. `trait` is the further response that it is
    on."""
    accepted, buttons = choices.options.get("accept", []), []
    text = note.statement if isinstance(note, Note) else str(note)
    if isinstance(note, Note) and note.code in accepted:
        return Shown(text, [])
    for remedy in (dict(remedy) for remedy in note.remedies if not callable(remedy)):
        if remedy.get("method") == "read_table":
            buttons += [_reading(key, value, choices) for key, value in remedy.items() if key != "method"]
        elif formulas is not None:
            button = _model(remedy, choices, formulas if trait is None else _of_trait(formulas, trait))
            buttons.append(button if trait is None else _for_trait(button, trait, formulas))
    buttons = [button for button in buttons if button.changes]
    can_keep = formulas is not None and isinstance(note, Note) and (note.is_warning or buttons)
    return Shown(text, buttons, [(["options", "accept"], [*accepted, note.code])] if can_keep else ())


def _of_trait(formulas: Formulas, trait: str) -> Formulas:
    entry = formulas.further[trait]
    columns, response = formulas.interview.relations.names, entry["response"]
    written = written_name(response) if response in columns else response
    return replace(formulas, response=written, options=formulas.options | entry)


def _for_trait(button: Button, trait: str, formulas: Formulas) -> Button:
    """The formulas of the treatments and blocks are every trait's, but a response's scale and options are its own."""
    entry, shared = dict(formulas.further[trait]), []
    for path, value in button.changes:
        if path == ["typed", "response"] or (path[0] == "options" and len(path) == 2):
            entry[str(path[1])] = value
        else:
            shared.append((path, value))
    entry = {key: value for key, value in entry.items() if value is not None}
    return button._replace(changes=[*shared, (["traits", trait], entry)])


def _reading(key: str, value: Any, choices: Choices) -> Button:
    """A list of marks or columns is added to what is already chosen."""
    before = choices.read.get(key, [])
    label = _READ_NAMES.get(key, f"Set {key} to {{}}").format(listing(value) if isinstance(value, list) else value)
    if isinstance(value, list) and key != "spread":
        value = list(dict.fromkeys([*(before if isinstance(before, list) else [before]), *map(str, value)]))
    return Button(label, [] if value == before else [(["read", key], value)])


def _model(remedy: dict[str, Any], choices: Choices, formulas: Formulas) -> Button:
    parts, settings = list[Button](), []
    if method := remedy.pop("method", None):
        parts.append(Button(_METHOD_NAMES[method], [(["options", "method"], method)], _METHODS_ASSUME.get(method, "")))
    parts += _formula_changes(remedy, choices, formulas)
    declared = options_of(method or formulas.method)
    for key, value in remedy.items():
        changes: list[Change] = (
            [(["options", key], value)] if key in declared else _in_added_tables(key, value, choices)
        )
        value = listing(value) if isinstance(value, list) else value
        settings.append(
            f"no {key}" if value is None else f"type {value} sums of squares" if key == "ss_type" else f"{key} {value}"
        )
        assumes = declared[key].assumes.format(value) if key in declared and value is not None else ""
        parts.append(Button("", changes, f"the response is {FAMILIES[value].summary}" if key == "family" else assumes))
    label = "; ".join(part.label for part in parts if part.label)
    if settings:
        label = f"{label}, with {listing(settings)}" if label else f"Use {listing(settings)}"
    changes = [change for part in parts for change in part.changes]
    return Button(label, changes, listing(f"that {part.assumes}" for part in parts if part.assumes))


def _formula_changes(remedy: dict[str, Any], choices: Choices, formulas: Formulas) -> Iterator[Button]:
    """Takes the formulas out of the remedy. A column that was only marked gets another mark, and no typed formula."""
    columns = formulas.interview.relations.names
    response, treatments = formula_sides(remedy.pop("formula", f"{formulas.response} ~ {formulas.treatments}"))
    if response != formulas.response.strip():
        yield Button(
            f"Analyse {response}",
            [(["typed", "response"], response)],
            f"effects add up, with even scatter, on the scale of {response}",
        )
    if "blocks" in remedy:
        blocks = remedy.pop("blocks")
        yield Button(f"Use the block structure {blocks}", [(["typed", "blocks"], blocks)], _of_blocks(formulas, blocks))
    covariates = remedy.pop("covariates", False)
    written = " + ".join(quoted(name, columns) if name in columns else name for name in covariates or ())
    if covariates and treatments != formulas.treatments.strip():
        typed = {"treatments": treatments, "covariates": written}
        changes: list[Change] = [(["typed", key], text) for key, text in typed.items() if key in choices.typed]
        changes += [
            (["parts", key], [name for name in names if name != covariates[-1]])
            for key, names in choices.parts.items()
            if isinstance(names, list)
        ]
        yield Button(
            f"Make {covariates[-1]} a covariate",
            [(["roles", covariates[-1]], "covariate"), *changes],
            f"{covariates[-1]} was measured, and the treatments did not affect it",
        )
        return
    if covariates is not False:
        yield Button(
            f"Adjust only for {written}" if written else "Use no covariate",
            [(["typed", "covariates"], written)],
            "differences in any other covariate are part of the treatments' effect",
        )
    if treatments != formulas.treatments.strip():
        yield Button(
            f"Use the treatments {treatments}",
            [(["typed", "treatments"], treatments)],
            "each of these terms may have an effect, and that no other has",
        )


def _of_blocks(formulas: Formulas, blocks: str | None) -> str:
    """What another block structure says of how the trial was done."""
    names = Names(formulas.interview.relations.names)
    before, now = (read_structure("1", names, text or None, None).blocks for text in (formulas.blocks, blocks))
    added, dropped = (
        [term_name(term) for term in own if set(term) not in map(set, other)]
        for own, other in ((now, before), (before, now))
    )
    said = [f"each {listing(added)} was a real unit, such as a plot that got its treatment as a whole"] if added else []
    said += [f"{listing(dropped)} played no part in the randomization"] if dropped else []
    return " and that ".join(said)


def _in_added_tables(key: str, value: Any, choices: Choices) -> list[Change]:
    return [
        (["options", name, place, key], value)
        for name, entries in choices.options.items()
        if name in TABLES and key in TABLES[name].by_name and isinstance(entries, list)
        for place, entry in enumerate(entries)
        if isinstance(entry, dict) and entry.get(key) != value
    ]
