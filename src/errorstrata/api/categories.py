"""A response that holds labels or scores, read as ordered categories."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from errorstrata import limits
from errorstrata.arrays import Floats
from errorstrata.data.factor import label_text, read_factor
from errorstrata.data.table import LABELLED, ORDERS, Table, as_number
from errorstrata.errors import DataError, listing
from errorstrata.formula.expressions import Expression
from errorstrata.mixed.families.family import Family
from errorstrata.notes import Note, hand_on, warn


class Labelled(NamedTuple):
    """The `labels` in order, with the number that stands for each, and the data with those in their place."""

    labels: Any
    numbers: Floats
    data: pd.DataFrame


def read_labels(table: Table, response: Expression, family: Family) -> Labelled | None:
    """None if the response is to be read as numbers. Two labels count as 0 and 1, and scores from 1."""
    name = response.name
    if response.code is not None or not family.is_bounded or table.column(name).dtype.kind != "O":
        return None
    column = table.column(name)
    is_seen = np.asarray(column.notna() & (column.astype(str).str.strip() != ""))
    is_declared = isinstance(column.dtype, pd.CategoricalDtype) and bool(column.dtype.ordered)
    cells = [as_number(cell) for cell in column[is_seen].unique()]
    has_numbers, has_words = any(x is not None and np.isfinite(x) for x in cells), None in cells
    are_numbers = not has_words or name in table.attrs.get(LABELLED, {})
    if not is_seen.any() or (are_numbers and not is_declared if family.is_ordered else has_numbers):
        return None
    factor = read_factor(table.take(np.flatnonzero(is_seen)), name)
    labels, shown = factor.levels, listing(map(label_text, factor.levels), 10)
    if not family.is_ordered and len(labels) != 2:
        raise DataError(
            f"{name} has the label{'s' if len(labels) > 1 else ''} {shown}, and the binomial needs two. For ordered "
            "scores, use family='ordinal'."
        )
    is_counted = factor.is_numbered and len(str(labels[0])) > 1
    is_sorted = factor.is_alphabetical or not isinstance(column.dtype, pd.CategoricalDtype)
    if len(labels) > 2 and is_sorted and not is_counted:
        raise DataError(
            f"The order of the scores in {name} ({shown}) is not known. Give it from lowest to highest, with "
            f"order={{{name!r}: [...]}} in read_table (--order), or as an ordered Categorical."
            + (" If a label marks a missing value, name it in missing." if has_numbers else "")
        )
    places = factor.codes
    if is_declared and family.is_ordered:
        labels = column.dtype.categories.to_numpy()
        listed = table.attrs.get(ORDERS, {}).get(name, [])
        if [label for label in listed if label in set(labels)] == list(labels):
            labels = np.array(listed, object)
        places = pd.Index(labels).get_indexer(pd.Index(factor.levels))[places]
    numbers = np.arange(len(labels), dtype=float) + family.is_ordered
    own = np.array([as_number(label) for label in labels], float)
    numbers = own if family.is_ordered and (np.diff(own) > 0).all() else numbers
    if family.is_ordered:
        text = f"From lowest to highest, the scores are {listing(map(label_text, labels), 10)}."
    else:
        text = f"{label_text(labels[1])} counts as a success, and {label_text(labels[0])} as a failure."
    hand_on([Note("order-of-scores", text)])
    values = np.full(len(table), np.nan)
    values[is_seen] = numbers[places]
    return Labelled(labels, numbers, table.with_numbers(name, values))


def categories_of(name: str, response: Floats, labelled: Labelled | None) -> tuple[Floats, Floats, Any]:
    """Each unit's place among the scores that occur; those scores; and their labels."""
    scores, places = np.unique(response, return_inverse=True)
    if len(scores) < 2:
        raise DataError(f"{name} has the same score throughout, so there is nothing to compare.")
    if len(scores) > limits.CATEGORIES:
        raise DataError(
            f"{name} has {len(scores):,} different values, and an ordinal model takes {limits.CATEGORIES}. Analyse "
            "them as measurements, or pool them into classes."
        )
    labels: Any = scores.astype(np.int64) if (scores == np.rint(scores)).all() else scores
    absent: Any = []
    if labelled:
        occurs = np.isin(labelled.numbers, scores)
        labels, absent = labelled.labels[occurs], labelled.labels[~occurs]
    elif labels is not scores and np.ptp(scores) < limits.CATEGORIES:
        step = int(np.gcd.reduce(np.diff(labels)))
        absent = np.setdiff1d(np.arange(labels[0], labels[-1], step), labels)
    if len(absent):
        warn(
            "empty-category",
            f"{name} is never {listing(map(label_text, absent), 10, 'or')}. A category that does not occur has no "
            "threshold and no probability; the rest of the fit is as it would be with it.",
        )
    return places.astype(float), scores, labels
