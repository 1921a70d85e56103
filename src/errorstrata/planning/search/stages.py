"""The search for an efficient plan: one stage for each depth of the block structure, coarse to fine.

A stage keeps what the stages before it gave to each of their blocks, so replicates stay complete. It tries plans made
by rule, and then interchanges. It ends at the upper bound, or after numbers of tries and steps that depend only on
the sizes, never on the clock.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from errorstrata.arrays import Codes
from errorstrata.planning.draws import Draws
from errorstrata.planning.nesting import combined
from errorstrata.planning.search.blocking import Blocking
from errorstrata.planning.search.criteria import Unevenness, is_better
from errorstrata.planning.search.problem import Problem
from errorstrata.planning.search.stage import Stage, units_by_class
from errorstrata.planning.search.starts import Cycle, Key, Rule
from errorstrata.planning.search.tabu import SAMPLE, TabuSearch
from errorstrata.progress import progress

Advance = Callable[[int], object]

# Work is counted in about a microsecond's arithmetic: what any stage gets, and the most.
# A change to any number here changes the plan that a seed gives.
_USUAL_WORK, _MOST_WORK = 600_000, 40_000_000
_WORK_FOR_A_UNIT = 1_500
# So many tries or steps without a gain lead to a fresh start.
_RULE_PATIENCE, _TABU_PATIENCE = 150, 500


class Effort(NamedTuple):
    """How many settings of each kind of rule to try, and how many steps to take."""

    keys: int
    cycles: int
    steps: int


def search(problem: Problem, draws: Draws) -> Codes:
    """Each unit's cell."""
    plan, stages = problem.start, [Blocking([], problem.units), *problem.blocking.stages()]
    for depth, (above, blocking) in enumerate(pairwise(stages)):
        if problem.is_orthogonal(blocking, plan):
            continue
        # To guard only the groupings just above is quicker, and mostly enough. Where those cross, it may not be.
        found, coarser = _best_of(Stage(problem, blocking, above, plan), draws), stages[1:depth]
        if len(above.finest) > 1 and any(_is_less_even(problem, kept, found, plan) for kept in coarser):
            found = _best_of(Stage(problem, blocking, above, plan, coarser), draws)
        plan = found
    return plan


def _is_less_even(problem: Problem, blocking: Blocking, plan: Codes, before: Codes) -> bool:
    return is_better(*(Unevenness.estimate(problem.view(blocking, codes)) for codes in (before, plan)))


def _best_of(stage: Stage, draws: Draws) -> Codes:
    effort = _effort(stage)
    with progress("Searching for a plan", "steps", sum(effort)) as advance:
        _try_rule(stage, Key, effort.keys, draws, advance)
        _try_rule(stage, Cycle, effort.cycles, draws, advance)
        left = effort.steps
        if stage.best is not stage.start:
            left -= _tabu_search(stage, stage.best, left // 4, _RULE_PATIENCE, draws, advance)
        while left and not stage.is_finished:
            start = stage.start[draws.within(combined(stage.groups, len(stage.start)))]
            left -= _tabu_search(stage, start, left, max(_TABU_PATIENCE, 4 * len(start)), draws, advance)
    return stage.best


def _tabu_search(stage: Stage, start: Codes, most: int, patience: int, draws: Draws, advance: Advance) -> int:
    """The number of steps taken."""
    if stage.is_finished:
        return 0
    tabu = TabuSearch(stage, start, draws)
    while tabu.steps < most and tabu.steps_without_gain < patience and not stage.is_finished:
        tabu.step()
        advance(1)
    return tabu.steps


def _effort(stage: Stage) -> Effort:
    units, width = stage.problem.units, stage.width
    sample = min(SAMPLE, max(int(np.bincount(codes).max()) for codes in stage.groups))
    crossed = stage.blocking.classes if len(stage.blocking.finest) > 1 and width != stage.blocking.classes else 0
    step = 130 + sample * sample * (60 + width) // 3_000 + width * width // 50 + units * (4 + crossed) // 200
    estimate = 100 + units * width // 150 + width * width * (width + units // 4) // 8_000
    if stage.is_guarded:
        step, estimate = 3 * step // 2, 2 * estimate
    # With few contrasts, many units are not many choices.
    size = min(units, 25 * width)
    work = min(max(_USUAL_WORK, size * _WORK_FOR_A_UNIT, size * step), _MOST_WORK)
    if len(stage.blocking.finest) > 1 or stage.is_guarded:
        work = min(3 * work // 2, _MOST_WORK)
    if stage.problem.is_factorial:
        # Interchanges seldom confound just the right interactions, so keys get most of the work.
        return Effort(min(2 * work // estimate, 10 * units), 0, min(work // step, 30 * units))
    tries = min(work // (2 if stage.is_guarded else 5) // estimate, 40 * units)
    return Effort(tries, tries, min(work // step, 40 * units))


def _try_rule(stage: Stage, kind: type[Rule], tries: int, draws: Draws, advance: Advance) -> None:
    """Change one group's setting at a time, and keep the change unless it does harm."""
    if stage.is_finished or not tries:
        return
    groups = units_by_class(stage.above.finest[0]) if len(stage.above.finest) == 1 else [np.arange(len(stage.start))]
    rules = [kind(stage.problem, units, stage.start) for units in groups]
    while tries > 0 and not stage.is_finished:
        settings, plan = [], stage.start.copy()
        for rule, units in zip(rules, groups, strict=True):
            if (setting := rule.draw(draws)) is None:
                advance(tries)
                return
            settings.append(setting)
            plan[units] = rule.cells(setting)
        score, without_gain = stage.estimate(plan), 0
        stage.offer(plan, score)
        while tries > 0 and without_gain < min(_RULE_PATIENCE, len(plan)) and not stage.is_finished:
            at = draws.below(len(rules))
            setting, trial = rules[at].vary(settings[at], draws), plan.copy()
            trial[groups[at]] = rules[at].cells(setting)
            trial_score = stage.estimate(trial)
            without_gain = 0 if is_better(trial_score, score) else without_gain + 1
            if not is_better(score, trial_score):
                settings[at], plan, score = setting, trial, trial_score
                stage.offer(plan, score)
            advance(1)
            tries -= 1
