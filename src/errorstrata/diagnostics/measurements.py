"""Measurements that were given as factors, and covariates that were typed once for several rows."""

from collections.abc import Iterator

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Floats
from errorstrata.data.factor import Factor
from errorstrata.data.table import NUMBER
from errorstrata.errors import DesignError
from errorstrata.formula.model import Model
from errorstrata.formula.remedies import as_covariate, as_numeric, reading
from errorstrata.formula.structure import Structure
from errorstrata.formula.terms import term_name
from errorstrata.notes import Note, WarningNote
from errorstrata.strata.layout import Layout

# With so many levels an analysis by stratum takes a minute and gigabytes, so a likely measurement is refused.
_COSTLY_LEVELS = 2_000


def measurement_notes(layout: Layout, structure: Structure, factor: Factor, strict: bool) -> Iterator[Note]:
    """If `strict`, one that would be costly as well as wrong is refused."""
    levels = factor.levels
    if len(levels) < 6 or (levels.dtype.kind not in "iuf" and not all(NUMBER.fullmatch(str(x)) for x in levels)):
        return
    is_run = levels.dtype.kind == "i" and int(levels[-1]) - int(levels[0]) == len(levels) - 1
    if is_run and len(levels) < _COSTLY_LEVELS / 2 and layout.in_grid(layout.bits[factor.name]):
        return
    values, counts = np.sort(levels.astype(float)), layout.partition(layout.bits[factor.name]).counts
    steps, is_whole = np.diff(values), (values == np.rint(values)).all()
    is_costly = strict and levels.dtype.kind in "iuf" and _is_costly(layout, structure, factor)
    tallies = np.bincount(counts)
    # Entries are numbered in runs and have one or two replications; a measurement's ties come by chance.
    is_haphazard = np.sort(tallies)[-2:].sum() < 0.9 * len(counts)
    if not (is_costly and (is_haphazard or _is_beside_the_design(layout, structure, factor))):
        is_even = np.ptp(steps) <= tolerances.COARSE * steps[0]
        if is_even or (is_whole and (steps == 1).mean() >= 0.7 and np.count_nonzero(tallies) <= 3):
            return
        # Accession numbers in an augmented design: a few checks in every block, and no chance ties.
        has_checks = len(tallies) > 3 and tallies[-1] > 1 and tallies[1] + tallies[-1] == len(counts)
        if is_whole and has_checks and tallies[1]:
            return
        is_replicated = (counts == counts.min()).mean() < 0.2 or 1 < counts.min() >= counts.max() / 2
        if is_replicated and not _follows_units(layout, structure, factor):
            return
    finding = f"{factor.name} has {len(levels):,} different values in {layout.units:,} rows, and is taken as a factor."
    message = (
        f"{finding} If it was measured, and the treatments should be adjusted for it, use covariates={factor.name!r} "
        "(-c). If it was set, as a dose is, and should have a slope among the treatments, use "
        f"numeric={factor.name!r} (--numeric)."
    )
    remedies = as_covariate(factor.name), as_numeric(factor.name)
    if is_costly:
        raise DesignError(
            f"{message} If its values are labels, store them as text, or use reml.",
            *remedies,
            code="measurement-as-factor",
        )
    if not is_whole and levels.dtype.kind == "f" and len(levels) >= max(10, 0.9 * layout.units):
        raise DesignError(
            f"{message} If its values are labels, store them as text.",
            *remedies,
            code="measurement-as-factor",
        )
    yield WarningNote(
        "measurement-as-factor",
        f"{finding} If it was measured, and the treatments should be adjusted for it, it should be a covariate. If it "
        "was set, as a dose is, it can have a slope among the treatments.",
        *remedies,
        advice=f"For the first, use covariates={factor.name!r} (-c); for the second, numeric={factor.name!r} "
        "(--numeric).",
    )


def _is_costly(layout: Layout, structure: Structure, factor: Factor) -> bool:
    """By its own levels, or by those of an interaction if they are mostly its doing."""
    cells = (layout.size(layout.mask(term)) for term in structure.treatments if factor.name in term)
    return len(factor.levels) >= _COSTLY_LEVELS / 2 and max(cells, default=len(factor.levels)) >= _COSTLY_LEVELS


def _is_beside_the_design(layout: Layout, structure: Structure, factor: Factor) -> bool:
    """Whether its levels fall anyhow among another treatment's. Entries at some of the sites are numbered from 1."""
    bit = layout.bits[factor.name]
    counts = layout.partition(bit).counts
    if factor.levels[0] == 1 and factor.levels[-1] == len(counts) and counts.min() > 1:
        return False
    others = [layout.bits[name] for name in structure.fixed_factors if name != factor.name]
    is_unreplicated = counts.max() == 1
    return any(
        is_unreplicated or len(counts) < layout.size(bit | other) < len(counts) * layout.size(other) * 0.9
        for other in others
    )


def _follows_units(layout: Layout, structure: Structure, factor: Factor) -> bool:
    """Whether most classes of some block term have a value to themselves, as subjects have their ages."""
    masks = [layout.mask(term) for term in structure.blocks if factor.name not in term]
    return any(len(factor.levels) > 0.6 * layout.size(m) and layout.nests(layout.bits[factor.name], m) for m in masks)


def typed_once(layout: Layout, model: Model, columns: Floats) -> Iterator[Note]:
    """A covariate that has one value in each subject or plot, and leaves its other rows empty."""
    answered = ~np.isnan(columns[:, 0])
    for covariate, column in zip(model.covariates, columns.T[1:], strict=True):
        present = ~np.isnan(column)
        if (answered & ~present).sum() < 0.4 * answered.sum():
            continue
        for term in model.structure.blocks:
            classes = layout.partition(layout.mask(term))
            if (
                classes.size < layout.units
                and (np.bincount(classes.at(present), minlength=classes.size) == 1).mean() >= 0.8
            ):
                yield WarningNote(
                    "written-once",
                    f"{covariate.name} has a value in only one row of each {term_name(term)}, and rows without it "
                    "cannot be used. It should be repeated in every row.",
                    reading(fill_down=[covariate.columns[0]]),
                    advice=f"Read the file with fill_down=[{covariate.columns[0]!r}] (--fill-down).",
                )
                break
