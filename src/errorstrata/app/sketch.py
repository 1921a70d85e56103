"""The user's own first block as boxes within boxes, and the tests in a sentence. Both come from the formulas alone."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from errorstrata.app.relations import Relations
from errorstrata.data.factor import label_text
from errorstrata.errors import listing
from errorstrata.formula.structure import Structure
from errorstrata.formula.terms import Term, factors_of

# The most boxes that are drawn side by side, or one under another.
_MOST_BOXES = 12
# The sketch is made from so many of the first rows, which keeps it quick.
_MOST_ROWS = 20_000


class Box(NamedTuple):
    """A unit, with the treatments that it got as a whole. It holds rows of smaller boxes, and `more` are left out."""

    name: str
    treatments: str
    rows: list[list["Box | None"]]
    more: int = 0


def first_block(frame: pd.DataFrame, structure: Structure) -> Box:
    """The first of the largest units; or, if those cross, the whole trial."""
    treatments = list(dict.fromkeys([*structure.treatment_factors, *structure.set_variables]))
    frame = frame[list(dict.fromkeys([*structure.factors, *treatments]))].iloc[:_MOST_ROWS].dropna()
    largest = _largest(frame, structure.blocks)
    if len(largest) != 1:
        return _box(frame, (), structure.blocks, treatments)
    return _box(_units(frame, largest[0])[0], largest[0], structure.blocks, treatments)


def _units(frame: pd.DataFrame, term: Term) -> list[pd.DataFrame]:
    return [rows for _, rows in frame.groupby(list(term), sort=False, observed=True)]


def _largest(frame: pd.DataFrame, terms: Sequence[Term]) -> list[Term]:
    """The terms that divide these rows, and whose units lie within those of no other."""
    relations = Relations(frame)
    dividing = sorted((term for term in terms if len(frame) and relations.size(term) > 1), key=relations.size)
    return [
        term
        for at, term in enumerate(dividing)
        if not any(relations.is_constant(other, term) for other in dividing[:at])
    ]


def _box(frame: pd.DataFrame, named_by: Term, terms: Sequence[Term], treatments: list[str]) -> Box:
    own = [name for name in treatments if frame[name].nunique() == 1]
    rest, inner = [name for name in treatments if name not in own], _largest(frame, terms)
    name = _labels(frame, [name for name in named_by if name not in treatments])
    if len(frame) <= 1:
        return Box(name, _labels(frame, own), [])

    def smaller(rows: pd.DataFrame, *kinds: Term) -> Box | None:
        names = tuple(name for name in factors_of(kinds) if frame[name].nunique() > 1)
        return _box(rows, names, terms, rest) if len(rows) else None

    if len(inner) >= 2:
        down, across = (_units(frame, term) for term in inner[:2])
        rows = [
            [smaller(row[row.index.isin(column.index)], *inner[:2]) for column in across[:_MOST_BOXES]]
            for row in down[:_MOST_BOXES]
        ]
        return Box(name, _labels(frame, own), rows, len(down) * len(across) - sum(map(len, rows)))
    units = _units(frame, inner[0]) if inner else [frame.iloc[[at]] for at in range(min(len(frame), _MOST_BOXES))]
    boxes = [smaller(unit, *inner) for unit in units[:_MOST_BOXES]]
    return Box(name, _labels(frame, own), [boxes], (len(units) if inner else len(frame)) - len(boxes))


def _labels(frame: pd.DataFrame, names: Sequence[str]) -> str:
    return ", ".join(f"{name} {label_text(frame[name].iloc[0])}" for name in names)


def tests_in_words(skeleton: pd.DataFrame, is_random: bool) -> str:
    """What each term is compared with. With random treatments that takes more than one stratum's residual."""
    sentences = []
    lowest = skeleton["stratum"].iloc[-1]
    for stratum, lines in skeleton.groupby("stratum", sort=False):
        is_residual = lines["source"] == "Residual"
        if terms := lines["source"][~is_residual].tolist():
            units = "single plots or rows" if stratum == lowest else f"the units of {stratum}"
            df, subject = lines["df"][is_residual].sum(), f"{listing(terms)} {'is' if len(terms) == 1 else 'are'}"
            if df or is_random:
                sentences.append(
                    f"{subject} judged against the variation between {units}{f' ({df} df)' if df else ''}."
                )
            else:
                sentences.append(f"{subject} not replicated among {units}, and cannot be tested there.")
    return " ".join(sentences)
