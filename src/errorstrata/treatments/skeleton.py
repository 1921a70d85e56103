"""The analysis that a layout will have, before there is a response."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from errorstrata import tolerances
from errorstrata.data.names import free_name
from errorstrata.notes import Note
from errorstrata.treatments.expectations import Expectations
from errorstrata.treatments.plan import Plan


@dataclass(frozen=True, eq=False)
class PlannedAnalysis:
    """A plan with its expected mean squares, the notes on it, and the files that its layout was read from."""

    expectations: Expectations
    notes: tuple[Note, ...]
    files: tuple[str, ...] = ()
    index: pd.Index | None = None  # of the table, if the units are its rows

    @property
    def plan(self) -> Plan:
        return self.expectations.plan

    def skeleton(self) -> pd.DataFrame:
        plan = self.plan
        rows = [(plan.strata.names[x.stratum], plan.source(x), x.df, x.efficiency) for x in plan.lines if x.df]
        return pd.DataFrame(rows, columns=["stratum", "source", "df", "efficiency"])

    def expected_mean_squares(self) -> pd.DataFrame:
        plan, expectations = self.plan, self.expectations
        lines = [line for line in plan.lines if line.df]
        multiples = np.array([expectations.of_line(line) for line in lines])
        columns = dict(self.skeleton()[["stratum", "source", "df"]].items())
        for stratum in np.flatnonzero(expectations.has_component):
            columns[free_name(plan.strata.names[stratum], [*columns, "fixed"])] = multiples[:, stratum]
        fixed = np.zeros(len(lines))
        for at, line in enumerate(lines):
            if line.term is not None:
                mask = plan.effects.masks[line.term]
                simple = plan.layout.is_uniform(mask) and line.efficiency > tolerances.FULL_EFFICIENCY
                simple = simple and not plan.terms[line.term].powers
                fixed[at] = plan.layout.units / plan.layout.size(mask) if simple else np.nan
        return pd.DataFrame({**columns, "fixed": fixed})
