"""The search for a D-optimal plan: plans made by rule, and then exchanges from those and from random starts.

The number of steps depends only on the sizes, never on the clock. A change to any number here changes the plan that a
seed gives.
"""

from collections.abc import Callable

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes
from errorstrata.errors import DesignError
from errorstrata.notes import warn
from errorstrata.planning.draws import Draws
from errorstrata.planning.optimal.exchange import Exchange, alternatives_count, with_better_large_units
from errorstrata.planning.optimal.problem import ModelProblem
from errorstrata.planning.optimal.starts import DesignKey, complete_replicates, cyclic_arrays
from errorstrata.planning.search.criteria import Score, is_better
from errorstrata.progress import progress

# Work is counted in about a microsecond's arithmetic. Plans in blocks are harder, and get more.
_USUAL_WORK, _IN_BLOCKS, _MOST_WORK = 450_000, 4, 40_000_000
# However large the plan, there are so many steps for each run.
_STEPS_A_RUN = 12
# A tabu search ends after so many steps without a gain, and so many more for each run.
_PATIENCE, _PATIENCE_A_RUN = 60, 2
# Design keys get this share of the work.
_FOR_KEYS = 0.3


class _Budget:
    """Calling it takes a step, and says whether one was left."""

    def __init__(self, steps: int, advance: Callable[[int], object]) -> None:
        self.left, self._advance = steps, advance

    def __call__(self) -> bool:
        self.left -= 1
        self._advance(self.left >= 0)
        return self.left >= 0


class _Best:
    """The best plan so far. One that leaves df for every error comes before one that does not."""

    def __init__(self, problem: ModelProblem) -> None:
        self.problem, self.runs, self.score = problem, np.empty((0, 0), np.intp), (np.inf,) * 5

    def offer(self, runs: Codes) -> None:
        problem = self.problem
        lost = problem.width - np.linalg.matrix_rank(problem.columns.at(runs), tolerances.COARSE)
        without_error = sum(problem.error_df(applied, runs) == 0 for applied in problem.tiers)
        score: Score = (lost, without_error, -problem.log_determinant(runs), *problem.ties(runs))
        if not len(self.runs) or is_better(score, self.score):
            self.runs, self.score = runs, score  # type: ignore[assignment]

    @property
    def is_unbeatable(self) -> bool:
        """An orthogonal plan is D-optimal if the model has a parameter for each df of its factors, and no blocks take
        any."""
        problem = self.problem
        if not len(self.runs) or problem.larger or problem.request.combinations is not None:
            return False
        if any(problem.columns.sizes[at] > 2 for at in problem.columns.numeric):
            return False
        rows = problem.columns.at(self.runs)[:, 1:]
        products = rows.T @ problem.weights @ rows / problem.units
        return bool(np.allclose(products, np.eye(len(products)), atol=tolerances.OVERLAP))


def optimal_runs(problem: ModelProblem, draws: Draws) -> Codes:
    """(units, factors)."""
    units, width, key, best = problem.units, problem.width, DesignKey(problem), _Best(problem)
    alternatives = units * alternatives_count(problem)
    step = 110 + alternatives * width * (width + 60) // 20_000 + width**3 // 5_000
    step += units * units * (width + 60) // 2_500 + 40 if problem.groupings else 0
    work = min(max(_USUAL_WORK * (_IN_BLOCKS if problem.groupings else 1), _STEPS_A_RUN * units * step), _MOST_WORK)
    a_try = 60 + units * width * (units + width) // 10_000
    tries, steps = int(_FOR_KEYS * work) // a_try if key.exists else 0, work // step
    with progress("Searching for a plan", "steps", tries + steps) as advance:
        for runs in cyclic_arrays(problem, draws):
            best.offer(runs)
        budget = _Budget(tries, advance)
        while budget.left > 0:
            best.offer(key.search(draws, budget))
        budget = _Budget(steps, advance)
        if len(best.runs) and not best.is_unbeatable:
            best.offer(_improved(problem, best.runs, draws, budget))
        while budget.left > 0 and not best.is_unbeatable:
            start = complete_replicates(problem, draws)
            if start is not None and problem.groupings:
                search = Exchange(problem, start, draws)
                search.search(_PATIENCE + _PATIENCE_A_RUN * units, budget, only_interchanges=True)
                start = search.best
            best.offer(_improved(problem, problem.random_runs(draws) if start is None else start, draws, budget))
    _check(problem, best.runs, int(best.score[0]))
    return best.runs


def _improved(problem: ModelProblem, runs: Codes, draws: Draws, budget: _Budget) -> Codes:
    """The larger units and the plots take turns, until the larger ones gain nothing."""
    runs = with_better_large_units(problem, runs, budget)
    while True:
        if problem.plots:
            search = Exchange(problem, runs, draws)
            search.search(_PATIENCE + _PATIENCE_A_RUN * problem.units, budget)
            runs = search.best
        if ((changed := with_better_large_units(problem, runs, budget)) == runs).all():
            return runs
        runs = changed


def _check(problem: ModelProblem, runs: Codes, lost: int) -> None:
    if lost:
        raise DesignError(
            f"No plan was found that can estimate the model: the best lacks {lost:,} of its {problem.width:,} "
            f"parameters. Give more units, such as {2 * problem.units:,} in all, or leave out terms."
        )
    for applied in problem.tiers:
        if problem.error_df(applied, runs) == 0:
            warn(
                "no-error",
                f"The {len(applied.units):,} {applied.tier.unit_name} leave no df for error, so the terms among them "
                "have no F test. Give more; or, with factors at two levels, judge the effects by Lenth's method.",
                advice="That is lenth_test.",
            )
