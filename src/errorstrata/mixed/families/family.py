"""Families: how the variance of a count follows its mean, what data it may have, and what its results are called.

Each is one class. A response is `values` out of `sizes`, and its mean `mu` is for a size of one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes, Flags, Floats
from errorstrata.errors import DataError
from errorstrata.mixed.families.links import Linearized, Link

DISPERSIONS = ("units", "scale", "none")
FAMILIES: dict[str, "Family"] = {}
# Added to each count for the first round, so that a zero has a logarithm.
_HALF = 0.5

# Raises an error about the units that are marked, from a problem and its remedy.
Refuse: TypeAlias = Callable[[Flags, str, str], None]


class Family(ABC):
    """A class enters `FAMILIES` under its `name` when it is defined."""

    name: ClassVar[str]
    # Its name in a sentence, and the kind of data that it is for.
    title: ClassVar[str]
    summary: ClassVar[str]
    # The first is the default.
    links: ClassVar[tuple[str, ...]]
    # The option that gives the sizes, and the words that join it to the response.
    size_option: ClassVar[str]
    size_words: ClassVar[str]
    # What a mean is called.
    mean_name: ClassVar[str]
    # Whether no value can exceed its size.
    is_bounded: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        FAMILIES[cls.name] = cls()

    @abstractmethod
    def variance(self, at: Linearized) -> Floats:
        """Of a response whose size is one."""

    def check(self, values: Floats, sizes: Floats, name: str, size_name: str | None, refuse: Refuse) -> None:
        """`size_name` is None if the user gave no sizes."""
        refuse(
            values < 0,
            f"{name} is negative",
            "A count cannot be; correct it, or leave the cell empty if it is missing.",
        )
        remedy = f"Give the counts, not rates or percentages; the size of each sample goes in {self.size_option}=."
        refuse(_is_fractional(values), f"{name} is not a whole number", remedy)
        refuse(sizes <= 0, f"{size_name} is not positive", "Correct it, or leave the response empty there.")


class Poisson(Family):
    name, title, summary, links = "poisson", "Poisson", "a count (Poisson)", ("log",)
    size_option, size_words, mean_name = "exposure", "per unit of", "rate"

    def variance(self, at: Linearized) -> Floats:
        return at.mu


class Binomial(Family):
    name, title, summary = "binomial", "binomial", "a number out of a total (binomial)"
    links = ("logit", "probit", "cloglog")
    size_option, size_words, mean_name = "total", "out of", "proportion"
    is_bounded = True

    def variance(self, at: Linearized) -> Floats:
        return at.mu * at.complement

    def check(self, values: Floats, sizes: Floats, name: str, size_name: str | None, refuse: Refuse) -> None:
        if size_name is None and values.min() >= 0:
            remedy = (
                "Give the number of successes as the response, and the number of trials as total= (--total). A "
                "percentage alone does not say how much it rests on."
            )
            refuse((values != 0) & (values != 1), f"With no total, {name} must be 0 or 1, and it is not", remedy)
        super().check(values, sizes, name, size_name, refuse)
        refuse(_is_fractional(sizes), f"The total {size_name} is not a whole number", "Give the number of trials.")
        refuse(values > sizes, f"{name} exceeds its total ({size_name})", "Correct one of them.")


def _is_fractional(numbers: Floats) -> Flags:
    return np.asarray(np.abs(numbers - np.rint(numbers)) > tolerances.NEGLIGIBLE * np.maximum(numbers, 1))


@dataclass(frozen=True, eq=False)
class Counts:
    """`values` out of `sizes`, each (units,): the totals of a binomial, or the exposures of a Poisson."""

    family: Family
    link: Link
    values: Floats
    sizes: Floats

    @property
    def is_binary(self) -> bool:
        return self.family.is_bounded and bool((self.sizes == 1).all())

    def require_valid(self, name: str, size_name: str | None, rows: Callable[[Codes], str]) -> None:
        """`rows` names some of the units."""

        def refuse(wrong: Flags, problem: str, remedy: str) -> None:
            if wrong.any():
                raise DataError(f"{problem} in {rows(np.flatnonzero(wrong))}. {remedy}")

        self.family.check(self.values, self.sizes, name, size_name, refuse)
        if not self.values.any() or (self.family.is_bounded and (self.values == self.sizes).all()):
            what = "a success" if self.values.any() else "zero"
            raise DataError(f"{name} is {what} throughout, so there is nothing to compare.")

    def linked(self, means: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return self.link.of(means)

    def first_predictor(self) -> Floats:
        return self.linked((self.values + _HALF) / (self.sizes + 2 * _HALF * self.family.is_bounded))

    def linearized(self, predictor: Floats) -> tuple[Floats, Floats]:
        """The working response on the link scale, and the inverse of its variance."""
        at = self.link.linearized(predictor)
        working = at.eta + (self.values / self.sizes - at.mu) / at.dmu_deta
        return working, self.sizes * at.dmu_deta**2 / self.family.variance(at)
