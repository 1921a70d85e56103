"""The sections and the methods paragraph of each kind of analysis."""

import pandas as pd

from errorstrata.errors import listing
from errorstrata.formula.model import Model
from errorstrata.formula.terms import factors_of, term_name
from errorstrata.report.means import labelled
from errorstrata.tables.document import Grid, Section
from errorstrata.version import __version__


def anova_sections(
    table: pd.DataFrame,
    products: pd.DataFrame,
    slopes: pd.DataFrame,
    components: pd.DataFrame,
    missing: pd.DataFrame,
    adds_up: bool,
) -> list[Section]:
    residual_df = table["stratum"].map(table[table["source"] == "Residual"].set_index("stratum")["df"])
    dull = {
        "den_df": not (table["den_df"].notna() & residual_df.isna()).any(),
        "efficiency": not (table["efficiency"] < 1 - 1e-9).any(),
        "cov_ef": table["cov_ef"].isna().all(),
    }
    shown = table.drop(columns=[name for name, is_dull in dull.items() if is_dull])
    if adds_up:
        total = {"stratum": [""], "source": "Total", "df": table["df"].sum(), "ss": table["ss"].sum()}
        shown = pd.concat([shown, pd.DataFrame(total)], ignore_index=True)
    adjusted = ", adjusted for covariates" * (not dull["cov_ef"])
    quasi = bool((components["den_df"] % 1 > 0).any())
    errors = components[["stratum", "df", "sd", "cv", "variance", "F", *["den_df"] * quasi, "p"]]
    return [
        Section(f"Analysis by stratum{adjusted}", [Grid("table", table, shown, by="stratum")]),
        Section("", [Grid("products", products, None)]),
        Section("Covariate regressions", [Grid("slopes", slopes, slopes if len(slopes) else None)]),
        Section(
            "Stratum errors and variance components",
            [Grid("components", components, errors.rename(columns={"cv": "cv%", "variance": "component"}))],
        ),
        Section(
            "Missing plots",
            [
                Grid(
                    "missing",
                    missing,
                    labelled(missing, missing.columns[:-1]).head(50) if len(missing) else None,
                )
            ]
            + [f"These are the first 50 of {len(missing):,}."] * (len(missing) > 50),
        ),
    ]


def reml_sections(
    table: pd.DataFrame,
    slopes: pd.DataFrame,
    slope_test: pd.DataFrame,
    components: pd.DataFrame,
    rho: pd.DataFrame | None,
    heading: str,
) -> list[Section]:
    return [
        Section("Variance components", [Grid("components", components, components)]),
        Section("Autocorrelation", [Grid("rho", rho, rho)]),
        Section(f"Tests of fixed terms ({heading})", [Grid("table", table, table if len(table) else None)]),
        Section("Covariate regressions", [Grid("slopes", slopes, slopes if len(slopes) else None)]),
        Section(
            "Do the strata's slopes differ?",
            [Grid("slope_test", slope_test, slope_test if len(slope_test) else None)],
        ),
    ]


def anova_method(model: Model, strata: list[str], ss_type: int | None, missing: int, orthogonal: bool) -> str:
    kind = "covariance" if model.covariates else "variance"
    layers = "one error stratum" if len(strata) == 1 else f"{len(strata)} error strata ({listing(strata)})"
    sentences = [
        f"The response, {model.response.name}, was analysed by analysis of {kind} with {layers}.",
        *_terms(model),
        "Each term was tested against the error of the stratum in which it is estimated.",
    ]
    if ss_type:
        sentences.append(f"Sums of squares are of type {ss_type} within each stratum.")
    elif not orthogonal:
        sentences.append("Sums of squares are sequential within each stratum.")
    if model.covariates:
        sentences.append(
            f"The regression on {listing(z.name for z in model.covariates)} was fitted separately on each error "
            "line that allowed it (Federer and Meredith 1991), and means are adjusted to the covariates' means."
        )
    if missing:
        sentences.append(
            f"Missing values ({missing}) were estimated by least squares in the lowest stratum, with the "
            "residual degrees of freedom reduced to match."
        )
    if len(strata) > 1:
        sentences.append("Errors that combine strata have degrees of freedom by Satterthwaite's (1946) method.")
    return " ".join([*sentences, _CREDIT])


def reml_method(model: Model, random: list[str], ss_type: int, df_method: str, slopes: str, ar1: str | None) -> str:
    effects = f"random effects for {listing(random)}" if random else "no random effect but the residual"
    method = "Kenward and Roger's (1997)" if df_method == "kenward-roger" else "Satterthwaite's (1946)"
    sentences = [
        f"The response, {model.response.name}, was analysed by a linear mixed model with {effects}, fitted by "
        "residual maximum likelihood (REML).",
        *_terms(model),
    ]
    if ar1:
        sentences.append(f"Residuals followed a first-order autoregression over the levels of {ar1}.")
    if model.covariates:
        how = "a separate slope in each stratum that allowed one" if slopes == "stratum" else "one slope for all strata"
        sentences.append(f"The model adjusted for {listing(z.name for z in model.covariates)}, with {how}.")
    sentences.append(f"F tests are of type {ss_type}; they and all comparisons use {method} degrees of freedom.")
    return " ".join([*sentences, _CREDIT])


_CREDIT = f"Calculations used errorstrata {__version__}."


def _terms(model: Model) -> list[str]:
    structure = model.structure
    sentences = []
    if structure.treatments:
        sentences.append(f"The fixed terms were {listing(map(term_name, structure.treatments), 10)}.")
    if chosen := [name for name in factors_of(structure.random) if name not in factors_of(structure.treatments)]:
        sentences.append(f"Terms with {listing(chosen)} were taken as random, in the unrestricted mixed model.")
    return sentences
