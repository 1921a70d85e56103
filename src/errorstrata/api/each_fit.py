"""The work on one trial of a series. It may run in another process, so only small tables come back."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from errorstrata.api.anova import Fit
from errorstrata.api.reml import RemlFit
from errorstrata.api.results import record_of
from errorstrata.arrays import ratio
from errorstrata.errors import InputError
from errorstrata.formula.model import read_factors
from errorstrata.formula.tokens import Names
from errorstrata.mixed.analysis import MixedAnalysis
from errorstrata.mixed.inference.predictions import difference_variances, heritability_from
from errorstrata.mixed.solver.threads import threads_for
from errorstrata.notes import Note, announce, collecting
from errorstrata.progress import WATCHER
from errorstrata.series.summary import Line, is_fixed, line_of, weighted_means, with_means
from errorstrata.sharing import sharing_set_up
from errorstrata.strata.layout import UNITS


class Recipe(NamedTuple):
    """How one response is fitted."""

    response: str
    method: str
    formula: str
    options: Mapping[str, Any]

    def fit(self, data: pd.DataFrame, **changes: Any) -> Fit | RemlFit:
        function = getattr(import_module(f"errorstrata.api.{self.method}"), self.method)
        fit: Fit | RemlFit = function(self.formula, data, **{**self.options, **changes})
        return fit


class Task(NamedTuple):
    """One trial's rows, some of its responses, and the term whose means or predictions are wanted."""

    data: pd.DataFrame
    recipes: Sequence[Recipe]
    term: str


class Kept(NamedTuple):
    """What is kept of a fit. If it failed, `failure` says why, and there are no tables."""

    line: Line = Line()
    table: pd.DataFrame | None = None
    means: pd.DataFrame | None = None
    blups: pd.DataFrame | None = None
    warnings: Sequence[Note] = ()
    failure: str = ""


def fit_trial(task: Task) -> list[Kept]:
    kept, watching = [], WATCHER.set(lambda words: None)  # The series shows its own progress.
    try:
        with threads_for(0), sharing_set_up():
            for recipe in task.recipes:
                try:
                    kept.append(_kept_of(recipe, task))
                except InputError as error:
                    kept.append(Kept(failure=str(error)))
                except Exception as error:
                    kept.append(Kept(failure=f"errorstrata failed ({error!r}). Fit this trial alone to see where."))
    finally:
        WATCHER.reset(watching)
    return kept


def _kept_of(recipe: Recipe, task: Task) -> Kept:
    with collecting() as found:
        fit = recipe.fit(task.data)
        analysis, table, term = record_of(fit), fit.table, task.term
        line, means, blups = line_of(analysis, _plot_variance(fit, term)), None, None
        if term and is_fixed(analysis.model.structure, term):
            means, of_difference = weighted_means(analysis, term)
            line = with_means(line, means["mean"].to_numpy(), of_difference)._replace(
                p=_of_term(table, "source", term, "p")
            )
        elif term and isinstance(fit, RemlFit):
            blups, (errors, variances) = (
                fit.blups(term),
                difference_variances(record_of(fit), record_of(fit).fitted, term),
            )
            line = line._replace(sed=np.sqrt(errors), heritability=heritability_from(errors, variances))
        elif term:
            statistic, p = (_of_term(fit.components, "stratum", term, name) for name in ("F", "p"))
            line = line._replace(p=p, heritability=float(np.clip(1 - ratio(1, statistic), 0, 1)))
    with collecting() as warnings:
        announce(found, analysis.origin.accepted)
    return Kept(
        line,
        table,
        means,
        blups,
        [note.with_remedies(r for r in note.remedies if not callable(r)) for note in warnings],
    )


def _plot_variance(fit: Fit | RemlFit, term: str) -> float:
    """Of the mean of a plot: the largest unit that has one level of the term. Samples within it count as averaged."""
    analysis = record_of(fit)
    layout, strata, structure = analysis.layout, analysis.strata, analysis.model.structure
    treated = layout.mask(read_factors("term", term, Names(structure.factors, "factor")))
    plots = (mask for mask in map(layout.mask, structure.blocks) if term and layout.nests(treated, mask))
    plot = min(plots, key=layout.size, default=UNITS)
    if layout.size(plot) == layout.units and isinstance(analysis, MixedAnalysis):
        return analysis.error_variance
    variances = dict(zip(fit.components["stratum"], fit.components["variance"], strict=True))
    within = [(name, mask) for name, mask in zip(strata.names, strata.masks, strict=True) if layout.nests(plot, mask)]
    return float(sum(variances.get(name, np.nan) * layout.size(plot) / layout.size(mask) for name, mask in within))


def _of_term(table: pd.DataFrame, names: str, term: str, column: str) -> float:
    """From the last line that has the term's factors, in whatever order."""
    wanted = sorted(term.split("."))
    rows = zip(table[names], table[column], strict=True)
    return float(
        [np.nan, *(value for name, value in rows if sorted(name.split(".")) == wanted and not np.isnan(value))][-1]
    )
