"""A note's remedies as buttons, each of which changes some of the choices."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from errorstrata.app.choices import Change, Choices
from errorstrata.app.formulas import Formulas
from errorstrata.app.nesting import quoted
from errorstrata.errors import InputError, listing
from errorstrata.formula.model import as_texts, read_structure
from errorstrata.formula.remedies import formula_sides
from errorstrata.formula.terms import term_name, written_name
from errorstrata.formula.tokens import Names
from errorstrata.jobs.options import ANALYSIS_OPTIONS, options_of
from errorstrata.jobs.tables import TABLES
from errorstrata.mixed.families.family import FAMILIES
from errorstrata.notes import Note

# Stands for the first response, where the further ones go by their names.
FIRST = ""

_METHOD_NAMES = {"anova": "Analyse by strata", "reml": "Fit by REML", "glmm": "Fit as counts or proportions"}

# Which treatments are random or numeric is a fact about the trial, and so holds for every trait.
_TRAIT_OPTIONS = {"method", *(option.name for option in ANALYSIS_OPTIONS)} - {"random", "numeric"}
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
    note: Note | InputError, choices: Choices, formulas: Formulas | None = None, traits: Sequence[str] = ()
) -> Shown:
    """Without `formulas`, only the ways of reading the file are offered.

    `traits` are the responses that the note is on, each FIRST or a key of `formulas.further`. With none, it is on the
    trial as a whole.
    """
    text = note.statement if isinstance(note, Note) else str(note)
    own = _of_trait(formulas, traits[0]) if formulas and traits else formulas
    buttons = []
    if isinstance(note, Note) and note.code in _accepted(own.options if own else choices.options):
        return Shown(text, [])
    for remedy in (dict(remedy) for remedy in note.remedies if not callable(remedy)):
        if remedy.get("method") == "read_table":
            buttons += [_reading(key, value, choices) for key, value in remedy.items() if key != "method"]
        elif formulas and own:
            button = _model(remedy, choices, own)
            buttons.append(button._replace(changes=_for_traits(button.changes, traits, formulas)) if traits else button)
    buttons = [button for button in buttons if button.changes]
    if formulas and isinstance(note, Note) and (note.is_warning or buttons):
        return Shown(text, buttons, _accepting(note.code, traits or [FIRST, *formulas.further], formulas))
    return Shown(text, buttons)


def _accepted(options: Mapping[str, Any]) -> list[str]:
    return list(as_texts("accept", options.get("accept") or []))


def _accepting(code: str, traits: Sequence[str], formulas: Formulas) -> list[Change]:
    """To accept a doubt about one trait says nothing about another."""
    changes: list[Change] = []
    if FIRST in traits:
        changes.append((["options", "accept"], [*_accepted(formulas.options), code]))
    for name, entry in formulas.further.items():
        follows_first = "accept" not in entry and (name in traits) == (FIRST in traits)
        if not follows_first:
            codes = _accepted(formulas.options | entry) + ([code] if name in traits else [])
            changes.append((["traits", name, "accept"], codes))
    return changes


def _of_trait(formulas: Formulas, trait: str) -> Formulas:
    if trait == FIRST:
        return formulas
    entry = formulas.further[trait]
    columns, response = formulas.interview.relations.names, entry["response"]
    written = written_name(response) if response in columns else response
    return replace(formulas, response=written, options=formulas.options | entry)


def _for_traits(changes: list[Change], traits: Sequence[str], formulas: Formulas) -> list[Change]:
    """The formulas of the treatments and blocks are every trait's, but a response's scale and options are its own.

    The changes are written as if for the first response, and a new scale is that of the first of `traits`. A further
    response takes the first's options unless it has its own, so one that is not among `traits` is given its present
    ones to keep.
    """
    options, scale, result = {}, {}, list[Change]()
    for path, value in changes:
        if path[0] == "options" and path[1] in _TRAIT_OPTIONS:
            options[str(path[1])] = value
            is_shared = FIRST in traits
        elif path == ["typed", "response"]:
            scale["response"] = value
            is_shared = traits[0] == FIRST
        else:
            is_shared = True
        if is_shared:
            result.append((path, value))
    if FIRST in traits and "family" in options and not scale:
        # Otherwise the family would pass to any column that is marked later and stands earlier in the file.
        result.append((["typed", "response"], formulas.response))
    for name, entry in formulas.further.items():
        if name in traits:
            # A trait that follows the first goes on doing so.
            new = {key: value for key, value in options.items() if FIRST not in traits or key in entry}
            new |= scale if name == traits[0] else {}
        else:
            present = {"method": formulas.method} | formulas.options | entry
            new = {key: present.get(key) for key in options if FIRST in traits}
        if new:
            result.append(
                (["traits", name], entry | {key: "" if value is None else value for key, value in new.items()})
            )
    return result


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
        # A saved account of the design would now be untrue.
        outdated: list[Change] = [(["options", "description"], None)] if "description" in choices.options else []
        yield Button(
            f"Use the block structure {blocks}",
            [(["typed", "blocks"], blocks), *outdated],
            _of_blocks(formulas, blocks),
        )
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
