"""Tables of means, each with its kinds of standard error of a difference in plain words."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from errorstrata import limits, tolerances
from errorstrata.data.factor import label_text
from errorstrata.data.names import free_name
from errorstrata.errors import InputError, listing
from errorstrata.formula.terms import Term, term_name
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.comparisons import comparison_table
from errorstrata.inference.means import Means, estimate_means, grand_mean, level_column, treatment_factors
from errorstrata.inference.sed import sed_table
from errorstrata.notes import collecting
from errorstrata.report.documents.document import Drawable, Grid, Section
from errorstrata.report.formats.cells import decimals_for, number
from errorstrata.report.pictures.scores import stacked_bars

_MOST_TABLES = 15
_MOST_COLUMNS = 12
_MOST_FOR_PAIRS, _MOST_FOR_RATIOS = 6, 30
# Numbers this close are the same to the three figures that are printed.
_SAME_AS_PRINTED = 5e-4
_TYPICAL = "They are for a typical unit, whose random effects are zero, and are not averages over the population."


def means_sections(analysis: Analysis, asked: Sequence[str] | None, most: int) -> list[Section]:
    layout, terms = analysis.margins.layout, analysis.margins.terms
    order = next((k for k in (3, 2) if sum(len(term) <= k for term in terms) <= _MOST_TABLES), 1)
    sections, carried, left = [], [], []
    for term in terms if asked is None else [treatment_factors(analysis, term) for term in asked]:
        try:
            if asked is not None or (len(term) <= order and 1 < layout.size(layout.mask(term)) <= most):
                means = estimate_means(analysis, term)
                sections.append(_table(means))
                carried += _on_response_scale(means) if analysis.origin.scale.is_curved else []
                continue
        except InputError:
            if asked is not None:
                raise
        left.append(term_name(term))
    sections = [*sections, *carried] if analysis.family == "normal" else [*carried, *sections]
    if asked is not None:
        return sections
    mean = grand_mean(analysis)
    subject = "At the means of the numeric variables, the fitted mean" if analysis.effects.numeric else "The grand mean"
    if any(curve.over_plots is not None for curve in analysis.effects.curves):
        subject = "Averaged over the plots, the fitted mean"
    parts = [f"{subject} is {number(mean, 5)}."]
    if analysis.origin.scale.is_curved:
        parts = [
            f"{subject} is {number(mean, 5)}, or {number(float(analysis.origin.scale.back(mean)), 5)} on "
            "the scale of the data."
        ]
    if left:
        parts.append(f"The means of {listing(left, 4)} are given only when asked for by name.")
    return [Section("Means", parts), *sections]


def _on_response_scale(means: Means) -> list[Section]:
    analysis, factors = means.analysis, means.margin.factors
    name, keys, scale = term_name(factors), [level_column(factor) for factor in factors], analysis.origin.scale
    table = means.table(0.05, "response")
    shown = labelled(table, keys)[[*keys, "mean", "lower", "upper"]]
    title, words = f"Means of {name} on the scale of the data", "They estimate medians rather than means of the data."
    if analysis.family != "normal":
        title, words = f"{analysis.means_title} for {name}", _TYPICAL
    elif scale.ratio and scale.ratio[0] == "log" and not scale.is_shifted:
        words = "For a log they are geometric means, and estimate medians."
    if analysis.mean_name == "proportion":
        shown[["mean", "lower", "upper"]] = 100 * shown[["mean", "lower", "upper"]]
    parts: list[Grid | str] = [
        Grid(f"response_means {name}", table, shown),
        f"The limits are 95% confidence limits. {words}",
    ]
    if scale.ratio and not scale.is_shifted and len(factors) == 1 and 1 < len(table) <= _MOST_FOR_RATIOS:
        # All pairs of a few means; of more, each against the first.
        control = None if len(table) <= _MOST_FOR_PAIRS else table[keys[0]].iloc[0]
        with collecting():  # The fit's own notes already tell of gaps and approximations.
            ratios = comparison_table(means, "none", control, 0.05, "two-sided", "response")
        columns = {"ratio": "odds ratio" if scale.ratio[0] == "logit" else "ratio"}
        shown = labelled(ratios, ratios.columns[:2])[[*ratios.columns[:3], "lower", "upper", "p"]].rename(
            columns=columns
        )
        parts.append(Grid(f"ratios {name}", ratios, shown if analysis.family != "normal" else None))
    return [*_probabilities(means), Section(title, parts)]


def _probabilities(means: Means) -> Iterator[Section]:
    """Of each score, in percent, with a column for each."""
    if (table := means.by_category(0.05)) is None:
        return
    name, count = term_name(means.margin.factors), len(means.margin.factors)
    keys, category = list(table.columns[:count]), table.columns[count]
    labels = [label_text(label) for label in table[category][: len(table) // len(means.margin.codes)]]
    levels, shares = labelled(table[keys][:: len(labels)], keys), table["mean"].to_numpy().reshape(-1, len(labels))
    shown = pd.DataFrame(100 * shares, levels.index, [free_name(label, keys) for label in labels])
    grid = Grid(f"probabilities {name}", table, pd.concat([levels, shown], axis=1), decimals=1, has_own_headings=True)
    names = [", ".join(row) for row in levels.itertuples(index=False, name=None)]
    draw = partial(stacked_bars, shares, names, labels, name, category)
    picture = Drawable(f"The fitted probability of each {category}, by {name}. {_TYPICAL}", draw)
    yield Section(f"Probability of each {category} for {name}, in percent", [grid, _TYPICAL], picture)


def labelled(table: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """The table with its columns of levels as text, so that they are not rounded."""
    table = table.copy()
    for name in columns:
        table[name] = ["" if level is None else label_text(level) for level in table[name].tolist()]
    return table


def _table(estimated: Means) -> Section:
    factors, family = estimated.margin.factors, estimated.analysis.family
    name = term_name(factors)
    title = f"Means of {name}" if family == "normal" else f"Means of {name} on the link scale"
    margin, means = estimated.margin, estimated.table(0.05)
    keys = [level_column(factor) for factor in factors]
    shown, scale = labelled(means, keys), means["se"]
    parts: list[Grid | str] = []
    if 1 < len(means) ** 2 // 2 <= limits.PAIRS:
        sed, shared, doubts = sed_table(estimated, 0.05, "satterthwaite")
        kinds = merged_kinds(sed, shared)
        scale = sed["sed"] if sed["sed"].gt(0).any() else scale
        if np.allclose(kinds["min"], kinds["max"], rtol=_SAME_AS_PRINTED, atol=0, equal_nan=True):
            kinds = kinds.drop(columns=["min", "max"])
        parts.append(Grid(f"sed {name}", sed, kinds.rename(columns={"sed": "s.e.d.", "lsd": "l.s.d. (5%)"})))
        if doubts.fragile.any():
            parts.append(estimated.estimates.errors.fragility_note("some of these differences").statement)
    if estimated.mixes:
        parts.append("These means hold different mixtures of other factors' levels, because some cells are empty.")
    if estimated.singly.doubts.replaced.any():
        parts.append(estimated.estimates.errors.replacement_note("some of these means").statement)
    decimals = decimals_for(scale.to_numpy(float), 3)
    if len(factors) > 1 and shown[keys[-1]].nunique() <= _MOST_COLUMNS:
        counts = means["n"][means["n"] > 0]
        replication = str(counts.min()) if counts.min() == counts.max() else f"{counts.min()} to {counts.max()}"
        wide = Grid(
            f"means {name}", means, _across(shown, keys, margin.codes), decimals=decimals, has_own_headings=True
        )
        return Section(f"{title} ({factors[-1]} across; n = {replication})", [wide, *parts])
    adjusted = not np.allclose(means["mean"], means["unadjusted"], rtol=tolerances.ROUNDING, atol=0)
    shown = shown[[*keys, "mean", "se", *(["unadjusted", "n"] if adjusted else ["n"])]]
    return Section(title, [Grid(f"means {name}", means, shown, decimals=decimals), *parts])


def _across(means: pd.DataFrame, keys: list[str], codes: np.ndarray) -> pd.DataFrame:
    _, firsts, rows = np.unique(codes[:, :-1], axis=0, return_index=True, return_inverse=True)
    columns = {key: means[key].to_numpy()[firsts] for key in keys[:-1]}
    for level in np.unique(codes[:, -1]):
        here = codes[:, -1] == level
        values = np.full(len(firsts), np.nan)
        values[rows.ravel()[here]] = means["mean"][here]
        columns[free_name(means[keys[-1]][here].iloc[0], columns)] = values
    return pd.DataFrame(columns)


def merged_kinds(sed: pd.DataFrame, shared: list[Term]) -> pd.DataFrame:
    """`comparison sed min max df lsd`, with one row for kinds that have the same error."""
    numbers = sed[["sed", "sed_min", "sed_max", "df", "lsd"]].to_numpy()
    groups: dict[object, list[int]] = {}
    for at, row in enumerate(numbers):
        groups.setdefault(tuple(f"{value:.9g}" for value in row), []).append(at)
    ordered = sorted(groups.values(), key=lambda rows: -len(set.intersection(*(set(shared[at]) for at in rows))))
    rows, told = [], set[int]()
    for members in ordered:
        common = [name for name in shared[members[0]] if all(name in shared[at] for at in members)]
        covered = {at for at, kind in enumerate(shared) if set(common) <= set(kind)}
        if covered - told != set(members):
            words = "; ".join(_exactly(shared[at]) for at in members)
        elif common:
            words = f"{'otherwise at' if covered & told else 'at'} the same {listing(common)}"
        else:
            words = "any other two means" if told else "any two means"
        told |= set(members)
        rows.append((words, *numbers[members[0]]))
    return pd.DataFrame(rows, columns=["comparison", "sed", "min", "max", "df", "lsd"])


def _exactly(kind: Term) -> str:
    return f"at the same {listing(kind)} only" if kind else "at no level in common"
