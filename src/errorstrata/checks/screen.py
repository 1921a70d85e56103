"""The residuals that the guards look at."""

from typing import NamedTuple

from errorstrata.arrays import Codes, Floats
from errorstrata.inference.analysis import Analysis
from errorstrata.strata.layout import UNITS, Layout


class Screen(NamedTuple):
    """A stratum's `residuals` on `units` of the analysis (all, if None), whose factors are in `layout`."""

    analysis: Analysis
    stratum: int
    layout: Layout
    units: Codes | None
    residuals: Floats

    @property
    def df(self) -> float:
        return self.analysis.error_df[self.stratum] * self.layout.units / self.analysis.layout.units

    @property
    def response(self) -> Floats:
        return self.analysis.response if self.units is None else self.analysis.response[self.units]

    @property
    def mask(self) -> int:
        """The stratum's factors. A grouping that no factors describe counts as the mean."""
        strata = self.analysis.strata
        return UNITS if self.stratum == strata.lowest else self.layout.mask(strata.terms[self.stratum])
