"""One design, many responses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.ancova.analysis import StratumAnalysis, covariates_of_missing
from errorstrata.ancova.many import Batch
from errorstrata.ancova.phases import analyse
from errorstrata.api.preparing import prepare_layout
from errorstrata.checks.guards import stratum_notes
from errorstrata.data.table import Table
from errorstrata.diagnostics.values import value_notes
from errorstrata.errors import FormulaError, WarningNote, announce, require_choice
from errorstrata.formula.expressions import Expression
from errorstrata.formula.model import Model, Texts, as_texts, read_covariates, read_structure
from errorstrata.formula.scales import Scale
from errorstrata.formula.tokens import Names
from errorstrata.inference.analysis import Origin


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
    analysed = np.delete(np.array(wanted, dtype=object), batch.failed).tolist()
    on_strata = _missing_stratum(batch, analysed, expressions)
    result.attrs["notes"] = tuple(map(str, announce([*prepared.notes, *on_values, *notes, *on_strata])))
    return result


def _missing_stratum(batch: Batch, responses: list[str], covariates: Sequence[Expression]) -> list[str]:
    """A stratum belongs to the design, so the first, middle and last responses are searched until one shows it."""
    for response in dict.fromkeys([responses[0], responses[len(responses) // 2], responses[-1]]):
        (column,) = batch.names.matches(response)
        model = Model(Expression(column, (column,)), tuple(covariates), batch.structure)
        columns, lost = model.evaluate(batch.data)
        arrangement = batch.arrangement if lost is None else batch.without(lost)
        known = covariates_of_missing(arrangement, columns)
        origin = Origin({}, batch.data.index, (), Scale())
        if notes := stratum_notes(StratumAnalysis(model, origin, (), analyse(arrangement, columns), known)):
            return [WarningNote(f"{notes[0]} This was seen in {column}.")]
    return []
