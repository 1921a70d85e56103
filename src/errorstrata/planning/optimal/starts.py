"""Plans made by rule, from which the classical fractions and orthogonal arrays come."""

from collections.abc import Callable, Iterator
from math import isqrt, prod

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes
from errorstrata.planning.draws import Draws
from errorstrata.planning.nesting import combined, coordinates, steps_of
from errorstrata.planning.optimal.problem import ModelProblem

# A design key is given up after so many tries without a gain, for each of its rows.
_PATIENCE = 40


def _primes(number: int) -> list[int]:
    divisor = next((k for k in range(2, isqrt(number) + 1) if number % k == 0), number)
    return [divisor, *_primes(number // divisor)] if number > 1 else []


def _places(problem: ModelProblem) -> list[Codes]:
    layout = problem.request.layout
    return coordinates(layout, steps_of(layout, problem.request.blocks))


class DesignKey:
    """Each factor is split into pseudo-factors with a prime number of levels, and so is each place of a unit. A
    treatment's pseudo-factor is a sum of multiples of the units', modulo that prime (Patterson and Bailey 1978).

    `rows` has, for each of the treatments' pseudo-factors: its factor, its prime, and the (units, any number) digits
    that it may use.
    """

    def __init__(self, problem: ModelProblem) -> None:
        self.problem, digits = problem, list[tuple[int, Codes]]()
        for place in _places(problem):
            for prime in _primes(int(place.max()) + 1):
                place, digit = np.divmod(place, prime)
                digits.append((prime, digit))
        self.rows = [
            (at, prime, np.array([d for p, d in digits if p == prime and applied.tier.classes.holds_constant(d)]).T)
            for applied in problem.tiers
            for at in applied.factors
            for prime in _primes(problem.columns.sizes[at])
        ]

    @property
    def exists(self) -> bool:
        return self.problem.request.combinations is None and all(digits.size for _, _, digits in self.rows)

    def search(self, draws: Draws, advance: Callable[[], bool]) -> Codes:
        """Changes one row of a random key at a time, and keeps the change unless it does harm."""

        def drawn(row: int) -> Codes:
            _, prime, digits = self.rows[row]
            return np.asarray((digits @ draws.several_below(prime, digits.shape[1]) + draws.below(prime)) % prime)

        values = [drawn(row) for row in range(len(self.rows))]
        runs, without_gain = self._runs(values), 0
        record, ties = self.problem.log_determinant(runs), self.problem.ties(runs)[0]
        while without_gain < _PATIENCE * len(self.rows) and advance():
            row, without_gain = draws.below(len(self.rows)), without_gain + 1
            trial = self._runs(changed := [*values[:row], drawn(row), *values[row + 1 :]])
            if (found := self.problem.log_determinant(trial)) < record - tolerances.OVERLAP:
                continue
            is_gain, aliasing = found > record + tolerances.OVERLAP, self.problem.ties(trial)[0]
            if is_gain or aliasing < ties + tolerances.OVERLAP:
                without_gain = 0 if is_gain or aliasing < ties - tolerances.OVERLAP else without_gain
                values, runs, record, ties = changed, trial, found, aliasing
        return runs

    def _runs(self, values: list[Codes]) -> Codes:
        runs = np.zeros((self.problem.units, len(self.problem.columns.sizes)), np.intp)
        for (at, prime, _), digit in zip(self.rows, values, strict=True):
            runs[:, at] = prime * runs[:, at] + digit
        return runs


def cyclic_arrays(problem: ModelProblem, draws: Draws) -> Iterator[Codes]:
    """Plackett and Burman's (1946) arrays at two levels, from the squares modulo a prime (Paley 1933)."""
    prime, sizes = problem.units - 1, problem.columns.sizes
    is_plain = not problem.larger and problem.request.combinations is None and set(sizes) == {2}
    if is_plain and prime % 4 == 3 and _primes(prime) == [prime] and len(sizes) <= prime:
        is_square = np.isin(np.arange(prime), np.arange(prime) ** 2 % prime)
        shifts = np.arange(prime)[:, None] + draws.order(prime)[: len(sizes)]
        yield np.vstack([is_square[shifts % prime], np.zeros(len(sizes))]).astype(np.intp)


def complete_replicates(problem: ModelProblem, draws: Draws) -> Codes | None:
    """Each combination once in each stretch of as many plots, if they fit."""
    allowed, sizes = problem.request.combinations, problem.columns.sizes
    if problem.larger or problem.units % (prod(sizes) if allowed is None else len(allowed)):
        return None
    allowed = np.indices(sizes).reshape(len(sizes), -1).T if allowed is None else allowed
    order = np.concatenate([draws.order(len(allowed)) for _ in range(problem.units // len(allowed))])
    return np.asarray(allowed[order][combined(_places(problem), problem.units)])
