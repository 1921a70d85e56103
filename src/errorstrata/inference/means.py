"""Tables of means: reading which one is wanted, estimating it, and labelling its rows."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from errorstrata import tolerances
from errorstrata.arrays import Codes
from errorstrata.data.factor import Factor, label_text
from errorstrata.data.table import as_number
from errorstrata.errors import InputError, listing, require_choice, suggestion
from errorstrata.formula.model import Texts, read_factors
from errorstrata.formula.scales import Scale
from errorstrata.formula.terms import Term, term_name
from errorstrata.formula.tokens import Names
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.distributions import t_quantile
from errorstrata.inference.estimates import Estimates, LinearFunctions
from errorstrata.inference.settings import Setting, observed, point_at, read_at, require_finite, table_at
from errorstrata.notes import Note, WarningNote, announce, warn
from errorstrata.treatments.margins import WEIGHTINGS, Margin
from errorstrata.treatments.weights import Weights

# A table of means lists a numeric treatment at its own values only if it has so few.
_MOST_OWN_VALUES = 30
SCALES = (None, "link", "response")
_STATISTICS = {"mean", "se", "df", "lower", "upper", "n", "unadjusted", "letters", "difference", "t", "p"}


@dataclass(frozen=True, eq=False)
class Means:
    """A margin of an analysis and its estimates. The first `by` factors divide it into families.

    `mixes` says that the means hold different mixtures of other factors' levels.
    """

    analysis: Analysis
    margin: Margin
    estimates: Estimates
    by: int = 0
    mixes: bool = False

    @cached_property
    def singly(self) -> LinearFunctions:
        return self.estimates.singly()

    @property
    def mixture_note(self) -> Note:
        return WarningNote(
            "mixed-margins",
            f"The means of {term_name(self.margin.factors)} average their own cells by replication, so they hold "
            "different mixtures of other factors' levels, and their differences include those factors' effects. If "
            "no cell is empty, means that all weight the other factors' levels alike avoid this; otherwise compare "
            "the cells.",
            advice="For such means, use weights='marginal'.",
        )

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

    def table(self, alpha: float, scale: str | None = None) -> pd.DataFrame:
        require_choice("scale", scale, SCALES)
        table = self._as_analysed(alpha)
        if scale != "response":
            return table
        back = self.analysis.origin.scale
        return carried_back(table, back).assign(unadjusted=back.back(table["unadjusted"]))

    def by_category(self, alpha: float) -> pd.DataFrame | None:
        """For ordered scores, a row for each category of each mean."""
        found = self.analysis.by_category(self._as_analysed(alpha), self.estimates, alpha, self.margin)
        return None if found is None else found.reset_index(drop=True)

    def _as_analysed(self, alpha: float) -> pd.DataFrame:
        found, margin, response = self.singly, self.margin, self.analysis.response
        half_width = t_quantile(alpha, found.df) * found.se
        counts = np.bincount(margin.rows[~np.isnan(response)], minlength=len(margin.codes))
        columns = self.levels(margin.factors) | {"mean": found.value, "se": found.se, "df": found.df}
        columns |= {"lower": found.value - half_width, "upper": found.value + half_width}
        return pd.DataFrame({**columns, "n": counts, "unadjusted": self.analysis.plain_means(margin)})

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


def carried_back(table: pd.DataFrame, scale: Scale) -> pd.DataFrame:
    """With `mean se lower upper` on the scale of the data; `se` by the delta method."""
    back = scale.back
    ends, step = back(table[["lower", "upper"]].to_numpy()), tolerances.COARSE * table["se"]
    with np.errstate(invalid="ignore"):
        se = np.abs(back(table["mean"] + step) - back(table["mean"] - step)) / (2 * tolerances.COARSE)
    return table.assign(mean=back(table["mean"]), se=se, lower=ends.min(axis=1), upper=ends.max(axis=1))


def means_of(
    analysis: Analysis, term: Texts, by: Texts = None, weights: str | None = None, setting: Setting | None = None
) -> Means:
    """The means that a user names. Without a `setting`, numeric variables and covariates are at their means."""
    outer = treatment_factors(analysis, by, "by")
    inner = tuple(name for name in treatment_factors(analysis, term) if name not in outer)
    if not inner:
        raise InputError(f"by={by!r} leaves nothing of {term} to compare. Name a different factor in by.")
    means = estimate_means(analysis, outer + inner, weights, len(outer), setting)
    if means.mixes:
        announce([means.mixture_note])
    return means


def means_table(
    analysis: Analysis, term: Texts, at: Any, alpha: float, weights: str | None, scale: str | None
) -> pd.DataFrame:
    """A numeric treatment in `term` is taken at the values in `at`, or else at each of its own."""
    setting, variables = read_at(analysis, at), analysis.model.structure.variables
    named = read_factors("term", term, Names([*analysis.margins.factors, *variables], "fixed treatment factor"))
    numeric = [name for name in named if name in variables and name not in analysis.margins.factors]
    for name in numeric:
        values = setting.get(name, np.unique(observed(analysis, name)).tolist())
        if name not in setting and len(values) > _MOST_OWN_VALUES:
            raise InputError(
                f"{name} is numeric, with {len(values):,} values. Choose some, as in at={{{name!r}: [...]}}."
            )
        setting[name] = values if isinstance(values, list) else [values]
    factors = tuple(name for name in named if name not in numeric) if named else treatment_factors(analysis, term)

    def table_of(values: Setting) -> pd.DataFrame:
        means = estimate_means(analysis, factors, weights, setting=values)
        announce([means.mixture_note] if means.mixes else [])
        table = means.table(alpha, scale)
        means.estimates.errors.warn_of(means.estimates.doubts_of_means(means.singly), f"means of {term}")
        warn_of_gaps(table["mean"], f"means of {term}")
        if scale == "response" and (by_category := means.by_category(alpha)) is not None:
            table = by_category
        # Those columns describe all the units at the factors' levels, and so no one value of a numeric treatment.
        return table.drop(columns=["n", "unadjusted"]) if numeric else table

    return table_at(analysis, setting, table_of)


def estimate_means(
    analysis: Analysis, factors: Term, weights: str | None = None, by: int = 0, setting: Setting | None = None
) -> Means:
    """`setting` has one value for each of some numeric variables and covariates. The others are at their means."""
    require_choice("The weighting of margins", weights, (None, *WEIGHTINGS))
    margin, setting = analysis.margins.margin(factors), setting or {}
    weighting, mixes = analysis.margins.resolve(margin, weights or analysis.weighting)
    if set(factors) & set(analysis.model.structure.variables):
        return Means(analysis, margin, _at_own_levels(analysis, margin, weighting, setting), by, mixes)
    point = require_finite(point_at(analysis, setting), setting)
    return Means(analysis, margin, analysis.estimate(margin, weighting, point), by, mixes)


def _at_own_levels(analysis: Analysis, margin: Margin, weighting: str, setting: Setting) -> Estimates:
    """In x + C(x), the mean at a level of the factor is at that value of the number."""
    (by_class, marks), rows, values = analysis.margins.weights(margin, weighting), [], analysis.layout.variables.values
    members = {name: analysis.layout.partition(analysis.layout.bits[name]).members for name in margin.factors}
    for row, codes in enumerate(margin.codes):
        own = {n: values[n][members[n][[code]]] for n, code in zip(margin.factors, codes, strict=True) if n in values}
        point = point_at(analysis, {**setting, **own})
        rows.append(analysis.effects.averaged([weights[[row]] for weights in by_class], marks[[row]], point))
    return analysis.estimate_of(Weights.stacked(rows))


def grand_mean(analysis: Analysis) -> float:
    """The mean of the means. Where that needs an empty cell, cells are weighted by their replication."""
    for weighting in (analysis.weighting, "replication"):
        with suppress(InputError):
            estimates = estimate_means(analysis, (), weighting).estimates
            if estimates.unknown is None or estimates.unknown.diagonal()[0] <= tolerances.ROUNDING:
                return float(estimates.values[0])
    return float(np.nanmean(analysis.response))


def treatment_factors(analysis: Analysis, term: Texts, option: str = "term") -> Term:
    known, variables = analysis.margins.factors, analysis.model.structure.variables
    factors = read_factors(option, term, Names([*known, *variables], "fixed treatment factor"))
    for name in (name for name in factors if name not in known):
        raise InputError(
            f"{name} is numeric in this fit, so it has no levels. Choose its values with at, see its slopes with "
            f"trends, or fit it as a factor."
        )
    if not factors and option == "term":
        raise InputError(f"Name a term. {suggestion('', known)}")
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


def by_label(given: Any, factors: Sequence[Factor], codes: Codes, what: str) -> Any:
    """Numbers that come with labels, set in the order of a table whose rows are `codes`. Levels not named get 0.

    Anything without labels is returned as it is. A Series that only counts from 0 has none.
    """
    counts_rows = isinstance(given, pd.Series) and given.index.tolist() == list(range(len(given)))
    if counts_rows and len(factors) == 1:
        labels = [label_text(level) for level in factors[0].levels[codes[:, 0]]]
        counted = list(map(str, range(len(labels))))
        if labels != counted and set(labels) == set(counted):
            counts_rows = given.index.name is None
            if counts_rows:
                warn(
                    "order-of-values",
                    f"The labels of {what} may be levels or may only count them, and the numbers are taken in the "
                    f"order of the levels ({listing(labels)}).",
                    advice=(
                        "Those labels are the index of a Series. Give a dict to go by labels, or a list to go by order."
                    ),
                )
    if not isinstance(given, pd.Series | Mapping) or counts_rows:
        return given
    if isinstance(given, pd.Series) and given.index.nlevels == len(factors) > 1:
        given = given.reorder_levels(_level_order(given.index.names, factors))
    rows = {tuple(row): at for at, row in enumerate(codes.tolist())}
    found: dict[int, Any] = {}
    problems = []
    for label, value in given.items():
        levels = label if isinstance(label, tuple) else (label,)
        try:
            place = rows.get(tuple(map(code_of, factors, levels))) if len(levels) == len(factors) else None
        except InputError as error:
            problems.append(str(error))
            continue
        if place is None or place in found:
            problems.append(f"{label!r} is not one cell of {term_name(f.name for f in factors)}, named once.")
        else:
            found[place] = value
    if isinstance(given, pd.Series) and not found and len(given) == len(codes):
        warn(
            "order-of-values",
            f"The labels of {what} are not levels, so the numbers are taken in the order given.",
            advice=problems[0],
        )
        return given
    if problems:
        raise InputError(f"The labels of {what} must be levels. {problems[0]}")
    return [found.get(at, 0) for at in range(len(codes))]


def _level_order(names: Sequence[Any], factors: Sequence[Factor]) -> list[int]:
    """The place of each factor in a MultiIndex. Levels that are named for no factor keep their order."""
    known = Names(factor.name for factor in factors)
    found = {match: place for place, name in enumerate(names) for match in known.matches(str(name))[:1]}
    places = [found.get(factor.name) for factor in factors]
    others = iter(place for place in range(len(names)) if place not in places)
    return [next(others) if place is None else place for place in places]


def warn_of_gaps(values: Any, what: str) -> None:
    if gaps := int(np.isnan(values).sum()):
        warn("not-estimable", f"{gaps} of the {what} cannot be estimated from these data, and are left blank.")
