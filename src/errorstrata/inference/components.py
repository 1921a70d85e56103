"""Confidence limits for variance components, and for functions of them.

Each component is a combination of independent mean squares, and each of those is a multiple of a chi-square.

- A linear function of components from `anova` has the modified large-sample limits (Graybill and Wang 1980; Ting and
  others 1990). From `reml` it has Satterthwaite's.
- Any other function has generalized limits (Weerahandi 1993): its quantiles when each mean square is replaced by itself
  times df over a chi-square. They are exact for the intraclass correlation of a balanced one-way design.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from errorstrata import tolerances
from errorstrata.arrays import Floats, ratio
from errorstrata.errors import FormulaError, InputError, listing, suggestion
from errorstrata.formula.expressions import parse_expression, value_of
from errorstrata.formula.tokens import Names, tokenize
from errorstrata.notes import warn

_COMPONENT = re.compile(r"V\[([^\]]*)\]")
# 2^16 quasi-random draws give a quantile to about three digits.
_DRAWS_EXPONENT = 16
# The step of a derivative, as a share of the largest component.
_STEP = 1e-6


@dataclass(frozen=True)
class Components:
    """The components are `multiples @ mean_squares`: (components, mean squares) times (mean squares,).

    A row of NaN marks one that cannot be estimated. If `are_moments`, the mean squares are real ones.
    """

    names: list[str]
    multiples: Floats
    mean_squares: Floats
    df: Floats
    are_moments: bool = True

    @classmethod
    def from_covariance(cls, names: list[str], variances: Floats, covariance: Floats, scale: float) -> "Components":
        """Uncorrelated combinations stand in for mean squares: each component less its regression on those below.

        In a balanced nested design they are the mean squares themselves. One with no variance has infinite df.
        """
        count = len(names)
        multiples, left, spreads = np.eye(count), covariance.copy(), np.zeros(count)
        for at in reversed(range(count)):
            if left[at, at] > tolerances.NEGLIGIBLE * covariance[at, at]:
                spreads[at], multiples[:at, at] = left[at, at], left[:at, at] / left[at, at]
                left[:at, :at] -= np.outer(multiples[:at, at], left[at, :at])
        values = np.linalg.solve(multiples, variances) if count else variances
        df = np.nan_to_num(ratio(2 * values**2, spreads), nan=np.inf)
        return cls(names, multiples, scale * values, df, are_moments=False)

    @property
    def values(self) -> Floats:
        found = self.multiples @ self.mean_squares
        is_rounding = np.abs(found) < tolerances.ROUNDING * (np.abs(self.multiples) @ np.abs(self.mean_squares))
        return np.where(is_rounding, 0, found)

    def limits(self, alpha: float = 0.05) -> dict[str, Floats]:
        """The columns `lower` and `upper`."""
        found = [self._linear_limits(row * self.mean_squares, alpha) for row in self.multiples]
        lower, upper = np.maximum(np.reshape(found, (-1, 2)), 0).T
        return {"lower": lower, "upper": upper}

    def _se(self, shares: Floats) -> float:
        """Of a sum of these multiples of the mean squares."""
        size = np.abs(shares).max(initial=0) or 1
        return float(size * np.sqrt((2 * (shares / size) ** 2 / self.df).sum()))

    def _linear_limits(self, shares: Floats, alpha: float) -> tuple[float, float]:
        if not np.isfinite(shares).all() or not self._se(shares):
            return np.nan, np.nan
        if self.are_moments:
            return _modified_large_sample(shares, self.df, alpha), -_modified_large_sample(-shares, self.df, alpha)
        df = 2 * (shares.sum() / self._se(shares)) ** 2
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            lower, upper = shares.sum() * df / special.chdtri(df, [alpha / 2, 1 - alpha / 2])
        # With a fraction of one df, even the upper quantile of the chi-square falls below its mean.
        return float(lower if lower <= shares.sum() else 0), float(upper)

    def derived(self, functions: Any, alpha: float) -> pd.DataFrame:
        if not isinstance(functions, Mapping) or not functions:
            raise InputError("derived needs names and expressions, as in {'total': 'V[Block] + V[Units]'}.")
        with np.errstate(invalid="ignore", over="ignore"):  # A function may have no finite value.
            rows = [(str(name), *self._one(str(name), text, alpha)) for name, text in functions.items()]
        return pd.DataFrame(rows, columns=["name", "estimate", "se", "lower", "upper"])

    def _one(self, name: str, text: Any, alpha: float) -> tuple[float, float, float, float]:
        function, used = self._read(text)
        values, multiples = self.values[used], self.multiples[used]
        if doubtful := [self.names[at] for at, value in zip(used, values, strict=True) if not value > 0]:
            warn(
                "doubtful-zero",
                f"{name} uses the variance of {listing(doubtful)}, whose estimate is not positive or not known. "
                + (
                    "It is used as it stands."
                    if self.are_moments
                    else "Its limits take a zero as known, and are too narrow."
                ),
            )
        size, each = float(np.abs(values).max()) or 1.0, np.eye(len(used))
        gradient = (function(values + _STEP * size * each) - function(values - _STEP * size * each)) / (
            2 * _STEP * size
        )
        estimate, probes = float(function(values[None])[0]), size * np.random.default_rng(0).random((3, len(used)))
        if is_linear := np.allclose(function(probes), probes @ gradient, rtol=tolerances.OVERLAP, atol=0):
            gradient = function(each)
        shares = gradient @ multiples * self.mean_squares
        if not np.isfinite(estimate) or not np.isfinite(shares).all():
            return estimate, np.nan, np.nan, np.nan
        is_sum = is_linear and (gradient >= 0).all()
        if is_sum or (is_linear and self.are_moments):
            lower, upper = np.maximum(self._linear_limits(shares, alpha), 0 if is_sum else -np.inf)
        else:
            drawn = function(np.maximum(self._drawn() @ multiples.T, 0))
            lower, upper = np.quantile(drawn[~np.isnan(drawn)], [alpha / 2, 1 - alpha / 2], method="nearest")
        se = self._se(shares)
        return (estimate, se, float(lower), float(upper)) if se else (estimate, np.nan, np.nan, np.nan)

    def _drawn(self) -> Floats:
        """(draws, mean squares)."""
        from scipy.stats import qmc

        uniform = qmc.Sobol(len(self.df), seed=0).random_base2(_DRAWS_EXPONENT)
        known, df = np.isinf(self.df), np.clip(self.df, 0.1, 1e9)
        return np.asarray(self.mean_squares * np.where(known, 1, df / special.chdtri(df, uniform)))

    def _read(self, text: Any) -> tuple[Callable[[Floats], Floats], list[int]]:
        """A function of rows of components, and which of them it takes."""
        if not isinstance(text, str) or not _COMPONENT.search(text):
            raise FormulaError(f"{text!r} names no component. Write them as {listing(f'V[{n}]' for n in self.names)}.")
        places = {frozenset(name.split(".")): at for at, name in enumerate(self.names)}
        places.setdefault(frozenset(["Units"]), len(self.names) - 1)
        written = {}
        for match in _COMPONENT.finditer(text):
            key = frozenset(part.strip() for part in re.split("[.:]", match[1]))
            if key not in places or not self.names:
                raise InputError(f"There is no component {match[1]!r}. {suggestion(match[1], self.names)}")
            written[match[0]] = places[key]
        quoted, names = _COMPONENT.sub(r"`\g<0>`", text), Names(written, "component")
        expression = parse_expression(quoted, tokenize(quoted, names)[:-1], 0, names)
        if re.search("center|scale", expression.code or ""):
            raise FormulaError("center() and scale() are for columns of data. Leave them out.")
        used = sorted(set(written.values()))

        def function(rows: Floats) -> Floats:
            inputs = {f"x{at}": rows[:, used.index(written[name])] for at, name in enumerate(expression.columns)}
            return value_of(expression.code or "x0", inputs)

        return function, used


def _modified_large_sample(shares: Floats, df: Floats, alpha: float) -> float:
    """The lower limit of a sum of multiples of mean squares. g and h are the G and H of Ting and others (1990)."""
    size = float(np.abs(shares).max())
    added, taken, shares = shares > 0, shares < 0, shares / size
    tail, a, b, a_df, b_df = alpha / 2, shares[added], -shares[taken], df[added], df[taken]
    g, h = 1 - a_df / special.chdtri(a_df, tail), b_df / special.chdtri(b_df, 1 - tail) - 1
    f = special.fdtri(a_df[:, None], b_df, 1 - tail)
    crossed = ((f - 1) ** 2 - (g[:, None] * f) ** 2 - h**2) / f
    square = ((g * a) ** 2).sum() + ((h * b) ** 2).sum() + a @ crossed @ b
    if len(a) > 1 and len(b):
        pooled = a_df[:, None] + a_df
        among = (1 - pooled / special.chdtri(pooled, tail)) ** 2 * pooled**2 / np.outer(a_df, a_df)
        own = g[:, None] ** 2 * a_df[:, None] / a_df
        square += a @ np.triu(among - own - own.T, 1) @ a / (len(a) - 1)
    return size * float(shares.sum() - np.sqrt(max(square, 0)))
