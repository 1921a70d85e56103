"""The search for an efficient plan: one stage for each depth of the block structure, coarse to fine.

A stage keeps what the stages before it gave to each of their blocks, so replicates stay complete. It first tries
design keys, and then a tabu search: make the best interchange, even if it does harm, and leave those two plots alone
for a few steps. It ends at the upper bound, or after a number of steps that depends only on the sizes.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes
from errorstrata.planning.blocking import Blocking
from errorstrata.planning.bounds import is_orthogonal
from errorstrata.planning.criteria import Criterion, Score, Unevenness, Variance
from errorstrata.planning.draws import Draws
from errorstrata.planning.nesting import combined
from errorstrata.planning.problem import Problem
from errorstrata.planning.starts import Key
from errorstrata.progress import progress

T = dict(sample=100, tenure=3, spread=4, patience=600, steps=3000, keys=200, whole=0, kick=4)


class Found(NamedTuple):
    """A plan, as each unit's cell, and its score."""

    plan: Codes
    score: Score


def is_better(score: Score, other: Score) -> bool:
    for mine, theirs in zip(score, other, strict=True):
        if abs(mine - theirs) > tolerances.OVERLAP * max(1.0, theirs):
            return mine < theirs
    return False


def search(problem: Problem, draws: Draws) -> Codes:
    """Each unit's cell."""
    plan, above = problem.start, Blocking([], problem.units)
    allocated = combined(list(problem.cells[:, problem.settled :].T), len(problem.cells))
    for blocking in problem.blocking.stages():
        within = [combined([codes, problem.given], problem.units) for codes in blocking.finest]
        if not is_orthogonal(within, allocated[plan]):
            plan = Stage(problem, blocking, above, plan, draws).run()
        above = blocking
    return plan


class Stage:
    """The search within `blocking`, given the allocation of `plan` to the coarser groupings `above`."""

    def __init__(self, problem: Problem, blocking: Blocking, above: Blocking, plan: Codes, draws: Draws) -> None:
        self.problem, self.blocking, self.above, self.plan, self.draws = problem, blocking, above, plan, draws
        self.width = problem.width(blocking)
        self.whole = np.zeros(problem.units, np.intp)
        self.groups = [combined([codes, problem.given], problem.units) for codes in above.finest or [self.whole]]
        self.members = [np.split(np.argsort(g, kind="stable"), np.cumsum(np.bincount(g))[:-1]) for g in self.groups]
        self.best = Found(plan, self.score(self.criteria(plan)))
        self.ideal = self._ideal()

    def criteria(self, plan: Codes) -> list[Criterion]:
        guards = [self.problem.criterion(Unevenness, self.above, plan)] if len(self.groups) > 1 else []
        return [*guards, self.problem.criterion(Variance, self.blocking, plan)]

    @staticmethod
    def score(criteria: list[Criterion]) -> Score:
        return tuple(number for criterion in criteria for number in criterion.score())

    def _ideal(self) -> Score:
        """The end of a score that no plan can beat."""
        problem, ridge = self.problem, self.problem.ridge
        if problem.is_factorial:
            return tuple(len(columns) / (1 + ridge) for columns in self.criteria(self.plan)[-1].by_rank)
        contrasts = len(problem.cells) - 1
        others = self.blocking.df - contrasts if problem.turns(self.blocking) else 0
        return (contrasts / self.blocking.bound(self.plan, ridge) + others / (1 + ridge),)

    @property
    def is_finished(self) -> bool:
        return not is_better(self.ideal, self.best.score[-len(self.ideal) :])

    def offer(self, plan: Codes, score: Score) -> None:
        if is_better(score, self.best.score):
            self.best = Found(plan.copy(), score)

    def run(self) -> Codes:
        if not self.is_finished:
            self.try_keys(T["keys"])
        left = T["steps"]
        with progress("Searching", "interchanges", left) as advance:
            while left > 0 and not self.is_finished:
                start = self.plan[self.draws.within(combined(self.groups, self.problem.units))]
                left -= self.walk(start, left, advance)
        return self.best.plan

    def try_keys(self, count: int) -> None:
        groups = self.above.finest[0] if len(self.above.finest) == 1 else self.whole
        keys = [Key(self.problem, np.flatnonzero(groups == group), self.plan) for group in range(groups.max() + 1)]
        if not all(key.draw(self.draws) for key in keys):
            return
        plan = self.plan.copy()
        for key in keys:
            plan[key.units] = key.cells()
        score = self.score(self.criteria(plan))
        for _ in range(count):
            self.offer(plan, score)
            key = keys[self.draws.below(len(keys))]
            if self.is_finished or not (varied := key.vary(self.draws)):
                break
            trial = plan.copy()
            trial[key.units], undo = varied
            if is_better(score, trial_score := self.score(self.criteria(trial))):
                undo()
            else:
                plan, score = trial, trial_score
        self.offer(plan, score)

    def walk(self, plan: Codes, most: int, advance: Callable[[int], object]) -> int:
        plan, criteria, draws = plan.copy(), self.criteria(plan), self.draws
        free_at = np.zeros(len(plan), np.intp)
        record, found_at = self.score(criteria), 0
        self.offer(plan, record)
        for step in range(most):
            if step - found_at > T["patience"] or self.is_finished:
                return step + 1
            advance(1)
            members = self.members[step % len(self.members)]
            plots = members[step // len(self.members) % len(members)]
            plots = plots[draws.order(len(plots))[: T["sample"]]]
            changes = criteria[-1].changes(plots)
            if len(criteria) > 1:
                changes += 4 * criteria[0].changes(plots)
            cells, treatments = self.blocking.cells[plots], plan[plots]
            changes[(cells[:, None] == cells) | (treatments[:, None] == treatments) | (np.abs(changes) < 1e-6)] = np.inf
            at = int(changes.argmin())
            if changes.flat[at] + self.score(criteria)[0] > record[0] - 1e-6:
                barred = free_at[plots] > step
                changes[barred] = np.inf
                changes[:, barred] = np.inf
                at = int(changes.argmin())
            if not math.isfinite(changes.flat[at]):
                continue
            one, other = (int(plots[place]) for place in divmod(at, len(plots)))
            for criterion in criteria:
                criterion.interchange(one, other)
            plan[one], plan[other] = plan[other], plan[one]
            free_at[one] = step + 1 + len(members) * (T["tenure"] + draws.below(T["spread"]))
            free_at[other] = step + 1 + len(members) * (T["tenure"] + draws.below(T["spread"]))
            if is_better(score := self.score(criteria), record):
                record, found_at = score, step
                self.offer(plan, score)
        return most
