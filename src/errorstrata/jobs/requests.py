"""The further tables that a command line or a spec can ask for, as sections of a document."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from errorstrata.api.anova import Fit
from errorstrata.api.checks import among_within, covariate_effects, manova, repeated_measures, slope_homogeneity
from errorstrata.api.design import Design
from errorstrata.api.inference import Inference
from errorstrata.api.results import record_of
from errorstrata.data.names import free_name
from errorstrata.errors import InputError
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.contrasts import contrast_weights
from errorstrata.inference.means import means_of
from errorstrata.jobs.keys import TEXTS
from errorstrata.jobs.planning import PLANNING_OPTIONS, planning_section
from errorstrata.jobs.reporting import REPORTING, head_of, reporting_section, with_details
from errorstrata.report.document import Document, Grid, Section
from errorstrata.report.documents import document_of
from errorstrata.report.means import labelled

_MEANS = {"term": str, "alpha": float, "weights": str}
_FAMILY = {**_MEANS, "by": TEXTS, "adjust": str, "scale": str}

# Each request's options and their types. The first option, if there is any, is required.
OPTIONS: dict[str, dict[str, Any]] = {
    "compare": {**_FAMILY, "control": (str, int, float, list), "alternative": str},
    "sed": {**_MEANS, "df_method": str},
    "letters": _FAMILY,
    "contrast": {"term": str, "weights": (str, dict), "margins": str},
    "split": {"factors": dict},
    "trends": {"x": str, "by": TEXTS, "degree": int, "alpha": float},
    "simple_effects": {"term": str, "by": TEXTS, "weights": str},
    "effect_sizes": {},
    "assumptions": {},
    "permutation_test": {"seed": int, "permutations": int},
    "blups": {"term": str},
    "covariance": {"factor": str},
    "compare_fits": {"variance": str, "blocks": str},
    "among_within": {},
    "covariate_effects": {},
    "slope_homogeneity": {},
    "manova": {},
    "repeated_measures": {"subject": str, "alpha": float},
    **PLANNING_OPTIONS,
}
# In a spec these are a list of names, not a table of options.
NAMED_ALONE = ("blups", "covariance")
CHECKS: dict[str, tuple[Callable[[Fit], pd.DataFrame], str]] = {
    "among_within": (among_within, "Slopes among and within classes"),
    "covariate_effects": (covariate_effects, "Did the treatments affect the covariates?"),
    "slope_homogeneity": (slope_homogeneity, "Do slopes differ between treatments?"),
    "manova": (manova, "Response and covariates jointly"),
}
_AMONG_WITHIN_PARTS = (
    "covariate among_slope among_se within_slope within_se",
    "ss_among ss_difference F_difference p_difference",
    "df_remainder ss_remainder F_remainder p_remainder",
    "covariate F_smith df_smith p_smith",
)


class Request(NamedTuple):
    """A further table that is asked for, and its options."""

    kind: str
    options: Mapping[str, Any]


def extended(
    document: Document,
    subject: Inference[Analysis] | Design,
    data: pd.DataFrame,
    requests: list[Request],
    refit: Callable[..., Any] | None = None,
) -> Document:
    # A table of s.e.d.s that is asked for takes the key of the one that stands under the means.
    asked = {f"sed {options['term']}" for kind, options in requests if kind == "sed"}
    asked |= {f"covariance {options['factor']}" for kind, options in requests if kind == "covariance"}
    predicted = {f"blups {options['term']}" for kind, options in requests if kind == "blups"}
    sections = [_without_data(s, asked) for s in document.sections if getattr(s.parts[0], "key", "") not in predicted]
    notes = list(document.notes)
    for kind, options in requests:
        if kind == "repeated_measures":
            more = document_of(record_of(repeated_measures(_anova_fit(subject, kind), **options)))
            sections, notes = [*sections, *more.sections], [*notes, *more.notes]
        elif kind in CHECKS:
            is_mixed = kind == "slope_homogeneity" and not isinstance(subject, Design)
            sections.append(_check(subject if is_mixed else _anova_fit(subject, kind), kind))
        elif kind in REPORTING:
            sections.append(reporting_section(subject, kind, dict(options), refit))
        elif "term" in options:
            sections.append(_inference(subject, kind, dict(options)))
        else:
            design = subject if isinstance(subject, Design) else _anova_fit(subject, kind).design
            sections.append(planning_section(design, data, kind, dict(options)))
    record = {"requests": [{"table": kind, **options} for kind, options in requests]} if requests else {}
    return replace(document, sections=sections, notes=notes, call=document.call | record)


def _without_data(section: Section, keys: set[str]) -> Section:
    parts = [replace(p, data=None) if isinstance(p, Grid) and p.key in keys else p for p in section.parts]
    return replace(section, parts=parts)


def _anova_fit(subject: object, kind: str) -> Fit:
    if not isinstance(subject, Fit):
        raise InputError(f"{kind} needs the error lines of an analysis. Ask for it with anova.")
    return subject


def _check(fit: Any, kind: str) -> Section:
    function, title = CHECKS[kind]
    table = function(fit)
    if not len(table):
        return Section(title, ["There is nothing to test."])
    if kind == "slope_homogeneity" and isinstance(fit, Fit):
        # Tests of a higher stratum's covariate have a key of their own, so that JSON format 1 keeps its rows.
        within = table["stratum"].isin(fit.slopes["stratum"])
        across = Grid("slopes_across_strata", table[~within].reset_index(drop=True) if not within.all() else None, None)
        return Section(title, [Grid(kind, table[within].reset_index(drop=True), table, by="stratum"), across])
    if kind != "among_within":
        return Section(title, [Grid(kind, table, table, by="stratum" if "stratum" in table else None)])
    slopes, *tests = (table[["stratum", "source", *part.split()]] for part in _AMONG_WITHIN_PARTS)
    advice = "This split is for a covariate that the treatments may have affected, not for routine use."
    grids = [Grid("", None, part.drop_duplicates(), by="stratum") for part in tests]
    return Section(title, [Grid(kind, table, slopes, by="stratum"), *grids, advice])


def _inference(fit: Inference[Analysis] | Design, kind: str, options: dict[str, Any]) -> Section:
    if not isinstance(fit, Inference):
        raise InputError(f"{kind} needs a response. Ask for it with anova, reml or glmm.")
    term = options.pop("term")
    if kind == "contrast":
        options.setdefault("weights", "poly")
    table = getattr(fit, kind)(term, **options)
    shown, remarks = head_of(table)
    if kind in ("compare", "letters"):
        shown = labelled(shown, table.columns[: table.columns.get_loc("se") - 1])
    if kind == "sed":
        shown["same"] = shown["same"].replace("", "(none)")
    if kind == "contrast":
        shown = shown[["contrast", "estimate", "se", "ss", "num_df", "df", "F", "p"]].dropna(axis=1, how="all")
    if kind == "letters":
        spread = ["se"] if options.get("scale") == "response" else ["lower", "upper"]
        shown = shown.drop(columns=["df", *spread, "n", "unadjusted"])
    titles = {
        "compare": "Comparisons",
        "sed": "Errors of differences",
        "letters": "Letters",
        "contrast": "Contrasts",
    }
    parts: list[Grid | str] = [Grid(f"{kind} {term}", table, shown), *remarks]
    if kind == "letters":
        parts.append("Means that share a letter do not differ significantly.")
    if kind == "contrast" and isinstance(weights := options.pop("weights"), Mapping):
        parts.append(_weights_by_level(fit, term, weights))
    return Section(with_details(f"{titles[kind]} of {term}", options), parts)


def _weights_by_level(fit: Inference[Analysis], term: str, weights: Mapping[str, Any]) -> Grid:
    """Which mean got which weight, since levels are sorted and the user may have had another order in mind."""
    means = means_of(record_of(fit), term)
    columns = means.levels(means.margin.factors)
    levels = list(columns)
    for name, coefficients in weights.items():
        columns[free_name(f"weight in {name}", columns)] = contrast_weights(means, name, coefficients)
    table = pd.DataFrame(columns)
    return Grid("", None, labelled(table[table.drop(columns=levels).any(axis=1)], levels))
