"""The sections for parts of lines, trends, predictions and the other tables that papers report."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.api.anova import Fit
from errorstrata.api.inference import Inference
from errorstrata.api.reporting import assumptions, effect_sizes, permutation_test
from errorstrata.api.results import record_of
from errorstrata.errors import AnalysisWarning, InputError, listing
from errorstrata.report.anova import informative_columns
from errorstrata.report.document import Grid, Section
from errorstrata.report.documents import REPORTED_MEANS
from errorstrata.report.means import labelled
from errorstrata.report.write import assumptions_section

REPORTING = (
    "split",
    "trends",
    "simple_effects",
    "effect_sizes",
    "assumptions",
    "permutation_test",
    "blups",
    "covariance",
    "compare_fits",
)
# A table longer than the first is shown only as far as the second.
_LONG, _HEAD = 5_000, 100


def head_of(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """What to show of a table, and a remark if that is not all of it."""
    if len(table) <= _LONG:
        return table.copy(), []
    return table.head(_HEAD).copy(), [
        f"These are the first {_HEAD} of {len(table):,} rows. -o results.json saves them all."
    ]


def with_details(title: str, options: Mapping[str, Any]) -> str:
    details = ", ".join(
        f"{name} {listing(value) if isinstance(value, list) else value}" for name, value in options.items()
    )
    return f"{title} ({details})" if details else title


def reporting_section(fit: object, kind: str, options: dict[str, Any], refit: Callable[..., Any] | None) -> Section:
    from errorstrata.api.reml import RemlFit, compare_fits
    from errorstrata.report.reml import predictions_section

    if not isinstance(fit, Inference):
        raise InputError(f"{kind} needs a response. Ask for it with anova, reml or glmm.")
    match kind:
        case "split":
            table = fit.split(options["factors"])
            shown = informative_columns(table) if "stratum" in table else table
            return Section(
                "Lines and their parts", [Grid(kind, table, shown, by="stratum" if "stratum" in table else None)]
            )
        case "trends":
            x = options.pop("x")
            return _section(with_details(f"Trends in {x}", options), f"trends {x}", fit.trends(x, **options), "power")
        case "simple_effects":
            term = options.pop("term")
            table = fit.simple_effects(term, **{"by": None, **options})
            return _section(with_details(f"Simple effects of {term}", options), f"{kind} {term}", table, "df")
        case "effect_sizes":
            table = effect_sizes(fit)
            return Section("Effect sizes", [Grid(kind, table, table.drop(columns="stratum").dropna(axis=1, how="all"))])
        case "assumptions":
            return assumptions_section(assumptions(fit))
        case "permutation_test":
            if not isinstance(fit, Fit):
                raise InputError(
                    "permutation_test permutes the units of an analysis by stratum. Ask for it with anova."
                )
            table = permutation_test(fit, **options)
            shown = table.assign(exact=np.where(table["exact"], "yes", "no"))
            return Section(f"Randomization tests (seed {options['seed']})", [Grid(kind, table, shown, by="stratum")])
    if not isinstance(fit, RemlFit):
        raise InputError(f"{kind} needs a mixed model. Ask for it with reml or glmm.")
    if kind == "blups":
        return predictions_section(record_of(fit), options["term"], REPORTED_MEANS)
    if kind == "covariance":
        factor = options["factor"]
        return _section(
            f"Covariances between the levels of {factor}", f"{kind} {factor}", fit.covariance(factor), "covariance"
        )
    assert refit is not None
    keeps_known = "known(" in options["variance"]
    with warnings.catch_warnings(action="ignore", category=AnalysisWarning):
        other = refit(**options, ar1=None, **({} if keeps_known else {"known": None}))
    table = compare_fits(other, fit)
    words = ", ".join(f"{name} {value or '(none)'}" for name, value in options.items())
    shown = pd.concat([pd.DataFrame({"model": [words, "this one"]}), table], axis=1)
    return Section("Variance models compared", [Grid(kind, table, shown)])


def _section(title: str, key: str, table: pd.DataFrame, first_number: str) -> Section:
    shown, remarks = head_of(table)
    return Section(
        title, [Grid(key, table, labelled(shown, table.columns[: table.columns.get_loc(first_number)])), *remarks]
    )
