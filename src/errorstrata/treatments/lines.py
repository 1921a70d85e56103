"""What sweeps and information matrices have in common: lines, made of orthogonal pieces."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from errorstrata.arrays import Codes, Floats
from errorstrata.strata.lattice import Effects
from errorstrata.strata.partition import Partition


class Line(NamedTuple):
    """One source of variation in one stratum: a treatment term, or the residual if `term` is None.

    `rest` is the other treatment variation that is left out of the model while this term is tested.
    It counts as error when the term is adjusted for covariates, as in sums of squares of types 1 and 2.
    """

    stratum: int
    term: int | None
    df: int
    efficiency: float
    pieces: tuple[int, ...]
    rest: tuple[int, ...] = ()


class Decomposition(Protocol):
    """Splits the units' space into lines. `lines` runs by stratum, and each stratum ends with its
    residual, even one of 0 df. `lost_df` is how many df of each term other terms took."""

    lines: list[Line]
    lost_df: list[int]

    def effects(self, values: Floats) -> list[Effects]:
        """Each piece's share of the columns."""

    def spread(self, pieces: Sequence[int], effects: list[Effects], units: Codes | None = None) -> Floats:
        """The projection on `pieces`, at some units or at all."""

    def among(self, pieces: Sequence[int], units: Codes) -> Floats:
        """The rows and columns of the pieces' projector that belong to a few units."""

    def diagonal(self, pieces: Sequence[int], units: Codes) -> Floats:
        """The diagonal of the pieces' projector, at any number of units."""

    def trace(self, pieces: Sequence[int], classes: Partition) -> float:
        """tr(P ZZ'), for the pieces' projector P and the indicators Z of `classes`."""

    def order_matters(self) -> bool:
        """Whether a term's sum of squares depends on which terms come before it."""
