"""Gives every combination its plots: allocates the factors of each size of unit, coarse to fine."""

from dataclasses import replace

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes, Floats
from errorstrata.errors import DesignError, listing
from errorstrata.notes import warn
from errorstrata.planning.draws import Draws
from errorstrata.planning.nesting import combined, coordinates, members_of, steps_of
from errorstrata.planning.request import PlanRequest
from errorstrata.planning.search.bounds import is_orthogonal
from errorstrata.planning.search.problem import Problem
from errorstrata.planning.search.stages import search
from errorstrata.planning.search.starts import dealt
from errorstrata.planning.shuffle import shuffle
from errorstrata.planning.tiers import Tier, tiers_of


def allocation(request: PlanRequest, searching: Draws, randomizing: Draws) -> dict[str, Codes]:
    """The level of each factor on each unit, before the plan is randomized."""
    tiers = tiers_of(request)
    for tier in tiers:
        tier.require_room()
    layout = request.layout
    steps = steps_of(layout, request.blocks)
    places = coordinates(layout, steps)
    levels: dict[str, Codes] = {}
    for tier in tiers:
        problem = _problem(tier, levels, places)
        plan = _with_complete_replicates(problem, search(problem, searching), searching)
        _check(tier, problem, plan)
        found = problem.cells[plan]
        if not tier.settled and not tier.classes.is_uniform:
            # Whole plots of unequal size cannot change places later, with their sub-plots' treatments.
            above = [step for step in steps if layout.nests(layout.mask(step.factors) | step.holder, tier.mask)]
            found = found[shuffle(layout.take(tier.classes.members), above, randomizing).sources]
        for factor, column in zip(tier.factors, found.T[problem.settled :], strict=True):
            levels[factor.name] = column[tier.classes.codes]
    return levels


def _problem(tier: Tier, levels: dict[str, Codes], places: list[Codes]) -> Problem:
    members = tier.classes.members
    units = len(members)
    places = [place[members] for place in places if tier.classes.holds_constant(place)]
    in_order = combined(places, units)
    columns = [levels[factor.name][members] for factor in tier.settled]
    given = combined(columns, units)
    # Each factor is dealt round the combinations of those before it, which makes their replication even.
    for factor in tier.factors:
        column = np.empty(units, np.intp)
        column[np.lexsort((in_order, combined(columns, units)))] = dealt(tier.replication(factor))
        columns.append(column)
    start = combined(columns, units)
    cells = np.array(columns).T[members_of(start)]
    _require_every_combination(tier, len(cells), int(given.max()) + 1)
    for group in range(given.max() + 1):
        inside = np.flatnonzero(given == group)
        present, counts = np.unique(start[inside], return_counts=True)
        start[inside[np.argsort(in_order[inside], kind="stable")]] = present[dealt(counts)]
    return Problem(cells, len(tier.settled), start, tier.blocking, places)


def _with_complete_replicates(problem: Problem, plan: Codes, draws: Draws) -> Codes:
    """Where blocks cross, a factorial's search may give up whole replicates for its main effects, or fail to connect.

    Its combinations are then placed as if they were the levels of one factor.
    """
    if not problem.is_factorial or problem.settled or len(problem.blocking.finest) < 2:
        return plan
    if not _has_broken_replicates(problem, plan) and not _lost_main_effects(problem, plan):
        return plan
    other = search(replace(problem, cells=np.arange(len(problem.cells))[:, None]), draws)
    return plan if _has_broken_replicates(problem, other) or _lost_main_effects(problem, other) else other


def _has_broken_replicates(problem: Problem, plan: Codes) -> bool:
    """Whether one of the coarsest groupings has room for its exact share of every treatment, and does not get it."""
    if problem.settled or not problem.blocking.groupings:
        return False
    replication = np.bincount(plan)
    return any(
        not (np.outer(np.unique(np.bincount(codes)), replication) % problem.units).any()
        and not is_orthogonal([codes], plan)
        for codes in problem.blocking.stages()[0].groupings
    )


def _lost_main_effects(problem: Problem, plan: Codes) -> int:
    if problem.is_orthogonal(problem.blocking, plan):
        return 0
    view = problem.view(problem.blocking, plan)
    return _lost(view.information()[np.ix_(view.optimality.by_rank[0], view.optimality.by_rank[0])])


def _require_every_combination(tier: Tier, found: int, settled: int) -> None:
    sizes = [len(factor.levels) for factor in tier.factors]
    cells = settled * int(np.prod(sizes))
    if found < cells:
        factors = tier.settled + tier.factors
        needs = [f"{cells // len(factor.levels):,} for a level of {factor.name}" for factor in factors]
        raise DesignError(
            f"With this replication, {cells - found:,} of the {cells:,} combinations of "
            f"{listing(factor.name for factor in factors)} would have no {tier.unit_name}. "
            f"It takes at least {listing(needs)}, shared evenly. Change replicates, or give more units."
        )


def _check(tier: Tier, problem: Problem, plan: Codes) -> None:
    """Refuse a plan that loses part of a main effect, and warn of one that leaves no error."""
    blocking, names = problem.blocking, listing(factor.name for factor in tier.factors)
    contrasts = len(problem.cells) - int(problem.given.max()) - 1
    if not problem.is_orthogonal(blocking, plan):
        if lost := _lost_main_effects(problem, plan):
            raise DesignError(
                f"The plan would be disconnected: with the largest blocks as complete as they can be, the best one "
                f"found has {lost:,} df of {names} that cannot be estimated within the smallest. Give each treatment "
                f"another replicate ({problem.units + len(problem.cells):,} {tier.unit_name} in all), or use fewer and "
                "larger blocks."
            )
        contrasts -= _lost(problem.view(blocking, plan).information())
    if _has_broken_replicates(problem, plan):
        warn(
            "incomplete-replicates",
            f"The largest blocks have room for complete replicates of {names}, but no such plan was found that also "
            "suits the other blocks. Another search may find one, or one of the crossed block factors can be left "
            "out.",
            advice="To search again, try another seed.",
        )
    if problem.units - 1 - blocking.df <= contrasts:
        remedy = " Or leave the highest interactions out of the analysis." if problem.is_factorial else ""
        warn(
            "no-error",
            f"The {problem.units:,} {tier.unit_name} leave no df for error, so {names} cannot be tested. "
            f"Give more, such as {problem.units + len(problem.cells):,}.{remedy}",
        )


def _lost(information: Floats) -> int:
    return int(np.count_nonzero(np.linalg.eigvalsh(information) < tolerances.NEGLIGIBLE))
