"""The caption and footnotes of a table for a manuscript: all that a reader needs to take it alone."""

from collections.abc import Iterator

import numpy as np

from errorstrata.ancova.analysis import StratumAnalysis
from errorstrata.errors import listing
from errorstrata.formula.terms import factors_of, term_name
from errorstrata.inference.analysis import Analysis
from errorstrata.report.documents.manuscript_parts import GAP, Manuscript, ResponseColumn, attributed, crossed

_UNADJUSTED = "t tests with no adjustment for multiple comparisons"
_LETTER_TESTS = {
    "none": _UNADJUSTED,
    "lsd": _UNADJUSTED,
    "tukey": "Tukey's test",
    "bonferroni": "t tests with Bonferroni's adjustment",
    "holm": "t tests with Holm's adjustment",
    "sidak": "t tests with Šidák's adjustment",
    "scheffe": "Scheffé's test",
    "fdr": "t tests with Benjamini and Hochberg's false discovery rate",
    "snk": "the Student-Newman-Keuls test",
    "duncan": "Duncan's multiple range test",
    "dunnett": "Dunnett's test",
    "scott-knott": "Scott and Knott's method",
}
_DF_METHODS = {"kenward-roger": "Kenward-Roger", "satterthwaite": "Satterthwaite's"}
# An average s.e.d. is remarked on when that of some pair differs from it by this share.
_NOTICEABLE = 0.005


def comparison_test(adjust: str | None) -> str:
    """The name of the test that `adjust` chooses."""
    adjust = (adjust or "none").lower()
    return _LETTER_TESTS.get(adjust, adjust)


def caption_of(table: Manuscript) -> str:
    responses = [column.heading for column in table.columns]
    subject = listing(responses) if len(responses) <= 4 else f"{len(responses)} responses"
    return f"Means of {subject} by {listing(factors_of(table.terms))}."


def footnotes_of(table: Manuscript, has_gaps: bool) -> list[str]:
    """A paragraph on how to read the table, and then those on how the numbers were made."""
    reading = [*_letter_sentences(table), *_error_sentences(table), "n is the number of observations in a mean."]
    if has_gaps:
        reading.append(f"A dash ({GAP}) marks what was not, or could not be, estimated or tested.")
    methods = attributed({column.heading: _method_sentences(table, column) for column in table.columns})
    return [" ".join(reading), *(opening + " ".join(sentences) for opening, sentences in methods)]


def _letter_sentences(table: Manuscript) -> Iterator[str]:
    if not table.letters:
        return
    adjust, level = table.adjust.lower(), f"{100 * table.alpha:g}%"
    opening = "Within a column and under one heading, means that share a letter"
    if adjust == "scott-knott":
        yield f"{opening} fall in one group by Scott and Knott's method at the {level} level."
    else:
        yield f"{opening} do not differ significantly at the {level} level, by {comparison_test(adjust)}."
    for term, by in table.by.items():
        yield f"For {crossed(term)}, letters compare only means at the same {listing(by)}."
    means = [found for column in table.columns for found in column.means.values()]
    if any((found["mean"].notna() & (found["letters"] == "")).any() for found in means):
        yield "Means without a letter could not be compared."


def _error_sentences(table: Manuscript) -> Iterator[str]:
    shown = {column.error for column in table.columns}
    if "sed" in shown:
        yield "s.e.d. is the standard error of a difference between two means, with its df in parentheses."
    if "lsd" in shown:
        yield "l.s.d. is the least significant difference between two means, with its df in parentheses."
        if table.letters and comparison_test(table.adjust) != _UNADJUSTED:
            yield "Unlike the letters, it is not adjusted for multiple comparisons."
    if "limits" in shown:
        yield (
            f"After a mean are its {100 * (1 - table.alpha):g}% confidence limits; their overlap is no test of a "
            "difference."
        )


def _method_sentences(table: Manuscript, column: ResponseColumn) -> Iterator[str]:
    analysis = column.analysis
    yield _model_sentence(analysis)
    yield from _scale_sentences(table, column)
    if means := [f"{name} = {mean:.4g}" for name, mean in analysis.layout.variables.means.items()]:
        yield f"Means are at {listing(means, len(means))}."
        is_sequential = isinstance(analysis, StratumAnalysis) and analysis.ancova.plan.ss_type != 3
        if is_sequential and any(term.powers and term.factors for term in analysis.effects.terms):
            yield "The F test of a factor compares its levels over all the observed values."
    if analysis.covariates:
        yield f"Means and tests are adjusted for {listing(analysis.covariates, len(analysis.covariates))}."
    if table.weights:
        yield f"Means average over the other factors with {table.weights} weights."
    yield from _missing_sentences(analysis)
    if column.error in ("sed", "lsd"):
        kinds = np.vstack([errors[["sed_min", "sed", "sed_max"]] for errors in column.errors.values()])
        least, average, most = kinds[kinds[:, 1] > 0].T
        spread = (np.maximum(most - average, average - least) / average).max(initial=0)
        if spread >= _NOTICEABLE:
            yield (
                "Errors of differences are averages over pairs of means; that of a single pair differs by up to "
                f"{np.ceil(100 * spread):.0f}%."
            )


def _model_sentence(analysis: Analysis) -> str:
    call, groupings = analysis.origin.call, analysis.model.structure.groupings
    terms = listing(map(term_name, groupings), len(groupings))
    if isinstance(analysis, StratumAnalysis):
        sentence = "Analysis of covariance" if analysis.covariates else "Analysis of variance"
        if groupings:
            sentence += f" with error strata for {terms}"
        if call.get("ss_type"):
            return f"{sentence}; sums of squares are of type {call['ss_type']}."
        return f"{sentence}." if analysis.ancova.plan.is_orthogonal else f"{sentence}; sums of squares are sequential."
    sentence = f"Generalized linear mixed model ({call['family']})" if "family" in call else "Linear mixed model (REML)"
    details = [f"variance components for {terms}"] if groupings else []
    if "ar1" in call:
        details.append(f"autoregressive errors over {call['ar1']}")
    if "variance" in call:
        details.append(f"the variance model {call['variance']}")
    if details:
        sentence += f" with {', and '.join(details)}"
    if call.get("df_method") in _DF_METHODS:
        sentence += f"; F tests are of type {call['ss_type']}, with {_DF_METHODS[str(call['df_method'])]} df"
    return f"{sentence}."


def _scale_sentences(table: Manuscript, column: ResponseColumn) -> Iterator[str]:
    response, has_link = column.analysis.model.response, "family" in column.analysis.origin.call
    scale = "the link scale" if has_link else f"the scale of {response.name}"
    if column.carried_back:
        medians = "" if has_link else ", and estimate medians"
        yield f"Means are back-transformed from {scale}, on which all tests were made{medians}."
        if table.error in ("sed", "lsd"):
            yield "An s.e.d. or l.s.d. has no meaning after back-transformation, so limits are given."
    elif has_link or response.code is not None:
        yield f"All figures are on {scale}."


def _missing_sentences(analysis: Analysis) -> Iterator[str]:
    estimated = int(np.isnan(analysis.response).sum())
    left_out = 0 if analysis.rows is None else len(analysis.origin.index) - len(analysis.rows)
    if estimated:
        sentence = "One missing value was" if estimated == 1 else f"{estimated:,} missing values were"
        if len(analysis.strata) > 1:
            yield f"{sentence} estimated, so F tests above the lowest stratum are approximate."
        else:
            yield f"{sentence} estimated."
    if left_out:
        yield "One missing value was left out." if left_out == 1 else f"{left_out:,} missing values were left out."
