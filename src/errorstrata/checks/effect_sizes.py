"""Shares of variation: partial and generalized eta squared, and partial omega squared."""

import numpy as np
import pandas as pd

from errorstrata.ancova.analysis import StratumAnalysis
from errorstrata.inference.analysis import Analysis


def effect_size_table(analysis: Analysis, table: pd.DataFrame) -> pd.DataFrame:
    """`table` is the analysis's own. A test that has no error line of its own gives only what F and its df can."""
    lines = table[table["p"].notna() & (table["source"] != "Covariates")]
    df = lines.get("num_df", lines["df"])
    explained = lines["F"] * df
    units, generalized = df + lines["den_df"] + 1, np.nan
    if isinstance(analysis, StratumAnalysis):
        strata, errors = analysis.strata, table[table["source"] == "Residual"]
        counts = {name: analysis.layout.size(mask) for name, mask in zip(strata.names, strata.masks, strict=True)}
        counts[strata.names[-1]] -= len(analysis.known_covariates)
        units = lines["stratum"].map(counts).astype(float).where(lines["stratum"].isin(errors["stratum"]), units)
        generalized = lines["ss"] / (lines["ss"] + errors["ss"].sum())
    columns = {
        "stratum": lines.get("stratum", ""),
        "source": lines["source"],
        "partial_eta2": explained / (explained + lines["den_df"]),
        "generalized_eta2": generalized,
        "partial_omega2": (explained - df) / (explained - df + units),
    }
    return pd.DataFrame(columns).reset_index(drop=True)
