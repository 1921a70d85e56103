"""A paragraph for the methods section of a paper."""

from __future__ import annotations

from typing import TYPE_CHECKING

from errorstrata.ancova.analysis import StratumAnalysis
from errorstrata.errors import listing
from errorstrata.formula.model import Model
from errorstrata.formula.terms import factors_of
from errorstrata.inference.analysis import Analysis
from errorstrata.version import __version__

if TYPE_CHECKING:
    from errorstrata.mixed.analysis import MixedAnalysis


def methods_paragraph(analysis: Analysis) -> str:
    from errorstrata.mixed.analysis import MixedAnalysis

    if isinstance(analysis, StratumAnalysis):
        plan = analysis.ancova.plan
        strata = [name for name, df in zip(plan.strata.names, plan.strata.df, strict=True) if df]
        return _anova_method(analysis.model, strata, plan.ss_type, len(analysis.known_covariates), plan.is_orthogonal)
    assert isinstance(analysis, MixedAnalysis)
    return _mixed_method(analysis)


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


def _mixed_method(analysis: MixedAnalysis) -> str:
    from errorstrata.mixed.families.pseudo_likelihood import CountAnalysis
    from errorstrata.report.documents.reml import variance_in_words

    model, call, components = analysis.model, analysis.origin.call, analysis.fitted.components
    random = [component.label.name for component in components[:-1]]
    effects = f"random effects for {listing(random, 20)}" if random else "no random effect but the residual"
    kind, fitting = "linear mixed model", "residual maximum likelihood (REML)"
    if isinstance(analysis, CountAnalysis):
        kind = f"{analysis.counts.family.title} mixed model with the {call['link']} link and"
        fitting = "restricted pseudo-likelihood (Schall 1991; Wolfinger and O'Connell 1993)"
    sentences = [
        f"The response, {model.response.name}, was analysed by a {kind} with {effects}, fitted by {fitting}.",
        *_terms(model),
        *variance_in_words(analysis),
    ]
    given = {
        "total": "The number of trials was {}.",
        "exposure": "The logarithm of {} was an offset.",
        "unit_weights": "Each error's variance was divided by {}.",
    }
    sentences += [words.format(call[key]) for key, words in given.items() if key in call]
    if call.get("dispersion") == "scale":
        sentences.append("A multiplier of the variance allowed for over-dispersion.")
    if model.covariates:
        how = (
            "a separate slope in each stratum that allowed one"
            if analysis.options.by_stratum
            else "one slope for all strata"
        )
        sentences.append(f"The model adjusted for {listing(z.name for z in model.covariates)}, with {how}.")
    method = "Kenward and Roger's (1997)" if analysis.fitted.sample.kenward_roger else "Satterthwaite's (1946)"
    sentences.append(
        f"F tests are of type {call['ss_type']}; they and all comparisons use {method} degrees of freedom."
    )
    return " ".join([*sentences, _CREDIT])


_CREDIT = f"Calculations used errorstrata {__version__}."


def _terms(model: Model) -> list[str]:
    structure = model.structure
    sentences = []
    if structure.terms:
        sentences.append(f"The fixed terms were {listing((term.name for term in structure.terms), 10)}.")
    if chosen := [name for name in factors_of(structure.random) if name not in structure.fixed_factors]:
        sentences.append(f"Terms with {listing(chosen)} were taken as random, in the unrestricted mixed model.")
    return sentences
