"""Improves a plan by exchanging one run for another, or by interchanging two (Meyer and Nachtsheim 1995).

Let X have a row for each run, W be the inverse of V, and H the inverse of X'WX. To add d to row i changes X'WX by
d g' + g d' + c d d', where g = (WX)[i] and c = W[i,i]. An interchange of rows i and j has the same form, with
d = X[j] - X[i], g = (WX)[i] - (WX)[j] and c = W[i,i] + W[j,j] - 2 W[i,j]. Either multiplies the determinant by

    (1 + d'Hg)**2 - d'Hd (g'Hg - c).

Gains that differ only by rounding count as equal, so that every machine makes the same choice.
"""

from collections.abc import Callable
from itertools import product

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes, Floats
from errorstrata.planning.draws import Draws
from errorstrata.planning.nesting import combined
from errorstrata.planning.optimal.problem import RIDGE, ModelProblem

# A run is weighed against so many rows of a table of combinations at a time.
_MOST_ALTERNATIVES = 64
# A run that has changed rests for up to this share of as many steps as there are runs.
_LONGEST_REST = 0.4
# A step never shrinks the determinant to less than this share.
_LEAST_RATIO = 1e-3


def alternatives_count(problem: ModelProblem) -> int:
    if problem.request.combinations is None:
        return sum(problem.columns.sizes[at] - 1 for at in problem.plots)
    return min(len(problem.request.combinations), _MOST_ALTERNATIVES)


class Exchange:
    """A tabu search among the factors of single plots. `best` are the best runs so far, and `record` their log
    determinant."""

    def __init__(self, problem: ModelProblem, runs: Codes, draws: Draws) -> None:
        self.problem, self.runs, self.draws, sizes = problem, runs.copy(), draws, problem.columns.sizes
        self.best, self.record = runs.copy(), problem.log_determinant(runs)
        steps = [np.eye(len(sizes), dtype=np.intp)[at] * k for at in problem.plots for k in range(1, sizes[at])]
        self._steps, self._larger = np.array(steps), np.delete(np.arange(len(sizes)), problem.plots)
        self.rows = problem.columns.at(runs)
        self._others = self._alternatives(np.arange(problem.units))
        self._other_rows = problem.columns.at(self._others)
        settled, cells = (
            combined(list(runs[:, self._larger].T), problem.units),
            combined(problem.groupings, problem.units),
        )
        self._may_swap = (settled[:, None] == settled) & (cells[:, None] < cells)
        self._spread = _of_differences(problem.weights)

    def _alternatives(self, units: Codes) -> Codes:
        """(units, alternatives, factors): each run with one level changed, or the allowed combinations that fit it."""
        allowed, runs = self.problem.request.combinations, self.runs[units]
        if allowed is None:
            return np.asarray((runs[:, None] + self._steps) % self.problem.columns.sizes)
        found = []
        for run in runs:
            fitting = allowed[(allowed[:, self._larger] == run[self._larger]).all(axis=1)]
            chosen = np.resize(self.draws.order(len(fitting)), alternatives_count(self.problem))
            found.append(fitting[chosen])
        return np.array(found)

    def search(self, patience: int, advance: Callable[[], bool], only_interchanges: bool = False) -> None:
        """Until so many steps bring no gain, or `advance` says that there are no more."""
        problem, units, current = self.problem, self.problem.units, self.record
        free_at, without_gain, step = np.zeros(units), 0, 0
        longest = 2 + self.draws.below(max(2, int(_LONGEST_REST * units)))
        while without_gain < patience and advance():
            step, without_gain = step + 1, without_gain + 1
            exchanges, interchanges = self._ratios()
            is_resting, enough = free_at > step, np.exp(min(self.record - current + tolerances.OVERLAP, 50))
            exchanges[only_interchanges | (is_resting[:, None] & (exchanges < enough))] = 0
            if interchanges.size:
                interchanges[(is_resting[:, None] | is_resting) & (interchanges < enough)] = 0
            ratios = np.concatenate([exchanges.ravel(), interchanges.ravel()])
            if (largest := ratios.max()) < _LEAST_RATIO:
                continue
            equal = np.flatnonzero(ratios >= largest * (1 - tolerances.OVERLAP))
            chosen = int(equal[self.draws.below(len(equal))])
            if chosen < exchanges.size:
                unit, alternative = divmod(chosen, exchanges.shape[1])
                moved = np.array([unit])
                self.runs[unit] = self._others[unit, alternative]
            else:
                moved = np.array(divmod(chosen - exchanges.size, units))
                self.runs[moved] = self.runs[moved[::-1]]
            self._others[moved] = self._alternatives(moved)
            self.rows[moved] = problem.columns.at(self.runs[moved])
            self._other_rows[moved] = problem.columns.at(self._others[moved])
            free_at[moved], current = step + 2 + self.draws.below(longest), current + float(np.log(largest))
            if current > self.record + tolerances.OVERLAP:
                current = float(np.linalg.slogdet(problem.information(self.rows))[1])  # Rounding must not build up.
                if current > self.record + tolerances.OVERLAP:
                    self.best, self.record, without_gain = self.runs.copy(), current, 0

    def _ratios(self) -> tuple[Floats, Floats]:
        """Of determinants: (runs, alternatives) for exchanges, and (runs, runs) for interchanges if there are
        blocks."""
        problem, rows = self.problem, self.rows
        weighted = problem.weights @ rows
        covariance = np.linalg.inv(rows.T @ weighted + RIDGE * np.eye(problem.width))
        changes, solved = self._other_rows - rows[:, None], weighted @ covariance
        dd = np.einsum("iaj,iaj->ia", (changes.reshape(-1, problem.width) @ covariance).reshape(changes.shape), changes)
        dg, gg = np.einsum("iaj,ij->ia", changes, solved), np.einsum("ij,ij->i", solved, weighted)
        exchanges = np.where(
            dd > tolerances.NEGLIGIBLE, (1 + dg) ** 2 - dd * (gg - problem.weights.diagonal())[:, None], 0
        )
        if not problem.groupings:
            return exchanges, np.empty((0, 0))
        dd, dg, gg = map(_of_differences, (rows @ covariance @ rows.T, rows @ solved.T, solved @ weighted.T))
        is_a_change = self._may_swap & (dd > tolerances.NEGLIGIBLE)
        return exchanges, np.where(is_a_change, (1 - dg) ** 2 - dd * (gg - self._spread), 0)


def _of_differences(forms: Floats) -> Floats:
    """F[i,i] + F[j,j] - F[i,j] - F[j,i]."""
    halves = forms.diagonal()[:, None] - forms
    return np.asarray(halves + halves.T)


def with_better_large_units(problem: ModelProblem, runs: Codes, advance: Callable[[], bool]) -> Codes:
    """One pass through the units that hold several plots, which tries each other level of each of their factors."""
    record = problem.log_determinant(runs)
    for applied in problem.larger:
        for units, at in product(applied.units, applied.factors):
            for level in np.delete(np.arange(problem.columns.sizes[at]), runs[units[0], at]) if advance() else ():
                trial = runs.copy()
                trial[units, at] = level
                if (
                    problem.are_allowed(trial[units])
                    and (found := problem.log_determinant(trial)) > record + tolerances.OVERLAP
                ):
                    runs, record = trial, found
    return runs
