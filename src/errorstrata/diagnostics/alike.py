"""Random terms of different factors that group the units alike, so that no data can tell their variances apart."""

from collections.abc import Sequence

from errorstrata.formula.structure import Structure
from errorstrata.formula.terms import Term, are_one_term, term_name
from errorstrata.notes import Note, WarningNote
from errorstrata.strata.strata import Strata


def terms_of_stratum(strata: Strata, stratum: int, structure: Structure) -> list[Term]:
    """The distinct terms whose classes are the stratum's units. The one that names it is first."""
    layout, mask = strata.lattice.layout, strata.masks[stratum]
    found = [strata.terms[stratum]] if strata.terms[stratum] else []
    # Block terms that tell every unit apart are only names for the errors.
    for term in structure.random if stratum == strata.lowest else structure.groupings:
        if layout.are_alike(layout.mask(term), mask) and not any(are_one_term(term, other) for other in found):
            found.append(term)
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
