"""Tables of means, each with its kinds of standard error of a difference in plain words."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from errorstrata import limits, tolerances
from errorstrata.data.factor import label_text
from errorstrata.data.names import free_name
from errorstrata.errors import InputError, listing
from errorstrata.formula.terms import Term, term_name
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.means import estimate_means, grand_mean, level_column, treatment_factors
from errorstrata.inference.sed import sed_table
from errorstrata.report.cells import decimals_for, number
from errorstrata.report.document import Grid, Section

_MOST_TABLES = 15
_MOST_COLUMNS = 12


def means_sections(analysis: Analysis, asked: Sequence[str] | None, most: int) -> list[Section]:
    layout, terms = analysis.margins.layout, analysis.margins.terms
    if asked is not None:
        return [_table(analysis, treatment_factors(analysis, term)) for term in asked]
    order = next((k for k in (3, 2) if sum(len(term) <= k for term in terms) <= _MOST_TABLES), 1)
    sections, left = [], []
    for term in terms:
        try:
            if len(term) <= order and 1 < layout.size(layout.mask(term)) <= most:
                sections.append(_table(analysis, term))
                continue
        except InputError:
            pass
        left.append(term_name(term))
    parts = [f"The grand mean is {number(grand_mean(analysis), 5)}."]
    if left:
        parts.append(f"The means of {listing(left, 4)} are given only when asked for by name.")
    return [Section("Means", parts), *sections]


def labelled(table: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """The table with its columns of levels as text, so that they are not rounded."""
    table = table.copy()
    for name in columns:
        table[name] = ["" if level is None else label_text(level) for level in table[name].tolist()]
    return table


def _table(analysis: Analysis, factors: Term) -> Section:
    name = term_name(factors)
    estimated = estimate_means(analysis, factors)
    margin, means = estimated.margin, estimated.table(0.05)
    keys = [level_column(factor) for factor in factors]
    shown, scale = labelled(means, keys), means["se"]
    parts: list[Grid | str] = []
    if 1 < len(means) ** 2 // 2 <= limits.PAIRS:
        sed, shared = sed_table(estimated, 0.05, "satterthwaite")
        kinds = merged_kinds(sed, shared)
        scale = sed["sed"] if sed["sed"].gt(0).any() else scale
        if np.allclose(kinds["min"], kinds["max"], rtol=5e-4, atol=0, equal_nan=True):
            kinds = kinds.drop(columns=["min", "max"])
        parts.append(Grid(f"sed {name}", sed, kinds.rename(columns={"sed": "s.e.d.", "lsd": "l.s.d. (5%)"})))
    if estimated.mixes:
        parts.append("These means hold different mixtures of other factors' levels, because some cells are empty.")
    if estimated.singly.replaced.any():
        parts.append(estimated.estimates.errors.replacement_note("some of these means"))
    decimals = decimals_for(scale.to_numpy(float), 3)
    if len(factors) > 1 and shown[keys[-1]].nunique() <= _MOST_COLUMNS:
        counts = means["n"][means["n"] > 0]
        replication = str(counts.min()) if counts.min() == counts.max() else f"{counts.min()} to {counts.max()}"
        wide = Grid(f"means {name}", means, _across(shown, keys, margin.codes), decimals=decimals)
        return Section(f"Means of {name} ({factors[-1]} across; n = {replication})", [wide, *parts])
    adjusted = not np.allclose(means["mean"], means["unadjusted"], rtol=tolerances.ROUNDING, atol=0)
    shown = shown[[*keys, "mean", "se", *(["unadjusted", "n"] if adjusted else ["n"])]]
    return Section(f"Means of {name}", [Grid(f"means {name}", means, shown, decimals=decimals), *parts])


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
