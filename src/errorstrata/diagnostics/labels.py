"""Mistakes in the data or the formula that would otherwise give a plausible wrong analysis."""

import re
from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes, chunks
from errorstrata.data.factor import Factor, label_text
from errorstrata.data.names import look_of
from errorstrata.data.table import NUMBER, Table
from errorstrata.diagnostics.measurements import measurement_notes
from errorstrata.errors import DataError, listing
from errorstrata.formula.structure import Structure
from errorstrata.formula.terms import block_formula, factors_of, restarted, term_name
from errorstrata.notes import Note, WarningNote
from errorstrata.strata.lattice import NotOrthogonal, close
from errorstrata.strata.layout import Layout
from errorstrata.strata.partition import cross

_SUBJECT = re.compile(r"subj|patient|particip|person|animal|child|indiv|mouse|^rat$|^cow$|^id$|_id$", re.I)
_MOST_STRAYS = 6
_REPLICATE = re.compile(r"bl[oa]?c?k|rep|site|loc|year|day|batch", re.I)


def label_notes(table: Table, layout: Layout, structure: Structure, strict: bool = True) -> list[Note]:
    """Notes on likely mistakes. If `strict`, rows that would make a stratum of their own are refused."""
    notes: list[Note] = []
    treatments = structure.fixed_factors
    for factor in layout.factors.values():
        notes += _lookalikes(table, factor, factor.name in treatments)
        if factor.name in treatments:
            notes += measurement_notes(layout, structure, factor, strict)
    notes += _reused_labels(layout, structure)
    if not layout.in_grid(layout.mask(structure.factors)):
        mistyped = [*_moved_rows(table, layout, structure), *_stray_rows(table, layout, structure)][:1]
        notes += mistyped
        notes += _repeated_rows(table, layout, structure, strict, [*notes])
    return notes


def _lookalikes(table: Table, factor: Factor, is_treatment: bool) -> Iterator[Note]:
    groups: defaultdict[str, list[int]] = defaultdict(list)
    if factor.levels.dtype.kind == "f":
        close_to_next = np.abs(np.diff(factor.levels)) <= tolerances.ROUNDING * np.abs(factor.levels[1:])
        for code in np.flatnonzero(close_to_next).tolist():
            groups[str(code)] = [code, code + 1]
    elif factor.levels.dtype.kind == "O":
        for code, level in enumerate(factor.levels):
            text = look_of(level)
            # Plots 1.1 and 1.10 may well differ; doses 0.2 and 0.20 do not.
            is_dose = is_treatment and NUMBER.fullmatch(text.replace(",", "."))
            groups[
                str(Decimal(text.replace(",", ".")).normalize())
                if is_dose and len(text) < 25 and "e" not in text
                else text
            ].append(code)
    for codes in [codes for codes in groups.values() if len(codes) > 1][:3]:
        rarest = min(codes, key=lambda code: np.count_nonzero(factor.codes == code))
        rows = table.rows(np.flatnonzero(factor.codes == rarest))
        yield WarningNote(
            "similar-labels",
            f"The levels {listing(map(repr, factor.levels[codes].tolist()))} of {factor.name} look alike but are "
            f"treated as different. If they are one level, correct {rows}.",
        )


def _reused_labels(layout: Layout, structure: Structure) -> Iterator[Note]:
    """Subjects numbered from 1 in each group look like blocks that hold every group. Names can only hint at it."""
    if not structure.blocks or len(structure.blocks[0]) != 1:
        return
    (subject,), in_blocks = structure.blocks[0], factors_of(structure.blocks)
    treatments, finest = structure.fixed_factors, layout.mask(in_blocks)
    if subject in treatments or _REPLICATE.search(subject) or layout.size(finest) == layout.units:
        return
    within = [name for name in treatments if name in in_blocks]
    groups = [name for name in treatments if not layout.nests(layout.bits[name], finest)]
    if not within or not groups:
        return
    if _SUBJECT.search(subject) or treatments.index(groups[0]) < treatments.index(within[0]):
        yield (
            Note(
                "reused-labels",
                f"The same {subject} labels occur at several levels of {listing(groups)}, and are taken to be the "
                "same units. If the labels restart in each group, the block structure should have "
                f"{term_name([*groups, subject])} for {subject}.",
                {"blocks": block_formula(restarted(structure.blocks, subject, groups))},
            )
        )


def _repeated_rows(table: Table, layout: Layout, structure: Structure, strict: bool, notes: list[Note]) -> list[Note]:
    """A few rows that share all their labels, where every other row has its own."""
    declared = factors_of(structure.groupings)
    for names in (declared,) if structure.variables else (declared, structure.factors):
        mask = layout.mask(names)
        extra = layout.units - layout.size(mask)
        if extra == 0:
            break
        if extra > max(2 if layout.units >= 24 else 1, layout.units // 50) or layout.units < 8:
            continue
        classes = layout.partition(mask)
        repeated = np.flatnonzero(classes.counts[classes.codes] > 1)
        message = (
            f"The same labels ({layout.describe(repeated[0], names)}) stand in more than one row, though other "
            f"rows have their own: see {table.rows(repeated)}. A row may be entered twice, or a label mistyped."
        )
        if strict and names is declared and any(set(term) == set(names) for term in structure.blocks):
            remedy = "Correct that or, if the rows are separate samples, number them and nest that in the blocks."
            raise DataError(" ".join([message, *notes, remedy]))
        return [WarningNote("repeated-rows", message)]
    return []


def _moved_rows(table: Table, layout: Layout, structure: Structure) -> Iterator[Note]:
    """One level has a row too few and another a row too many, and moving one row makes all regular."""
    for name, factor in layout.factors.items():
        counts = layout.partition(layout.bits[name]).counts
        short, long = int(counts.argmin()), int(counts.argmax())
        if counts[long] - counts[short] == 2 and np.count_nonzero(counts != counts[short] + 1) == 2:
            source, target = long, short
        elif counts[short] == 1 and counts[long] > 2 and np.count_nonzero(counts != counts[long]) == 2:
            source, target = short, int(np.argsort(counts)[1])
            if counts[target] != counts[long] - 1:
                continue
        else:
            continue
        rows = np.flatnonzero(factor.codes == source)
        others = [layout.partition(layout.bits[other]) for other in layout.factors if other != name]
        pairs = [cross([a, b], layout.units) for at, a in enumerate(others[:5]) for b in others[:at]]
        gain = np.zeros(len(rows))
        for classes in others + pairs:
            at_source, at_target = (
                np.bincount(classes.codes[factor.codes == level], minlength=classes.size)[classes.codes[rows]]
                for level in (source, target)
            )
            gain += at_source - at_target
        best = rows[gain == gain.max()]
        if (source == short or len(best) <= 2) and _is_regular(layout, structure, factor, best[:1], target):
            yield _mistyped(table, factor, best, target)


def _is_regular(layout: Layout, structure: Structure, factor: Factor, rows: Codes, level: int) -> bool:
    codes = factor.codes.copy()
    codes[rows] = level
    changed = Factor(factor.name, codes, factor.levels)
    mended = Layout({**layout.factors, factor.name: changed}, layout.units).take(np.arange(layout.units))
    if not all(mended.is_uniform(mended.mask(term)) for term in structure.groupings):
        return False
    masks = [mended.mask(term) for term in structure.treatments]
    # Where treatments are unequally replicated, lost plots can leave blocks that one move would make equal.
    if not all(map(mended.is_uniform, masks)):
        masks += [mended.mask(term) for term in structure.groupings]
    try:
        close(mended, masks)
    except NotOrthogonal:
        return False
    return True


def _stray_rows(table: Table, layout: Layout, structure: Structure) -> Iterator[Note]:
    """A treatment that is constant on the classes of a block term, but for a few of them."""
    for term in structure.blocks:
        mask = layout.mask(term)
        if not 2 < layout.size(mask) <= layout.units / 2:
            continue
        for name in structure.fixed_factors:
            factor = layout.factors[name]
            if layout.nests(layout.bits[name], mask):
                continue
            classes = layout.partition(mask)
            most = int(np.clip(classes.size // 4, 1 if classes.size < 6 else 2, _MOST_STRAYS))
            usual_codes, differing = factor.at(classes.members), set()
            for part in chunks(layout.units):
                differing |= set(
                    np.unique(classes.at(part)[factor.at(part) != usual_codes[classes.at(part)]])[: most + 1].tolist()
                )
                if len(differing) > most:
                    break
            if len(differing) > most:
                continue
            strays, usual = [], 0
            for rows in (np.flatnonzero(classes.codes == member) for member in sorted(differing)):
                counts = np.bincount(factor.codes[rows])
                usual = int(counts.argmax())
                strays.append(rows if len(rows) == 2 else rows[factor.codes[rows] != usual])
            # Where levels are spread through a class, it holds them by design.
            if any(len(rows) > max(2, classes.counts.max() / 3) for rows in strays):
                continue
            if len(strays) == 1 and len(strays[0]) == 1:
                yield _mistyped(table, factor, strays[0], usual)
            else:
                yield WarningNote(
                    "mistyped-label",
                    f"Each {term_name(term)} has one level of {name}, but for {table.rows(np.concatenate(strays))}. "
                    "Labels may have been swapped or mistyped there; check them.",
                )


def _mistyped(table: Table, factor: Factor, rows: Codes, level: int) -> Note:
    return WarningNote(
        "mistyped-label",
        f"The layout would be regular if {factor.name} were {label_text(factor.levels[level])!r} rather than "
        f"{factor.label(rows[0])!r} in {'one of ' if len(rows) > 1 else ''}{table.rows(rows)}. Check that label.",
    )
