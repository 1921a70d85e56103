"""`glmm`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.api.calls import Running, running
from errorstrata.api.categories import categories_of, read_labels
from errorstrata.api.mixed import PreparedMixed, prepare_mixed, read_column
from errorstrata.api.reml import RemlFit
from errorstrata.errors import DataError, InputError, listing, require_choice
from errorstrata.formula.model import Texts
from errorstrata.formula.scales import Scale
from errorstrata.mixed.families.analysis import CountAnalysis, fit_glmm
from errorstrata.mixed.families.family import DISPERSIONS, FAMILIES, LAPLACE, PSEUDO_LIKELIHOOD, Counts, Family
from errorstrata.mixed.families.links import LINKS
from errorstrata.mixed.families.maximum_likelihood import LaplaceFitted
from errorstrata.mixed.families.ordinal import MeanScore
from errorstrata.mixed.families.scores import ScoreAnalysis


def glmm(
    formula: str,
    data: Any,
    *,
    family: str,
    total: str | int | None = None,
    exposure: str | None = None,
    link: str | None = None,
    dispersion: str = "units",
    estimation: str | None = None,
    frequency: str | None = None,
    blocks: str | None = None,
    covariates: Texts = None,
    random: Texts = None,
    numeric: Texts = None,
    ss_type: int = 3,
    slopes: str = "stratum",
    df_method: str = "kenward-roger",
    ar1: str | None = None,
    variance: str | None = None,
    known: Mapping[str, pd.DataFrame] | None = None,
    unit_weights: str | None = None,
    accept: Texts = None,
) -> RemlFit:
    """A mixed model for counts, proportions, skewed measurements or ordered scores.

    Parameters
    ----------
    formula, data, blocks, covariates, random, numeric, ss_type, slopes, df_method, ar1, variance, known, accept
        As for `reml`.
    family : {"poisson", "binomial", "negative-binomial", "gamma", "ordinal"}
        A binomial response may have two labels, of which the later level is the success. Ordinal scores are numbers,
        or labels in a declared order.
    total : str or int, optional
        For the binomial: a column with the number of trials, or one number. Without it the data must be 0 or 1.
    exposure : str, optional
        For counts: a column, such as area or time, to which the expected count is proportional.
    link : {"log", "logit", "probit", "cloglog"}, optional
        Counts and the gamma have the log. The default for the binomial and the ordinal is the logit.
    dispersion : {"units", "scale", "none"}
        How Poisson or binomial units vary beyond the family's own variance: by a variance on the link scale like any
        other stratum's, by a multiple of that variance, or not at all. 0/1 data always have "none". With "scale", the
        values need not be whole.
    estimation : {"pseudo-likelihood", "laplace"}, optional
        Restricted pseudo-likelihood is the default for the Poisson and the binomial. The Laplace approximation gives a
        likelihood, and is less biased for small counts and 0/1 data.
    frequency : str, optional
        A column that says how many units each row stands for.
    unit_weights : str, optional
        A column by which the family's variance is divided for each unit.

    Returns
    -------
    RemlFit
        On the link scale. `scale="response"` gives rates, proportions or the probability of each score, and
        their ratios or odds ratios.

    Examples
    --------
    >>> counted = es.glmm("yield ~ variety*nitrogen", oats, family="poisson", blocks="block/variety")
    >>> counted.means("nitrogen", scale="response")["mean"].round().tolist()
    [78.0, 97.0, 113.0, 122.0]
    """
    with running("glmm", locals()) as call:
        kind, estimation = _read_choices(call)
        table, model = call.read_model()
        if labelled := read_labels(table, model.response, kind):
            call.arguments["data"] = labelled.data
        size = call.arguments.get(kind.size_option)
        ready = prepare_mixed(call, None if size is None else (kind.size_option, size))
        sizes, model = np.ones(len(ready.response)) if ready.extra is None else ready.extra, ready.prepared.model
        is_quasi = dispersion == "scale" and not kind.acts_as
        counts = Counts(kind, LINKS[link or kind.links[0]], ready.response, sizes, is_quasi)
        if kind.is_ordered:
            places, scores, labels = categories_of(model.response.name, ready.response, labelled)
            counts = replace(counts, values=places, sizes=sizes * (len(scores) - 1), categories=len(scores))
        counts.require_valid(model.response.name, None if size is None else str(size), ready.name_rows)
        if frequency is not None:
            _refuse_terms_of_rows(ready, frequency)
        if counts.is_binary and is_quasi:
            message = "0/1 data cannot show a dispersion. Leave out dispersion, or count the successes in each plot."
            raise InputError(message, {"dispersion": "none"})
        dispersion = "none" if counts.is_binary else kind.acts_as or dispersion
        counts = counts if unit_weights is None else _weighted(counts, ready, unit_weights)
        fitted, extremes = fit_glmm(
            ready.mixed, ready.fixed, counts, dispersion, estimation, ready.options.kenward_roger
        )
        call.arguments |= {"link": counts.link.name, "dispersion": None if kind.acts_as else dispersion}
        call.arguments["estimation"] = None if estimation == PSEUDO_LIKELIHOOD == kind.estimations[0] else estimation
        back = (
            MeanScore(counts.link, fitted.own, scores)
            if isinstance(fitted, LaplaceFitted) and kind.is_ordered
            else None
        )
        origin = replace(
            ready.prepared.origin(call), scale=Scale(((counts.link.name, 0),), inverse=back or counts.link.inverse)
        )
        parts = (
            model,
            origin,
            (),
            fitted,
            ready.hypotheses,
            ready.options,
            ready.rows,
            None,
            counts,
            extremes,
            dispersion,
        )
        analysis = ScoreAnalysis(*parts, labels, back) if back else CountAnalysis(*parts)
        return RemlFit(ready.finished(call, analysis, analysis.family_notes()))


def _read_choices(call: Running) -> tuple[Family, str]:
    """The family and the way to estimate it, once the other options are known to suit them."""
    given = call.arguments
    require_choice("family", given["family"], list(FAMILIES))
    kind = FAMILIES[given["family"]]
    require_choice(f"The link of the {kind.name}", given["link"], (None, *kind.links))
    require_choice("dispersion", given["dispersion"], DISPERSIONS)
    require_choice(f"The estimation of the {kind.name}", given["estimation"], (None, *kind.estimations))
    for option in dict.fromkeys(other.size_option for other in FAMILIES.values()):
        if option not in ("", kind.size_option) and given[option] is not None:
            owners = listing((repr(name) for name, other in FAMILIES.items() if other.size_option == option), 5, "or")
            own = f"{kind.size_option} with" if kind.size_option else "not with"
            raise InputError(f"{option} goes with family={owners}, and {own} family={kind.name!r}.")
    if kind.acts_as and given["dispersion"] not in ("units", kind.acts_as):
        raise InputError(f"The {kind.title} family has a dispersion of its own. Leave out dispersion.")
    estimation = given["estimation"] or kind.estimations[0]
    is_quasi = given["dispersion"] == "scale" and not kind.acts_as
    if estimation == LAPLACE and (is_quasi or (kind.is_discrete and given["unit_weights"] is not None)):
        can_linearize = PSEUDO_LIKELIHOOD in kind.estimations
        raise InputError(
            f"With {'a scale' if is_quasi else 'weights'}, the {kind.title} has no likelihood. "
            + (
                "Use estimation='pseudo-likelihood'."
                if can_linearize
                else "If a row stands for several units, use frequency."
            ),
            *([{"estimation": PSEUDO_LIKELIHOOD}] if can_linearize else []),
        )
    return kind, estimation


def _weighted(counts: Counts, ready: PreparedMixed, column: str) -> Counts:
    weights = read_column(ready.prepared.table, "unit_weights", column)
    weights = weights if ready.rows is None else weights[ready.rows]
    if len(wrong := np.flatnonzero(~(weights > 0))):
        raise DataError(f"The weight {column} is not positive in {ready.name_rows(wrong)}. Correct it.")
    return replace(counts, values=counts.values * weights, sizes=counts.sizes * weights)


def _refuse_terms_of_rows(ready: PreparedMixed, frequency: str) -> None:
    """Such a term's units would agree exactly, and so would seem to have no error."""
    layout = ready.mixed.layout
    assert ready.rows is not None
    for component in ready.mixed.random_part.random:
        classes = layout.partition(layout.mask(component.label.factors))
        if component.written.is_of_units and classes.holds_constant(ready.rows):
            raise InputError(
                f"Each level of {component.label.name} is a single row, whose {frequency} units all have one value. "
                "Leave out that term, or give a row for each value that its units had."
            )
