"""Links: the scale on which the effects add up. Each is one class."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from errorstrata.arrays import Floats


class Linearized(NamedTuple):
    """At each value of the linear predictor `eta`: the mean `mu`, `1 - mu` with all its digits, and d mu / d eta."""

    eta: Floats
    mu: Floats
    complement: Floats
    dmu_deta: Floats


LINKS: dict[str, "Link"] = {}


class Link(ABC):
    """A class enters `LINKS` under its `name` when it is defined."""

    name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        LINKS[cls.name] = cls()

    @abstractmethod
    def of(self, mu: Floats) -> Floats:
        """The linear predictor that gives these means."""

    @abstractmethod
    def inverse(self, eta: Floats) -> Floats:
        """The means."""

    @abstractmethod
    def linearized(self, eta: Floats) -> Linearized:
        """`eta` may be drawn in from where the weights would underflow."""

    def bend(self, at: Linearized) -> Floats:
        """The second derivative of the mean, over the first. The likelihoods of proportions and scores need it."""
        step = 1e-5
        above, below = (self.linearized(at.eta + change).dmu_deta for change in (step, -step))
        return (above - below) / (2 * step * at.dmu_deta)


class Log(Link):
    name = "log"

    def of(self, mu: Floats) -> Floats:
        return np.log(mu)

    def inverse(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def linearized(self, eta: Floats) -> Linearized:
        return Linearized(eta, np.exp(eta), -np.expm1(eta), np.exp(eta))


class Logit(Link):
    name = "logit"

    def of(self, mu: Floats) -> Floats:
        return np.asarray(special.logit(mu))

    def inverse(self, eta: Floats) -> Floats:
        return np.asarray(special.expit(eta))

    def linearized(self, eta: Floats) -> Linearized:
        mu, complement = self.inverse(eta), self.inverse(-eta)
        return Linearized(eta, mu, complement, mu * complement)

    def bend(self, at: Linearized) -> Floats:
        return at.complement - at.mu


class Probit(Link):
    name = "probit"
    # The normal tail is 1e-12 here.
    _FARTHEST = 7

    def of(self, mu: Floats) -> Floats:
        return np.asarray(special.ndtri(mu))

    def inverse(self, eta: Floats) -> Floats:
        return np.asarray(special.ndtr(eta))

    def linearized(self, eta: Floats) -> Linearized:
        eta = np.clip(eta, -self._FARTHEST, self._FARTHEST)
        return Linearized(eta, self.inverse(eta), self.inverse(-eta), np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi))

    def bend(self, at: Linearized) -> Floats:
        return -at.eta


class ComplementaryLogLog(Link):
    name = "cloglog"
    # 1 - mu is 2e-11 here.
    _HIGHEST = 3.2

    def of(self, mu: Floats) -> Floats:
        return np.log(-np.log1p(-mu))

    def inverse(self, eta: Floats) -> Floats:
        return -np.expm1(-np.exp(eta))

    def linearized(self, eta: Floats) -> Linearized:
        eta = np.minimum(eta, self._HIGHEST)
        complement = np.exp(-np.exp(eta))
        return Linearized(eta, self.inverse(eta), complement, np.exp(eta) * complement)

    def bend(self, at: Linearized) -> Floats:
        return np.asarray(1 - np.exp(at.eta))
