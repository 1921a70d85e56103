"""The random terms and the errors: one for each block term, less what a variance model replaces, plus what it adds.

A written term replaces the block term that has its factors, or the errors if it tells every unit apart. A term of
other factors is another term, even if it groups the units alike: `known(cow)` stands beside a lasting effect of each
cow under another name. Only where no data could tell two terms apart does one stand for both, with a warning.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from errorstrata import limits
from errorstrata.arrays import Codes
from errorstrata.data.factor import Factor, label_text
from errorstrata.data.table import as_number
from errorstrata.diagnostics.alike import alike_note, alike_notes, terms_of_strata
from errorstrata.errors import DesignError, FormulaError, listing, suggestion
from errorstrata.formula.structure import Structure
from errorstrata.formula.terms import are_one_term, term_name
from errorstrata.mixed.covariance.structure import Setting, too_many_parameters
from errorstrata.mixed.covariance.term import Label, RandomTerm
from errorstrata.mixed.covariance.written import UNITS_NAME, VarianceTerm, Written
from errorstrata.mixed.model.fixed import Treatments
from errorstrata.notes import Note
from errorstrata.strata.layout import UNITS, Layout
from errorstrata.strata.partition import Partition, cross
from errorstrata.strata.strata import Strata

# The errors, when each unit's variance is given.
_KNOWN_ERRORS = VarianceTerm("Sampling", (), True, is_declared=False)


class Component(NamedTuple):
    """A term of the model, as one `RandomTerm` or as one for each level of an at().

    `stratum` is the one whose units it has, if any. `residual_df` is what the fixed terms leave for its variance.
    `is_simple` says that those df belong to one variance alone. One that `is_family` only stands for a family's own
    dispersion in its working model, and is no variance component.
    """

    parts: list[RandomTerm]
    stratum: int | None
    residual_df: int
    is_simple: bool
    written: VarianceTerm
    is_family: bool = False

    @property
    def label(self) -> Label:
        return self.parts[0].label

    @property
    def least_df(self) -> float:
        """The df that the layout leaves for its variance; NaN where that is not one number."""
        return max(self.residual_df, 1) if self.is_simple else np.nan


@dataclass(frozen=True, eq=False)
class RandomPart:
    """`random` runs coarse to fine. `lowest` is every term that has an effect for each unit; the errors are last."""

    random: list[Component]
    lowest: list[Component]
    notes: list[Note]


@dataclass(frozen=True, eq=False)
class Context:
    """The user's `known` matrices, and each factor as it was before rows without a response were left out.

    `has_known_errors` says that the user gave each unit's error variance.
    """

    known: Mapping[str, Any]
    complete: Mapping[str, Factor]
    has_known_errors: bool = False


def random_part(
    treatments: Treatments,
    strata: Strata,
    structure: Structure,
    plain: Sequence[int],
    written: Sequence[VarianceTerm],
    context: Context,
) -> RandomPart:
    """`plain` is the strata that have a variance component if nothing is written."""
    layout = treatments.layout
    for term in written:
        _require_one_plot_each(layout, strata, term)
    kept, notes = _plain_terms(layout, strata, structure, plain, written, context.has_known_errors)
    of_units = [term for term in [*kept, *written] if _tells_units_apart(layout, term)]
    above = [term for term in [*kept, *written] if term not in of_units]

    def fitness_as_errors(term: VarianceTerm) -> tuple[bool, bool]:
        """A treatment or a kinship is the errors only if nothing else is. A nugget keeps the equations sparse."""
        is_treatment = bool(term.with_matrix) or set(term.grouping) in map(set, structure.random)
        return not is_treatment, not term.inside(lambda kind: not kind.is_diagonal)

    of_units = sorted(of_units, key=fitness_as_errors) + ([_KNOWN_ERRORS] if context.has_known_errors else [])
    of_units = of_units or [VarianceTerm(UNITS_NAME, (), True, is_declared=False)]
    built: list[Component] = []
    for term in [*above, *of_units]:
        mask = mask_of(layout, term)
        stratum = next((s for s, other in enumerate(strata.masks) if layout.are_alike(other, mask)), None)
        stratum, shares_errors = stratum if term.is_of_units else None, term in of_units and len(of_units) > 1
        name = term_name(term.factors)
        if not term.is_of_units or term is _KNOWN_ERRORS:
            name = term.text
        elif stratum is not None and (term.has_units or set(term.factors) == set(strata.terms[stratum])):
            name = UNITS_NAME if term.has_units and shares_errors else strata.names[stratum]
        while name in (component.label.name for component in built):
            name = f"*{name}*"
        parts = list(_parts(layout, name, term, context))
        if not term.is_of_units:
            df = min(sum(part.cells for part in parts), layout.units - treatments.span.rank)
        else:
            df = treatments.left_by(mask) if stratum is None else int(treatments.residual_df[stratum])
        built.append(
            Component(
                parts,
                stratum,
                df,
                len(parts) == 1 and parts[0].is_plain and term.is_of_units and not shares_errors,
                term,
            )
        )
    if (count := sum(part.count for component in built for part in component.parts)) > limits.VARIANCE_PARAMETERS:
        raise too_many_parameters(count)
    random = sorted(
        built[: len(above)], key=lambda c: (len(strata) if c.stratum is None else c.stratum, c.parts[0].cells)
    )
    return RandomPart(random, built[len(above) :], notes)


def mask_of(layout: Layout, term: VarianceTerm) -> int:
    return UNITS if term.has_units else layout.mask(term.grouping)


def _tells_units_apart(layout: Layout, term: VarianceTerm) -> bool:
    return layout.size(mask_of(layout, term)) == layout.units and not term.measured and term.is_of_units


def _plain_terms(
    layout: Layout,
    strata: Strata,
    structure: Structure,
    plain: Sequence[int],
    written: Sequence[VarianceTerm],
    has_known_errors: bool,
) -> tuple[list[VarianceTerm], list[Note]]:
    """The block terms and random treatments that the variance model leaves, and warnings of any that are lost."""
    kept, notes, alike = [], [], terms_of_strata(strata, structure)
    for stratum in [*plain, strata.lowest]:
        mask = strata.masks[stratum]
        held = [
            (term, part) for term in written for part in _held_by(term) if layout.are_alike(mask_of(layout, part), mask)
        ]
        is_of_errors = stratum == strata.lowest and not has_known_errors
        if is_of_errors and not held:
            notes += alike_notes(alike[stratum])
            continue
        left = alike[stratum]
        if is_of_errors:
            left = [term for term in left if term in structure.random]  # A block term here only names the errors.
        left = [
            term for term in left if not any(part.grouping and are_one_term(term, part.grouping) for _, part in held)
        ]
        # A written term whose effects are independent already holds any plain term of the same classes.
        holders = [term.text for term, part in held if not part.serial and not part.with_matrix]
        if holders or not (strata.declared[stratum] or not held):
            notes += [alike_note(holders[0], term_name(term)) for term in left if holders and strata.declared[stratum]]
        elif left:
            kept.append(VarianceTerm(term_name(left[0]), tuple(map(Written, left[0])), is_declared=False))
            notes += alike_notes(left)
    return kept, notes


def _held_by(term: VarianceTerm) -> Iterator[VarianceTerm]:
    """The term itself, and each margin that it takes in."""
    if term.stands_beside:
        return
    for size in range(len(term.with_margin) + 1):
        for left_out in combinations(term.with_margin, size):
            yield replace(term, parts=tuple(part for part in term.parts if part.factor not in left_out))


def _require_one_plot_each(layout: Layout, strata: Strata, term: VarianceTerm) -> None:
    """An autoregression that was meant for the errors would otherwise become a random term in silence."""
    mask = mask_of(layout, term)
    extra, axes = layout.units - layout.size(mask), len(term.serial)
    if not extra or not axes:
        return
    is_declared = any(layout.are_alike(other, mask) for other in strata.masks)
    looks_mistyped = extra <= max(2, layout.units // 20)
    if looks_mistyped or (axes > 1 and not is_declared):
        classes = layout.partition(mask)
        place = layout.describe(int(classes.members[classes.counts.argmax()]), layout.names(mask))
        raise DesignError(
            f"{term.text} needs one plot at each position, and {classes.counts.max()} rows have {place}. Correct the "
            "positions; or, for separate fields or series, add the factor that tells them apart to the term; or, "
            f"for samples from each plot, add {term_name(layout.names(mask))} to the blocks."
        )


def _parts(layout: Layout, name: str, term: VarianceTerm, context: Context) -> Iterator[RandomTerm]:
    if not term.split_by:
        yield _part(layout, Label(name, term.grouping), np.arange(layout.units), term, context)
        return
    (split,) = (part for part in term.parts if part.factor in term.split_by)
    by = layout.factors[split.factor]
    labels = list(map(label_text, by.levels))
    for level in sorted({_place_of(by, label, term) for label in split.levels}) or range(len(labels)):
        label = Label(name, term.grouping, f"{by.name}={labels[level]}")
        try:
            yield _part(layout, label, np.flatnonzero(by.codes == level), term, context)
        except DesignError as error:
            others = tuple(other for other in split.levels or labels if other != labels[level])
            remedy = (
                f" To leave that level out of the term, write {split._replace(levels=others).text}." if others else ""
            )
            raise error.reworded(f"At {by.name} {labels[level]}: {error}{remedy}") from None


def _place_of(factor: Factor, label: str, term: VarianceTerm) -> int:
    """Of a level as it was written, in which 1.0 is 1."""
    labels = list(map(label_text, factor.levels))
    if label not in labels and factor.levels.dtype.kind in "iuf" and (number := as_number(label)) is not None:
        label = label_text(number)
    if label not in labels:
        raise FormulaError(
            f"In {term.text}, {factor.name} has no level {label!r} with data. {suggestion(label, labels)}"
        )
    return labels.index(label)


def _part(layout: Layout, label: Label, rows: Codes, term: VarianceTerm, context: Context) -> RandomTerm:
    factors = {name: layout.factors[name].take(rows) if label.part else layout.factors[name] for name in term.factors}
    columns = {name: Partition(factor.stored, len(factor.levels)) for name, factor in factors.items()}
    diagonal = term.inside(lambda kind: kind.is_diagonal and not kind.splits_term)
    independent = [columns[name] for name in term.factors if name in term.plain + diagonal]
    groups = Partition(np.arange(len(rows)), len(rows)) if term.has_units else cross(independent, len(rows))
    structures, series = [], groups
    for part in term.parts:
        if part.structure and not part.structure.splits_term:
            others = cross([column for name, column in columns.items() if name not in part.factors], len(rows))
            partners = [(factors[name], context.complete[name]) for name in part.partners]
            given = context.known.get(part.factor)
            setting = Setting(part.order, context.complete[part.factor], series, others, given, partners)
            structures.append(part.structure.build(factors[part.factor], setting))
            if structures[-1].joins_series:
                series, groups = cross([], len(rows)), cross([columns[name] for name in diagonal], len(rows))
    places = [
        f"at {part.factor} {listing(part.levels)} only" if part.levels else f"separately at each {part.factor}"
        for part in term.parts
        if part.factor in term.split_by
    ]
    words = listing([*(structure.words for structure in structures), *places])
    if places and not structures:
        words = f"a variance {words}"
    return RandomTerm(label._replace(words=words), layout.units, rows, groups, structures, term is _KNOWN_ERRORS)
