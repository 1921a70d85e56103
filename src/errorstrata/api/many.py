"""One design, many responses."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from errorstrata.ancova.many import Batch
from errorstrata.api.preparing import prepare_layout
from errorstrata.data.table import Table
from errorstrata.diagnostics.values import value_notes
from errorstrata.errors import FormulaError, announce, require_choice
from errorstrata.formula.expressions import Expression
from errorstrata.formula.model import Texts, as_texts, read_covariates, read_structure
from errorstrata.formula.tokens import Names


def anova_many(
    responses: Sequence[str],
    treatments: str,
    data: Any,
    *,
    blocks: str | None = None,
    covariates: Texts = None,
    random: Texts = None,
    ss_type: int | None = None,
) -> pd.DataFrame:
    """`anova` for each of many columns, as one table. The design is worked out once.

    Parameters
    ----------
    responses : list of str
        The columns to analyse.
    treatments : str
        The treatment structure alone, such as "A*B".
    data, blocks, covariates, random, ss_type
        As for `anova`.

    Returns
    -------
    DataFrame
        `response`, the columns of `Fit.table`, `q` and `note`. `q` is Benjamini and Hochberg's false discovery
        rate for one line across the responses. A response that cannot be analysed gets one row, with the reason
        in `note`. Notes on the design are in `attrs["notes"]`.

    Examples
    --------
    >>> table = es.anova_many(["VitC", "HeadWt"], "Cult*Date", es.load_example("cabbages"))
    >>> table.query("source == 'Cult'").F.round(1).tolist()
    [54.1, 12.5]
    """
    require_choice("ss_type", ss_type, (None, 1, 2, 3))
    table = Table(data)
    names = Names(table.names)
    wanted = list(dict.fromkeys(as_texts("responses", responses)))
    if not wanted:
        raise FormulaError("responses is empty. Give a list of column names.")
    if isinstance(treatments, str) and "~" in treatments.lstrip()[1:] and "`" not in treatments:
        raise FormulaError("anova_many takes the treatments alone, as in 'A*B'. Remove the response and the ~.")
    prepared = prepare_layout(table, read_structure(treatments, names, blocks, random))
    expressions = read_covariates(covariates, names)
    batch = Batch(table, prepared.structure, prepared.layout, expressions, ss_type)
    result, notes = batch.run(wanted)
    # A row of totals would show in any response, so the first that was analysed speaks for all.
    (first,) = names.matches(result["response"].iloc[int(result["df"].to_numpy().argmax())])
    on_values = value_notes(table, [Expression(first, (first,)), *expressions], prepared.layout)
    result.attrs["notes"] = tuple(map(str, announce([*prepared.notes, *on_values, *notes])))
    return result
