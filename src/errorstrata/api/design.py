"""The public view of a plan."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import pandas as pd

from errorstrata.api.calls import running
from errorstrata.api.preparing import prepare_layout
from errorstrata.api.results import Result
from errorstrata.data.history import History
from errorstrata.data.table import Table
from errorstrata.diagnostics.absent_rows import restore
from errorstrata.diagnostics.plan_notes import plan_notes
from errorstrata.formula.model import Texts, read_structure
from errorstrata.formula.tokens import Names
from errorstrata.notes import WarningNote
from errorstrata.strata.strata import Strata
from errorstrata.treatments.expectations import Expectations
from errorstrata.treatments.plan import Plan
from errorstrata.treatments.skeleton import PlannedAnalysis

if TYPE_CHECKING:
    from errorstrata.strata.projector import Projector


@dataclass(frozen=True)
class Stratum:
    """One stratum: its `name`, its `df` and its `projector`."""

    name: str
    df: int
    _strata: Strata = field(repr=False)
    _place: int = field(repr=False)

    @property
    def projector(self) -> "Projector":
        """A scipy `LinearOperator` on the units, with `toarray()`."""
        from errorstrata.strata.projector import Projector

        return Projector(self._strata, self._place)


class Design(Result[PlannedAnalysis]):
    """The strata of a layout and the lines of its analysis, before there is a response.

    Print a design to see where each term will be tested, and on how many degrees of freedom.

    Parameters
    ----------
    treatments : str
        The treatment structure, such as "variety*nitrogen".
    data, blocks, random, numeric, accept
        As for `anova`.

    Examples
    --------
    >>> es.Design("variety*nitrogen", oats, blocks="block/variety").skeleton.df.tolist()
    [5, 2, 10, 3, 6, 45]
    """

    def __init__(
        self,
        treatments: str,
        data: Any,
        *,
        blocks: str | None = None,
        random: Texts = None,
        numeric: Texts = None,
        accept: Texts = None,
    ) -> None:
        with running("Design", {"blocks": blocks, "random": random, "numeric": numeric, "accept": accept}) as call:
            table = call.table = Table(data)
            structure = read_structure(treatments, Names(table.names), blocks, random, numeric)
            prepared = prepare_layout(table, structure)
            call.notes += prepared.notes
            expectations = Expectations(Plan(structure, prepared.layout))
            if absent := restore(prepared.layout, structure).units - prepared.layout.units:
                note = (
                    f"The layout seems to lack {absent:,} of its rows. An analysis of variance would estimate them as "
                    "missing plots, so its lines and their power would differ from these, which are for the rows as "
                    "they stand."
                )
                doubt = WarningNote("absent-rows", note, advice="That is how anova treats absent rows.")
                were_excluded = absent <= History.of(table.attrs).excluded
                call.notes.append(doubt.unless_accepted([doubt.code] if were_excluded else []))
            notes = call.finished(plan_notes(expectations.plan, expectations))
            super().__init__(PlannedAnalysis(expectations, notes, table.sources, table.index))

    @property
    def strata(self) -> Mapping[str, Stratum]:
        """The strata by name, coarse to fine.

        Returns
        -------
        mapping
            Each value has a `name`, a `df` and a `projector`.

        Examples
        --------
        >>> fit.design.strata["block.variety"].df
        12
        """
        strata = self._record.plan.strata
        named = enumerate(zip(strata.names, strata.df, strict=True))
        return MappingProxyType({name: Stratum(name, df, strata, at) for at, (name, df) in named if df})

    @property
    def skeleton(self) -> pd.DataFrame:
        """The lines of the analysis.

        Returns
        -------
        DataFrame
            `stratum source df efficiency`.

        Examples
        --------
        >>> fit.design.skeleton.source.tolist()[:3]
        ['Residual', 'variety', 'Residual']
        """
        return self._record.skeleton()

    @property
    def expected_mean_squares(self) -> pd.DataFrame:
        """What each line's mean square estimates.

        Returns
        -------
        DataFrame
            `stratum source df`, the multiple of each variance component under its stratum's name, and `fixed`.
            That multiplies the sum of the term's squared effects over its df. It is 0 for a residual, and NaN
            where unequal replication or efficiency leaves no single multiple.

        Examples
        --------
        >>> fit.design.expected_mean_squares["block.variety"].tolist()
        [4.0, 4.0, 4.0, 0.0, 0.0, 0.0]
        """
        return self._record.expected_mean_squares()


def design_of(record: PlannedAnalysis) -> Design:
    """A `Design` for a plan that is already worked out."""
    design = Design.__new__(Design)
    Result.__init__(design, record)
    return design
