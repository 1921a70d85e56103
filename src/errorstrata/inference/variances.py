"""Estimated errors, the df of their combinations, and what takes over when those df break down.

Satterthwaite's df fall towards 0 when a variance is a small difference of uncertain errors. A larger effect
would then get a larger p, so each use of them here has a rule that takes over.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Flags, Floats, ratio
from errorstrata.inference.distributions import satterthwaite, whole_if_close
from errorstrata.notes import Note, WarningNote, announce

# Satterthwaite's df have collapsed when they are below this share of the fewest that a contributing error has.
_COLLAPSED = 0.7
# So many df are never called collapsed, and no replacement claims more.
_AMPLE_DF = 10
# An error contributes if it brings this share of the uncertainty that the main one brings.
_CONTRIBUTES = 0.1
# An error on so few df is often far too small by chance, and Satterthwaite's df are then far too many.
_FRAGILE_DF = 2
# df within this multiple of that error's own are safe, since they claim little more than it would alone.
_NEARLY_OWN_DF = 1.2
# A variance component bears on a variance if its multiple there is at least this share of the largest multiple.
_BEARS = 0.25


class Doubts(NamedTuple):
    """For each of some variances: whether its usual approximation broke down and was `replaced`, and whether it is
    `fragile`, because it combines an error that has very few df with others."""

    replaced: Flags
    fragile: Flags

    @classmethod
    def of_one(cls, replaced: object = False, fragile: object = False) -> "Doubts":
        return cls(np.array([bool(replaced)]), np.array([bool(fragile)]))

    @classmethod
    def joined(cls, several: Sequence["Doubts"]) -> "Doubts":
        return cls(*map(np.concatenate, zip(*several, strict=True)))


@dataclass(frozen=True)
class Errors:
    """Estimated errors: their symbols, their values (NaN if unknown) and the covariance of those values.

    Mean squares have `df`. The parameters of a mixed model have `least_df`: the df that the layout leaves for
    each, or NaN where that is not one number.
    """

    symbols: list[str]
    values: Floats
    covariance: Floats
    df: Floats | None = None
    least_df: Floats | None = None

    def settle(self, parts: Floats) -> tuple[Floats, Floats, Flags]:
        """For variances with these rows of parts: the parts to use, their df, and which had to be replaced."""
        df = self._satterthwaite(parts)
        if self.df is None:
            trigger, floor = self.collapse(parts)
            return parts, np.where(df < trigger, floor, df), df < trigger
        variance = parts @ np.nan_to_num(self.values)
        broken = (parts < 0).any(axis=1) & ((variance <= 0) | (df < 1))
        if broken.any():
            parts = np.where(broken[:, None], np.maximum(parts, 0), parts)
            df = self._satterthwaite(parts)
        single = np.count_nonzero(parts, axis=1) == 1
        return parts, np.where(single, self.df[np.abs(parts).argmax(axis=1)], df), broken

    def collapse(self, parts: Floats) -> tuple[Floats, Floats]:
        """The df below which each variance's approximation has collapsed, and the df to use then."""
        if self.least_df is None:
            return np.ones(len(parts)), np.ones(len(parts))
        brought = np.abs(parts) * np.sqrt(np.maximum(self.covariance.diagonal(), 0))
        contributes = brought >= _CONTRIBUTES * brought.max(axis=1, keepdims=True)
        fewest = np.where(contributes, np.nan_to_num(self.least_df, nan=1), np.inf).min(axis=1)
        return np.clip(_COLLAPSED * fewest, tolerances.FULL_EFFICIENCY, _AMPLE_DF), np.clip(fewest, 1, _AMPLE_DF)

    def _satterthwaite(self, parts: Floats) -> Floats:
        variance, spread = parts @ np.nan_to_num(self.values), ((parts @ self.covariance) * parts).sum(axis=1)
        df = whole_if_close(ratio(2 * variance**2, spread))
        # Counts with no estimated variance have one that is known exactly.
        return np.where((spread <= 0) & (variance > 0), np.inf, df)

    def are_fragile(self, parts: Floats, df: Floats, few: int = _FRAGILE_DF) -> Flags:
        """Which variances, with these parts and df, lean on an error that has very few df, and yet claim more."""
        own_df, bears = self.df, parts != 0
        if own_df is None:
            own_df, bears = self.least_df, np.abs(parts) > _BEARS * np.abs(parts).max(axis=1, keepdims=True)
        if own_df is None or not (own_df <= few).any():
            return np.zeros(len(parts), bool)
        fewest = np.where(bears & (own_df <= few), own_df, np.inf).min(axis=1)
        return np.asarray(df > _NEARLY_OWN_DF * fewest)

    def warn_of(self, doubts: Doubts, what: str) -> None:
        if doubts.replaced.any():
            announce([self.replacement_note(f"{np.count_nonzero(doubts.replaced):,} of the {what}")])
        if doubts.fragile.any():
            announce([self.fragility_note(f"{np.count_nonzero(doubts.fragile):,} of the {what}")])

    def fragility_note(self, what: str) -> Note:
        safer, advice = "", ""
        if self.df is not None:
            safer, advice = " Cochran and Cox's l.s.d. is safer.", "sed gives it, with df_method='cochran-cox'."
        return WarningNote(
            "few-df",
            f"For {what}, the variance combines an error that has only 1 or 2 df with others. The df can then be far "
            f"too many, so p can be too small and limits too narrow. Treat a marginal result with caution.{safer}",
            advice=advice,
        )

    def replacement_note(self, what: str) -> Note:
        if self.df is not None:
            return WarningNote(
                "approximation-replaced",
                f"For {what}, the combination of mean squares is not positive or has less than 1 df. The subtracted "
                "mean squares are left out, so the standard errors are on the large side. A mixed model (REML) "
                "avoids this.",
                advice="Use reml.",
            )
        return WarningNote(
            "approximation-replaced",
            f"For {what}, the small-sample approximation broke down, because a variance is poorly estimated. The "
            "df are no fewer than the layout leaves for the errors involved, and Kenward and Roger's correction at "
            "most doubles a variance. A simpler variance model, or fixed blocks, avoids this.",
        )


class QuasiF(NamedTuple):
    """An approximate F test for each response. `moved` says that Cochran's rule was used."""

    statistic: Floats
    num_df: Floats
    den_df: Floats
    moved: Flags


def has_collapsed(multiples: Floats, mean_squares: Floats, df: Floats) -> Flags:
    """Whether a combination is not positive, or has fewer df than each of its mean squares.

    `mean_squares` and `df` have a row for each response and a column for each multiple.
    """
    shares = multiples * mean_squares
    too_few = satterthwaite(shares, df) < df.min(axis=1) * tolerances.FULL_EFFICIENCY
    return np.asarray((shares < 0).any(axis=1) & ((shares.sum(axis=1) <= 0) | too_few))


def quasi_f(tested: Floats, tested_df: float, multiples: Floats, mean_squares: Floats, df: Floats) -> QuasiF:
    """A mean square against a combination of others.

    Where that has collapsed, the subtracted mean squares are added to the numerator instead (Cochran 1951).
    """
    moved, shares = has_collapsed(multiples, mean_squares, df), multiples * mean_squares
    below = np.where(moved[:, None], np.maximum(shares, 0), shares)
    above = np.column_stack([tested, below - shares])
    num_df = np.where(moved, satterthwaite(above, np.column_stack([np.full(len(df), tested_df), df])), tested_df)
    den_df = df[:, 0] if len(multiples) == 1 else satterthwaite(below, df)
    return QuasiF(ratio(above.sum(axis=1), below.sum(axis=1)), num_df, den_df, moved)
