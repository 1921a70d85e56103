"""One design, many responses."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.ancova.analysis import StratumAnalysis, covariates_of_missing
from errorstrata.ancova.many import Batch
from errorstrata.ancova.phases import analyse
from errorstrata.api.calls import running
from errorstrata.api.preparing import prepare_layout, without_fillers
from errorstrata.arrays import Flags
from errorstrata.checks.guards import residual_notes
from errorstrata.data.table import Table
from errorstrata.diagnostics.measurements import typed_once
from errorstrata.diagnostics.numeric import variable_notes
from errorstrata.diagnostics.values import value_notes
from errorstrata.errors import FormulaError, listing, require_choice
from errorstrata.formula.expressions import Expression
from errorstrata.formula.model import Model, Texts, as_texts, read_covariates, read_structure
from errorstrata.formula.scales import Scale
from errorstrata.formula.terms import Term
from errorstrata.formula.tokens import Names
from errorstrata.inference.analysis import Origin
from errorstrata.notes import Note

# To check one response's residuals takes as long as to analyse a hundred. So past the first number of responses, only
# the second number are checked, evenly spread.
_ALL_CHECKED, _SAMPLED = 500, 5


def anova_many(
    responses: Sequence[str],
    treatments: str,
    data: Any,
    *,
    blocks: str | None = None,
    covariates: Texts = None,
    random: Texts = None,
    numeric: Texts = None,
    ss_type: int | None = None,
    accept: Texts = None,
) -> pd.DataFrame:
    """`anova` for each of many columns, as one table. The design is worked out once.

    Parameters
    ----------
    responses : list of str
        The columns to analyse.
    treatments : str
        The treatment structure alone, such as "A*B".
    data, blocks, covariates, random, numeric, ss_type, accept
        As for `anova`.

    Returns
    -------
    DataFrame
        `response`, the columns of `Fit.table`, `q` and `note`. `q` is Benjamini and Hochberg's false discovery
        rate for one line across the responses. A response that cannot be analysed gets one row, with the reason
        in `note`, which also holds each response's own warnings. Notes on the design are in `attrs["notes"]`.

    Examples
    --------
    >>> table = es.anova_many(["VitC", "HeadWt"], "Cult*Date", es.load_example("cabbages"))
    >>> table.query("source == 'Cult'").F.round(1).tolist()
    [54.1, 12.5]
    """
    with running("anova_many", locals()) as call:
        require_choice("ss_type", ss_type, (None, 1, 2, 3))
        table = call.table = Table(data)
        names = Names(table.names)
        wanted = list(dict.fromkeys(as_texts("responses", responses)))
        if not wanted:
            raise FormulaError("responses is empty. Give a list of column names.")
        if isinstance(treatments, str) and "~" in treatments.lstrip()[1:] and "`" not in treatments:
            raise FormulaError("anova_many takes the treatments alone, as in 'A*B'. Remove the response and the ~.")
        expressions = call.with_indicators(read_covariates(covariates, names))
        structure = read_structure(treatments, names, blocks, random, numeric, expressions)
        table, _, of_fillers = without_fillers(table, _unanswered(table, wanted, structure.factors), structure.factors)
        lost = np.isnan([np.zeros(len(table)), *(z.evaluate(table) for z in expressions)]).any(axis=0)
        prepared = prepare_layout(table, structure, lost=np.asarray(lost))
        notes = call.notes
        notes += [*of_fillers, *prepared.notes, *variable_notes(table, prepared.layout, structure)]
        batch = Batch(table, structure, prepared.layout, expressions, ss_type)
        notes += batch.run(wanted)
        analysed = np.delete(np.arange(len(wanted)), batch.failed)
        checked = analysed
        if len(analysed) > _ALL_CHECKED:
            checked = analysed[np.linspace(0, len(analysed) - 1, _SAMPLED).astype(int)]
            note = (
                f"The residuals of {_SAMPLED} of the {len(analysed):,} responses were checked, for a missing stratum "
                "or unequal variances. The others were not."
            )
            notes.append(Note("sampled-checks", note, advice="anova checks any one of them."))
        for place in checked.tolist():
            # A row of totals would show in any response, so the first speaks for all.
            found = _checks_of(batch, wanted[place], expressions, seeks_summaries=place == checked[0])
            batch.remarks[place] += [note for note in found if note not in notes]
        result = batch.table(wanted)
        result.attrs["notes"] = call.finished(_gathered(batch, wanted))
        return result


def _unanswered(table: Table, responses: list[str], factors: Term) -> Flags:
    """The rows that lack a label and every response. Only those are read, since there may be many responses."""
    unanswered = np.any([np.zeros(len(table)), *(table.column(name).isna() for name in factors)], axis=0)
    if unanswered.any():
        names = Names(table.names)
        columns = [name for response in responses for name in names.matches(response)]
        unanswered[unanswered] = np.all([table.column(name)[unanswered].isna() for name in columns], axis=0)
    return np.asarray(unanswered)


def _checks_of(batch: Batch, response: str, covariates: Sequence[Expression], seeks_summaries: bool) -> list[Note]:
    """What `anova` would say of one response's values and residuals."""
    (column,) = batch.names.matches(response)
    model = Model(Expression(column, (column,)), tuple(covariates), batch.structure)
    columns, lost = model.evaluate(batch.data)
    notes = value_notes(batch.data, (model.response, *covariates), batch.layout, columns, seeks_summaries)
    notes += typed_once(batch.layout, model, columns) if lost is not None else ()
    arrangement = batch.arrangement if lost is None or (lost == batch.usual).all() else batch.without(lost)
    known, origin = (
        covariates_of_missing(arrangement, columns),
        Origin({}, batch.data.index, (), Scale(), None, tuple(covariates)),
    )
    return notes + residual_notes(StratumAnalysis(model, origin, (), analyse(arrangement, columns), known), None)


def _gathered(batch: Batch, responses: list[str]) -> Iterator[Note]:
    """One warning of each kind, which names the responses that have it."""
    kinds: defaultdict[str, list[tuple[str, Note]]] = defaultdict(list)
    for place, notes in sorted(batch.remarks.items()):
        for note in (note for note in notes if note.is_warning):
            kinds[note.code].append((responses[place], note))
    for found in kinds.values():
        first, names = found[0][1], dict.fromkeys(name for name, _ in found)
        yield first.reworded(f"{first.statement} This was seen in {listing(names, 4)}.", first.advice)
