"""The sections of an analysis by stratum."""

import numpy as np
import pandas as pd

from errorstrata import tolerances
from errorstrata.ancova.analysis import StratumAnalysis
from errorstrata.ancova.tables import analysis_table, components_table, products_table, slopes_table
from errorstrata.report.documents.document import Grid, Section
from errorstrata.report.documents.means import labelled

_LISTED_PLOTS = 50


def anova_title(analysis: StratumAnalysis) -> str:
    return "Analysis of covariance" if analysis.covariates else "Analysis of variance"


def anova_sections(analysis: StratumAnalysis) -> list[Section]:
    products = products_table(analysis.ancova, [analysis.model.response.name, *analysis.covariates])
    slopes = slopes_table(analysis.ancova, analysis.covariates)
    return [
        _table_section(analysis),
        Section("", [Grid("products", products, None)]),
        Section("Covariate regressions", [Grid("slopes", slopes, slopes if len(slopes) else None)]),
        _components_section(components_table(analysis.ancova)),
        _missing_section(analysis.missing_table()),
    ]


def informative_columns(table: pd.DataFrame) -> pd.DataFrame:
    """The table without the columns that would only repeat what it already shows."""
    residual_df = table["stratum"].map(table[table["source"] == "Residual"].set_index("stratum")["df"])
    dull = {
        "den_df": not (table["den_df"].notna() & residual_df.isna()).any(),
        "efficiency": not (table["efficiency"] < tolerances.FULL_EFFICIENCY).any(),
        "cov_ef": table["cov_ef"].isna().all(),
    }
    return table.drop(columns=[name for name, is_dull in dull.items() if is_dull])


def _table_section(analysis: StratumAnalysis) -> Section:
    ancova = analysis.ancova
    table = analysis_table(ancova)
    shown = informative_columns(table)
    observed, missing = analysis.response[~np.isnan(analysis.response)], len(ancova.arrangement.missing)
    total = pd.DataFrame(
        {"df": [len(observed) - 1], "ss": ((observed - observed.mean()) ** 2).sum(), "missing": missing}
    )
    shown = pd.concat([shown, total[["df", "ss"]].assign(stratum="", source="Total")], ignore_index=True)
    parts: list[Grid | str] = []
    if missing:
        in_lowest = (shown["source"] == "Residual") & (shown["stratum"] == ancova.plan.strata.names[-1])
        shown.insert(3, "m.v.", np.where(in_lowest | (shown["stratum"] == ""), f"({missing})", ""))
    if not np.isclose(table["ss"].sum(), total["ss"][0], rtol=tolerances.OVERLAP, atol=ancova.data.noise[0]):
        parts.append("The total is that of the data as observed; adjusted lines do not add up to it.")
    title = "Analysis by stratum, adjusted for covariates" if "cov_ef" in shown else "Analysis by stratum"
    return Section(title, [Grid("table", table, shown, by="stratum"), Grid("total", total, None), *parts])


def _components_section(components: pd.DataFrame) -> Section:
    order = ["stratum", "df", "sd", "cv", "variance", "lower", "upper", "F", "num_df", "den_df", "p"]
    shown = components[[name for name in order if name in components]]
    if not (components["den_df"] % 1 > 0).any():
        shown = shown.drop(columns="den_df")
    shown = shown.rename(columns={"cv": "cv%", "variance": "component"})
    parts: list[Grid | str] = [Grid("components", components, shown)]
    if "num_df" in components:
        parts.append(
            "Where the numerator df exceed the df, subtracted mean squares were added to the numerator (Cochran 1951)."
        )
    return Section("Stratum errors and variance components", parts)


def _missing_section(missing: pd.DataFrame) -> Section:
    shown = labelled(missing, missing.columns[:-1]).head(_LISTED_PLOTS) if len(missing) else None
    parts: list[Grid | str] = [Grid("missing", missing, shown)]
    if len(missing) > _LISTED_PLOTS:
        parts.append(f"These are the first {_LISTED_PLOTS} of {len(missing):,}.")
    return Section("Missing plots", parts)
