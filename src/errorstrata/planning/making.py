"""From a request to a randomized plan: find the treatments of each unit, put them in order, and randomize."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from errorstrata.arrays import Codes, Flags, Floats
from errorstrata.data.factor import label_text
from errorstrata.errors import listing
from errorstrata.formula.terms import term_name
from errorstrata.notes import announce, warn
from errorstrata.planning.allocate import allocation
from errorstrata.planning.balance import balanced, covariate_columns
from errorstrata.planning.carry_over import balanced_for_carry_over, carry_over_counts, carry_over_notes, sequences_of
from errorstrata.planning.draws import Draws
from errorstrata.planning.nesting import Step, combined, steps_of
from errorstrata.planning.optimal.problem import ModelProblem
from errorstrata.planning.optimal.quality import model_quality
from errorstrata.planning.optimal.search import optimal_runs
from errorstrata.planning.request import PlanRequest, Treatment
from errorstrata.planning.search.blocking import require_searchable
from errorstrata.planning.shuffle import exchangeable_classes, shuffle
from errorstrata.planning.spread import spread_out
from errorstrata.planning.tiers import Tier, tiers_of

# A level whose chance of a plot varies by more than this multiple is not fairly randomized.
_UNEQUAL_CHANCES = 1.5


class Made(NamedTuple):
    """`levels` has each of the request's factors on each unit. `quality` says, in plain values, how its aims were
    met."""

    request: PlanRequest
    levels: dict[str, Codes]
    quality: dict[str, Any]


def made_plan(given: PlanRequest, seed: int, places: Codes) -> Made:
    """`places` has each unit's row and column. Without a model, a table of combinations becomes one factor."""
    request = given if given.model else given.as_one_factor()
    searching, randomizing, layout = Draws(seed, 1), Draws(seed, 2), request.layout
    tiers, steps, quality = tiers_of(request), steps_of(layout, request.blocks), dict[str, Any]()
    if request.covariates:
        covariate_columns(request)  # Its refusals should not wait for the search.
    rows = None
    if request.model:
        problem = ModelProblem(request)
        runs = optimal_runs(problem, searching)
        levels, rows = (
            {factor.name: runs[:, at] for at, factor in enumerate(request.treatments)},
            problem.columns.at(runs),
        )
        quality |= model_quality(problem, runs)
    else:
        levels = allocation(request, searching, randomizing)
    keep = [request.carry_over] if request.carry_over else []
    if keep:
        sources = balanced_for_carry_over(request, tiers[-1], levels, searching)
        levels |= {factor.name: levels[factor.name][sources] for factor in tiers[-1].factors}
    sources, limited, _, exchangeable = shuffle(layout, steps, randomizing, keep)
    if request.covariates:
        columns = {tier: _columns_of(tier, levels, rows) for tier in tiers}
        sources, quality["covariates"] = balanced(
            request, columns, partial(_randomized, tiers, steps, keep, randomizing), randomizing
        )
    # Levels keep their meaning in a model, and were already drawn at random by its search.
    levels = {
        factor.name: (levels[factor.name] if request.model else _labels(factor, randomizing)[levels[factor.name]])[
            sources
        ]
        for factor in request.treatments
    }
    if request.spread:
        cells, classes = _cells(tiers[-1], levels), exchangeable_classes(layout, steps, keep)
        is_check = np.any([_are_checks(factor, levels[factor.name]) for factor in tiers[-1].factors], axis=0)
        sources = spread_out(cells, is_check, places, classes, randomizing)
        levels = {name: codes[sources] for name, codes in levels.items()}
    for factor in request.treatments if limited else ():
        _warn_of_unequal_chances(factor, levels[factor.name], exchangeable, limited)
    announce(carry_over_notes(request, _cells(tiers[-1], levels)))
    if keep and (sequences := sequences_of(request, keep[0])):
        quality["carry_over"] = list(carry_over_counts(sequences, _cells(tiers[-1], levels)))
    return Made(request, levels, quality)


def _randomized(tiers: list[Tier], steps: list[Step], keep: list[str], draws: Draws) -> Codes:
    """Each unit's source. Pens of any size can exchange treatments, if their parts have none of their own."""
    tier, layout = tiers[-1], tiers[-1].request.layout
    if len(tiers) > 1 or tier.classes.is_uniform:
        return shuffle(layout, steps, draws, keep).sources
    above = [step for step in steps if layout.nests(layout.mask(step.factors) | step.holder, tier.mask)]
    members = tier.classes.members
    return members[shuffle(layout.take(members), above, draws, keep).sources][tier.classes.codes]


def _cells(tier: Tier, levels: dict[str, Codes]) -> Codes:
    return combined([levels[factor.name] for factor in tier.factors], tier.request.layout.units)


def _columns_of(tier: Tier, levels: dict[str, Codes], rows: Floats | None) -> Floats:
    """What is compared among a size of unit: its combinations, or the model's `rows` that do not vary within it."""
    if rows is not None:
        return np.asarray(rows[:, np.isclose(rows, tier.classes.means(rows)[tier.classes.codes]).all(axis=0)])
    cells = combined([levels[factor.name] for factor in tier.settled + tier.factors], tier.request.layout.units)
    require_searchable(int(cells.max()) + 1, len(cells))
    return np.asarray(np.eye(cells.max() + 1)[cells])


def _are_checks(factor: Treatment, levels: Codes) -> Flags:
    """The levels that were given more plots than the others share, unless they fill most of the field."""
    counts = np.bincount(levels, minlength=len(factor.levels))
    usual = np.delete(counts, list(factor.replicates)).max(initial=0) or np.median(counts)
    is_check = (counts > max(usual, 2))[levels]
    return np.asarray(is_check & (is_check.mean() < 0.5))


def _warn_of_unequal_chances(factor: Treatment, levels: Codes, exchangeable: Codes, limited: list[Step]) -> None:
    """Levels that are replicated alike change labels at random, so only the others can favour some plots."""
    asked, sizes = (
        np.array([factor.replicates.get(level, 0) for level in range(len(factor.levels))]),
        np.bincount(exchangeable),
    )
    for count in sorted(set(asked[asked > 0])):
        chances = np.bincount(exchangeable, asked[levels] == count) / sizes
        if chances.max() > _UNEQUAL_CHANCES * chances.min():
            names = listing((label_text(factor.levels[level]) for level in np.flatnonzero(asked == count)), 4)
            warn(
                "irregular-field",
                f"The field is irregular: the levels of {listing(term_name(step.factors) for step in limited)} differ "
                f"in size or shape, and only like ones can change places. So {factor.name} {names} is much more "
                "likely to get some plots than others, and the randomization alone does not justify the analysis. "
                "Use a regular part of the field, or allow for trends with a mixed model (REML) of the field.",
                advice="reml fits one.",
            )
            return


def _labels(factor: Treatment, draws: Draws) -> Codes:
    """A level for each of the search's symbols, at random among those that were asked for equally often."""
    return draws.within(np.array([factor.replicates.get(level, 0) for level in range(len(factor.levels))]))
