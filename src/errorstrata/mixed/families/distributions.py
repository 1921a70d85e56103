"""The families of counts, proportions and skewed measurements. All but the binomial have the log link."""

import numpy as np
from scipy import special

from errorstrata.arrays import Floats
from errorstrata.mixed.families.family import (
    LAPLACE,
    PSEUDO_LIKELIHOOD,
    Counts,
    Family,
    Likelihood,
    Refuse,
    is_fractional,
)
from errorstrata.mixed.families.links import Linearized

# Below this dispersion, Stirling's series keeps more digits than a difference of log gamma functions.
_NEARLY_POISSON = 0.005


class Poisson(Family):
    name, title, summary, links = "poisson", "Poisson", "a count (Poisson)", ("log",)
    size_option, size_words, mean_name, means_title = "exposure", "per unit of", "rate", "Counts"

    def likelihood(self, counts: Counts, eta: Floats, own: Floats) -> Likelihood:
        y, mean = counts.values, counts.sizes * np.exp(eta)
        return Likelihood(special.xlogy(y, mean) - mean - special.gammaln(y + 1), y - mean, mean)

    def at_most(self, counts: Counts, eta: Floats, own: Floats, values: Floats) -> Floats:
        return np.asarray(special.gammaincc(values + 1, counts.sizes * np.exp(eta)))


class Binomial(Family):
    name, title, summary = "binomial", "binomial", "a number out of a total (binomial)"
    links = ("logit", "probit", "cloglog")
    size_option, size_words, mean_name, means_title = "total", "out of", "proportion", "Percentages"
    is_bounded, extremes = True, "only zeros or only successes"

    def variance(self, at: Linearized) -> Floats:
        return at.mu * at.complement

    def likelihood(self, counts: Counts, eta: Floats, own: Floats) -> Likelihood:
        at, successes, failures = counts.link.linearized(eta), counts.values, counts.sizes - counts.values
        rise, fall, bend = at.dmu_deta / at.mu, at.dmu_deta / at.complement, counts.link.bend(at)
        ways = -np.log1p(counts.sizes) - special.betaln(successes + 1, failures + 1)
        return Likelihood(
            ways + special.xlogy(successes, at.mu) + special.xlogy(failures, at.complement),
            successes * rise - failures * fall,
            successes * rise * (rise - bend) + failures * fall * (fall + bend),
        )

    def at_most(self, counts: Counts, eta: Floats, own: Floats, values: Floats) -> Floats:
        left = counts.sizes - values
        return np.where(left > 0, special.betaincc(values + 1, np.maximum(left, 1), counts.link.inverse(eta)), 1)

    def check(self, counts: Counts, name: str, size_name: str | None, refuse: Refuse) -> None:
        values, sizes = counts.values, counts.sizes
        if size_name is None and values.min() >= 0:
            remedy = (
                "Give the number of successes as the response, and the number of trials as total= (--total). A "
                "percentage alone does not say how much it rests on. If no total is known, give fractions of 1 with "
                "dispersion='scale'."
            )
            refuse(values > 1, f"With no total, {name} must be 0 or 1, and it is not", remedy)
        super().check(counts, name, size_name, refuse)
        if not counts.is_quasi:
            refuse(is_fractional(sizes), f"The total {size_name} is not a whole number", "Give the number of trials.")
        refuse(values > sizes, f"{name} exceeds its total ({size_name})", "Correct one of them.")


class NegativeBinomial(Family):
    """Its variance is mean + dispersion * mean**2. On the link scale that is the Poisson's plus the dispersion."""

    name, title, links = "negative-binomial", "negative binomial", ("log",)
    summary = "a clumped count (negative binomial)"
    estimations = (LAPLACE, PSEUDO_LIKELIHOOD)
    size_option, size_words, mean_name, means_title = "exposure", "per unit of", "rate", "Counts"
    acts_as, dispersion_words, special_case = "units", "the variance is the mean plus {} times its square", "poisson"

    def likelihood(self, counts: Counts, eta: Floats, own: Floats) -> Likelihood:
        y, mean, (dispersion,) = counts.values, counts.sizes * np.exp(eta), own
        shape = 1 / dispersion
        if dispersion > _NEARLY_POISSON:
            rising = special.gammaln(y + shape) - special.gammaln(shape) - y * np.log(shape)
        else:
            rising = (shape + y - 0.5) * np.log1p(y * dispersion) - y + _stirling(shape + y) - _stirling(shape)
        values = rising - special.gammaln(y + 1) + special.xlogy(y, mean) - (y + shape) * np.log1p(dispersion * mean)
        spread = 1 + dispersion * mean
        return Likelihood(values, (y - mean) / spread, mean * (1 + dispersion * y) / spread**2)

    def at_most(self, counts: Counts, eta: Floats, own: Floats, values: Floats) -> Floats:
        return np.asarray(special.betainc(1 / own[0], values + 1, 1 / (1 + own[0] * counts.sizes * np.exp(eta))))

    def typical_size(self, counts: Counts, own: Floats) -> Floats:
        return np.asarray(own + 1 / (1 + counts.values.max()))


def _stirling(x: Floats | float) -> Floats | float:
    """What Stirling's series adds to its leading terms for log gamma."""
    return 1 / (12 * x) - 1 / (360 * x**3)


class Gamma(Family):
    """Its variance is dispersion * mean**2, over the size: a unit of size n is like the mean of n measurements."""

    name, title, summary, links = "gamma", "gamma", "a skewed measurement above zero (gamma)", ("log",)
    estimations = (LAPLACE, PSEUDO_LIKELIHOOD)
    mean_name, means_title, is_discrete = "mean", "Means", False
    acts_as, dispersion_words = "scale", "the variance is {} times the square of the mean"

    def variance(self, at: Linearized) -> Floats:
        return at.mu**2

    def likelihood(self, counts: Counts, eta: Floats, own: Floats) -> Likelihood:
        y, shape = counts.values / counts.sizes, counts.sizes / own[0]
        scaled = shape * y * np.exp(-eta)
        return Likelihood(shape * np.log(scaled) - scaled - np.log(y) - special.gammaln(shape), scaled - shape, scaled)

    def at_most(self, counts: Counts, eta: Floats, own: Floats, values: Floats) -> Floats:
        return np.asarray(special.gammainc(counts.sizes / own[0], values * np.exp(-eta) / own[0]))

    def first_predictor(self, counts: Counts) -> Floats:
        return np.log(counts.values / counts.sizes)

    def check(self, counts: Counts, name: str, size_name: str | None, refuse: Refuse) -> None:
        remedy = (
            "The gamma distribution has only values above zero. For amounts that can be zero, use family='poisson' "
            "with dispersion='scale'."
        )
        quasi = {"family": "poisson", "dispersion": "scale", "estimation": PSEUDO_LIKELIHOOD}
        refuse(counts.values < 0, f"{name} is negative", "The gamma distribution has only values above zero.")
        refuse(counts.values == 0, f"{name} is zero", remedy, quasi)
