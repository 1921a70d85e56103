"""The table of genotypes by environments that a fit gives, and the filling of its empty cells."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from errorstrata import tolerances
from errorstrata.arrays import Codes, Flags, Floats, components, ratio
from errorstrata.data.factor import label_text
from errorstrata.errors import ConvergenceError, DesignError, InputError, listing
from errorstrata.formula.model import Texts, read_factors
from errorstrata.formula.terms import Term, term_name
from errorstrata.formula.tokens import Names
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.estimates import Estimates
from errorstrata.inference.means import estimate_means, level_column
from errorstrata.notes import Note, announce

_FEWEST_LEVELS = 3
# The largest share of cells that may be empty: to be filled from the table itself, and to be predicted by a mixed
# model.
MOST_FILLED, MOST_PREDICTED = 0.3, 0.7
_MOST_ROUNDS, _SETTLED = 5_000, 1e-9
# The error of the table is averaged over all its contrasts if they hold no more numbers than this, or else over a few.
_ALL_CONTRASTS, _SOME_CONTRASTS = 4_000_000, 8
# Cells whose variances differ by more than this ratio are not equally precise.
_UNEQUAL = 1.5


@dataclass(frozen=True, eq=False)
class Side:
    """The genotypes or the environments: a column of `levels` for each of their factors."""

    levels: pd.DataFrame

    @property
    def name(self) -> str:
        return term_name(self.levels.columns)

    @cached_property
    def labels(self) -> list[str]:
        return [", ".join(map(label_text, row)) for row in self.levels.itertuples(index=False, name=None)]

    def at(self, places: Codes) -> dict[str, object]:
        return {level_column(name): column.to_numpy()[places] for name, column in self.levels.items()}


@dataclass(frozen=True, eq=False)
class TwoWay:
    """`values` and `counts` are (genotypes, environments). A cell with no data is NaN, unless the values are
    predictions.

    `estimates` are those of the adjusted means, whose `cells` are places in the flattened table. Predictions have none.
    """

    analysis: Analysis
    genotypes: Side
    environments: Side
    values: Floats
    counts: Codes
    estimates: Estimates | None = None
    cells: Codes | None = None

    @cached_property
    def is_empty(self) -> Flags:
        return np.asarray(np.isnan(self.values) | (self.counts == 0))

    @property
    def response(self) -> str:
        """What the values are of."""
        name = self.analysis.model.response.name
        return name if self.analysis.family == "normal" else f"{name}, on the link scale"

    @property
    def is_factor_analytic(self) -> bool:
        """Whether the fit has correlations between the environments, from which it predicts the empty cells."""
        components = getattr(getattr(self.analysis, "fitted", None), "components", ())
        return self.estimates is None and any(
            set(c.written.with_margin) & set(self.environments.levels) for c in components
        )

    def require_few_empty(self, most: float) -> None:
        if (share := self.is_empty.mean()) > most:
            remedy = (
                "Keep the genotypes that were widely grown, or fit fa for the environments and use its predictions."
            )
            raise DesignError(f"{share:.0%} of the cells have no data, and the limit is {most:.0%}. {remedy}")

    def error(self, centres_genotypes: bool) -> tuple[float, float]:
        """The mean variance of a contrast of unit length among the cells that have data, and its df.

        The contrasts are those of the interaction, or those between genotypes within environments.
        """
        if self.estimates is None or self.cells is None or np.isnan(self.estimates.errors.values).all():
            return np.nan, np.nan
        is_seen, some = ~self.is_empty.ravel()[self.cells], 1 if self.is_equally_precise else _SOME_CONTRASTS
        contrasts = _contrasts(self.cells, is_seen, self.values.shape, centres_genotypes, some)
        found = self.estimates.combined(contrasts).singly()
        if not (found.variance > 0).all():
            return np.nan, np.nan
        return float(found.variance.mean()), float(self.estimates.errors.settle(found.parts.mean(axis=0)[None])[1][0])

    def notes(self, axes: int) -> Iterator[Note]:
        """`axes` is how many were used to fill the empty cells."""
        if empty := int(self.is_empty.sum()):
            method = "the mixed model's predictions"
            if self.estimates is not None:
                method = (
                    f"iterating the main effects and {axes} shrunken {'axis' if axes == 1 else 'axes'} (Josse and "
                    "Husson 2012)"
                )
            yield Note(
                "cells-filled",
                f"{empty:,} of the {self.values.size:,} cells have no data, and were filled by {method}.",
            )
        if self.analysis.family != "normal":
            yield Note("link-scale", "The table and all that is worked out from it are on the link scale.")
        if self.estimates is None:
            yield Note(
                "from-predictions",
                "The table holds predictions (BLUPs), which are shrunk. So it has less interaction than the "
                "data, and no tests.",
            )

    @cached_property
    def is_equally_precise(self) -> bool:
        """As far as the replication and the model of the errors show."""
        counts, analysis = self.counts[self.counts > 0], self.analysis
        is_weighted = any(
            key in analysis.origin.call for key in ("unit_weights", "unit_variances", "variance", "family")
        )
        return bool(counts.max() < _UNEQUAL * counts.min()) and not is_weighted


def two_way(analysis: Analysis, genotype: Texts, environment: Texts) -> TwoWay:
    layout, structure = analysis.layout, analysis.model.structure
    names = Names(layout.factors, "factor")
    factors = [
        read_factors(option, given, names) for option, given in (("genotype", genotype), ("environment", environment))
    ]
    if not all(factors) or set(factors[0]) & set(factors[1]):
        raise InputError(
            "genotype and environment must name different factors of the fit, such as 'gen' and 'site.year'."
        )
    classes = [layout.partition(layout.mask(own)) for own in factors]
    sides = []
    for own, groups in zip(factors, classes, strict=True):
        if groups.size < _FEWEST_LEVELS:
            raise DesignError(
                f"{term_name(own)} has {groups.size} levels, and this analysis needs {_FEWEST_LEVELS} or more."
            )
        sides.append(
            Side(pd.DataFrame({n: layout.factors[n].levels[layout.factors[n].at(groups.members)] for n in own}))
        )
    shape, both = (classes[0].size, classes[1].size), (*factors[0], *factors[1])
    unit_cells = classes[0].codes * shape[1] + classes[1].codes
    counts = np.bincount(unit_cells[~np.isnan(analysis.response)], minlength=shape[0] * shape[1]).reshape(shape)
    _require_connected(counts > 0, sides)
    if not any(set(both) <= set(term) for term in structure.treatments):
        return TwoWay(analysis, sides[0], sides[1], _predicted(analysis, both, sides), counts)
    means = estimate_means(analysis, both)
    announce([means.mixture_note] if means.mixes else [])
    # A mean with no units keeps the place of another, and so is marked as having none.
    cells, values, estimates = np.full(len(means.margin.codes), -1), np.full(counts.size + 1, np.nan), means.estimates
    cells[means.margin.rows] = unit_cells
    is_known = True if estimates.unknown is None else estimates.unknown.diagonal() <= tolerances.ROUNDING
    values[cells] = np.where(is_known, estimates.values, np.nan)
    table = np.where(counts > 0, values[:-1].reshape(shape), np.nan)
    _require_connected(~np.isnan(table), sides)
    return TwoWay(analysis, sides[0], sides[1], table, counts, estimates, cells)


def _predicted(analysis: Analysis, both: Term, sides: list[Side]) -> Floats:
    from errorstrata.mixed.analysis import MixedAnalysis
    from errorstrata.mixed.inference.predictions import predictions_at

    is_mixed, name = isinstance(analysis, MixedAnalysis), term_name(both)
    terms = [c.label.factors for c in analysis.fitted.components] if isinstance(analysis, MixedAnalysis) else []
    if not any(set(both) == set(term) for term in (*terms, *analysis.model.structure.groupings)):
        raise InputError(f"The model has no interaction {name}. Write {sides[1].name}*{sides[0].name} in its formula.")
    if not is_mixed:
        raise InputError(f"{name} is random, and only a mixed model predicts it. Use reml, or leave out random.")
    assert isinstance(analysis, MixedAnalysis)
    for term in (c.written for c in analysis.fitted.components):
        if term.measured and not set(term.grouping).isdisjoint(both):
            raise InputError(
                f"The table of predictions cannot hold the random slopes or curves of {term.text}. Make them fixed, as "
                f"in {term.grouping[0]}*{term.measured[0]}, or leave that term out."
            )
    levels = sides[0].levels.merge(sides[1].levels, how="cross")
    values = predictions_at(analysis, name, levels).reshape(len(sides[0].levels), -1)
    if np.isnan(values).any():
        raise DesignError(
            f"Some predictions of {name} need a fixed mean that cannot be estimated. Simplify the fixed terms."
        )
    return values


def _require_connected(has_data: Flags, sides: list[Side]) -> None:
    if has_data.all():
        return
    for side, seen in zip(sides, (has_data.any(axis=1), has_data.any(axis=0)), strict=True):
        if not seen.all():
            raise DesignError(f"{side.name} {side.labels[seen.argmin()]} has no mean in any cell. Leave out its rows.")
    rows, columns = np.nonzero(has_data)
    groups = components(rows, columns, has_data.shape)[1]
    if groups.max() > 0:
        apart = listing(np.array(sides[1].labels)[groups == np.bincount(groups).argmin()])
        raise DesignError(
            f"The table is disconnected: {sides[1].name} {apart} shares no {sides[0].name} with the rest, so they "
            "cannot be "
            "compared. Analyse each group by itself."
        )


def _contrasts(cells: Codes, is_seen: Flags, shape: tuple[int, ...], centres_genotypes: bool, some: int) -> Floats:
    """Rows of unit length, with a column for each of the `cells`, and 0 for those not seen."""
    from scipy.linalg import null_space

    is_seen = is_seen & (cells >= 0)
    rows, columns = np.divmod(cells[is_seen], shape[1])
    if len(rows) * len(cells) <= _ALL_CONTRASTS:
        margins = [np.eye(shape[1])[columns], *([np.eye(shape[0])[rows]] if centres_genotypes else [])]
        found = null_space(np.hstack(margins).T).T
    else:
        # Products of two contrasts, with what the empty cells leave of the margins taken out.
        random, seen = np.random.default_rng(0), np.zeros(shape, bool)
        seen[rows, columns] = True
        tables = [np.outer(*(random.standard_normal(size) for size in shape)) for _ in range(some)]
        found = np.array([without_main_effects(table, seen, centres_genotypes)[rows, columns] for table in tables])
        found /= np.linalg.norm(found, axis=1, keepdims=True)
    contrasts = np.zeros((len(found), len(cells)))
    contrasts[:, is_seen] = found
    return contrasts


def without_main_effects(table: Floats, seen: Flags, centres_genotypes: bool = True) -> Floats:
    """The least-squares residuals in the cells that are `seen`, and 0 elsewhere."""
    if seen.all():
        table = table - table.mean(axis=0)
        return np.asarray(table - table.mean(axis=1, keepdims=True) if centres_genotypes else table)
    table, in_rows = np.where(seen, table, 0), seen.sum(axis=1, keepdims=True)
    if not centres_genotypes:
        return np.asarray(seen * (table - table.sum(axis=0) / seen.sum(axis=0)))
    table = seen * (table - table.sum(axis=1, keepdims=True) / in_rows)
    information = np.diag(seen.sum(axis=0)) - seen.T @ (seen / in_rows)
    effects = seen * np.linalg.solve(information + 1, table.sum(axis=0))
    return np.asarray(table - seen * (effects - effects.sum(axis=1, keepdims=True) / in_rows))


def filled(values: Floats, axes: int) -> Floats:
    """The table with each NaN at the value that main effects and some axes of interaction then give it.

    That is the EM-AMMI of Gauch and Zobel (1990). Each axis is shrunk by the share of it that noise would explain,
    which keeps it from running away in the empty cells (Josse and Husson 2012).
    """
    is_empty, everywhere = np.isnan(values), np.ones(values.shape, bool)
    if not is_empty.any():
        return values
    table, spread = (
        np.where(is_empty, np.nanmean(values, axis=0), values),
        np.nanstd(values - np.nanmean(values, axis=0)),
    )
    rank = min(values.shape) - 1
    axes = min(axes, rank - 1)
    for used in (0, axes):
        for _ in range(_MOST_ROUNDS):
            residuals = without_main_effects(table, everywhere)
            new = table - residuals
            if used:
                left, sizes, right = np.linalg.svd(residuals, full_matrices=False)
                shrunk = sizes[:used] - np.nan_to_num(ratio(np.mean(sizes[used:rank] ** 2), sizes[:used]))
                new += (left[:, :used] * shrunk) @ right[:used]
            change, table = np.abs(new - table)[is_empty].max(), np.where(is_empty, new, values)
            if change <= _SETTLED * spread:
                break
        else:
            raise ConvergenceError(
                "The empty cells could not be filled, since their values do not settle. Use fewer axes."
            )
    return table
