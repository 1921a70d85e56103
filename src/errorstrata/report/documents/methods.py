"""A paragraph for the methods section of a paper."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from errorstrata.ancova.analysis import StratumAnalysis
from errorstrata.errors import listing
from errorstrata.formula.model import Model
from errorstrata.formula.terms import Term, factors_of
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.estimates import USUAL_LEVEL
from errorstrata.report.documents.footnotes import comparison_test
from errorstrata.report.documents.manuscript_parts import crossed, crossed_and_outer

if TYPE_CHECKING:
    from errorstrata.mixed.analysis import MixedAnalysis

_MOST_LISTED = 10


def methods_sentences(analysis: Analysis, requests: Sequence[Mapping[str, Any]] = ()) -> list[str]:
    """The trial, the model and the tests. `requests` are the further tables in the report."""
    from errorstrata.mixed.analysis import MixedAnalysis

    if isinstance(analysis, StratumAnalysis):
        model = _anova_method(analysis)
    else:
        assert isinstance(analysis, MixedAnalysis)
        model = _mixed_method(analysis)
    left_out = [note.statement for note in analysis.notes if note.code == "rows-chosen"]
    return [*left_out, *_trial(analysis), *model, *_scale(analysis), *dict.fromkeys(_comparisons(requests))]


def _trial(analysis: Analysis) -> Iterator[str]:
    layout, structure = analysis.layout, analysis.model.structure
    sizes = [f"{crossed(term)} ({layout.size(layout.mask(term)):,})" for term in structure.blocks]
    observed = np.count_nonzero(~np.isnan(analysis.response))
    grouping = f", grouped by {listing(sizes, _MOST_LISTED)}" if sizes else ""
    yield f"There were {observed:,} observations{grouping}."
    levels = [f"{name} ({layout.size(layout.mask([name])):,} levels)" for name in structure.treatment_factors]
    if levels:
        yield f"The treatment factor{' was' if len(levels) == 1 else 's were'} {listing(levels, _MOST_LISTED)}."


def _scale(analysis: Analysis) -> Iterator[str]:
    if analysis.origin.scale.is_curved:
        yield "Tests were made on the scale of the analysis, and means and limits were back-transformed."


def _comparisons(requests: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    for request in (request for request in requests if request["table"] in ("compare", "letters")):
        level = f"{100 * request.get('alpha', USUAL_LEVEL):g}%"
        yield (
            f"Means of {request['term']} were compared by {comparison_test(request.get('adjust'))}, at the "
            f"{level} level."
        )


def _anova_method(analysis: StratumAnalysis) -> list[str]:
    model, plan = analysis.model, analysis.ancova.plan
    strata = [name for name, df in zip(plan.strata.names, plan.strata.df, strict=True) if df]
    kind = "covariance" if model.covariates else "variance"
    layers = "one error stratum" if len(strata) == 1 else f"{len(strata)} error strata ({listing(strata)})"
    sentences = [
        f"The data were analysed by analysis of {kind} with {layers}.",
        *_terms(model),
        "Each term had an F test against the error of the stratum in which it is estimated, where there was one.",
    ]
    if plan.ss_type:
        sentences.append(f"Sums of squares are of type {plan.ss_type} within each stratum.")
    elif not plan.is_orthogonal:
        sentences.append("Sums of squares are sequential within each stratum.")
    if model.covariates:
        sentences.append(
            f"The regression on {listing(z.name for z in model.covariates)} was fitted separately on each error "
            "line that allowed it (Federer and Meredith 1991), and means are adjusted to the covariates' means."
        )
    if missing := len(analysis.known_covariates):
        sentences.append(
            f"Missing values ({missing}) were estimated by least squares in the lowest stratum, with the "
            "residual degrees of freedom reduced to match."
        )
    if len(strata) > 1:
        sentences.append("Errors that combine strata have degrees of freedom by Satterthwaite's (1946) method.")
    return sentences


def _mixed_method(analysis: MixedAnalysis) -> list[str]:
    from errorstrata.mixed.families.analysis import CountAnalysis
    from errorstrata.report.documents.reml import variance_in_words

    model, call, components = analysis.model, analysis.origin.call, analysis.fitted.components
    random = [component.label.name for component in components[:-1] if not component.is_family]
    effects = f"random effects for {listing(random, 20)}" if random else "no random effect but the residual"
    kind, fitting = "linear mixed model", "residual maximum likelihood (REML)"
    if isinstance(analysis, CountAnalysis):
        kind = f"{analysis.counts.family.title} mixed model with the {call['link']} link and"
        fitting = "restricted pseudo-likelihood (Schall 1991; Wolfinger and O'Connell 1993)"
        if call.get("estimation") == "laplace":
            fitting = (
                "maximum likelihood with the Laplace approximation. Standard errors and tests used variances that "
                "allow for the estimation of the fixed effects, as in REML"
            )
    sentences = [
        f"The data were analysed by {'an' if kind[0] in 'aeiou' else 'a'} {kind} with {effects}, fitted by {fitting}.",
        *_terms(model),
        *variance_in_words(analysis),
    ]
    given = {
        "total": "The number of trials was {}.",
        "exposure": "The logarithm of {} was an offset.",
        "frequency": "Each row stood for as many units as {} gave.",
        "unit_weights": "Each error's variance was divided by {}.",
        "unit_variances": "Each error's variance was taken as known, and equal to {}.",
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
    if model.structure.terms:
        sentences.append(
            f"F tests are of type {call['ss_type']}; they and all comparisons use {method} degrees of freedom."
        )
    return sentences


def _factors_in_words(term: Term, terms: Sequence[Term]) -> str:
    inner, outer = crossed_and_outer(term, terms)
    return f"{crossed(inner)} within {crossed(outer)}" if inner and outer else crossed(term)


def _terms(model: Model) -> list[str]:
    structure = model.structure
    sentences = []
    if structure.terms:
        names = [
            term.name if term.powers else _factors_in_words(term.factors, structure.treatments)
            for term in structure.terms
        ]
        sentences.append(f"The fixed term{' was' if len(names) == 1 else 's were'} {listing(names, _MOST_LISTED)}.")
    if chosen := [name for name in factors_of(structure.random) if name not in structure.fixed_factors]:
        sentences.append(f"Terms with {listing(chosen)} were taken as random, in the unrestricted mixed model.")
    return sentences
