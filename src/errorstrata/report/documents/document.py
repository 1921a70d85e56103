"""What every output format is drawn from."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from errorstrata.notes import Note

# The title of the section on the layout, which a report on several traits needs only once.
DESIGN = "Design"
# In characters, so that a path stays well within what any system allows.
_LONGEST_NAME = 40


@dataclass(frozen=True)
class Grid:
    """A table twice over: `data` is tidy and unrounded, for JSON and workbooks; `shown` is for reading.

    Either may be None. Rows of `shown` are set under headings taken from its column `by`, and
    `decimals`, if given, serves all its plain numbers. Its columns are keys, to be put in words, unless it
    `has_own_headings`, such as a factor's levels. `leads_to` has the chapter, if any, to which each row links.
    """

    key: str
    data: pd.DataFrame | None
    shown: pd.DataFrame | None
    by: str | None = None
    decimals: int | None = None
    has_own_headings: bool = False
    leads_to: Sequence[str] = ()


@dataclass(frozen=True)
class Picture:
    """A matplotlib figure and its caption. `name` is a few words from which to name its file."""

    caption: str
    figure: Any
    name: str = "figure"


@dataclass(frozen=True)
class Drawable:
    """A picture that is drawn only if the format can show it. `draw` gives a matplotlib figure."""

    caption: str
    draw: Callable[[], Any]


@dataclass(frozen=True)
class Section:
    """Tables, pictures and paragraphs under a heading. In a report on several traits, `chapter` names its trait."""

    title: str
    parts: Sequence[Grid | Picture | str]
    picture: Drawable | None = None
    chapter: str = ""


@dataclass(frozen=True)
class Document:
    """A whole result. `facts` head it, `call` says how it was made, and `closing` comes after the notes.

    A report opens with the paragraphs of its `findings`. `further` has the document of each trait after the first, for
    the formats that give the tidy tables. With several traits, `note_traits` says for each of the first notes which
    traits it is on, by their places.
    """

    title: str
    facts: Sequence[tuple[str, str]]
    sections: Sequence[Section]
    notes: Sequence[Note] = ()
    call: dict[str, object] = field(default_factory=dict)
    closing: Sequence[Section] = ()
    findings: Sequence[str] = ()
    further: Mapping[str, "Document"] = field(default_factory=dict)
    note_traits: Sequence[tuple[int, ...]] = ()

    def data(self) -> Iterator[tuple[str, pd.DataFrame]]:
        """Each tidy table under its key. A second table with the same key has #2 added, and so on."""
        seen: Counter[str] = Counter()
        for section in [*self.sections, *self.closing]:
            for part in section.parts:
                if isinstance(part, Grid) and part.data is not None:
                    seen[part.key] += 1
                    count = seen[part.key]
                    yield (part.key if count == 1 else f"{part.key}#{count}"), part.data

    def pictures(self) -> list[Picture]:
        """In the order of their numbers, each with a name that suits a file and that no other has."""
        parts = [part for section in [*self.sections, *self.closing] for part in section.parts]
        pictures = [part for part in parts if isinstance(part, Picture)]
        return [
            replace(picture, name=f"figure-{number}-{file_name_of(picture.name)}".rstrip("-"))
            for number, picture in enumerate(pictures, 1)
        ]


def file_name_of(words: str) -> str:
    """Only ASCII letters, digits, hyphens and underscores, which LaTeX and every file system take."""
    plain = unicodedata.normalize("NFKD", words).encode("ascii", "ignore").decode()
    return "-".join(re.findall(r"\w+", plain))[:_LONGEST_NAME]


def is_visible(section: Section) -> bool:
    return any(not isinstance(part, Grid) or part.shown is not None for part in section.parts)


def without_empty_columns(table: pd.DataFrame) -> pd.DataFrame:
    """pandas' own `dropna` changes the warning filters for a moment, which other threads would see."""
    return table[[name for name in table.columns if table[name].notna().to_numpy().any()]]
