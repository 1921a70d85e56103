"""Random terms of different factors that group the units alike, so that no data can tell their variances apart."""

from collections.abc import Sequence

from errorstrata.formula.structure import Structure
from errorstrata.formula.terms import Term, are_one_term, term_name
from errorstrata.notes import Note, WarningNote
from errorstrata.strata.strata import Strata


def terms_of_strata(strata: Strata, structure: Structure) -> list[list[Term]]:
    """For each stratum, the distinct terms whose classes are its units. The one that names it is first."""
    layout, found = strata.lattice.layout, [[term] if term else [] for term in strata.terms]
    places = {layout.closure(mask): stratum for stratum, mask in enumerate(strata.masks)}
    for terms, of_lowest in ((structure.groupings, False), (structure.random, True)):
        for term in terms:
            stratum = places.get(layout.closure(layout.mask(term)))
            # Block terms that tell every unit apart are only names for the errors.
            if stratum is not None and (stratum == strata.lowest) == of_lowest:
                found[stratum] += [] if any(are_one_term(term, other) for other in found[stratum]) else [term]
    return found


def alike_notes(terms: Sequence[Term]) -> list[Note]:
    """The first of the terms stands for them all."""
    return [alike_note(term_name(terms[0]), term_name(term)) for term in terms[1:]]


def alike_note(kept: str, lost: str) -> Note:
    return WarningNote(
        "confounded-variances",
        f"{lost} groups the units exactly as {kept} does, so the data cannot tell their variances apart. {lost} has "
        f"no variance of its own here: that of {kept} holds both.",
    )
