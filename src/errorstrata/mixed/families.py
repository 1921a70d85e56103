"""Counts and proportions: their checks, variances and links."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from errorstrata import tolerances
from errorstrata.arrays import Codes, Flags, Floats
from errorstrata.errors import DataError

FAMILIES = {"poisson": ("log",), "binomial": ("logit", "probit", "cloglog")}
DISPERSIONS = ("units", "scale", "none")


@dataclass(frozen=True, eq=False)
class Counts:
    """`values` out of `sizes`: the totals of a binomial, or the exposures of a Poisson."""

    family: str
    link: str
    values: Floats
    sizes: Floats

    @property
    def is_binary(self) -> bool:
        return self.family == "binomial" and bool((self.sizes == 1).all())

    def linked(self, rates: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            if self.link == "cloglog":
                return np.asarray(np.log(-np.log1p(-rates)))
            return np.asarray({"log": np.log, "logit": special.logit, "probit": special.ndtri}[self.link](rates))

    def first_predictor(self) -> Floats:
        if self.family == "poisson":
            return self.linked((self.values + 0.5) / self.sizes)
        return self.linked((self.values + 0.5) / (self.sizes + 1))

    def linearized(self, predictor: Floats) -> tuple[Floats, Floats]:
        """The working response on the link scale, and the inverse of its variance."""
        if self.link == "log":
            rates = slopes = np.exp(predictor)
            rest = np.ones(len(rates))
        elif self.link == "logit":
            rates, rest = special.expit(predictor), special.expit(-predictor)
            slopes = rates * rest
        elif self.link == "probit":
            predictor = np.clip(predictor, -7, 7)
            rates, rest = special.ndtr(predictor), special.ndtr(-predictor)
            slopes = np.exp(-(predictor**2) / 2) / np.sqrt(2 * np.pi)
        else:
            predictor = np.minimum(predictor, 3.2)
            rates, rest = -np.expm1(-np.exp(predictor)), np.exp(-np.exp(predictor))
            slopes = np.exp(predictor) * rest
        return predictor + (self.values / self.sizes - rates) / slopes, self.sizes * slopes**2 / (rates * rest)


def require_counts(counts: Counts, name: str, size_name: str | None, rows: Callable[[Codes], str]) -> None:
    """`size_name` is None if the user gave no totals or exposures. `rows` names some of the units."""
    values, sizes, is_binomial = counts.values, counts.sizes, counts.family == "binomial"

    def refuse(wrong: Flags, problem: str, remedy: str) -> None:
        if wrong.any():
            raise DataError(f"{problem} in {rows(np.flatnonzero(wrong))}. {remedy}")

    def is_fractional(numbers: Floats) -> Flags:
        return np.asarray(np.abs(numbers - np.rint(numbers)) > tolerances.NEGLIGIBLE * np.maximum(numbers, 1))

    refuse(
        values < 0, f"{name} is negative", "A count cannot be; correct it, or leave the cell empty if it is missing."
    )
    if is_binomial and size_name is None:
        remedy = (
            "Give the number of successes as the response, and the number of trials as total= (--total). A "
            "percentage alone does not say how much it rests on."
        )
        refuse((values != 0) & (values != 1), f"With no total, {name} must be 0 or 1, and it is not", remedy)
    remedy = "Give the counts themselves, not rates or percentages; the size of each sample goes in "
    refuse(
        is_fractional(values), f"{name} is not a whole number", remedy + ("total=." if is_binomial else "exposure=.")
    )
    refuse(sizes <= 0, f"{size_name} is not positive", "Correct it, or leave the response empty there.")
    if is_binomial:
        refuse(is_fractional(sizes), f"The total {size_name} is not a whole number", "Give the number of trials.")
        refuse(values > sizes, f"{name} exceeds its total ({size_name})", "Correct one of them.")
    if not values.any() or (is_binomial and (values == sizes).all()):
        raise DataError(
            f"{name} is {'a success' if values.any() else 'zero'} throughout, so there is nothing to compare."
        )
