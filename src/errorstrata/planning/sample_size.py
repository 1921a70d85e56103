"""The fewest replicates at which each test has enough power, from the same design with more or fewer of them."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from errorstrata import limits, tolerances
from errorstrata.arrays import Codes, Floats
from errorstrata.data.factor import Factor
from errorstrata.errors import DesignError, InputError, listing
from errorstrata.formula.terms import factors_of
from errorstrata.notes import collecting, warn
from errorstrata.planning.nesting import combined, ranks_within
from errorstrata.planning.power import expected_values, power_table
from errorstrata.planning.search.stage import units_by_class
from errorstrata.planning.shuffle import shapes_of
from errorstrata.strata.layout import Layout
from errorstrata.treatments.expectations import Expectations
from errorstrata.treatments.plan import Plan
from errorstrata.treatments.skeleton import PlannedAnalysis

# The curve has about so many points, up to this multiple of the largest answer.
_POINTS, _BEYOND = 15, 1.3


class _Replicates:
    """The design's own replicates, taken in turn. `step` of them make a set that has every kind in its due share.

    With no factor to name them, each unit is one, and a set counts as a replicate.
    """

    def __init__(self, plan: Plan, name: str | None) -> None:
        self.plan, self.name, layout = plan, name, plan.layout
        codes = np.arange(layout.units) if name is None else layout.factors[name].codes
        structure = plan.structure.as_factors()
        factors = layout.as_factors(plan.structure.set_variables).factors
        # A block belongs to its site as a subject does to its group.
        own = layout.mask([name] if name else [])
        holders = [
            f
            for f in factors_of(structure.groupings)
            if layout.nests(layout.bits[f], own) and not layout.nests(own, layout.bits[f])
        ]
        kinds = shapes_of(
            codes, combined([factors[f].codes for f in (*structure.fixed_factors, *holders)], layout.units)
        )
        shares = np.bincount(kinds) // np.gcd.reduce(np.bincount(kinds))
        units = units_by_class(codes)
        self.units = [units[at] for at in np.argsort(ranks_within(kinds) // shares[kinds], kind="stable")]
        self.step = int(shares.sum())

    def layout(self, count: int) -> tuple[Layout, Codes]:
        """With so many, and each unit's row in the design. Labels that belong to one replicate are made anew."""
        layout, taken = self.plan.layout, [self.units[at % len(self.units)] for at in range(count)]
        rows, copies = np.concatenate(taken), np.repeat(np.arange(count), list(map(len, taken)))
        copied, renewed = layout.take(rows), {}
        for name in factors_of(self.plan.structure.groupings) if self.name else ():
            if self.name and layout.nests(layout.bits[self.name], layout.bits[name]):
                codes = combined([copies, copied.factors[name].codes], len(rows))
                renewed[name] = Factor(name, codes, np.arange(codes.max() + 1))
        return Layout({**copied.factors, **renewed}, len(rows), layout.likely_grids, copied.variables), rows


def sample_sizes(
    design: PlannedAnalysis, components: Mapping[str, float], means: Any, name: str | None, wanted: float, alpha: float
) -> pd.DataFrame:
    """A term counts in the lowest stratum that tests it. `attrs["curve"]` has its power at other numbers."""
    replicates, expected = _Replicates(design.plan, name), expected_values(design.plan, means)[:, 0]
    step = replicates.step
    # A single set may have no error, or merge two strata.
    is_enough = (
        step > 1
        and name
        and len(Plan(design.plan.structure, replicates.layout(step)[0]).strata) == len(design.plan.strata)
    )
    least, counted = 1 if is_enough else 2, step if name else 1
    most = max(least, limits.ALLOCATED_UNITS * len(replicates.units) // (design.plan.layout.units * step))

    @cache
    def lines(sets: int) -> pd.DataFrame:
        layout, rows = replicates.layout(sets * step)
        with collecting():
            larger = PlannedAnalysis(Expectations(Plan(design.plan.structure, layout)), ())
            table = power_table(larger, larger, components, expected[rows], alpha)
        return table.drop_duplicates("source", keep="last").set_index("source")

    def power(sets: int, source: str) -> float:
        return float(lines(sets)["power"].get(source, np.nan))

    first, rows = lines(max(2 * least, len(replicates.units) // step)), []
    sources = [source for source in first.index if _has_effect(design.plan, source, expected)]
    if not sources:
        raise InputError(
            "means gives no term any effect, so there is nothing to detect. Give the smallest that matters."
        )
    for source in sources:
        low, high = least - 1, least
        try:
            while not power(high, source) >= wanted and high < most:
                low, high = high, min(2 * high, most)
        except DesignError:  # Exact power has a limit of its own on the units.
            high = low
        if not (high and power(high, source) >= wanted):
            rows.append((first["stratum"][source], source, np.nan, np.nan))
            continue
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if power(middle, source) >= wanted else (middle, high)
        rows.append((lines(high)["stratum"][source], source, high * counted, power(high, source)))
    table = pd.DataFrame(rows, columns=["stratum", "source", "replicates", "power"])
    table["replicates"] = table["replicates"].astype(int if table["replicates"].notna().all() else float)
    if len(unmet := table["source"][table["replicates"].isna()]):
        warn(
            "no-sample-size",
            f"No number of replicates that could be tried gives {listing(unmet)} a power of {wanted:g}. The effect may "
            "be tiny, or its error may come from units that more replicates do not add.",
        )
    top = int(np.nan_to_num(table["replicates"].max(), nan=0) * _BEYOND / counted) + least + 1
    counts = np.unique(np.linspace(least, min(top, most), _POINTS).astype(int)).tolist()
    table.attrs["power"], table.attrs["replicate"], table.attrs["curve"] = wanted, name or "replicates", []
    with suppress(DesignError):
        for sets in counts:
            table.attrs["curve"] += [
                {"replicates": sets * counted, "source": s, "power": power(sets, s)} for s in sources
            ]
    return table


def _has_effect(plan: Plan, source: str, expected: Floats) -> bool:
    own = (
        plan.project(line, expected[:, None])
        for line in plan.lines
        if line.term is not None and plan.source(line) == source
    )
    return bool(sum((part**2).sum() for part in own) > tolerances.ROUNDING * (expected @ expected))
