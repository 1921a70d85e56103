"""A paragraph for the methods section of a paper."""

from typing import Any

from errorstrata.ancova.analysis import StratumAnalysis
from errorstrata.errors import listing
from errorstrata.formula.model import Model
from errorstrata.formula.terms import factors_of, term_name
from errorstrata.inference.analysis import Analysis
from errorstrata.mixed.analysis import MixedAnalysis
from errorstrata.version import __version__


def methods_paragraph(analysis: Analysis) -> str:
    if isinstance(analysis, StratumAnalysis):
        plan = analysis.ancova.plan
        strata = [name for name, df in zip(plan.strata.names, plan.strata.df, strict=True) if df]
        return _anova_method(analysis.model, strata, plan.ss_type, len(analysis.known_covariates), plan.is_orthogonal)
    assert isinstance(analysis, MixedAnalysis)
    call: dict[str, Any] = analysis.origin.call
    random = [c.label.name for c in analysis.fitted.components[:-1]]
    time = call.get("ar1")
    return _reml_method(analysis.model, random, call["ss_type"], call["df_method"], call["slopes"], time)


def _anova_method(model: Model, strata: list[str], ss_type: int | None, missing: int, orthogonal: bool) -> str:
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


def _reml_method(model: Model, random: list[str], ss_type: int, df_method: str, slopes: str, ar1: str | None) -> str:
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
