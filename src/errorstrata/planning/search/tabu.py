"""A tabu search: make the best interchange, even if it does harm, and leave those two plots alone for a while."""

import math

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes, Floats
from errorstrata.planning.draws import Draws
from errorstrata.planning.search.criteria import Score, is_better
from errorstrata.planning.search.stage import Stage, units_by_class

# A step weighs every pair among at most this many plots. Of a larger group it takes those that looked best when they
# were last weighed, and the rest at random; and it does harm only after so many samples have offered no gain.
SAMPLE = 100
_PROMISING = 70
_WAIT = 3
# A plot that has moved rests for a random number of its group's turns, below a limit in this range. High replication
# brings many equal scores, and the search needs the longer rest to get across them.
_RESTS = 3, 8
# The guard's weight rises by this factor while the groups are uneven, and falls while they are not.
_TIGHTENING, _GUARD_WEIGHTS = 1.05, (2.0**-4, 2.0**12)


class TabuSearch:
    """A plan that changes by an interchange at each step. `steps_without_gain` counts the steps since its best
    score."""

    def __init__(self, stage: Stage, plan: Codes, draws: Draws) -> None:
        self.stage, self.plan, self.draws = stage, plan.copy(), draws
        self.criteria = stage.criteria(plan)
        self.groups = [units_by_class(codes) for codes in stage.groups]
        self.score = self.record = self._score()
        self.steps = self.steps_without_gain = self._waited = 0
        self._free_at, self._promise = np.zeros(len(plan), np.intp), np.zeros(len(plan))
        self._guard_weight = 1.0
        replication = len(plan) // len(stage.problem.cells)
        self._rest = _RESTS[0] if stage.is_guarded else min(max(replication, _RESTS[0]), _RESTS[1])
        stage.offer(plan, self.score)

    def _score(self) -> Score:
        return sum((criterion.score() for criterion in self.criteria), ())

    def step(self) -> None:
        turn, kind = divmod(self.steps, len(self.groups))
        group = self.groups[kind][turn % len(self.groups[kind])]
        self.steps, self.steps_without_gain = self.steps + 1, self.steps_without_gain + 1
        plots = self._sample(group)
        changes = self._changes(plots)
        at = int(changes.argmin())
        sets_record = len(self.score) == 1 and is_better((self.score[0] + changes.flat[at],), self.record)
        if not sets_record:
            resting = self._free_at[plots] > self.steps
            changes[resting] = changes[:, resting] = np.inf
            at = int(changes.argmin())
        self._promise[plots] = changes.min(axis=1)
        if len(group) > SAMPLE and changes.flat[at] > 0 and self._waited < _WAIT:
            self._waited += 1
        elif math.isfinite(changes.flat[at]):
            self._interchange(int(plots[at // len(plots)]), int(plots[at % len(plots)]), len(self.groups[kind]))

    def _sample(self, group: Codes) -> Codes:
        """In random order, which settles ties."""
        plots = group[self.draws.order(len(group))]
        if len(plots) <= SAMPLE:
            return plots
        promising = np.argsort(self._promise[plots], kind="stable")[:_PROMISING]
        return np.concatenate([plots[promising], np.delete(plots, promising)[: SAMPLE - _PROMISING]])

    def _changes(self, plots: Codes) -> Floats:
        changes = self.criteria[-1].changes(plots)
        for guard in self.criteria[:-1]:
            changes += self._guard_weight * guard.changes(plots)
        treatments = self.plan[plots]
        # An interchange that changes nothing, or only the names, would keep the search in one place.
        useless = (treatments[:, None] == treatments) | (np.abs(changes) < tolerances.COARSE)
        if not self.stage.is_guarded:
            cells = self.stage.blocking.cells[plots]
            useless |= cells[:, None] == cells
        changes[useless] = np.inf
        return changes

    def _interchange(self, one: int, other: int, groups: int) -> None:
        for criterion in self.criteria:
            criterion.interchange(one, other)
        self.plan[one], self.plan[other] = self.plan[other], self.plan[one]
        for plot in (one, other):
            self._free_at[plot] = self.steps + 1 + groups * self.draws.below(self._rest)
        self.score, self._waited = self._score(), 0
        if self.stage.is_guarded:
            ranks = sum(len(guard.optimality.by_rank) for guard in self.criteria[:-1])
            uneven = is_better(self.stage.best_score[:ranks], self.score[:ranks])
            weight = self._guard_weight * (_TIGHTENING if uneven else 1 / _TIGHTENING)
            self._guard_weight = min(max(weight, _GUARD_WEIGHTS[0]), _GUARD_WEIGHTS[1])
        if is_better(self.score, self.record):
            self.record, self.steps_without_gain = self.score, 0
            self.stage.offer(self.plan, self.score)
