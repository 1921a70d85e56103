"""The records behind a table for a manuscript."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import pandas as pd

from errorstrata.errors import listing
from errorstrata.formula.terms import Term
from errorstrata.inference.analysis import Analysis
from errorstrata.notes import Note
from errorstrata.report.documents.document import Section

# What stands in a cell that has no value.
GAP = "–"


@dataclass(frozen=True, eq=False)
class ResponseColumn:
    """One response's numbers, unrounded. Levels and terms in the tables are tuples of labels and of factors.

    `means` has `levels mean lower upper n letters` for each term, and `errors` has `same sed_min sed sed_max df lsd`,
    unless the means were `carried_back` to the response's scale. `tests` is `term stratum df den_df F p`.
    `error` is what this column shows of the means' precision: sed, lsd, limits or none.
    """

    heading: str
    analysis: Analysis
    means: Mapping[Term, pd.DataFrame]
    errors: Mapping[Term, pd.DataFrame]
    tests: pd.DataFrame
    error: str
    carried_back: bool
    decimals: int | None


@dataclass(frozen=True, eq=False)
class Manuscript:
    """A table for a manuscript. `by` has the factors within which a term's letters were given, where there are any."""

    columns: Sequence[ResponseColumn]
    terms: Sequence[Term]
    by: Mapping[Term, Term]
    error: str
    letters: bool
    adjust: str
    alpha: float
    weights: str | None
    caption: str | None

    @property
    def notes(self) -> tuple[Note, ...]:
        """The fits' notes. They are for the author, and no part of the table."""
        groups = attributed({column.heading: column.analysis.notes for column in self.columns})
        return tuple(note.prefixed(opening) for opening, notes in groups for note in notes)

    @property
    def files(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(file for column in self.columns for file in column.analysis.origin.files))

    @property
    def call(self) -> dict[str, object]:
        fits = {column.heading: column.analysis.origin.call for column in self.columns}
        options = {"error": self.error, "letters": self.letters, "adjust": self.adjust, "alpha": self.alpha}
        return {"function": "manuscript_table", "fits": fits, **options, "weights": self.weights}


@dataclass(frozen=True)
class CaptionedTable(Section):
    """A section that is one table. Its title is the caption, and its paragraphs are the footnotes."""


def crossed(term: Term) -> str:
    """A term as journals print it."""
    return " × ".join(term)


def crossed_and_outer(term: Term, terms: Iterable[Term]) -> tuple[Term, Term]:
    """A term's factors that cross, and those that they are nested in. `terms` are all the model's.

    In A/B, the term A.B is B within A and no interaction, because the model has no B without A.
    """
    present = {frozenset(other) for other in terms} | {frozenset[str]()}
    inner = tuple(name for name in term if frozenset(term) - {name} in present)
    return inner, tuple(name for name in term if name not in inner)


Sentence = TypeVar("Sentence", bound=str)


def attributed(sentences: Mapping[str, Iterable[Sentence]]) -> list[tuple[str, list[Sentence]]]:
    """The responses' sentences, once each, in groups that hold for the same responses.

    Each group comes with the words that name its responses. Those that hold for all come first, and need none.
    """
    owners: dict[Sentence, list[str]] = {}
    for response, said in sentences.items():
        for sentence in dict.fromkeys(said):
            owners.setdefault(sentence, []).append(response)
    groups: dict[str, list[Sentence]] = {"": []}
    for sentence, names in owners.items():
        opening = "" if len(names) == len(sentences) else f"{listing(names, len(names))}: "
        groups.setdefault(opening, []).append(sentence)
    return [(opening, group) for opening, group in groups.items() if group]
