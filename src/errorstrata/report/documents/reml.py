"""The sections of a mixed model."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from errorstrata.arrays import ratio
from errorstrata.data.factor import label_text
from errorstrata.data.names import free_name
from errorstrata.formula.terms import factors_of, term_name
from errorstrata.mixed.analysis import MixedAnalysis
from errorstrata.mixed.families.analysis import CountAnalysis
from errorstrata.mixed.families.family import LAPLACE
from errorstrata.mixed.inference.parameters import covariance_matrices, covariance_table, effective_dimensions
from errorstrata.mixed.inference.predictions import blups_table, heritability, predictable_terms
from errorstrata.report.documents.document import Grid, Section
from errorstrata.report.documents.means import labelled
from errorstrata.report.formats.cells import decimals_for, number

# The most levels whose correlations are shown as a square.
_MOST_CORRELATED = 16


def mixed_title(analysis: MixedAnalysis) -> str:
    if not isinstance(analysis, CountAnalysis):
        return "REML analysis"
    title = analysis.counts.family.title
    return f"{title[0].upper()}{title[1:]} mixed model"


def mixed_facts(analysis: MixedAnalysis) -> list[tuple[str, str]]:
    call, facts = analysis.origin.call, []
    if isinstance(analysis, CountAnalysis):
        family = analysis.counts.family
        size = f", {family.size_words} {call[family.size_option]}" if family.size_option in call else ""
        dispersion = {
            "units": "a variance for each unit",
            "scale": f"{number(analysis.dispersion, 4)} times the {analysis.family} variance",
            "none": f"the {analysis.family} variance alone",
        }
        facts.append(("Family", f"{analysis.family} with the {call['link']} link{size}"))
        if family.dispersion_words or not family.acts_as:
            own = family.dispersion_words.format(number(analysis.dispersion, 4))
            facts.append(("Dispersion", own or dispersion[analysis.kind_of_dispersion]))
        if analysis.estimation == LAPLACE:
            facts.append(
                ("Estimation", f"Laplace approximation, with a log likelihood of {analysis.log_likelihood:.2f}")
            )
    return facts + [
        (label, str(call[key]))
        for label, key in (
            ("Variance", "variance"),
            ("Weights", "unit_weights"),
            ("Known variances", "unit_variances"),
            ("Frequencies", "frequency"),
        )
        if key in call
    ]


def variance_in_words(analysis: MixedAnalysis) -> list[str]:
    """A sentence for each structured term."""
    sentences = []
    for component in analysis.fitted.components:
        if component.label.words:
            are_errors = component.stratum == analysis.strata.lowest
            subject = f"The errors ({component.label.name})" if are_errors else f"The effects of {component.label.name}"
            apart = component.written.plain
            sentences.append(
                f"{subject} have "
                f"{component.label.words}{f', independently for each {term_name(apart)}' if apart else ''}."
            )
    return sentences


def reml_sections(analysis: MixedAnalysis, most: int) -> list[Section]:
    """`most` is how many predictions of a term to show."""
    table, slopes, slope_test, components = analysis.table, analysis.slopes, analysis.slope_test, analysis.components
    call, rho, fitted = analysis.origin.call, analysis.rho, analysis.fitted
    heading = f"type {call['ss_type']}, {'Kenward-Roger' if fitted.sample.kenward_roger else 'Satterthwaite'}"
    on_link = " on the link scale" if analysis.family != "normal" else ""
    return [
        Section(
            f"Variance components{on_link}",
            [Grid("components", components, components if len(components) else None)],
        ),
        Section("Autocorrelation", [Grid("rho", rho, rho)]),
        _variance_model(analysis),
        *_correlations(analysis),
        Section(f"F tests of fixed terms ({heading})", [Grid("table", table, table if len(table) else None)]),
        Section(f"Covariate regressions{on_link}", [Grid("slopes", slopes, slopes if len(slopes) else None)]),
        Section(
            "Do the strata's slopes differ?", [Grid("slope_test", slope_test, slope_test if len(slope_test) else None)]
        ),
        *(predictions_section(analysis, term, most) for term in _of_interest(analysis)),
    ]


def _variance_model(analysis: MixedAnalysis) -> Section:
    parameters, is_written = (
        analysis.parameters,
        "variance" in analysis.origin.call or bool(analysis.model.structure.variance),
    )
    summary = {"dispersion": analysis.dispersion} if isinstance(analysis, CountAnalysis) else {}
    summary |= {} if np.isnan(analysis.log_likelihood) else {"loglik": analysis.log_likelihood}
    parts: list[Grid | str] = [Grid("fit", pd.DataFrame([summary]), None)]
    if not is_written:
        return Section("", [*parts, Grid("parameters", parameters, None)])
    structured = [component.label.name for component in analysis.fitted.components if component.label.words]
    shown = parameters[parameters["stratum"].isin(structured)]
    parts += [
        " ".join(variance_in_words(analysis)),
        Grid("parameters", parameters, shown if len(shown) else None, by="stratum"),
    ]
    if len(dimensions := effective_dimensions(analysis.fitted)):
        shown = dimensions.set_axis(["term", "variable", "effective dimension"], axis=1)
        parts.append(Grid("effective_dimensions", dimensions, shown, decimals=1))
        parts.append(
            "An effective dimension is the number of parameters that a spline is worth, beyond a straight line."
        )
    if analysis.family == "normal":
        parts.append(f"The residual log likelihood is {summary['loglik']:.2f}.")
    return Section("Variance model", [part for part in parts if part != ""])


def _correlations(analysis: MixedAnalysis) -> Iterator[Section]:
    for factor in factors_of(component.written.with_margin for component in analysis.fitted.components):
        parts: list[Grid | str] = [Grid(f"covariance {factor}", covariance_table(analysis.fitted, factor), None)]
        for name, levels, matrix in covariance_matrices(analysis.fitted, factor):
            sizes, labels = np.sqrt(matrix.diagonal()), [label_text(level) for level in levels]
            correlations = ratio(matrix, np.outer(sizes, sizes))
            between = correlations[np.triu_indices(len(matrix), 1)]
            if not np.nan_to_num(between).any():
                continue
            if len(matrix) > _MOST_CORRELATED:
                low, middle, high = np.nanquantile(between, [0, 0.5, 1])
                parts.append(
                    f"In {name} they run from {low:.2f} to {high:.2f}, with median {middle:.2f}. The workbook "
                    "lists them."
                )
                continue
            square = pd.DataFrame(np.where(np.tri(len(matrix), dtype=bool), correlations, np.nan), columns=labels)
            square.insert(0, free_name(name, labels), labels)
            parts.append(Grid("", None, square, decimals=2, has_own_headings=True))
        yield Section(f"Correlations between the levels of {factor}", parts)


def _of_interest(analysis: MixedAnalysis) -> list[str]:
    """The random terms that are treatments rather than blocks."""
    structure, found = analysis.model.structure, []
    for name, (place, averaged) in predictable_terms(analysis.fitted).items():
        component = analysis.fitted.components[place]
        factors = tuple(factor for factor in component.label.factors if factor not in averaged)
        # A factor that holds blocks, as a site does, is a sample of places and nothing to select from.
        is_place = set(factors) <= set(factors_of(structure.blocks)) and factors not in structure.blocks
        is_treatment = factors in structure.random or averaged or component.written.with_matrix
        if (len(factors) == 1 and is_treatment and not is_place) or component.written.inside(
            lambda kind: not kind.has_units
        ):
            found.append(name)
    return found


def predictions_section(analysis: MixedAnalysis, term: str, most: int) -> Section:
    """Ranked, with limits for the effect that are set about the prediction."""
    table, share = blups_table(analysis, analysis.fitted, term), heritability(analysis, analysis.fitted, term)
    keys = list(table.columns[: table.columns.get_loc("effect")])
    shown = labelled(table.sort_values("predicted", ascending=False, kind="stable").head(most), keys)
    ends = shown["predicted"].to_numpy() + special.ndtri(0.975) * np.outer([-1, 1], shown["se"])
    words = "The 95% limits are those of the effect, and take the variances as known."
    if analysis.origin.scale.is_curved:
        ends, shown["predicted"] = analysis.origin.scale.back(ends), analysis.origin.scale.back(shown["predicted"])
        words += " Predictions and limits are on the scale of the data, and effects on that of the analysis."
    shown[free_name("lower", keys)], shown[free_name("upper", keys)] = ends.min(axis=0), ends.max(axis=0)
    shown.insert(0, free_name("rank", keys), np.arange(1, len(shown) + 1))
    if len(shown) < len(table):
        words = (
            f"These are the highest {len(shown):,} of {len(table):,}; the workbook or JSON file has them all. {words}"
        )
    is_plain = not analysis.origin.scale.is_curved and "slope" not in table
    grid = Grid(
        f"blups {term}",
        table,
        shown,
        decimals=max(decimals_for(table["se"].to_numpy(), 3) or 0, 2) if is_plain else None,
    )
    summary = Grid(f"heritability {term}", pd.DataFrame({"term": [term], "heritability": share}), None)
    return Section(f"Predictions of {term} (heritability {share:.2f})", [grid, summary, words])
