"""The sections that say how good a plan is."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from errorstrata.report.documents.document import Grid, Section

_HEADINGS = {
    "efficiency": "A-efficiency",
    "upper_bound": "upper bound",
    "variance_inflation": "variance inflation",
    "cov_ef": "covariance efficiency",
    "by_chance": "median without balancing",
}
_BOUND = (
    "Each factor's A-efficiency by itself, within the smallest blocks. The bound is an upper bound on the efficiency "
    "of any plan with this replication and these larger blocks; often none can reach it."
)
# Only the strongest aliases are shown.
_MOST_ALIASES = 40


def quality_sections(efficiencies: pd.DataFrame | None, quality: Mapping[str, Any]) -> Iterator[Section]:
    if efficiencies is not None:
        yield Section("Efficiency", [_grid("efficiency", efficiencies), _BOUND])
    if "d_efficiency" in quality:
        overall = Grid("d_efficiency", pd.DataFrame({"d_efficiency": [quality["d_efficiency"]]}), None)
        words = (
            f"The D-efficiency is {quality['d_efficiency']:.1%} of that of a plan with every allowed combination "
            "equally "
            "often, run for run and apart from the blocks. A variance inflation of 1 means that a term is orthogonal "
            "to the others."
        )
        yield Section("The model", [_grid("terms", pd.DataFrame(quality["terms"])), overall, words])
        yield _aliases(pd.DataFrame(quality["aliases"], columns=["source", "alias", "correlation"]))
    if "covariates" in quality:
        words = "The plan was drawn at random from the best of many. Keep the covariates in the analysis."
        yield Section(
            "Balance for the covariates", [_grid("covariance_efficiency", pd.DataFrame(quality["covariates"])), words]
        )
    if "carry_over" in quality:
        least, most = quality["carry_over"]
        times = f"{least} time{'' if least == 1 else 's'}" if least == most else f"from {least} to {most} times"
        counts = Grid("carry_over", pd.DataFrame({"least": [least], "most": [most]}), None)
        yield Section("Carry-over", [counts, f"Each treatment follows each other {times}."])


def _grid(key: str, table: pd.DataFrame) -> Grid:
    return Grid(key, table, table.rename(columns=_HEADINGS))


def _aliases(table: pd.DataFrame) -> Section:
    shown = table.nlargest(_MOST_ALIASES, "correlation").sort_index() if len(table) else None
    words = "No term has a correlation of 0.1 or more with the next interactions that the model leaves out."
    if shown is not None:
        words = (
            "An interaction that the model leaves out biases the term beside it. At 1, the two cannot be told apart."
        )
        words += f" These are the strongest {len(shown)} of {len(table):,}." if len(shown) < len(table) else ""
    return Section("Aliases", [Grid("aliases", table, shown), words])
