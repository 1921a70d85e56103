"""One stage of the search: what it may change, how it scores a plan, and the best plan that it has seen."""

from collections.abc import Sequence

import numpy as np

from errorstrata.arrays import Codes
from errorstrata.planning.nesting import combined
from errorstrata.planning.search.blocking import Blocking
from errorstrata.planning.search.criteria import AverageVariance, Criterion, Score, Unevenness, is_better
from errorstrata.planning.search.problem import Problem


def units_by_class(codes: Codes) -> list[Codes]:
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


class Stage:
    """The search within `blocking`, after `start` has allocated the treatments to the coarser groupings `above`.

    Interchanges stay within a class of one of the `groups`. If those cross, one that keeps a row's treatments changes
    two columns', so the stage `is_guarded`: the unevenness of the groups comes first in its score. Before even that
    comes the unevenness of any `kept` groupings, which are coarser still.
    """

    def __init__(
        self, problem: Problem, blocking: Blocking, above: Blocking, start: Codes, kept: Sequence[Blocking] = ()
    ) -> None:
        self.problem, self.blocking, self.above, self.start = problem, blocking, above, start
        self.width = problem.width(blocking)
        self.groups = [combined([codes, problem.given], problem.units) for codes in above.finest] or [problem.given]
        self.is_guarded = len(self.groups) > 1
        self._judges: list[tuple[type[Criterion], Blocking]] = [(AverageVariance, blocking)]
        if self.is_guarded:
            self._judges[:0] = [(Unevenness, guarded) for guarded in (*kept, above)]
        self._ideal = self._ideal_variance()
        self.best, self.best_score = start, self.estimate(start)

    def criteria(self, plan: Codes) -> list[Criterion]:
        return [kind(self.problem.view(blocking, plan)) for kind, blocking in self._judges]

    def estimate(self, plan: Codes) -> Score:
        return sum((kind.estimate(self.problem.view(blocking, plan)) for kind, blocking in self._judges), ())

    def offer(self, plan: Codes, score: Score) -> None:
        if is_better(score, self.best_score):
            self.best, self.best_score = plan.copy(), score

    @property
    def is_finished(self) -> bool:
        return not is_better(self._ideal, self.best_score[-len(self._ideal) :])

    def _ideal_variance(self) -> Score:
        problem, ridge = self.problem, self.problem.ridge
        if problem.is_factorial:
            return tuple(
                len(columns) / (1 + ridge) for columns in problem.view(self.blocking, self.start).optimality.by_rank
            )
        contrasts = len(problem.cells) - 1
        # Turned round, the matrix has another number of efficiency factors that are 1.
        others = self.blocking.df - contrasts if problem.turns(self.blocking) else 0
        return (contrasts / self.blocking.bound(self.start, ridge) + others / (1 + ridge),)
