"""Field plans: each size of unit is permuted within the units that hold it."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from errorstrata.arrays import Codes
from errorstrata.data.names import free_name
from errorstrata.errors import listing
from errorstrata.formula.structure import Structure
from errorstrata.formula.terms import Term, factors_of, term_name
from errorstrata.notes import warn
from errorstrata.planning.draws import Draws
from errorstrata.planning.nesting import Step, classes_of, combined, coordinates, ranks_within, steps_of
from errorstrata.planning.shuffle import shapes_of, shuffle
from errorstrata.planning.times import looks_like_time
from errorstrata.strata.layout import Layout


class Arrangement(NamedTuple):
    """For the units in field order: each factor's codes, and their position from 0 at each step."""

    codes: dict[str, Codes]
    positions: list[Codes]


def randomized_plan(
    layout: Layout, structure: Structure, seed: int, keep: Collection[str] = (), relabel: bool = False
) -> pd.DataFrame:
    """The units in field order, with their factors."""
    treatments = structure.treatment_factors
    steps = steps_of(layout, structure.blocks)
    # These factors only name places. The others move, and take their units with them.
    labels = [name for step in steps if not set(step.factors) & set(treatments) for name in step.factors]
    plan = None if keep else _freely(layout, steps, labels, Draws(seed))
    if plan is None or not layout.in_grid(layout.mask(factors_of(structure.blocks))):
        # Both take the same draws, so that the choice between them favours no allocation.
        places = [tuple(name for name in term if name in labels) for term in structure.blocks]
        careful, had_choice = _among_equals(layout, steps, labels, keep, Draws(seed))
        if plan is None or not all(_has_same_places(layout, term, plan) for term in places):
            plan = careful
            if not had_choice and not relabel:
                warn(
                    "not-randomized",
                    "No two units can change places without changing the blocks or what is kept, so the plan is not "
                    "randomized. The treatments' labels could still be allotted at random.",
                    advice="Give relabel=True (--relabel).",
                )
    codes = plan.codes
    if relabel:
        codes |= _relabelled(codes, treatments, keep, Draws(seed, 1))
    columns = {free_name("unit", codes): np.arange(1, layout.units + 1)}
    for step, position in zip(steps, plan.positions, strict=True):
        if step.factors[0] not in labels:
            columns[free_name(f"{'_'.join(step.factors)}_position", codes)] = position + 1
        columns |= {name: layout.factors[name].levels[codes[name]] for name in step.factors}
    columns |= {name: factor.levels[codes[name]] for name, factor in layout.factors.items() if name not in columns}
    return pd.DataFrame(columns)


def _freely(layout: Layout, steps: Sequence[Step], labels: list[str], draws: Draws) -> Arrangement:
    """Any block may take the place of any other. Stored seeds depend on the order of the draws here."""
    codes = {name: factor.codes for name, factor in layout.factors.items()}
    positions = []
    for step in steps:
        classes = layout.table(layout.names(step.holder) + step.factors)
        holders = layout.partition(step.holder).codes[classes.members]
        targets = draws.within(holders)
        positions.append(ranks_within(holders)[targets][classes.codes])
        if step.factors[0] in labels:
            codes |= {name: codes[name][classes.members[targets]][classes.codes] for name in step.factors}
    order = np.lexsort([draws.keys(layout.units), *reversed(positions)])
    codes = {name: column[order] for name, column in codes.items()}
    for (name, *others), holder in steps:
        if name in labels and not others and layout.nests(holder, layout.bits[name]):
            # Labels that run through the whole trial are given out again in field order.
            codes[name] = pd.factorize(codes[name])[0]
    return Arrangement(codes, [position[order] for position in positions])


def _has_same_places(layout: Layout, term: Term, plan: Arrangement) -> bool:
    """Whether the term still has its own combinations of labels, each with its own size."""
    units = layout.units
    both = combined([np.concatenate([layout.factors[name].codes, plan.codes[name]]) for name in term], 2 * units)
    return bool((np.sort(both[:units]) == np.sort(both[units:])).all())


def _among_equals(
    layout: Layout, steps: Sequence[Step], labels: list[str], keep: Collection[str], draws: Draws
) -> tuple[Arrangement, bool]:
    """Every label stays where it is, and treatments move only between places of the same shape, if there are any."""
    in_steps = factors_of(step.factors for step in steps)
    all_steps = [*steps, *(Step((name,), 0) for name in keep if name not in in_steps)]
    moving = [name for name in layout.factors if name not in labels]
    # Below the smallest units that treatments are applied to, sizes do not matter: a pen of any size can have a diet.
    masks = [layout.mask(factors_of(step.factors for step in all_steps[:depth])) for depth in range(len(all_steps) + 1)]
    depth = next((at for at, mask in enumerate(masks) if at and layout.nests(layout.mask(moving), mask)), None)
    if depth is None or not set(keep) <= set(layout.names(masks[depth])):
        sources, limited, had_choice, _ = shuffle(layout, all_steps, draws, keep)
    else:
        treated = layout.partition(masks[depth])
        sources, limited, had_choice, _ = shuffle(layout.take(treated.members), all_steps[:depth], draws, keep)
        sources = treated.members[sources][treated.codes]
    positions = coordinates(layout, all_steps)
    for step in limited:
        if step.factors[0] in labels:
            _warn_of_unequal_units(layout, step, [name for name in moving if name not in keep], keep)
        else:
            # Such units are made to fit their treatments, so they may lie in any order.
            classes, holders = classes_of(layout, step)
            positions[steps.index(step)] = ranks_within(holders)[draws.within(holders)][classes]
            had_choice = True
    order = np.lexsort(positions[::-1])
    codes = {name: f.codes[order if name in labels else sources[order]] for name, f in layout.factors.items()}
    return Arrangement(codes, [position[order] for position in positions[: len(steps)]]), had_choice


def _warn_of_unequal_units(layout: Layout, step: Step, moving: list[str], keep: Collection[str]) -> None:
    mask = step.holder | layout.mask(step.factors)
    if layout.is_uniform(mask) and keep:
        return
    bits = layout.bits
    if held := [
        name for name in moving if layout.nests(bits[name], mask) and not layout.nests(bits[name], step.holder)
    ]:
        warn(
            "irregular-field",
            f"{listing(held)} could be randomized only among the units of {term_name(layout.names(mask))} that have "
            "the same size and shape, since their parts have treatments too. A full randomization needs a new "
            "allocation.",
            advice="Give these units to allocate, with applied_to.",
        )


def _relabelled(codes: dict[str, Codes], treatments: Term, keep: Collection[str], draws: Draws) -> dict[str, Codes]:
    """Two levels may change names if each occurs as often with each combination of the other treatments."""
    found = {}
    for name in treatments:
        if name not in keep:
            others = combined([codes[other] for other in treatments if other != name], len(codes[name]))
            alike = shapes_of(codes[name], others)
            found[name] = draws.within(alike)[codes[name]]
            if 1 < len(alike) == alike.max() + 1:
                warn(
                    "not-randomized",
                    f"The labels of {name} were not allotted at random: no two of its levels have the same "
                    "replication and the same partners among the other treatments.",
                    advice=f"If relabel is meant to leave it so, add {name!r} to keep.",
                )
    return found


def permuted_times(layout: Layout, structure: Structure, keep: Collection[str], relabel: bool) -> list[str]:
    """The factors that look like time, and whose order a plan changes."""
    steps = steps_of(layout, structure.blocks)
    permuted = [
        name
        for step in steps
        if not set(step.factors) & set(keep) and not layout.nests(layout.mask(step.factors), step.holder)
        for name in step.factors
    ]
    # A treatment that is no block factor is in order only where it varies within the blocks, as visits do.
    in_blocks = factors_of(structure.blocks)
    treatments = [
        name
        for name in layout.factors
        if name not in in_blocks and name not in keep
        if relabel or (steps and not layout.nests(layout.bits[name], layout.mask(steps[0].factors)))
    ]
    return [name for name in permuted + treatments if looks_like_time(layout.factors[name], name in treatments)]
