"""What every family supplies: the distribution of a response, what data it may have, and what its results are called.

Each family is one class. A response is `values` out of `sizes`, and its mean `mu` is for a size of one. `own` holds a
family's own parameters, such as a dispersion. All other arrays have the shape (units,).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes, Flags, Floats
from errorstrata.errors import DataError
from errorstrata.mixed.families.links import Linearized, Link

DISPERSIONS = ("units", "scale", "none")
PSEUDO_LIKELIHOOD, LAPLACE = ESTIMATIONS = ("pseudo-likelihood", "laplace")
FAMILIES: dict[str, "Family"] = {}
# Added to each count for the first round, so that a zero has a logarithm.
_HALF = 0.5


class Refuse(Protocol):
    """Raises an error about the units that are marked, if any are. `changes` are arguments that would avoid it."""

    def __call__(self, wrong: Flags, problem: str, remedy: str, *changes: Mapping[str, Any]) -> None: ...


class Likelihood(NamedTuple):
    """Each unit's log likelihood; its derivative by the linear predictor; and minus its second derivative."""

    values: Floats
    scores: Floats
    weights: Floats


class Family(ABC):
    """A class enters `FAMILIES` under its `name` when it is defined."""

    name: ClassVar[str]
    # Its name in a sentence, and the kind of data that it is for.
    title: ClassVar[str]
    summary: ClassVar[str]
    # The first of each is the default.
    links: ClassVar[tuple[str, ...]]
    estimations: ClassVar[tuple[str, ...]] = ESTIMATIONS
    # The option that gives the sizes, if any does, and the words that join it to the response.
    size_option: ClassVar[str] = ""
    size_words: ClassVar[str] = ""
    # What a mean is called, and a table of them.
    mean_name: ClassVar[str]
    means_title: ClassVar[str]
    # Whether no value can exceed its size; and what a treatment has only, if its effect is infinite.
    is_bounded: ClassVar[bool] = False
    extremes: ClassVar[str] = "only zeros"
    is_discrete: ClassVar[bool] = True
    is_ordered: ClassVar[bool] = False
    # If its own parameters stand for the lowest stratum: as which of the `DISPERSIONS` they act, and in words.
    acts_as: ClassVar[str] = ""
    dispersion_words: ClassVar[str] = ""
    # The family that it becomes when its own dispersion is zero.
    special_case: ClassVar[str] = ""

    def __init_subclass__(cls) -> None:
        FAMILIES[cls.name] = cls()

    @abstractmethod
    def likelihood(self, counts: "Counts", eta: Floats, own: Floats) -> Likelihood:
        """With all its constants."""

    @abstractmethod
    def at_most(self, counts: "Counts", eta: Floats, own: Floats, values: Floats) -> Floats:
        """The chance of no more than these values."""

    def variance(self, at: Linearized) -> Floats:
        """Of a response whose size is one, apart from any dispersion."""
        return at.mu

    def working(self, counts: "Counts", eta: Floats, own: Floats) -> tuple[Floats, Floats]:
        """The working response on the link scale, and the inverse of its variance, apart from any dispersion."""
        at = counts.link.linearized(eta)
        response = at.eta + (counts.values / counts.sizes - at.mu) / at.dmu_deta
        return response, counts.sizes * at.dmu_deta**2 / self.variance(at)

    def first_predictor(self, counts: "Counts") -> Floats:
        return counts.linked((counts.values + _HALF) / (counts.sizes + 2 * _HALF * self.is_bounded))

    def first_thresholds(self, counts: "Counts") -> Floats:
        """Starting values for those of its own parameters that are no dispersion."""
        return np.empty(0)

    def typical_size(self, counts: "Counts", own: Floats) -> Floats:
        """For each of its own parameters, a change over which the likelihood is far from straight."""
        return own

    def check(self, counts: "Counts", name: str, size_name: str | None, refuse: Refuse) -> None:
        """`size_name` is None if the user gave no sizes."""
        remedy = "A count cannot be; correct it, or leave the cell empty if it is missing."
        refuse(counts.values < 0, f"{name} is negative", remedy)
        if not counts.is_quasi:
            remedy = f"Give the counts, not rates or percentages; the size of each sample goes in {self.size_option}=."
            changes = [] if self.acts_as else [{"dispersion": "scale", "estimation": PSEUDO_LIKELIHOOD}]
            remedy += " If those are not known, dispersion='scale' takes any values." if changes else ""
            refuse(is_fractional(counts.values), f"{name} is not a whole number", remedy, *changes)
        refuse(counts.sizes <= 0, f"{size_name} is not positive", "Correct it, or leave the response empty there.")


def is_fractional(numbers: Floats) -> Flags:
    return np.asarray(np.abs(numbers - np.rint(numbers)) > tolerances.NEGLIGIBLE * np.maximum(numbers, 1))


@dataclass(frozen=True, eq=False)
class Counts:
    """`values` out of `sizes`: the totals of a binomial, or the exposures of a Poisson.

    Under quasi-likelihood they need not be whole. A score is its place among its `categories`, out of the highest.
    """

    family: Family
    link: Link
    values: Floats
    sizes: Floats
    is_quasi: bool = False
    categories: int = 0

    @property
    def is_binary(self) -> bool:
        is_single = self.family.is_bounded and not self.categories and bool((self.sizes == 1).all())
        return is_single and bool(np.isin(self.values, (0, 1)).all())

    def require_valid(self, name: str, size_name: str | None, rows: Callable[[Codes], str]) -> None:
        """`rows` names some of the units."""

        def refuse(wrong: Flags, problem: str, remedy: str, *changes: Mapping[str, Any]) -> None:
            if wrong.any():
                raise DataError(f"{problem} in {rows(np.flatnonzero(wrong))}. {remedy}", *changes)

        self.family.check(self, name, size_name, refuse)
        if not self.values.any() or (self.family.is_bounded and (self.values == self.sizes).all()):
            what = "a success" if self.values.any() else "zero"
            raise DataError(f"{name} is {what} throughout, so there is nothing to compare.")

    def linked(self, means: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return self.link.of(means)

    def likelihood(self, eta: Floats, own: Floats) -> Likelihood:
        with np.errstate(all="ignore"):
            return self.family.likelihood(self, eta, own)
