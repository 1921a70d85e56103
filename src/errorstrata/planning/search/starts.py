"""Plans made by rule from a few numbers. They are often the best there are, and interchanges seldom find them."""

import math
from typing import Any, Protocol

import numpy as np

from errorstrata.arrays import Codes
from errorstrata.planning.draws import Draws
from errorstrata.planning.nesting import combined, ranks_within
from errorstrata.planning.search.problem import Problem

_TRIES = 60


def dealt(replication: Codes) -> Codes:
    """Each treatment as often as asked, in an order in which every stretch has nearly its share of each."""
    treatments = np.repeat(np.arange(len(replication)), replication)
    peers = np.bincount(replication)[replication]
    turns = ranks_within(treatments) * peers[treatments] + ranks_within(replication)[treatments]
    return treatments[np.argsort((turns + 0.5) / (replication * peers)[treatments], kind="stable")]


class Rule(Protocol):
    """Arranges the treatments that one group of units has in `plan`, according to a `setting`."""

    def __init__(self, problem: Problem, units: Codes, plan: Codes) -> None: ...

    def draw(self, draws: Draws) -> Any:
        """A setting at random, or None if the rule does not suit the group."""

    def vary(self, setting: Any, draws: Draws) -> Any:
        """A setting that differs a little, if there is one."""

    def cells(self, setting: Any) -> Codes:
        """The units' treatments."""


class Key:
    """A design key: Latin squares, lattices and confounded factorials come from such rules.

    The units' coordinates and the factors' levels are written with digits of prime bases. Each digit of a level is a
    linear combination of the unit's digits of that base, so a setting is a matrix for each prime.
    """

    def __init__(self, problem: Problem, units: Codes, plan: Codes) -> None:
        sizes = problem.cells.max(axis=0) + 1
        strides = np.cumprod([1, *sizes[:0:-1]])[::-1]
        self._numbers = problem.cells @ strides
        self._wanted = np.sort(self._numbers[plan[units]])
        self._given = problem.cells[plan[units], : problem.settled] @ strides[: problem.settled]
        self._values: dict[int, list[int]] = {}
        for size, stride in list(zip(sizes, strides, strict=True))[problem.settled :]:
            for prime, value in _digits(int(size)):
                self._values.setdefault(prime, []).append(value * stride)
        digits: dict[int, list[Codes]] = {prime: [] for prime in self._values}
        for place in _varying(problem, units):
            for prime, value in _digits(int(place.max()) + 1):
                if prime in digits:
                    digits[prime].append(place // value % prime)
        self._digits = {prime: np.array(rows, np.intp).reshape(-1, len(units)) for prime, rows in digits.items()}

    def draw(self, draws: Draws) -> dict[int, Codes] | None:
        setting = {}
        for prime, values in self._values.items():
            shape = len(values), len(self._digits[prime])
            matrices = (draws.several_below(prime, math.prod(shape)).reshape(shape) for _ in range(_TRIES))
            onto = (matrix for matrix in matrices if len(np.unique(self._part(prime, matrix))) == prime ** len(values))
            if shape[0] > shape[1] or (matrix := next(onto, None)) is None:
                return None
            setting[prime] = matrix
        return setting if self._suits(setting) else None

    def vary(self, setting: dict[int, Codes], draws: Draws) -> dict[int, Codes]:
        for _ in range(_TRIES):
            prime = list(setting)[draws.below(len(setting))]
            matrix = setting[prime].copy()
            lines = matrix if draws.below(2) else matrix.T
            lines[draws.below(len(lines))] = draws.several_below(prime, lines.shape[1])
            if (matrix != setting[prime]).any() and self._suits(varied := {**setting, prime: matrix}):
                return varied
        return setting

    def cells(self, setting: dict[int, Codes]) -> Codes:
        return np.searchsorted(self._numbers, self._numbered(setting))

    def _part(self, prime: int, matrix: Codes) -> Codes:
        return np.asarray(self._values[prime] @ (matrix @ self._digits[prime] % prime))

    def _numbered(self, setting: dict[int, Codes]) -> Codes:
        return np.asarray(self._given + sum(self._part(prime, matrix) for prime, matrix in setting.items()))

    def _suits(self, setting: dict[int, Codes]) -> bool:
        return bool((np.sort(self._numbered(setting)) == self._wanted).all())


class Cycle:
    """Cyclic development: alpha designs, and balanced designs from difference sets, come from such rules.

    The treatments are split into rings of one length. Along the coarsest coordinate that suits, each run of that many
    units goes round one ring. A setting gives each run its ring and the treatment at which it starts.
    """

    def __init__(self, problem: Problem, units: Codes, plan: Codes) -> None:
        self._present, counts = np.unique(plan[units], return_counts=True)
        self._length = 0
        places = _varying(problem, units) if not problem.settled and not np.ptp(counts) else []
        for at, place in enumerate(places):
            length = math.gcd(int(place.max()) + 1, len(counts))
            runs = combined([*places[:at], place // length, *places[at + 1 :]], len(units))
            if length > 1 and (np.bincount(runs) == length).all():
                self._length, self._runs, self._steps = length, runs, place % length
                break

    def draw(self, draws: Draws) -> Codes | None:
        if not self._length:
            return None
        runs = int(self._runs.max()) + 1
        rings = np.arange(runs) % (len(self._present) // self._length)
        return np.array([rings, draws.several_below(self._length, runs)])

    def vary(self, setting: Codes, draws: Draws) -> Codes:
        varied = setting.copy()
        one, other = draws.several_below(setting.shape[1], 2)
        varied[1, one] = (varied[1, one] + 1 + draws.below(self._length - 1)) % self._length
        if not draws.below(4):
            varied[0, [one, other]] = varied[0, [other, one]]
        return varied

    def cells(self, setting: Codes) -> Codes:
        rings, starts = setting[:, self._runs]
        return np.asarray(self._present[rings * self._length + (starts + self._steps) % self._length])


def _varying(problem: Problem, units: Codes) -> list[Codes]:
    return [place[units] for place in problem.places if np.ptp(place[units])]


def _digits(size: int) -> list[tuple[int, int]]:
    """The prime base and the place value of each digit of the numbers below `size`."""
    found, prime, value = [], 2, 1
    while value < size:
        if size // value % prime:
            prime += 1
        else:
            found.append((prime, value))
            value *= prime
    return found
