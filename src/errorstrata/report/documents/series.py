"""The documents of a series of trials, and of the axes of its table of genotypes by environments."""

from functools import partial

import numpy as np
import pandas as pd

from errorstrata.arrays import Codes
from errorstrata.data.factor import label_text
from errorstrata.formula.terms import term_name
from errorstrata.report.documents.document import Document, Drawable, Grid, Section, without_empty_columns
from errorstrata.report.documents.means import labelled
from errorstrata.report.pictures.biplots import biplot_caption, biplot_figure
from errorstrata.series.axes import Axes
from errorstrata.series.summary import SeriesTables

# So many trials are printed on a screen, and so many axes anywhere.
_PRINTED_TRIALS, _SHOWN_AXES = 60, 10
TRIALS = "Trials"


def series_document(series: SeriesTables, is_printed: bool = True) -> Document:
    summary = series.summary
    keys = list(summary.columns[: len(series.by) + 1])
    shown = labelled(summary.drop(columns="note"), keys).rename(columns={"cv": "cv%", "sed": "s.e.d."})
    remarks = np.where(summary["n"] == 0, "failed", np.where(summary["note"] != "", "warning", ""))
    shown = without_empty_columns(shown).assign(**({"remark": remarks} if any(remarks) else {}))
    parts: list[Grid | str] = [Grid("summary", summary, shown[:_PRINTED_TRIALS] if is_printed else shown)]
    if is_printed and len(shown) > _PRINTED_TRIALS:
        parts.append(f"These are the first {_PRINTED_TRIALS} of {len(shown):,} fits.")
    if series.term:
        parts.append(f"The s.e.d., the F test's p and the heritability are those of {series.term}.")
    if "family" in series.call:
        parts.append("The mean is on the scale of the data, and the s.e.d. on the link scale.")
    failed = summary[summary["n"] == 0][: _PRINTED_TRIALS if is_printed else None]
    reasons = [f"{', '.join(map(label_text, row[: len(keys)]))}: {row[-1]}" for row in failed.itertuples(index=False)]
    tables = {"table": series.table, f"means {series.term}": series.means, f"blups {series.term}": series.blups}
    sections = [
        Section(TRIALS, [*parts, *(Grid(key, table, None) for key, table in tables.items() if len(table))]),
        Section("Fits that failed", reasons),
    ]
    facts = [(label, series.call.get(key)) for label, key in (("Treatments", "treatments"), ("Blocks", "blocks"))]
    facts += [("Trials", ", ".join(series.by)), ("Responses", ", ".join(series.call["responses"]))]
    title = f"Analysis of each {term_name(series.by) or 'response'}"
    return Document(title, [(label, text) for label, text in facts if text], sections, series.notes, dict(series.call))


def axes_document(axes: Axes) -> Document:
    return Document(f"{axes.name} analysis of {axes.table.response}", [], axes_sections(axes), axes.notes)


def scores_table(axes: Axes) -> pd.DataFrame:
    sides = axes.table.genotypes, axes.table.environments
    table = pd.DataFrame(np.vstack(axes.scores(axes.count)), columns=[f"axis_{axis + 1}" for axis in range(axes.count)])
    levels = [side.levels.iloc[:, 0].tolist() if side.levels.shape[1] == 1 else side.labels for side in sides]
    table.insert(0, "level", pd.Series([*levels[0], *levels[1]], dtype=object))
    table.insert(0, "factor", np.repeat([side.name for side in sides], list(map(len, levels))))
    return table


def cells_table(axes: Axes, genotypes: Codes, environments: Codes) -> pd.DataFrame:
    """The fitted means of some cells."""
    means = axes.fitted(axes.count)[genotypes, environments]
    return pd.DataFrame(
        {**axes.table.genotypes.at(genotypes), **axes.table.environments.at(environments), "mean": means}
    )


def winners_table(axes: Axes) -> pd.DataFrame:
    table = cells_table(axes, axes.fitted(axes.count).argmax(axis=0), np.arange(axes.complete.shape[1]))
    first = axes.table.genotypes.levels.shape[1]
    return table[[*table.columns[first:-1], *table.columns[:first], "mean"]]


def axes_sections(axes: Axes) -> list[Section]:
    key, tests, winners = axes.name.lower(), axes.tests, winners_table(axes)
    words = "The tests are Gollob's (1968), and that of the remainder from each axis on is Cornelius's."
    drawn = [
        Drawable(biplot_caption(axes, kind), partial(biplot_figure, axes, kind))
        for kind in ("scores", "which-won-where")
    ]
    first: list[Grid | str] = [
        Grid(key, tests, without_empty_columns(tests)[:_SHOWN_AXES]),
        Grid(f"{key}_scores", scores_table(axes), None),
    ]
    return [
        Section(f"{axes.name} axes", [*first, *([words] if tests["F"].notna().any() else [])], drawn[0]),
        Section(
            f"Which won where, by {axes.name} with {axes.count} {'axis' if axes.count == 1 else 'axes'}",
            [Grid(f"{key}_winners", winners, labelled(winners, winners.columns[:-1]))],
            drawn[1],
        ),
    ]
