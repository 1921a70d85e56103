"""What kind of measurement a response is. Whole numbers may be counts, or successes out of a total, so they are asked
about."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from errorstrata import limits
from errorstrata.app.questions import Question

MEASURED = "measured"
# The most columns that are offered as a total.
_MOST_TOTALS = 8


def question_on(name: str, frame: pd.DataFrame, factors: Sequence[str]) -> Question | None:
    """None if its values settle it."""
    values = frame[name].dropna()
    if not _are_whole(values):
        return None
    others = frame.loc[values.index, [other for other in frame.columns if other not in (name, *factors)]]
    totals = [other for other in others if _are_whole(others[other]) and (others[other] >= values).all()]
    options = {MEASURED: "A measurement, such as a weight or a percentage, rounded to whole numbers"}
    options["count"] = "A count with no upper limit, such as insects in a trap"
    if values.max() <= 1:
        options["total 1"] = "Yes (1) or no (0)"
    if 2 < values.nunique() <= limits.CATEGORIES // 2:
        options["score"] = "A score on a short ordered scale, whose steps need not be equal"
    options |= {f"column {total}": f"A number of successes out of {total}" for total in totals[:_MOST_TOTALS]}
    options["fixed total"] = "A number of successes out of the same total in every row"
    hint = (
        "Counts vary more when they are larger, and a number out of a total cannot pass it. Each has its own analysis."
    )
    return Question(f"kind of {name}", f"What kind of response is {name}?", hint, options, several=False)


def options_for(answer: str, total: Any) -> dict[str, Any] | None:
    """The spec's options for an answer. `total` is the number that was typed; None while it is awaited."""
    if answer == MEASURED:
        return {}
    if answer == "count":
        return {"method": "glmm", "family": "poisson"}
    if answer == "score":
        return {"method": "glmm", "family": "ordinal"}
    total = {"total 1": 1, "fixed total": total}.get(answer, answer.removeprefix("column "))
    return None if total is None else {"method": "glmm", "family": "binomial", "total": total}


def _are_whole(values: pd.Series) -> bool:
    if values.dtype.kind not in "iuf" or values.empty:
        return False
    numbers = values.to_numpy(float, na_value=np.nan)
    return bool((numbers >= 0).all() and (numbers == np.rint(numbers)).all())
