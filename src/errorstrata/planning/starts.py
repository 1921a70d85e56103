"""Plans made by rule, from which a search sets out. They are often the best there is."""

from collections.abc import Callable

import numpy as np

from errorstrata.arrays import Codes
from errorstrata.planning.draws import Draws
from errorstrata.planning.nesting import ranks_within
from errorstrata.planning.problem import Problem

_TRIES = 60


def dealt(replication: Codes) -> Codes:
    """Each treatment as often as asked, in an order in which every stretch has nearly its share of each."""
    treatments = np.repeat(np.arange(len(replication)), replication)
    peers = np.bincount(replication)[replication]
    turns = ranks_within(treatments) * peers[treatments] + ranks_within(replication)[treatments]
    return treatments[np.argsort((turns + 0.5) / (replication * peers)[treatments], kind="stable")]


def _primes(number: int) -> list[int]:
    found, trial = [], 2
    while number > 1:
        if number % trial:
            trial += 1
        else:
            found.append(trial)
            number //= trial
    return found


def _digits(size: int) -> list[tuple[int, int]]:
    """The prime base and the place value of each digit of the numbers below `size`."""
    primes = _primes(size)
    return [(prime, int(np.prod(primes[:at]))) for at, prime in enumerate(primes)]


class Key:
    """A design key for one group of units (Patterson 1965; Bailey 2008).

    The units' coordinates and the factors' levels are written with digits of prime bases. Each digit of a level is a
    linear combination of the unit's digits of that base. Latin squares, lattices and confounded factorials are such.
    """

    def __init__(self, problem: Problem, units: Codes, plan: Codes) -> None:
        sizes = problem.cells.max(axis=0) + 1
        self.units, self.contents = units, np.sort(plan[units])
        strides = np.cumprod([1, *sizes[:0:-1]])[::-1]
        self._numbers = problem.cells @ strides
        self._given = problem.cells[plan[units], : problem.settled] @ strides[: problem.settled]
        self._values: dict[int, list[int]] = {}
        for size, stride in list(zip(sizes, strides, strict=True))[problem.settled :]:
            for prime, value in _digits(int(size)):
                self._values.setdefault(prime, []).append(value * stride)
        digits: dict[int, list[Codes]] = {prime: [] for prime in self._values}
        for place in (place[units] for place in problem.places if np.ptp(place[units])):
            for prime, value in _digits(int(place.max()) + 1):
                digits.get(prime, []).append(place // value % prime)
        self._digits = {prime: np.array(rows).reshape(-1, len(units)) for prime, rows in digits.items()}
        self.matrices: dict[int, Codes] = {}

    def draw(self, draws: Draws) -> bool:
        """Choose any key that keeps the group's treatments. False if none is found."""
        for prime, values in self._values.items():
            digits = self._digits[prime]
            for _ in range(_TRIES if len(digits) >= len(values) else 0):
                matrix = draws.several_below(prime, len(values) * len(digits)).reshape(len(values), -1)
                if len(np.unique(np.array(values) @ (matrix @ digits % prime))) == prime ** len(values):
                    self.matrices[prime] = matrix
                    break
            else:
                return False
        return self.cells() is not None

    def cells(self) -> Codes | None:
        """The units' treatments, or None if they are not those that the group must have."""
        numbers = self._given.copy()
        for prime, matrix in self.matrices.items():
            numbers += np.array(self._values[prime]) @ (matrix @ self._digits[prime] % prime)
        if (np.sort(numbers) != self._numbers[self.contents]).any():
            return None
        return np.searchsorted(self._numbers, numbers)

    def vary(self, draws: Draws) -> tuple[Codes, Callable[[], None]] | None:
        """Draw one row or column again. Gives the new treatments, and a function that takes the change back."""
        before = self.matrices
        for _ in range(_TRIES):
            prime = list(before)[draws.below(len(before))]
            matrix = before[prime].copy()
            lines = matrix if draws.below(2) else matrix.T
            lines[draws.below(len(lines))] = draws.several_below(prime, lines.shape[1])
            self.matrices = {**before, prime: matrix}
            if (matrix != before[prime]).any() and (cells := self.cells()) is not None:
                return cells, lambda: setattr(self, "matrices", before)
        self.matrices = before
        return None
