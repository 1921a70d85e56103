"""The controls beside the report."""

from collections.abc import Sequence
from contextlib import suppress

import pandas as pd

from errorstrata.api.anova import Fit
from errorstrata.api.results import record_of
from errorstrata.app.choices import Choices
from errorstrata.app.formulas import Formulas
from errorstrata.app.nesting import quoted
from errorstrata.app.rendering import render
from errorstrata.app.specs import Outcome
from errorstrata.data.factor import label_text
from errorstrata.errors import InputError
from errorstrata.formula.expressions import Expression
from errorstrata.formula.model import read_covariates, read_structure
from errorstrata.formula.structure import Structure
from errorstrata.formula.terms import factors_of, term_name
from errorstrata.formula.tokens import Names
from errorstrata.inference.adjust import LETTER_ADJUSTMENTS
from errorstrata.jobs.options import options_of
from errorstrata.jobs.tables import tables_of
from errorstrata.mixed.covariance.structure import STRUCTURES
from errorstrata.mixed.families.family import FAMILIES

_MOST_TERMS = 40
_MOST_COLUMNS = 200
# A factor with more levels gets no form with a field for each.
_MOST_LEVELS = 30


def options_panel(choices: Choices, formulas: Formulas) -> str:
    columns = formulas.interview.relations.names
    structure, random, covariates = Structure((), ()), formulas.options.get("random"), tuple[Expression, ...]()
    with suppress(InputError):
        covariates = read_covariates(formulas.covariates, Names(columns))
        numeric = formulas.options.get("numeric")
        structure = read_structure(
            formulas.treatments or "1", Names(columns), formulas.blocks, random, numeric, covariates
        )
    responses = _scales(formulas.first, columns) if formulas.first else []
    groupings = structure.groupings[:_MOST_TERMS]
    lists = {
        "columns": columns[:_MOST_COLUMNS],
        "terms": [term_name(term) for term in structure.treatments[:_MOST_TERMS]],
        "factors": structure.fixed_factors,
        "treatments": structure.treatment_factors,
        "numbers": factors_of([structure.variables, *(covariate.columns for covariate in covariates)]),
        "groupings": [term_name(term) for term in groupings],
    }
    family = FAMILIES.get(formulas.options.get("family", ""))
    return render(
        "options.html",
        method=formulas.method,
        chosen=formulas.options,
        arguments=options_of(formulas.method),
        tables=[kind for kind in tables_of(formulas.method) if kind.form],
        lists=lists,
        levels=_levels(formulas.interview.relations.frame, structure.fixed_factors),
        responses=list(dict.fromkeys([*responses, formulas.response])),
        further={name: [name, *_scales(name, columns)[1:]] for name in formulas.further if name in columns},
        names=[quoted(name, columns) for name in lists["columns"]],
        units=[".".join(quoted(name, columns) for name in term) for term in groupings],
        letter_adjustments=LETTER_ADJUSTMENTS,
        links=family.links if family else (),
        has_own_dispersion=bool(family and family.acts_as),
        size_option=family.size_option if family else "",
        structures={
            keyword: f"{kind.over_time} ({keyword})" for keyword, kind in sorted(STRUCTURES.items()) if kind.over_time
        },
    )


def _scales(name: str, columns: list[str]) -> list[str]:
    return [form.format(quoted(name, columns)) for form in ("{}", "log({})", "sqrt({})")]


def _levels(frame: pd.DataFrame, factors: Sequence[str]) -> dict[str, list[str]]:
    distinct = {name: frame[name].dropna().drop_duplicates() for name in factors if name in frame}
    few = {name: values for name, values in distinct.items() if len(values) <= _MOST_LEVELS}
    return {
        name: list(map(label_text, values if values.dtype == object else values.sort_values()))
        for name, values in few.items()
    }


def power_form(outcome: Outcome, formulas: Formulas) -> str:
    """It starts from this trial's own variance components."""
    fit = outcome.job.subject
    if not isinstance(fit, Fit):
        return ""
    variances = zip(fit.components["stratum"], fit.components["variance"].fillna(0).clip(lower=0), strict=True)
    return render(
        "power.html",
        components={stratum: f"{variance:.4g}" for stratum, variance in variances},
        levels=_levels(outcome.job.data, record_of(fit).model.structure.fixed_factors),
    )
