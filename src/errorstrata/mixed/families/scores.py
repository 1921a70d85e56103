"""A fitted model of ordered scores: the probability of each category, and the check of proportional odds."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from errorstrata import limits, tolerances
from errorstrata.arrays import Floats, ratio
from errorstrata.data.factor import label_text
from errorstrata.data.names import free_name
from errorstrata.errors import listing
from errorstrata.inference.distributions import chi2_tail, t_quantile
from errorstrata.inference.estimates import Estimates
from errorstrata.inference.settings import numeric_columns, on_units
from errorstrata.mixed.families.analysis import CountAnalysis
from errorstrata.mixed.families.extremes import without_extremes
from errorstrata.mixed.families.maximum_likelihood import LaplaceFitted
from errorstrata.mixed.families.ordinal import MeanScore, chances, from_gaps
from errorstrata.mixed.families.thresholds import GapErrors, score_test
from errorstrata.mixed.families.working import predictor_of
from errorstrata.mixed.inference.small_sample import Functions
from errorstrata.notes import Note, WarningNote
from errorstrata.treatments.margins import Margin

# Proportional odds clearly fail at this level, over all the tests. The score test is liberal where categories are rare.
_CLEAR = 0.002
# A factor is tested only if each level has so many units for each category, on average.
_UNITS_A_CELL = 1
# For each fixed effect, the scores should tell as much as so many responses of yes or no at even chances. With less, 5%
# tests in small split plots rejected 12% of true hypotheses, and with more 6%.
_LEAST_INFORMATION = 3


@dataclass(frozen=True, eq=False)
class ScoreAnalysis(CountAnalysis):
    """`labels` names the categories that occur, from the lowest."""

    labels: Any
    mean_score: MeanScore

    @property
    def _gaps(self) -> GapErrors:
        assert isinstance(self.fitted, LaplaceFitted) and self.fitted.gaps is not None
        return self.fitted.gaps

    @property
    def _scores(self) -> Floats:
        return np.asarray(self.mean_score.scores[self.counts.values.astype(np.intp)])

    @property
    def as_observed(self) -> Floats:
        return self.mean_score.linked(self._scores)

    def plain_means(self, margin: Margin) -> Floats:
        totals, counts = (np.bincount(margin.rows, weights, len(margin.codes)) for weights in (self._scores, None))
        return self.mean_score.linked(ratio(totals, counts))

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """With the thresholds, which average zero."""
        moves = from_gaps(self.counts.categories)
        names = [f"threshold[{label_text(low)}|{label_text(high)}]" for low, high in pairwise(self.labels)]
        se = np.linalg.norm(moves @ self._gaps.root, axis=1)
        own = {
            "stratum": "Thresholds",
            "parameter": names,
            "estimate": moves @ self.own,
            "se": np.where(se > 0, se, np.nan),
        }
        variances = super().parameters
        return pd.concat([*([variances] if len(variances) else []), pd.DataFrame(own)], ignore_index=True)

    def by_category(
        self, table: pd.DataFrame, estimates: Estimates, alpha: float, margin: Margin | None
    ) -> pd.DataFrame:
        """Errors are by the delta method, with those of the thresholds. Limits are set on the logit scale."""
        assert isinstance(estimates.forms, Functions)
        rows, gaps, count = estimates.forms.rows, self._gaps, self.counts.categories
        shared = rows @ gaps.on_effects[: rows.shape[1]]
        apart = np.maximum(table["se"].to_numpy() ** 2 - (shared**2).sum(axis=1), 0)
        found = [
            (chance, np.sqrt(by[:, 0] ** 2 * apart + ((by[:, :1] * shared + by[:, 1:] @ gaps.root) ** 2).sum(axis=1)))
            for chance, by in chances(self.counts.link, table["mean"].to_numpy(), self.own)
        ]
        mean, se = np.transpose(found, (1, 2, 0)).reshape(2, -1)
        result = table.iloc[np.repeat(np.arange(len(table)), count)]
        half_width = t_quantile(alpha, result["df"].to_numpy()) * ratio(se, mean * (1 - mean))
        lower, upper = (special.expit(special.logit(mean) + sign * half_width) for sign in (-1, 1))
        result = result.assign(mean=mean, se=se, lower=lower, upper=upper)
        if margin is not None:
            cells = np.bincount(margin.rows * count + self.counts.values.astype(np.intp), minlength=len(result))
            result["unadjusted"] = ratio(cells, result["n"].to_numpy())
        name = free_name(self.model.response.name, result.columns)
        result.insert(list(result.columns).index("mean"), name, self.labels[np.tile(np.arange(count), len(table))])
        return result

    @cached_property
    def family_tests(self) -> list[tuple[str, float, int, float]]:
        """For each fixed factor and numeric variable, whether it changes the gaps between the thresholds."""
        layout, solution, count = self.layout, self.fitted.solution, self.counts.categories
        most = min(layout.units / (_UNITS_A_CELL * count), limits.DENSE_VALUES / (5 * layout.units * count))
        factors = (layout.factors[name] for name in self.model.structure.fixed_factors)
        columns = {f.name: np.eye(len(f.levels))[f.codes, 1:] for f in factors if 1 < len(f.levels) <= most}
        for name in numeric_columns(self):
            values = on_units(self, name)
            columns.setdefault(name, (values - values.mean())[:, None] / max(values.std(), tolerances.ROUNDING))
        counts, eta = (
            without_extremes(self.fitted.model, self.counts)[0],
            predictor_of(solution, self.fitted.components),
        )
        tests = {name: score_test(counts, eta, self.own, solution, x) for name, x in columns.items() if count > 2}
        return [(f"proportional odds: {name}", x, df, float(chi2_tail(x, df))) for name, (x, df) in tests.items() if df]

    def family_notes(self) -> Iterator[Note]:
        yield from super().family_notes()
        of_one = 4 * self.counts.link.linearized(np.zeros(1)).dmu_deta[0] ** 2
        information, effects = (self.fitted.solution.equations.root_weights**2).sum(), self.fitted.fixed.matrix.shape[1]
        if information < _LEAST_INFORMATION * of_one * effects:
            yield WarningNote(
                "few-scores",
                f"The scores hold little information for {effects:,} fixed effects, since they are few or mostly at "
                "the ends of the scale. Effects then come out too large, and the tests can reject twice as often as "
                "they should. Leave out an interaction, or confirm the tests by an analysis of variance of the scores.",
            )
        tests = self.family_tests
        if failed := [name.partition(": ")[2] for name, _, _, p in tests if p * len(tests) < _CLEAR]:
            yield WarningNote(
                "unequal-odds",
                f"The effect of {listing(failed)} clearly differs along the scale, as when a treatment spreads the "
                "scores and does not just shift them. The model has one effect at all thresholds (proportional odds), "
                "so its probabilities can mislead. The share above each threshold can be analysed by itself, as "
                "binomial.",
            )
