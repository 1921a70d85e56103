"""Tables of means: reading which one is wanted, estimating it, and labelling its rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.arrays import Codes, ratio
from errorstrata.data.factor import Factor, label_text
from errorstrata.data.table import as_number
from errorstrata.errors import InputError, require_choice, suggestion, warn
from errorstrata.formula.model import Texts, read_factors
from errorstrata.formula.terms import Term, factors_of, term_name
from errorstrata.formula.tokens import Names
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.distributions import t_quantile
from errorstrata.inference.estimates import Estimates
from errorstrata.treatments.margins import Margin

_STATISTICS = {"mean", "se", "df", "lower", "upper", "n", "unadjusted", "letters", "difference", "t", "p"}


@dataclass(frozen=True, eq=False)
class Means:
    """A margin of an analysis and its estimates. The first `by` factors divide it into families."""

    analysis: Analysis
    margin: Margin
    estimates: Estimates
    by: int = 0

    @property
    def outer(self) -> Term:
        return self.margin.factors[: self.by]

    @property
    def inner(self) -> Term:
        return self.margin.factors[self.by :]

    @property
    def families(self) -> list[Codes]:
        """The runs of rows that agree in the `outer` factors."""
        codes = self.margin.codes[:, : self.by]
        return np.split(np.arange(len(codes)), np.flatnonzero((codes[1:] != codes[:-1]).any(axis=1)) + 1)

    def levels(self, names: Term, rows: Codes | slice = slice(None), suffix: str = "") -> dict[str, Any]:
        """A column of levels for each of some factors."""
        factors, margin = self.analysis.layout.factors, self.margin
        return {
            level_column(name + suffix): factors[name].levels[margin.codes[rows, margin.factors.index(name)]]
            for name in names
        }

    def table(self, alpha: float) -> pd.DataFrame:
        found, margin, response = self.estimates.singly(), self.margin, self.analysis.response
        half_width = t_quantile(alpha, found.df) * found.se
        seen = ~np.isnan(response)
        counts = np.bincount(margin.rows[seen], minlength=len(margin.codes))
        centre = response[seen].mean()
        totals = np.bincount(margin.rows[seen], response[seen] - centre, len(counts))
        columns = self.levels(margin.factors) | {"mean": found.value, "se": found.se, "df": found.df}
        columns |= {"lower": found.value - half_width, "upper": found.value + half_width}
        return pd.DataFrame({**columns, "n": counts, "unadjusted": centre + ratio(totals, counts)})

    def rows_at(self, control: Any) -> Codes:
        """The rows at which the `inner` factors have the levels `control`."""
        levels = list(control) if isinstance(control, tuple | list) else [control]
        if len(levels) != len(self.inner):
            raise InputError(f"control needs one level for each factor of {term_name(self.inner)}, in that order.")
        factors = self.analysis.layout.factors
        codes = [code_of(factors[name], level) for name, level in zip(self.inner, levels, strict=True)]
        rows = np.flatnonzero((self.margin.codes[:, self.by :] == codes).all(axis=1))
        if not len(rows):
            raise InputError(f"{term_name(self.inner)} has no cell {control!r}. Choose a row of its means.")
        return rows


def means_of(analysis: Analysis, term: Texts, by: Texts = None, weights: str | None = None) -> Means:
    """The means that a user names."""
    outer = treatment_factors(analysis, by, "by")
    inner = tuple(name for name in treatment_factors(analysis, term) if name not in outer)
    if not inner:
        raise InputError(f"by={by!r} leaves nothing of {term} to compare. Name a different factor in by.")
    return estimate_means(analysis, outer + inner, weights, len(outer))


def estimate_means(analysis: Analysis, factors: Term, weights: str | None = None, by: int = 0) -> Means:
    require_choice("The weighting of margins", weights, (None, "replication", "equal"))
    margin = analysis.margins.margin(factors)
    return Means(analysis, margin, analysis.estimate(margin, weights or analysis.weighting), by)


def treatment_factors(analysis: Analysis, term: Texts, option: str = "term") -> Term:
    names = Names(factors_of(analysis.margins.terms), "fixed treatment factor")
    factors = read_factors(option, term, names)
    if not factors and option == "term":
        raise InputError(f"Name a term. {suggestion('', names.names)}")
    return factors


def level_column(name: str) -> str:
    """A factor's column in a table; one called `n` or `p` must not take a statistic's place."""
    return f"{name}_level" if name in _STATISTICS else name


def code_of(factor: Factor, level: Any) -> int:
    """The place of a level that a user names, by its label or its value."""
    labels = [label_text(known) for known in factor.levels]
    if label_text(level) in labels:
        return labels.index(label_text(level))
    numbers, number = [as_number(label) for label in labels], as_number(level)
    if number is not None and numbers.count(number) == 1:
        return numbers.index(number)
    raise InputError(f"{factor.name} has no level {level!r}. {suggestion(str(level), labels)}")


def warn_of_gaps(values: Any, what: str) -> None:
    if gaps := int(np.isnan(values).sum()):
        warn(f"{gaps} of the {what} cannot be estimated from these data, and are NaN.")
