"""`glmm`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.api.calls import running
from errorstrata.api.mixed import prepare_mixed, read_column
from errorstrata.api.reml import RemlFit
from errorstrata.errors import DataError, InputError, require_choice
from errorstrata.formula.model import Texts
from errorstrata.formula.scales import Scale
from errorstrata.mixed.families.family import DISPERSIONS, FAMILIES, Counts
from errorstrata.mixed.families.links import LINKS
from errorstrata.mixed.families.pseudo_likelihood import CountAnalysis, fit_glmm, without_extremes


def glmm(
    formula: str,
    data: Any,
    *,
    family: str,
    total: str | int | None = None,
    exposure: str | None = None,
    link: str | None = None,
    dispersion: str = "units",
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
    """A mixed model for counts or proportions, by restricted pseudo-likelihood.

    Parameters
    ----------
    formula, data, blocks, covariates, random, numeric, ss_type, slopes, df_method, ar1, variance, known, accept
        As for `reml`. The response is a count: of events, or of successes.
    family : {"poisson", "binomial"}
    total : str or int, optional
        For the binomial: a column with the number of trials, or one number. Without it the data must be 0 or 1.
    exposure : str, optional
        For the Poisson: a column, such as area or time, to which the expected count is proportional.
    link : {"log", "logit", "probit", "cloglog"}, optional
        The Poisson has the log. The binomial's default is the logit.
    dispersion : {"units", "scale", "none"}
        How units vary beyond the family's own variance: by a variance on the link scale like any other stratum's,
        by a multiple of that variance, or not at all. 0/1 data always have "none".
    unit_weights : str, optional
        A column by which each unit's Poisson or binomial variance is divided.

    Returns
    -------
    RemlFit
        On the link scale. `scale="response"` gives rates, proportions, and their ratios or odds ratios.

    Examples
    --------
    >>> counted = es.glmm("yield ~ variety*nitrogen", oats, family="poisson", blocks="block/variety")
    >>> counted.means("nitrogen", scale="response")["mean"].round().tolist()
    [78.0, 97.0, 113.0, 122.0]
    """
    with running("glmm", locals()) as call:
        require_choice("family", family, list(FAMILIES))
        kind = FAMILIES[family]
        require_choice(f"The link of the {family}", link, (None, *kind.links))
        require_choice("dispersion", dispersion, DISPERSIONS)
        for other in FAMILIES.values():
            if other.size_option != kind.size_option and call.arguments[other.size_option] is not None:
                raise InputError(
                    f"{other.size_option} goes with family={other.name!r}, and {kind.size_option} with "
                    f"family={family!r}."
                )
        size = call.arguments[kind.size_option]
        ready = prepare_mixed(call, None if size is None else (kind.size_option, size))
        sizes = np.ones(len(ready.response)) if ready.extra is None else ready.extra
        counts, model = Counts(kind, LINKS[link or kind.links[0]], ready.response, sizes), ready.prepared.model
        counts.require_valid(model.response.name, None if size is None else str(size), ready.name_rows)
        if counts.is_binary and dispersion == "scale":
            message = "0/1 data cannot show a dispersion. Leave out dispersion, or count the successes in each plot."
            raise InputError(message, {"dispersion": "none"})
        dispersion = "none" if counts.is_binary else dispersion
        if unit_weights is not None:
            weights = read_column(ready.prepared.table, "unit_weights", unit_weights)
            weights = weights if ready.rows is None else weights[ready.rows]
            if len(wrong := np.flatnonzero(~(weights > 0))):
                raise DataError(f"The weight {unit_weights} is not positive in {ready.name_rows(wrong)}. Correct it.")
            counts = replace(counts, values=counts.values * weights, sizes=counts.sizes * weights)
        finite, extremes = without_extremes(ready.mixed, counts)
        fitted = fit_glmm(ready.mixed, ready.fixed, finite, extremes, dispersion, ready.options.kenward_roger)
        call.arguments |= {"link": counts.link.name, "dispersion": dispersion}
        origin = replace(
            ready.prepared.origin(call), scale=Scale(((counts.link.name, 0),), inverse=counts.link.inverse)
        )
        analysis = CountAnalysis(
            model, origin, (), fitted, ready.hypotheses, ready.options, ready.rows, None, counts, extremes, dispersion
        )
        return RemlFit(ready.finished(call, analysis, analysis.count_notes()))
