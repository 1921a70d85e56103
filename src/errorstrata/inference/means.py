"""The methods that `anova` and `reml` share. A fit supplies `_estimate`, and gets all of these."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.arrays import Codes, Floats, ratio
from errorstrata.data.factor import Factor, label_text
from errorstrata.data.table import as_number
from errorstrata.design.margins import Margin, Margins
from errorstrata.errors import InputError, require_alpha, require_choice, suggestion, warn
from errorstrata.formula.model import Texts, read_factors
from errorstrata.formula.terms import Term, factors_of, term_name
from errorstrata.formula.tokens import Names
from errorstrata.inference.adjust import ADJUSTMENTS
from errorstrata.inference.contrasts import own_contrasts, polynomial_contrasts
from errorstrata.inference.distributions import t_quantile
from errorstrata.inference.estimates import Estimates
from errorstrata.inference.letters import letter_display
from errorstrata.inference.pairs import against_control, all_pairs, families, judge_pairs
from errorstrata.inference.sed import sed_table

_STATISTICS = {"mean", "se", "df", "lower", "upper", "n", "unadjusted", "letters", "difference", "t", "p"}


class Means:
    """In every method, `term` names treatment factors, as in "A" or "A.B", and `weights` ("replication"
    or "equal") says how a margin averages over the other factors."""

    _margins: Margins
    _response: Floats  # one value for each unit of the layout; NaN where it is missing
    _equal_weights: bool

    @abstractmethod
    def _estimate(self, margin: Margin, equal: bool) -> Estimates: ...

    def means(self, term: str, *, alpha: float = 0.05, weights: str | None = None) -> pd.DataFrame:
        """Adjusted means: the factors, `mean se df lower upper n unadjusted`.

        `se` counts blocks as random, so it describes a mean alone. To compare means use `compare` or `sed`.
        """
        require_alpha(alpha)
        table = self._means(*self._table(self._factors(term), weights), alpha)
        _warn_of_gaps(table["mean"], f"means of {term}")
        return table

    def compare(
        self,
        term: str,
        *,
        by: Texts = None,
        adjust: str = "none",
        control: Any = None,
        alpha: float = 0.05,
        weights: str | None = None,
    ) -> pd.DataFrame:
        """Differences of means, first less second, each with its own standard error and df.

        `by` compares within each level of other factors, and each level is then a family of its own.
        `adjust` is none, tukey, bonferroni, holm, sidak, scheffe, fdr or dunnett. With `control` (a level,
        or a tuple of levels for an interaction), each other mean is compared with that one.
        """
        require_alpha(alpha)
        require_choice("adjust", adjust, ADJUSTMENTS)
        if adjust == "dunnett" and control is None:
            raise InputError("Dunnett's test compares each level with a control. Name it with control=.")
        outer, inner = self._split(term, by)
        margin, estimates = self._table(outer + inner, weights)
        groups = families(margin.codes, len(outer))
        pairs = all_pairs(groups) if control is None else against_control(groups, self._rows(margin, inner, control))
        differences, p, half_width = judge_pairs(estimates, pairs, adjust, alpha)
        columns = self._levels(margin, outer, pairs.first)
        columns |= self._levels(margin, inner, pairs.first, "_1") | self._levels(margin, inner, pairs.second, "_2")
        value = differences.value
        columns |= {
            "difference": value,
            "se": differences.se,
            "df": differences.df,
            "t": differences.t,
            "p": p,
        }
        _warn_of_gaps(value, f"differences of {term}")
        return pd.DataFrame({**columns, "lower": value - half_width, "upper": value + half_width})

    def sed(
        self, term: str, *, alpha: float = 0.05, df_method: str = "satterthwaite", weights: str | None = None
    ) -> pd.DataFrame:
        """Each kind of standard error of a difference: `same sed_min sed sed_max df lsd formula`.

        `same` is the factors at which the two means agree. `sed` is the root mean square over such pairs
        (Finney's average), and `formula` is its square in terms of the errors. With
        df_method="cochran-cox", `lsd` uses their weighted t.
        """
        require_alpha(alpha)
        require_choice("df_method", df_method, ("satterthwaite", "cochran-cox"))
        return sed_table(*self._table(self._factors(term), weights), alpha, df_method)[0]

    def contrast(
        self, term: str, weights: Mapping[str, Sequence[float]] | str, *, margins: str | None = None
    ) -> pd.DataFrame:
        """Contrasts of a term's means: `contrast estimate se df t p ss F num_df`.

        `weights` maps each name to coefficients in the order of `means(term)`, or is "poly" to split
        the term by polynomials in its numeric factors. `margins` is what other methods call `weights`.
        """
        margin, estimates = self._table(self._factors(term), margins)
        if isinstance(weights, str) and weights == "poly":
            return polynomial_contrasts(self._margins, margin, estimates)
        if not isinstance(weights, Mapping) or not weights:
            raise InputError("weights must be 'poly' or map names to coefficients, as in {'a v b': [1, -1, 0]}.")
        table = own_contrasts(margin, estimates, weights)
        _warn_of_gaps(table["estimate"], f"contrasts of {term}")
        return table

    def letters(
        self,
        term: str,
        *,
        by: Texts = None,
        adjust: str = "none",
        alpha: float = 0.05,
        weights: str | None = None,
    ) -> pd.DataFrame:
        """`means` with `letters`: two means share a letter exactly when `compare` finds p >= alpha."""
        require_alpha(alpha)
        require_choice("adjust", adjust, [method for method in ADJUSTMENTS if method != "dunnett"])
        outer, inner = self._split(term, by)
        margin, estimates = self._table(outer + inner, weights)
        groups = families(margin.codes, len(outer))
        pairs = all_pairs(groups)
        p = judge_pairs(estimates, pairs, adjust, alpha).p
        table = self._means(margin, estimates, alpha)
        means = table["mean"].to_numpy()
        letters = np.full(len(table), "", dtype=object)
        for rows, start, end in zip(groups, pairs.starts, pairs.starts[1:], strict=False):
            square = np.ones((len(rows), len(rows)))
            square[np.triu_indices(len(rows), 1)] = p[start:end]
            known = np.isfinite(means[rows])
            square = np.minimum(square, square.T)[known][:, known]
            if not np.isnan(square).any():
                letters[rows[known]] = letter_display(means[rows[known]], square >= alpha)
        if not letters.all():
            warn(f"Some means of {term} have no letters, because their differences cannot be tested.")
        return table.assign(letters=letters.tolist())

    def _factors(self, term: Texts, option: str = "term") -> Term:
        names = Names(factors_of(self._margins.terms), "fixed treatment factor")
        factors = read_factors(option, term, names)
        if not factors and option == "term":
            raise InputError(f"Name a term. {suggestion('', names.names)}")
        return factors

    def _split(self, term: str, by: Texts) -> tuple[Term, Term]:
        outer = self._factors(by, "by")
        inner = tuple(name for name in self._factors(term) if name not in outer)
        if not inner:
            raise InputError(f"by={by!r} leaves nothing of {term} to compare. Name a different factor in by.")
        return outer, inner

    def _table(self, factors: Term, weights: str | None = None) -> tuple[Margin, Estimates]:
        require_choice("The weighting of margins", weights, (None, "replication", "equal"))
        margin = self._margins.margin(factors)
        return margin, self._estimate(margin, self._equal_weights if weights is None else weights == "equal")

    def _means(self, margin: Margin, estimates: Estimates, alpha: float) -> pd.DataFrame:
        found = estimates.singly()
        half_width = t_quantile(alpha, found.df) * found.se
        seen = ~np.isnan(self._response)
        counts = np.bincount(margin.rows[seen], minlength=len(margin.codes))
        centre = self._response[seen].mean()
        totals = np.bincount(margin.rows[seen], self._response[seen] - centre, len(counts))
        columns = self._levels(margin, margin.factors, np.arange(len(counts)))
        columns |= {"mean": found.value, "se": found.se, "df": found.df}
        columns |= {"lower": found.value - half_width, "upper": found.value + half_width}
        return pd.DataFrame({**columns, "n": counts, "unadjusted": centre + ratio(totals, counts)})

    def _levels(self, margin: Margin, names: Term, rows: Codes, suffix: str = "") -> dict[str, Any]:
        factors = self._margins.layout.factors
        return {
            level_column(name + suffix): factors[name].levels[margin.codes[rows, margin.factors.index(name)]]
            for name in names
        }

    def _rows(self, margin: Margin, names: Term, control: Any) -> Codes:
        """The rows of the table at which the factors `names` have the levels `control`."""
        levels = list(control) if isinstance(control, tuple | list) else [control]
        if len(levels) != len(names):
            raise InputError(f"control needs one level for each factor of {term_name(names)}, in that order.")
        factors = self._margins.layout.factors
        codes = [_code_of(factors[name], level) for name, level in zip(names, levels, strict=True)]
        rows = np.flatnonzero((margin.codes[:, -len(names) :] == codes).all(axis=1))
        if not len(rows):
            raise InputError(f"{term_name(names)} has no cell {control!r}. Choose a row of its means.")
        return rows


def level_column(name: str) -> str:
    """A factor's column in a table; one called `n` or `p` must not take a statistic's place."""
    return f"{name}_level" if name in _STATISTICS else name


def _code_of(factor: Factor, level: Any) -> int:
    labels = [label_text(own) for own in factor.levels]
    if label_text(level) in labels:
        return labels.index(label_text(level))
    scores, number = factor.scores(), as_number(level)
    if scores is not None and number in scores.tolist() and factor.levels.dtype.kind not in "Mm":
        return int(scores.tolist().index(number))
    raise InputError(f"{factor.name} has no level {level!r}. {suggestion(str(level), labels)}")


def _warn_of_gaps(values: Any, what: str) -> None:
    if gaps := int(np.isnan(values).sum()):
        warn(f"{gaps} of the {what} cannot be estimated from these data, and are NaN.")
