"""The designs that the page offers by name. They are data, in designs.toml; nothing here knows one from another."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from errorstrata.app.choices import Choices
from errorstrata.app.nesting import Kind
from errorstrata.app.questions import Interview, Question, Unanswered
from errorstrata.app.relations import Relations
from errorstrata.errors import listing

# The choice that leads to the questions of `Interview` instead.
OTHER = "other"
# A unit may lack this share of its plots through mishap, and still count as complete.
_LOST = 0.2
_OWN_COLUMN = (
    "Then the analysis must know which rows lie together, and a column must say so. Choose “Something else” "
    "above, or a design that has a part for that column."
)
_CHOOSE_AGAIN = "Choose other columns, or another design."


class Part(NamedTuple):
    """Something that a design needs a column for."""

    role: str
    text: str
    several: bool = False
    optional: bool = False
    needed_without: str = ""


class Template(NamedTuple):
    """designs.toml describes each field."""

    title: str
    about: str
    picture: list[str]
    sentence: str
    units: list[list[str]]
    parts: dict[str, Part]
    checks: Iterable[Mapping[str, Any]] = ()
    method: str = "anova"
    sampled: str = ""

    @property
    def plots(self) -> list[list[str]]:
        """The rows of the picture, each a list of colours with their shades, and of gaps."""
        return [re.findall(r"[a-z][0-9]?| ", row) for row in self.picture]


DESIGNS = {
    name: Template(**entry | {"parts": {key: Part(**part) for key, part in entry["parts"].items()}})
    for name, entry in tomllib.loads(Path(__file__).with_name("designs.toml").read_text("utf-8")).items()
}


@dataclass(kw_only=True)
class DesignInterview(Interview):
    """Checks a chosen design against the data, and asks only where they leave a doubt."""

    template: Template
    parts: Mapping[str, list[str]] = field(default_factory=dict)
    is_as_named: bool = True  # False if its units are incomplete, so that the design's sentence would be untrue

    @classmethod
    def of(cls, relations: Relations, template: Template, choices: Choices) -> "DesignInterview":
        parts = {}
        for key in template.parts:
            given = choices.parts.get(key, [])
            parts[key] = [name for name in relations.names if name in ([given] if isinstance(given, str) else given)]
        groups, treatments = (
            [name for key, part in template.parts.items() if part.role == role for name in parts[key]]
            for role in ("group", "treatment")
        )
        return cls(relations, groups, treatments, choices.answers, choices.offered, template=template, parts=parts)

    def columns(self, keys: Iterable[str]) -> list[str]:
        return [name for key in keys for name in self.parts[key]]

    def sentence(self) -> str:
        def optional_words(found: re.Match[str]) -> str:
            return found[1] if self.columns(re.findall(r"\{(\w+)\}", found[1])) else ""

        text = re.sub(r"\[(.*?)\]", optional_words, self.template.sentence)
        return text.format_map({key: listing(names) for key, names in self.parts.items()})

    def candidates_for_sampling(self) -> list[str]:
        return self.parts.get(self.template.sampled, [])

    def kinds(self) -> list[Kind]:
        self._require_parts()
        for number, check in enumerate(self.template.checks):
            self._confirm(number, check)
        *kinds, plot = (self._without_implied(self.columns(keys)) for keys in self.template.units)
        kinds = [kind for kind in kinds if kind]
        if not self.relations.tells_rows_apart(plot) and self._are_samples(plot, kinds):
            kinds.append(plot)
        return kinds

    def _require_parts(self) -> None:
        for key, part in self.template.parts.items():
            if not (self.parts[key] or part.optional or self.parts.get(part.needed_without)):
                raise Unanswered
        chosen = self.columns(self.parts)
        if twice := [name for name in dict.fromkeys(chosen) if chosen.count(name) > 1]:
            self.stop(f"{listing(twice)} cannot play two parts. Choose a column of its own for each.")

    def _without_implied(self, columns: list[str]) -> Kind:
        """A subject with a label of its own needs no treatment to name it."""
        groups = [name for name in columns if name in self.groups]
        return frozenset(
            name for name in columns if name in groups or not (groups and self.relations.is_constant([name], groups))
        )

    def _confirm(self, number: int, check: Mapping[str, Any]) -> None:
        """Each part of a check that the data do not bear out is put to the user."""
        relations, within = self.relations, self.columns(check["within"])
        names = self.columns(check.get("complete", check.get("constant")))
        if not (within and names) or ("constant" in check and not self.columns(check["within"][-1:])):
            return
        unit, found = " and ".join(within), relations.size([*within, *names]) / relations.size(within)
        if "constant" in check and not relations.is_constant(names, within):
            text = f"The same {unit} appears with more than one {listing(names)}."
        elif "complete" in check and found < (1 - _LOST) * relations.size(names):
            self.is_as_named = False
            text = (
                f"On average, a {unit} has only {found:.3g} of the {relations.size(names):,} levels of "
                f"{listing(names)}."
            )
        else:
            return
        options = {"keep": "The design and the columns are right all the same", "change": "That is not what was done"}
        if self.ask(Question(f"check {number}: {text}", text, check["otherwise"], options, several=False)) != ["keep"]:
            self.stop(_CHOOSE_AGAIN)

    def _are_samples(self, plot: Kind, kinds: list[Kind]) -> bool:
        """Several rows have the labels of one plot."""
        relations, counts = self.relations, np.bincount(self.relations.codes(plot))
        names = [name for name in relations.names if name in plot]
        options = {
            "samples": "Samples or readings from one and the same plot",
            "separate": (
                f"Separate plots, each allotted its treatment independently{' within its block' if kinds else ''}"
            ),
            "apart": "Plots in different larger units, such as other whole plots, blocks, sites or years",
        }
        text = f"Up to {counts.max():,} rows have the same {listing(names)}. What are they?"
        hint = "To take samples for separate plots would make differences look more certain than they are."
        answer = self.ask(Question(f"rows of {' '.join(names)}", text, hint, options, several=False))
        if answer == ["apart"]:
            self.stop(_OWN_COLUMN)
        return answer == ["samples"]
